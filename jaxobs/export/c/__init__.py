"""An observer as plain C: writing it, and running it from Python."""

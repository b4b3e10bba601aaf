"""Models of the system that is observed."""

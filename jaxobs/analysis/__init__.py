"""What can be learnt from a log with no model, and about an observer as a linear system."""

"""`identify`: from a log to a model of its plant, and an observer of the load."""

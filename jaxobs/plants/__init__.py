"""Models of the system that is observed. `base.py` says what a new one must provide."""

"""Deadbeat observers that solve for the state from a window of samples."""

"""Logs in; observers, estimates and linear systems out."""

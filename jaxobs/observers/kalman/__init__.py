"""Kalman filters: exact, extended and unscented."""

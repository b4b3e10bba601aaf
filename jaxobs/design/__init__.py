"""Gains for linear plants: observability, pole placement and Riccati equations."""

"""Gradient-based tuning of any observer."""

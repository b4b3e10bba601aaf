"""Stepping an observer through samples, and judging how that went."""

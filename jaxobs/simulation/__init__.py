"""Simulated runs, one at a time or by the million."""

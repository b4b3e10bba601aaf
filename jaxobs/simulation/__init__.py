"""Scenarios, and single simulated runs of them."""

"""Scenarios, and single simulated runs."""

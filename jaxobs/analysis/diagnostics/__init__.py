"""Findings: the reasons not to believe an estimate, each with its remedy."""

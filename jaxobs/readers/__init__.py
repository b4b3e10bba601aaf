"""Logs and plants from other people's files."""

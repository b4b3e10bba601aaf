"""Carrying a flow across one interval between samples."""

"""The observer families."""

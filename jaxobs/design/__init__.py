"""Linear analysis and gain design."""

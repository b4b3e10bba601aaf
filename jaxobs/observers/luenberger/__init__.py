"""The Luenberger observer."""

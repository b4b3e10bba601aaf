"""The extended high-gain observer."""

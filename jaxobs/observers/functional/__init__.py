"""The discrete functional disturbance observer."""

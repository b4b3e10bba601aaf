"""A linear observer as a state-space system, and its frequency response."""

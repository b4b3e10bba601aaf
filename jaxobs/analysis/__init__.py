"""What can be said about a given observer."""

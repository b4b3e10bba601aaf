"""What an observer is, and its one pure step."""

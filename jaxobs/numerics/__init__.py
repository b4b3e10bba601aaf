"""Arrays and what is done to them, with no knowledge of plants or observers."""

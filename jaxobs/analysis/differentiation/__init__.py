"""Running fitted signal models on a log: derivatives for users, and a reference for `tune`."""

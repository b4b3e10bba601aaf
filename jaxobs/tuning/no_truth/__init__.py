"""Tuning on logs that have no truth: which loss, on which rows, and its findings."""

"""Fitting a model of one channel's motion and noise to its samples, by likelihood."""

"""Adjusting an observer's parameters by gradient descent."""

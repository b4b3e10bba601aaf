"""Monte Carlo runs of an observer, on one core or many machines."""

"""Detectors of what one channel's samples show of their sensor: noise, wraps, bad readings.

Each `find_` function takes NumPy arrays with no NaN. Its wording for users is in `diagnostics`.
"""

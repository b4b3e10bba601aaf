"""Fitting a model of one channel's motion and noise to its samples, by maximum likelihood.

Each file builds on those before it: `models`, `likelihood`, `selection`, `channels` (the way in).
"""

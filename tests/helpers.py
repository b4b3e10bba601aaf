import numpy as np


def rms(error, axis=None):
    return np.sqrt(np.mean(np.asarray(error) ** 2, axis=axis))


def jittered(samples, dt, seed=0, jitter=0.3):
    return (np.arange(samples) + np.random.default_rng(seed).uniform(0, jitter, samples)) * dt

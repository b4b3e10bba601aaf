import io
import json
from pathlib import Path

import numpy as np
import scipy.optimize

ROOT = Path(__file__).parent.parent


def rms(error, axis=None):
    return np.sqrt(np.mean(np.asarray(error) ** 2, axis=axis))


def jittered(samples, dt, seed=0, jitter=0.3):
    return (np.arange(samples) + np.random.default_rng(seed).uniform(0, jitter, samples)) * dt


def assert_same_poles(actual, expected, tolerance):
    assert relative_pole_error(actual, expected) <= tolerance, (actual, expected)


def relative_pole_error(actual, expected):
    expected = np.asarray(expected)
    distance = np.abs(expected[:, None] - np.asarray(actual)[None])
    pairs = scipy.optimize.linear_sum_assignment(distance)
    return (distance[pairs] / np.where(expected == 0, 1, np.abs(expected))).max()


def industrial_plants(data):
    return json.loads((data / "plants/slicot.json").read_text())


def written(write):
    """The bytes of a file."""
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()

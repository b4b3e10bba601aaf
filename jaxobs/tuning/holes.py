"""The rows in which an observer is still making up for a hole in the samples."""

import numpy as np
from jaxtyping import Bool

from ..interface.samples import GAP

# It is given this many times the hole's length to recover.
_RECOVERY = 3
# If more than this share of the rows is affected, holes are what it must be tuned for.
_MOST = 0.5


def unsettled_rows(missing: Bool[np.ndarray, "rows channels"]) -> Bool[np.ndarray, " rows"]:
    """Those in a hole or soon after it. Their large errors would decide a whole log's loss."""
    is_unsettled = np.zeros(len(missing), bool)
    for channel in missing.T[missing.any(axis=0) & ((~missing).sum(axis=0) > 1)]:
        spacings = np.diff(present := np.flatnonzero(~channel))
        for k in np.flatnonzero(spacings > GAP * np.median(spacings)):
            is_unsettled[present[k] + 1 : present[k + 1] + _RECOVERY * spacings[k]] = True
    return is_unsettled & (is_unsettled.mean() <= _MOST)

"""A log as code that was exported for a fixed sample time would get it."""

import equinox as eqx
import numpy as np

from ...data.logs import Log
from ...data.timelines import Timeline
from ...running.validation import require_log
from .request import Request

# A log is taken for even if its usual interval is within this share of the exported one.
_NEARLY = 0.02


def as_the_code_takes_it(log: Log, request: Request) -> tuple[Log, str]:
    """With a remark on what had to change. A logger's jitter is not that of the user's loop."""
    require_log(log)
    timeline, y, u, remarks = log.timeline, np.asarray(log.y), log.u, []
    if request.uneven:
        timeline = timeline.with_nominal(request.dt)
    elif not timeline.even or log.dt != request.dt:
        if abs((log.dt or 0) / request.dt - 1) >= _NEARLY:
            request.check_interval(log.dt or 0)
        # A row that was lost becomes a missing sample, which is how the code must be told of it.
        spans = np.maximum(np.round(np.asarray(timeline.intervals[1:]) / request.dt), 1).astype(int)
        rows = np.repeat(np.arange(len(log)), np.append(np.minimum(spans, len(log)), 1))
        is_lost = np.append(False, np.diff(rows) == 0)
        y, u = (
            np.where(is_lost[:, None], np.nan, y[rows]),
            None if u is None else np.asarray(u)[rows],
        )
        jitter = np.std(np.asarray(timeline.intervals[1:]) / request.dt - spans)
        even = Timeline(np.arange(len(rows)) * request.dt)
        timeline = eqx.tree_at(lambda each: each.t, even, even.t + log.t[0])
        remarks.append(f"Both took the samples to be exactly {request.dt:.12g} s apart.")
        if jitter > _NEARLY:
            remarks.append(
                f"The log's intervals vary by {jitter:.0%}, whose cost this check does not show. "
                "If your loop's vary too, use uneven=True."
            )
        if is_lost.any():
            remarks.append(
                f"The log lacks {is_lost.sum():,} of them, which were given as NAN: your loop must "
                "do the same, or use uneven=True."
            )
    if request.inputs and log.smooth_input != request.smooth_input:
        remarks.append(f"Both took smooth_input to be {request.smooth_input}, as it was exported.")
    return Log(timeline, y, u, smooth_input=request.smooth_input), " ".join(remarks)

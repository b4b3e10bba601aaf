"""Keeping the part of a log that moves."""

import itertools
from typing import NamedTuple

import numpy as np

from ..analysis.survey import Survey
from .batches import Source
from .recordings import Recording
from .request import DefaultShare, Request

# Rows that hold less than this share of the motion show nothing of it.
_NEGLIGIBLE = 0.02


class Spans(NamedTuple):
    skip: float | None
    holdout: float
    # Whether the default holdout had to be given up.
    has_lost_holdout: bool = False
    # False if the motion had to be rescued, and none is left in the held-out end.
    validates_motion: bool = True


def spans_with_motion(source: Source, recordings: list[Recording], request: Request) -> Spans:
    """The defaults for `skip` and `holdout`, unless they leave out all that moves."""
    usual = Spans(source.skip, request.holdout if request.validation is None else 0.0)
    skips = [source.skip] + [0.0] * (source.skip is None)
    shares = [usual.holdout] + [0.0] * isinstance(usual.holdout, DefaultShare)
    for share, skip in itertools.product(shares, skips):
        rows = [
            (each.whole, *source._replace(skip=skip).span(each.log, share)) for each in recordings
        ]
        if not any(holds_motion(*span) for span in rows):
            continue
        if share < usual.holdout or skip == usual.skip:
            return Spans(skip, share, has_lost_holdout=share < usual.holdout)
        ends = any(holds_motion(seen, stop, np.iinfo(int).max) for seen, _, stop in rows)
        return Spans(skip, share, validates_motion=ends or not share)
    return usual


def holds_motion(seen: list[Survey], first: int, stop: int) -> bool:
    """Whether those rows hold a fair share of the motion, of some channel that has any."""
    shares = [
        motion[(rows >= first) & (rows < stop)].sum() / motion.sum()
        for rows, motion in (survey.motion for survey in seen)
        if motion.any()
    ]
    return not shares or max(shares) > _NEGLIGIBLE

"""Keeping the part of a log that moves."""

from typing import NamedTuple

from ...analysis.diagnostics.survey import Survey, holds_motion
from ...analysis.sensor.motion import is_at_rest
from ..batches import Source
from ..request import DefaultShare, Request
from .recordings import Recording


class Spans(NamedTuple):
    skip: float | None
    holdout: float
    # Whether the default holdout had to be given up.
    has_lost_holdout: bool = False
    # False if the motion had to be rescued, and none is left in the held-out end.
    validates_motion: bool = True


def spans_with_motion(
    source: Source, recordings: list[Recording], request: Request
) -> tuple[Spans, list[Recording]]:
    """The defaults for `skip` and `holdout`, unless they leave out all that moves.

    The held-out rows are looked at only if all the others are at rest.
    """
    spans = Spans(source.skip, request.holdout if request.validation is None else 0.0)
    usual = _divided(source, recordings, spans)
    moving = [each for each in usual if _moves(each.seen)]
    if moving and source.skip is None:
        starts = (source.span(each.log, spans.holdout)[0] for each in moving)
        if not any(map(holds_motion, (each.seen for each in moving), starts)):
            ends = any(_moves(r.whole) and holds_motion(r.whole, r.stop) for r in usual)
            spans = Spans(0.0, spans.holdout, validates_motion=ends or not spans.holdout)
            return spans, _divided(source, recordings, spans)
    if not moving and isinstance(spans.holdout, DefaultShare):
        rests = all(is_at_rest(survey.y) for each in usual for survey in each.seen)
        if rests and any(_moves(each.whole) for each in usual):
            return Spans(source.skip, 0.0, has_lost_holdout=True), recordings
    return spans, usual


def _divided(source: Source, recordings: list[Recording], spans: Spans) -> list[Recording]:
    source = source._replace(skip=spans.skip)
    return [each.held_out_from(source.span(each.log, spans.holdout)[1]) for each in recordings]


def _moves(seen: list[Survey]) -> bool:
    return any(survey.motion[1].any() for survey in seen)

"""The verdict on exported code, in words."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ...analysis.diagnostics.diagnose import diagnose
from ...analysis.diagnostics.findings import Finding, Findings
from ...data.estimates import Estimate
from ...data.logs import Log
from ...errors import AccuracyWarning
from .comparison import Reference, Run, rms
from .growth import Growth, first_to_fail
from .request import Request

# Rounding may decide `valid` otherwise in this share of the rows.
_MOST_DISPUTED = 0.01
_UNITS = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "s": 1}


@dataclasses.dataclass(frozen=True, repr=False)
class CodeCheck:
    """How exported code compares with `estimate` on one log. Print it for the verdict in words.

    It is true if the code `agrees`.

    Attributes:
        agrees: Whether the exported code is as good as `estimate` on this log.
        float32_is_enough: Whether a float32 export is, which is tried if this one is float64.
        lasts: The seconds from the log's start after which float32 is expected to fall short,
            because a state keeps growing. It is infinite if none does.
        differences: By signal, such as "x[1]", the RMS difference from `estimate`.
        findings: The reasons not to believe the observer itself on this log, as from `diagnose`.
    """

    agrees: bool
    float32_is_enough: bool
    lasts: float
    differences: dict[str, float]
    findings: Sequence[Finding]
    _verdict: str

    def __bool__(self) -> bool:
        return self.agrees

    def __repr__(self) -> str:
        return "\n".join([textwrap.fill(self._verdict, 100), *Findings(self.findings).lines()])


class _Judged:
    def __init__(self, reference: Reference, found: Estimate) -> None:
        self.stretches = list(reference.stretches(found))
        worst = max(self.stretches, key=lambda each: each.excess, default=None)
        disputed = float(np.mean(found.valid != reference.expected.valid))
        self.agrees = not (
            found.diverged or worst and worst.excess > 1 or disputed > _MOST_DISPUTED
        )
        if found.diverged:
            self.text = (
                f"the C code diverges at t = {float(found.diverged_at or 0):.12g}, as it does in "
                "float32 for any signal past 1e16"
            )
        elif worst is None or (disputed > _MOST_DISPUTED and worst.excess <= 1):
            self.text = f"`valid` differs in {disputed:.0%} of the rows"
        else:
            self.text = (
                f"at worst, {worst.name} differs from Python's by {worst.difference:.2g} RMS, "
                f"where up to {worst.harmless:.2g} is harmless, in the stretch that starts "
                f"{worst.start:.3g} s into the log"
            )


def checked(request: Request, log: Log, run: Callable[[np.dtype], Run], remark: str) -> CodeCheck:
    """`run` gives the C code's estimate of `log` in either precision."""
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        np.errstate(all="ignore"),
    ):
        reference, exported = Reference(request, log), run(request.dtype)
        own, growth = _Judged(reference, exported.estimate), None
        agreement = "agrees" if own.agrees else "does not agree"
        sentences = [f"The float64 code {agreement} with estimate: {own.text}."] * (
            not request.is_single
        )
        try:
            in_single = exported if request.is_single else run(np.dtype("float32"))
        except ValueError as error:
            is_enough = False
            sentences.append(f"float32 is not enough. {error}")
        else:
            single = _Judged(reference, in_single.estimate)
            if single.stretches and not in_single.estimate.diverged:
                growth = first_to_fail(request.observer, reference, in_single, single.stretches)
            is_enough = single.agrees
            sentences += _of_single(single, growth, request.is_single)
        differences = {
            name: rms(each) for name, _, each, _ in reference.channels(exported.estimate)
        }
    verdict = " ".join([*sentences, remark]).strip()
    lasts, findings = growth.lasts if growth else math.inf, diagnose(reference.expected, log)
    return CodeCheck(own.agrees, is_enough, lasts, differences, findings, verdict)


def _of_single(single: _Judged, growth: Growth | None, is_exported: bool) -> list[str]:
    verdict = "enough" if single.agrees else "not enough"
    opening = "" if is_exported else "For comparison, "
    sentences = [f"{opening}float32 is {verdict} for this observer on this log: {single.text}."]
    if growth is not None:
        unit = next((unit for unit, size in _UNITS.items() if growth.lasts >= 2 * size), "s")
        harm = "has only 32 bits" if growth.is_whole else "its rounding grows with it"
        sentences.append(
            f"{growth.name} keeps growing, and {harm}. At this pace float32 lasts for about "
            f"{float(f'{growth.lasts / _UNITS[unit]:.2g}'):g} {unit} from the log's start."
        )
    if is_exported and growth is not None:
        sentences.append("For longer runs use dtype='float64', or start again near zero.")
    elif is_exported and not single.agrees:
        sentences.append("Use dtype='float64', or shift and scale y to be of ordinary size.")
    return sentences

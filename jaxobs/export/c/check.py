"""`CodeCheck`: the verdict on exported code, in words."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np

from ...analysis.diagnostics.diagnose import diagnose
from ...analysis.diagnostics.findings import Finding, Findings
from ...data.estimates import Estimate
from ...data.logs import Log
from ...data.timelines import Timeline
from ...errors import AccuracyWarning, argument, message_of, with_options
from ...running.validation import require_log
from .comparison import CompiledRun, Growth, Reference, first_to_fail, rms
from .settings import ExportSettings

# A log is taken for even if its usual interval is within this share of the exported one.
_NEARLY_EVEN = 0.02
# Rounding may make `valid` differ from Python's in this share of the rows.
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
        return _report(self._verdict, self.findings)


def report_with_options(check: CodeCheck) -> str:
    """What a check prints, with the command line's options in place of Python's arguments."""
    findings = [
        dataclasses.replace(each, cause=with_options(each.cause), remedy=with_options(each.remedy))
        for each in check.findings
    ]
    return _report(with_options(check._verdict), findings)


def _report(verdict: str, findings: Sequence[Finding]) -> str:
    return "\n".join([textwrap.fill(verdict, 100), *Findings(findings).lines()])


class _Agreement:
    """Whether one estimate from C `agrees` with the reference, and the `reason` in words."""

    def __init__(self, reference: Reference, found: Estimate) -> None:
        self.stretches = list(reference.stretches(found))
        worst = max(self.stretches, key=lambda each: each.excess, default=None)
        disputed = float(np.mean(found.valid != reference.expected.valid))
        is_harmed = worst is not None and worst.excess > 1
        self.agrees = not (found.diverged or is_harmed or disputed > _MOST_DISPUTED)
        if found.diverged:
            self.reason = (
                f"the C code diverges at t = {float(found.diverged_at or 0):.12g}, as it does in "
                "float32 for any signal past 1e16"
            )
        elif worst is None or (disputed > _MOST_DISPUTED and worst.excess <= 1):
            self.reason = f"`valid` differs in {disputed:.0%} of the rows"
        else:
            self.reason = (
                f"at worst, {worst.name} differs from Python's by {worst.difference:.2g} RMS, "
                f"where up to {worst.harmless:.2g} is harmless, in the stretch that starts "
                f"{worst.start:.3g} s into the log"
            )


def check_code(
    settings: ExportSettings, log: Log, run: Callable[[np.dtype], CompiledRun], remark: str
) -> CodeCheck:
    """Compare the code with `estimate`. `run` gives the code's estimate in either precision."""
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        np.errstate(all="ignore"),
    ):
        reference = Reference(settings, log)
        exported = run(settings.dtype)
        own = _Agreement(reference, exported.estimate)
        verdict = ""
        if not settings.is_float32:
            agreement = "agrees" if own.agrees else "does not agree"
            verdict = f"The float64 code {agreement} with estimate: {own.reason}. "
        growth = None
        try:
            in_float32 = exported if settings.is_float32 else run(np.dtype("float32"))
        except ValueError as error:
            is_enough = False
            verdict += "float32 is not enough. " + message_of(error)
        else:
            single = _Agreement(reference, in_float32.estimate)
            if single.stretches and not in_float32.estimate.diverged:
                growth = first_to_fail(settings.observer, reference, in_float32, single.stretches)
            is_enough = single.agrees
            verdict += _float32_verdict(single, growth, settings.is_float32)
        differences = {
            name: rms(each) for name, _, each, _ in reference.channels(exported.estimate)
        }
    lasts = growth.lasts if growth else math.inf
    findings = diagnose(reference.expected, log)
    return CodeCheck(own.agrees, is_enough, lasts, differences, findings, verdict + remark)


def _float32_verdict(single: _Agreement, growth: Growth | None, is_exported: bool) -> str:
    enough = "enough" if single.agrees else "not enough"
    text = f"float32 is {enough} for this observer on this log: {single.reason}."
    if growth is not None:
        unit = next((unit for unit, size in _UNITS.items() if growth.lasts >= 2 * size), "s")
        rounded = float(f"{growth.lasts / _UNITS[unit]:.2g}")
        harm = "has only 32 bits" if growth.is_integer else "its rounding grows with it"
        text += (
            f" {growth.name} keeps growing, and {harm}. At this pace float32 lasts for about "
            f"{rounded:g} {unit} from the log's start."
        )
    if not is_exported:
        return "For comparison, " + text
    float64 = argument("dtype", "float64")
    if growth is not None:
        text += " For longer runs use " + float64 + ", or start again near zero."
    elif not single.agrees:
        text += " Use " + float64 + ", or shift and scale y to be of ordinary size."
    return text


def on_exported_grid(log: Log, settings: ExportSettings) -> tuple[Log, str]:
    """The log as the code would be given it, and sentences on what changed, each after a blank.

    Code for a fixed sample time gets even times, since a logger's jitter is not the user's loop's.
    """
    require_log(log)
    timeline, y, u = log.timeline, np.asarray(log.y), log.u
    remark = ""
    if settings.uneven:
        timeline = timeline.with_nominal(settings.dt)
    elif not timeline.even or log.dt != settings.dt:
        if abs((log.dt or 0) / settings.dt - 1) >= _NEARLY_EVEN:
            settings.check_interval(log.dt or 0)
        # A row that was lost becomes a missing sample, which is how the code must be told of it.
        intervals = np.asarray(timeline.intervals[1:]) / settings.dt
        spans = np.maximum(np.round(intervals), 1).astype(int)
        rows = np.repeat(np.arange(len(log)), np.append(np.minimum(spans, len(log)), 1))
        is_lost = np.append(False, np.diff(rows) == 0)
        y = np.where(is_lost[:, None], np.nan, y[rows])
        u = None if u is None else np.asarray(u)[rows]
        even = Timeline(np.arange(len(rows)) * settings.dt)
        timeline = eqx.tree_at(lambda each: each.t, even, even.t + log.t[0])
        remark += f" Both took the samples to be exactly {settings.dt:.12g} s apart."
        use_uneven = "use " + argument("uneven", True) + "."
        jitter = np.std(intervals - spans)
        if jitter > _NEARLY_EVEN:
            remark += (
                f" The log's intervals vary by {jitter:.0%}, whose cost this check does not show. "
                "If your loop's vary too, " + use_uneven
            )
        if is_lost.any():
            remark += (
                f" The log lacks {is_lost.sum():,} of them, which were given as NAN: your loop "
                "must do the same, or " + use_uneven
            )
    if settings.inputs and log.smooth_input != settings.smooth_input:
        remark += f" Both took smooth_input to be {settings.smooth_input}, as it was exported."
    return Log(timeline, y, u, smooth_input=settings.smooth_input), remark

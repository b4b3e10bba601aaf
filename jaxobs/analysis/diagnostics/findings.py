"""`Finding`, the ranking of its kinds, and how its text names a channel and a time."""

import dataclasses
import math
import re
import textwrap
from collections.abc import Iterable, Sequence

from ...data.logs import Log
from ...errors import with_options

# The gravest first.
KINDS = (
    "wrapping",
    "spikes",
    "stuck",
    "saturated",
    "repeated",
    "step",
    "impact",
    "bursts",
    "slow sensor",
    "not valid",
    "out of step",
    "margins",
    "no margins",
    "quantisation",
    "filtered noise",
    "noise or motion",
    "strong signal",
    "outside band",
    "tone left",
    "units",
    "impossible",
    "weak input",
    "poor model",
    "not fixed",
    "no better than repeating",
    "residuals",
    "far start",
    "overfitted",
    "bound",
    "not validated",
)


@dataclasses.dataclass(frozen=True, repr=False)
class Finding:
    """A reason not to believe an estimate. It prints as its cause and its remedy.

    Attributes:
        kind: A short name for the cause, such as "wrapping" or "spikes".
        channel: The column of y that it concerns, if one.
        time: The log's time at which it is first or best seen, if it has one.
        cause: What is wrong, in a sentence.
        remedy: What to do about it.
        rows: The samples at fault, if any are. `y[rows, channel] = nan` leaves them out.
    """

    kind: str
    channel: int | None
    time: float | None
    cause: str
    remedy: str
    rows: list[int] = dataclasses.field(default_factory=list, hash=False)

    def __repr__(self) -> str:
        return f"{self.cause} {self.remedy}"


class Findings(tuple[Finding, ...]):
    """A tuple of findings that prints as a list of causes and remedies."""

    @staticmethod
    def ranked(findings: Iterable[Finding]) -> "Findings":
        return Findings(sorted(findings, key=lambda finding: KINDS.index(finding.kind)))

    def renamed(self, names: Sequence[str] = ()) -> "Findings":
        """The findings as a command prints them: options for arguments, and any `names` for y."""

        def reworded(finding: Finding) -> Finding:
            cause, k = with_options(finding.cause), finding.channel
            if names and k is not None:
                # A function, so that a backslash in the name is not read as an escape.
                cause = re.sub(r"\by\b(\[\d+\])?", lambda _: names[k], cause)
            return dataclasses.replace(finding, cause=cause, remedy=with_options(finding.remedy))

        return Findings(map(reworded, self))

    def __repr__(self) -> str:
        return "\n".join(self.lines()) or "No findings."

    def lines(self) -> list[str]:
        wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
        return [wrapper.fill(f"! {finding}") for finding in self]


def channel_name(log: Log, channel: int) -> str:
    return "y" if log.y.shape[1] == 1 else f"y[{channel}]"


def time_text(log: Log, row: int) -> str:
    """The time of a row, to about a tenth of an interval."""
    decimals = 1 - math.floor(math.log10(log.dt or 1.0))
    return f"{round(float(log.t[row]), decimals):.15g}"

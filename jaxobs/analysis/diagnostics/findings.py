"""What `diagnose` reports."""

import dataclasses
import re
import textwrap
from collections.abc import Iterable, Sequence

# The gravest first.
KINDS = (
    "wrapping",
    "spikes",
    "stuck",
    "bursts",
    "slow sensor",
    "not valid",
    "quantisation",
    "filtered noise",
    "strong signal",
    "outside band",
    "tone left",
    "not fixed",
    "no better than repeating",
    "residuals",
    "far start",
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
        rows: The samples at fault, if it is of such. `y[rows, channel] = nan` leaves them out.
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
    @staticmethod
    def ranked(findings: Iterable[Finding]) -> "Findings":
        return Findings(sorted(findings, key=lambda finding: KINDS.index(finding.kind)))

    def renamed(self, names: Sequence[str]) -> "Findings":
        """With the channels' own names in place of y and y[k]."""

        def renamed(finding: Finding) -> Finding:
            if (k := finding.channel) is None:
                return finding
            cause = re.sub(r"\by\b(\[\d+\])?", lambda _: names[k], finding.cause)
            return dataclasses.replace(finding, cause=cause)

        return Findings(map(renamed, self))

    def __repr__(self) -> str:
        return "\n".join(self.lines()) or "No findings."

    def lines(self) -> list[str]:
        return [
            textwrap.fill(f"! {finding}", 100, subsequent_indent="  ", break_on_hyphens=False)
            for finding in self
        ]

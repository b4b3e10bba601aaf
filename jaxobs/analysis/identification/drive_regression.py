"""A drive's constants in closed form: u regressed on the motion, with every term low-passed alike.

Noise in the acceleration shrinks the inertia that this finds, and noise in u inflates the one from
the reverse regression. The estimate lies between them, and their gap says how well it is fixed.
"""

from typing import NamedTuple

import numpy as np
import scipy  # Its `signal` takes over half a second, and loads only on use.
from jaxtyping import Float

from ...plants.drive import DrivePlant
from .records import Record, Records, Rows

_Signal = Float[np.ndarray, " samples"]
# The filter is a Gaussian, cut off at so many of its widths. A regression needs this many widths.
_REACH, _FEWEST_WIDTHS = 4, 150
# The speed is smoothed until its noise is this share of its spread, and is at rest below that.
_SPEED_NOISE = 0.01
# A row is left out if the drive rests for this share of its filter, where friction is unknown.
_RESTING = 0.3
# A delay or gravity is taken in if it removes this share of the squared residuals.
_WORTH_A_DELAY, _WORTH_GRAVITY = 0.2, 0.2
# Over a smaller swing, in radians, gravity cannot be told from a spring.
_LEAST_SWING = 1.0
_LONGEST_DELAY, _GOOD_FIT = 120, 0.3


class Motion(NamedTuple):
    """A record's position and speed, smoothed no more than they must be."""

    position: _Signal
    speed: _Signal
    is_resting: Rows


class DriveFit(NamedTuple):
    measures: str
    # By the names of `DrivePlant`, with "input_delay" in seconds. They may be impossible.
    values: dict[str, float]
    errors: dict[str, float]
    # The inertia by the reverse regression, over that by the direct one.
    gap: float
    # The share of u's variance that is not explained, and that which the inertia explains.
    unexplained: float
    inertial: float
    motions: list[Motion]


def smoothed(signal: np.ndarray, width: float) -> np.ndarray:
    """By a Gaussian of this `width` in samples, along the first axis."""
    reach = int(np.ceil(_REACH * width))
    if not reach:
        return signal
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    kernel = (kernel / kernel.sum()).reshape(-1, *[1] * (signal.ndim - 1))
    margins = [(reach, reach)] + [(0, 0)] * (signal.ndim - 1)
    return scipy.signal.oaconvolve(np.pad(signal, margins, "edge"), kernel, "valid", axes=0)


def _widths(samples: int) -> Float[np.ndarray, " widths"]:
    return 2.0 ** np.arange(-0.5, max(np.log2(samples / _FEWEST_WIDTHS), 0.1), 0.5)


def _motion(record: Record, measures: str, noise: float, dt: float) -> Motion:
    y, is_speed = record.filled[:, 0], measures == "speed"
    impulse = np.arange(len(y)) == len(y) // 2
    raw, echo = (signal if is_speed else np.gradient(signal, dt) for signal in (y, impulse * 1.0))

    def deviation(width: float) -> float:
        return noise**0.5 * float(np.linalg.norm(smoothed(echo, width)))

    widths = 0.0, *_widths(len(y))
    enough = (w for w in widths if deviation(w) <= _SPEED_NOISE * smoothed(raw, w).std())
    width = next(enough, widths[-1])
    speed = smoothed(raw, width)
    position = y[0] + np.append(0.0, np.cumsum(smoothed(np.diff(y), width)))
    return Motion(position, speed, np.abs(speed) < 3 * deviation(width) + 1e-3 * speed.std())


class _Table(NamedTuple):
    """The filtered terms of all the records, in the rows that are used."""

    acceleration: _Signal
    others: Float[np.ndarray, "samples terms"]
    # u a whole number of samples ago, for each such number.
    inputs: Float[np.ndarray, "samples delays"]
    # The rows that are worth one independent one.
    alike: float

    def input(self, delay: float) -> _Signal:
        whole = min(int(delay), self.inputs.shape[1] - 2)
        return self.inputs[:, whole : whole + 2] @ np.array([1 - (delay - whole), delay - whole])

    def left(self, signals: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """What these of the other terms leave unexplained of `signals`."""
        basis, sizes, _ = np.linalg.svd(_unit(self.others[:, terms]), full_matrices=False)
        basis = basis[:, sizes > 1e-10]
        return signals - basis @ (basis.T @ signals)


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


_TERMS = np.array(["viscous", "coulomb", "offset", "sine", "cosine"])


def _table(
    records: Records, motions: list[Motion], measures: str, width: float, part: str, longest: int
) -> _Table:
    dt, parts, stride = records.dt, [], max(int(width), 1)
    for record, motion in zip(records.each, motions, strict=True):
        y, u = record.filled[:, 0], record.u[:, 0]
        # Differences about a sample match the mean of the inputs to either side of it.
        first = np.gradient(y, dt)
        speed, acceleration = first, np.pad(np.diff(y, 2), 1, "edge") / dt**2
        if measures == "speed":
            speed, acceleration = (
                np.convolve(np.pad(y, 1, "edge"), [0.25, 0.5, 0.25], "valid"),
                first,
            )
        angle = motion.position
        terms = speed, np.sign(motion.speed), np.ones(len(y)), np.sin(angle), np.cos(angle)
        u = (u + np.append(u[0], u[:-1])) / 2
        filtered = smoothed(np.column_stack([acceleration, *terms, u, motion.is_resting]), width)
        reach = int(np.ceil(_REACH * width)) + 2
        is_used = record.is_sound(reach, reach) & record.rows(part)
        moving = is_used & (filtered[:, -1] < _RESTING)
        rows = np.flatnonzero(moving if moving.sum() > 0.1 * is_used.sum() else is_used)[::stride]
        late = filtered[np.maximum(rows[:, None] - np.arange(longest + 2)[None], 0), -2]
        parts.append((filtered[rows, 0], filtered[rows, 1:-2], late))
    acceleration, others, inputs = map(np.concatenate, zip(*parts, strict=True))
    return _Table(acceleration, others, inputs, max(3.5 * width / stride, 1.0))


class _Trial(NamedTuple):
    table: _Table
    terms: np.ndarray
    delay: float
    # The share of u that is left unexplained, of what the terms other than inertia leave.
    loose: float
    squares: float


def _tried(table: _Table, terms: np.ndarray, delay: float | None) -> _Trial:
    """The regression on these terms, at a given delay in samples or else at the best."""
    left = table.left(np.column_stack([table.acceleration, table.inputs]), terms)
    along = _unit(left[:, :1])
    rest = left[:, 1:] - along @ (along.T @ left[:, 1:])
    if delay is None:
        squares = (rest**2).sum(axis=0)
        delay, best = 0.0, int(squares[:-1].argmin())
        for whole in {max(best - 1, 0), best}:
            step = rest[:, whole + 1] - rest[:, whole]
            fraction = np.clip(-rest[:, whole] @ step / (step @ step or 1.0), 0, 1)
            found = ((rest[:, whole] + fraction * step) ** 2).sum()
            # In a poor fit, any shift of a periodic input may seem better.
            most = min(
                (1 - _WORTH_A_DELAY) * squares[0], _GOOD_FIT * (left[:, 1 + whole] ** 2).sum()
            )
            if found < most and found <= squares[best]:
                delay, squares[best] = whole + float(fraction), found
    before, after = (table._replace(inputs=each).input(delay) for each in (left[:, 1:], rest))
    squares = float(after @ after)
    return _Trial(table, terms, delay, squares / float(before @ before or 1.0), squares)


def regressed_drive(
    records: Records, measures: str, gravity: bool | None, delay: float | None, part: str
) -> DriveFit | None:
    """The constants from one `part` of the records; None if it has too few sound rows."""
    dt, samples = records.dt, sum(record.rows(part).sum() for record in records.each)
    motions = [_motion(record, measures, records.noise[0], dt) for record in records.each]
    lag = None if delay is None else delay / dt
    longest = min(_LONGEST_DELAY, samples // 50) if lag is None else int(lag)
    tables = [_table(records, motions, measures, w, part, longest) for w in _widths(samples)]
    tables = [table for table in tables if len(table.inputs) > 4 * len(_TERMS) * table.alike]
    if not tables:
        return None

    def best(terms: np.ndarray) -> _Trial:
        return min((_tried(table, terms, lag) for table in tables), key=lambda trial: trial.loose)

    plain = ~np.isin(_TERMS, ("sine", "cosine"))
    swing = np.ptp(records.joined("filled", part))
    may_hang = measures == "position" and (gravity or (gravity is None and swing > _LEAST_SWING))
    trial = best(plain | may_hang)
    if may_hang and gravity is None:
        without = _tried(trial.table, plain, lag)
        trial = trial if trial.squares < (1 - _WORTH_GRAVITY) * without.squares else best(plain)
    return _solved(trial, measures, motions, dt)


def _solved(trial: _Trial, measures: str, motions: list[Motion], dt: float) -> DriveFit:
    table, terms = trial.table, trial.terms.copy()
    u, acceleration = table.input(trial.delay), table.acceleration
    # Where the drive never turns back, dry friction is one with the offset.
    turns = np.ptp(table.others[:, 1]) > 1
    terms[1] = turns
    while True:
        a, b = table.left(np.column_stack([acceleration, u]), terms).T
        inertia = np.copysign(np.sqrt(b @ b / (a @ a or 1.0)), a @ b)
        columns = table.others[:, terms]
        sizes = np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
        found, errors = np.zeros(len(_TERMS)), np.zeros(len(_TERMS))
        found[terms] = np.linalg.lstsq(columns / sizes, u - inertia * acceleration)[0] / sizes
        # Friction cannot push, so a term that would is left out.
        pushing = np.flatnonzero(found[:2] * inertia < 0)
        if not len(pushing):
            break
        terms[pushing[0]] = False
    residual = b - inertia * a
    gap = float((a @ a) * (b @ b) / max((a @ b) ** 2, np.finfo(float).tiny))
    every = np.column_stack([acceleration, table.others[:, trial.terms]])
    sizes = np.maximum(np.linalg.norm(every, axis=0), np.finfo(float).tiny)
    inverse = np.linalg.inv((every / sizes).T @ (every / sizes) + 1e-14 * np.eye(len(sizes)))
    spreads = (
        np.sqrt(np.diag(inverse) * np.mean(residual**2) * _alike(residual, table.alike)) / sizes
    )
    errors[trial.terms] = spreads[1:]
    # Half the gap to either regression is a bias that no length of log removes.
    bias = (gap**0.5 - 1) / 2
    pull = np.zeros(len(_TERMS))
    pull[terms] = np.linalg.lstsq(_unit(columns), acceleration)[0] / np.linalg.norm(columns, axis=0)
    errors = np.hypot(errors, bias * inertia * pull)
    gravity = float(np.hypot(*found[3:]))
    values = dict(zip(_TERMS[:3].tolist(), found[:3].tolist(), strict=True))
    values |= {
        "gravity": gravity,
        "phase": float(np.arctan2(-found[4], found[3])) if gravity else 0.0,
    }
    known = dict(zip(_TERMS[:3].tolist(), errors[:3].tolist(), strict=True))
    known |= {"inertia": float(np.hypot(spreads[0], bias * inertia))}
    if gravity:
        along = np.abs(found[3:]) / gravity
        known |= {
            "gravity": float(along @ errors[3:]),
            "phase": float(along[::-1] @ errors[3:]) / gravity,
        }
    if not turns:
        known["coulomb"] = np.inf
    variance = np.var(u) or 1.0
    return DriveFit(
        measures,
        {"inertia": float(inertia), **values, "input_delay": trial.delay * dt},
        {name: known[name] for name in ("inertia", *values) if name in known},
        gap,
        float(np.mean(residual**2) / variance),
        float(np.mean((inertia * a) ** 2) / gap / variance),
        motions,
    )


def measured_friction(plant: DrivePlant, records: Records) -> tuple[_Signal, _Signal]:
    """The filtered speed, and what is left of u once the plant's other terms are taken off."""
    dt, lag = records.dt, float(np.max(plant.input_delay)) / records.dt
    motions = [_motion(record, plant.measures, records.noise[0], dt) for record in records.each]
    widths = _widths(len(records.joined("u")))
    tables = [_table(records, motions, plant.measures, w, "all", int(lag)) for w in widths]

    def points(table: _Table) -> tuple[_Signal, _Signal]:
        speed, _, _, sine, cosine = table.others.T
        weight = plant.gravity * (sine * np.cos(plant.phase) - cosine * np.sin(plant.phase))
        return speed, table.input(lag) - plant.inertia * table.acceleration - plant.offset - weight

    def scatter(pair: tuple[_Signal, _Signal]) -> float:
        return float(np.std(pair[1] - plant.viscous * pair[0] - plant.coulomb * np.sign(pair[0])))

    return min((points(table) for table in tables if len(table.inputs)), key=scatter)


def _alike(residual: _Signal, least: float) -> float:
    """The rows that are worth one independent one, from the means of long stretches of them."""
    means = np.array([part.mean() for part in np.array_split(residual, 20)])
    ratio = np.mean(means**2) / (np.mean(residual**2) or 1.0)
    return max(least, float(ratio) * len(residual) / len(means))

"""Tables made of named arrays, which may be nested in structures or groups."""

import collections
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..columns import LazyArray, column_table
from ..names import TIME_UNITS, by_alias, folded, is_time_like, words_of
from ..table import Options, SampleClock, Table, stated_timing

# A dict of arrays, numbers, text, further dicts, and lists of dicts.
Tree = dict[str, Any]
_Aliases = dict[str, set[int]]
# The fields of a record that hold one signal's name, and its samples.
_NAMES = ("label", "name", "signalname")
_SAMPLES = ("values", "data")
# What leads a path and what joins it: a.b, a/b and /a/b.
_PATH_FORMS = ("", "."), ("", "/"), ("/", "/")


class NamedArray(NamedTuple):
    """A variable of a file, at its path through the structures or groups that hold it."""

    path: tuple[str, ...]
    array: Any
    # The name that its record gives it.
    label: str = ""
    unit: str = ""
    # Its times, if it says where they are: as a step, or as the path of another variable.
    clock: SampleClock | tuple[str, ...] | None = None
    # Whether it is in a list of records.
    is_listed: bool = False


def tree_table(tree: Tree, options: Options) -> Table:
    """A table of the arrays in a tree, with any sample time that its single numbers state."""
    # Variables in lists come last, so that they change no other's column number.
    found = sorted(_variables(tree, ()), key=lambda each: each.is_listed)
    loaded = [each for each in found if isinstance(each.array, np.ndarray)]
    facts = [
        (each.path[-1] + (f" ({each.unit})" if each.unit else ""), float(np.squeeze(each.array)))
        for each in loaded
        # In a workspace x0 is the initial state, and not an instrument's first time.
        if each.array.size == 1 and each.array.dtype.kind in "iuf" and each.path[-1] != "x0"
    ]
    signals = [each._replace(array=_by_sample(each.array)) for each in found]
    signals = [each for each in signals if len(each.array.shape) in (1, 2) and each.array.shape[0]]
    if not signals:
        raise InputError("It holds no array of numbers. Save the signals as plain arrays.")
    return array_table(_with_fields(signals), options)._replace(clock=stated_timing(facts))


def array_table(variables: list[NamedArray], options: Options) -> Table:
    """A table with a column for each variable; or, for a matrix alone, for each of its own."""
    headings, aliases = _headings(variables)
    for name in dict.fromkeys(options.names):
        column = _matrix_column(name, variables, aliases)
        if column is not None:
            variables = [*variables, column]
            headings.append(name)
    lone = variables[0].array
    are_named = any(by_alias(aliases, name) for name in options.names)
    if len(lone.shape) == 2 and all(each.is_listed for each in variables[1:]) and not are_named:
        columns = [_rearranged(lone, lambda a, k=k: a[:, k]) for k in range(lone.shape[1])]
        return column_table([""] * len(columns), columns, options)
    table = column_table(headings, [each.array for each in variables], options)
    units = [each.unit for each in variables]
    return table._replace(units=units, aliases=aliases, own_clocks=_own_clocks(variables))


def _rearranged(array: Any, change: Any) -> Any:
    return array.then(change) if isinstance(array, LazyArray) else change(array)


def _by_sample(array: Any) -> Any:
    """The array with a row for each sample. Samples are taken to outnumber channels."""
    array = _rearranged(array, np.squeeze)
    is_wide = len(array.shape) == 2 and array.shape[0] < array.shape[1]
    return _rearranged(array, np.transpose) if is_wide else array


def _variables(tree: Tree, path: tuple[str, ...]) -> Iterator[NamedArray]:
    texts = {key.lower(): value for key, value in tree.items() if isinstance(value, str)}
    label = next((texts[key] for key in _NAMES if texts.get(key)), "")
    clock = _time_record(tree, path)
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _variables(value, (*path, key))
        elif isinstance(value, list):
            for k, item in enumerate(value, 1):
                if isinstance(item, dict):
                    inner = _variables(item, (*path, f"{key}({k})"))
                    yield from (each._replace(is_listed=True) for each in inner)
        elif type(value) in (np.ndarray, LazyArray, int, float) or isinstance(value, np.number):
            array = value if isinstance(value, LazyArray) else np.asarray(value)
            is_samples = key.lower() in _SAMPLES
            record_unit = texts.get("unit", "") if is_samples else ""
            unit = texts.get(f"{key.lower()}.units") or record_unit
            unit = unit if folded(unit) in TIME_UNITS else ""
            yield NamedArray((*path, key), array, label if is_samples else "", unit, clock)


def _time_record(record: Tree, path: tuple[str, ...]) -> tuple[str, ...] | None:
    """The path of the record with this one's times: XIndex = 2 means X(2) beside it."""
    for key, value in record.items():
        is_number = isinstance(value, int | float | np.ndarray) and np.ndim(value) == 0
        if path and key.endswith("Index") and is_number:
            return (*path[:-1], f"{key.removesuffix('Index')}({float(value):g})")
    return None


def _with_fields(variables: list[NamedArray]) -> list[NamedArray]:
    """The variables, with each structured array replaced by its fields."""
    result = []
    for each in variables:
        for name in each.array.dtype.names or ():
            array = _rearranged(each.array, lambda a, name=name: a[name])
            result.append(NamedArray((*filter(None, each.path), name), array))
        if not each.array.dtype.names:
            result.append(each)
    return result


def _headings(variables: list[NamedArray]) -> tuple[list[str], _Aliases]:
    """Each variable's shortest unique name, and the variables that each other name may mean."""
    full = [".".join(each.path) for each in variables]
    short = [(each.label if each.is_listed else each.path[-1]) for each in variables]
    short = [name or full[k] for k, name in enumerate(short)]
    counts = collections.Counter(short)
    aliases = collections.defaultdict(set)
    for k, each in enumerate(variables):
        tails = [each.path[start:] for start in range(len(each.path))]
        paths = [lead + joint.join(tail) for tail in tails for lead, joint in _PATH_FORMS]
        for name in filter(None, (*paths, each.label, each.label.split("/")[-1])):
            aliases[name].add(k)
    return [name if counts[name] == 1 else full[k] for k, name in enumerate(short)], aliases


def _matrix_column(name: str, variables: list[NamedArray], aliases: _Aliases) -> NamedArray | None:
    """The column that a name such as "x[0]" means, unless a variable has that very name."""
    found = re.fullmatch(r"(.*)\[(\d+)\]", name.strip())
    if not found or name in aliases:
        return None
    fitting = by_alias(aliases, found[1])
    if len(fitting) != 1:
        return None
    whole = variables[fitting.pop()]
    k = int(found[2])
    width = int(np.prod(whole.array.shape[1:]))
    if k >= width:
        raise InputError(f"There is no {name!r}: its columns run from 0 to {width - 1}.")
    array = _rearranged(whole.array, lambda a: a[:, k] if a.ndim > 1 else a)
    return whole._replace(path=(*whole.path[:-1], name), array=array, is_listed=False)


def _own_clocks(variables: list[NamedArray]) -> dict[int, SampleClock]:
    """Each signal's clock: the one that it states, or the nearest time of its own length."""
    vectors = {k: each for k, each in enumerate(variables) if len(each.array.shape) == 1}
    times = {k: each for k, each in vectors.items() if is_time_like(each.label or each.path[-1])}
    clocks = {}
    for k, each in enumerate(variables):
        length = each.array.shape[:1]
        if isinstance(each.clock, SampleClock):
            clocks[k] = each.clock
        elif each.clock is not None:
            named = [j for j, other in enumerate(variables) if _is_under(other, each.clock)]
            named = [j for j in named if variables[j].array.shape == length]
            if named:
                clocks[k] = SampleClock((named[0],))
        elif k not in times and len(times) > 1:
            alike = {j: time for j, time in times.items() if time.array.shape == length}
            ranked = sorted(((_nearness(time, each), j) for j, time in alike.items()), reverse=True)
            if not ranked:
                continue
            nearness, nearest = ranked[0]
            is_tied = len(ranked) > 1 and ranked[1][0] == nearness
            # A time at the top level belongs to a signal only by its name.
            if not is_tied and nearness[:2] > (0, False):
                clocks[k] = SampleClock((nearest,))
    return clocks


def _is_under(variable: NamedArray, record: tuple[str, ...]) -> bool:
    """Whether a variable is a field of a record. A list of one is read as just that record."""
    return variable.path[:-1] in (record, (*record[:-1], record[-1].removesuffix("(1)")))


def _nearness(time: NamedArray, signal: NamedArray) -> tuple[int, bool, bool]:
    """How well a time fits a signal: by their common group's depth, and then by its name."""
    group = time.path[:-1]
    words = words_of(time.path[-1])
    own = set(words_of(signal.path[-1]))
    depth = len(group) if signal.path[: len(group)] == group else -1
    return depth, bool(own) and own < set(words), words in (["time"], ["timestamp"])

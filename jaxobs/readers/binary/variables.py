"""Tables made of named arrays, which may be nested in structures or groups."""

import collections
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..frames import Unread, column_table
from ..names import TIME_UNITS, by_alias, folded, is_time_like, words_of
from ..table import Clock, Options, Table, stated_timing

# A dict of arrays, numbers, text, further dicts, and lists of dicts.
Tree = dict[str, Any]
# The fields of a record that hold one signal's name, and its samples.
_NAMES, _SAMPLES = ("label", "name", "signalname"), ("values", "data")
_PATH_FORMS = ("", "."), ("", "/"), ("/", "/")


class Variable(NamedTuple):
    path: tuple[str, ...]
    array: Any
    # The name that its record gives it.
    label: str = ""
    unit: str = ""
    # Its times, if it says where they are: as a step, or as the path of another variable.
    clock: Clock | tuple[str, ...] | None = None
    # Whether it is in a list of records.
    is_listed: bool = False


def variable_table(tree: Tree, options: Options) -> Table:
    # Those in lists come last, so that they move no other's number.
    found = sorted(_variables(tree, ()), key=lambda each: each.is_listed)
    facts = [
        (each.path[-1] + f" ({each.unit})" * bool(each.unit), float(np.squeeze(each.array)))
        for each in found
        if isinstance(each.array, np.ndarray)
        and each.array.size == 1
        and each.array.dtype.kind in "iuf"
        # In a workspace it is the initial state, and not an instrument's first time.
        and each.path[-1] != "x0"
    ]
    signals = [each._replace(array=_by_sample(each.array)) for each in found]
    signals = [each for each in signals if len(each.array.shape) in (1, 2) and each.array.shape[0]]
    if not signals:
        raise InputError("It holds no array of numbers. Save the signals as plain arrays.")
    return table_of(_with_fields(signals), options)._replace(clock=stated_timing(facts))


def table_of(variables: list[Variable], options: Options) -> Table:
    headings, aliases = _names(variables)
    for name in dict.fromkeys(options.names):
        if (column := _matrix_column(name, variables, aliases)) is not None:
            variables, headings = [*variables, column], [*headings, name]
    lone, are_named = variables[0].array, any(by_alias(aliases, name) for name in options.names)
    if len(lone.shape) == 2 and all(each.is_listed for each in variables[1:]) and not are_named:
        columns = [_changed(lone, lambda a, k=k: a[:, k]) for k in range(lone.shape[1])]
        return column_table([""] * len(columns), columns, options)
    table = column_table(headings, [each.array for each in variables], options)
    units = [each.unit for each in variables]
    return table._replace(units=units, aliases=aliases, own_clocks=_own_clocks(variables))


def _changed(array: Any, change: Any) -> Any:
    return array.then(change) if isinstance(array, Unread) else change(array)


def _by_sample(array: Any) -> Any:
    """Samples outnumber channels, whichever way round a matrix was saved."""
    array = _changed(array, np.squeeze)
    is_wide = len(array.shape) == 2 and array.shape[0] < array.shape[1]
    return _changed(array, np.transpose) if is_wide else array


def _variables(tree: Tree, path: tuple[str, ...]) -> Iterator[Variable]:
    texts = {key.lower(): value for key, value in tree.items() if isinstance(value, str)}
    label = next((texts[key] for key in _NAMES if texts.get(key)), "")
    axis = _axis(tree, path)
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _variables(value, (*path, key))
        elif isinstance(value, list):
            for k, item in enumerate(value, 1):
                if isinstance(item, dict):
                    inner = _variables(item, (*path, f"{key}({k})"))
                    yield from (each._replace(is_listed=True) for each in inner)
        elif type(value) in (np.ndarray, Unread, int, float) or isinstance(value, np.number):
            array = value if isinstance(value, Unread) else np.asarray(value)
            own = label if key.lower() in _SAMPLES else ""
            unit = texts.get(f"{key.lower()}.units") or texts.get("unit", "") * (
                key.lower() in _SAMPLES
            )
            yield Variable((*path, key), array, own, unit * (folded(unit) in TIME_UNITS), axis)


def _axis(record: Tree, path: tuple[str, ...]) -> tuple[str, ...] | None:
    """A field such as XIndex = 2 says that a record's times are those of X(2) beside it."""
    for key, value in record.items():
        if (
            key.endswith("Index")
            and path
            and np.ndim(value) == 0
            and isinstance(value, int | float | np.ndarray)
        ):
            return (*path[:-1], f"{key.removesuffix('Index')}({float(value):g})")
    return None


def _with_fields(variables: list[Variable]) -> list[Variable]:
    """A structured array stands for its fields."""
    result = []
    for each in variables:
        for name in each.array.dtype.names or ():
            array = _changed(each.array, lambda a, name=name: a[name])
            result.append(Variable((*filter(None, each.path), name), array))
        result += [each] * (not each.array.dtype.names)
    return result


def _names(variables: list[Variable]) -> tuple[list[str], dict[str, set[int]]]:
    """The shortest that is unique, and every way to call each."""
    short = [
        (each.label if each.is_listed else each.path[-1]) or ".".join(each.path)
        for each in variables
    ]
    counts, aliases = collections.Counter(short), collections.defaultdict(set)
    for k, each in enumerate(variables):
        tails = [each.path[start:] for start in range(len(each.path))]
        paths = [lead + joint.join(tail) for tail in tails for lead, joint in _PATH_FORMS]
        for name in filter(None, (*paths, each.label, each.label.split("/")[-1])):
            aliases[name].add(k)
    pairs = zip(short, variables, strict=True)
    return [name if counts[name] == 1 else ".".join(each.path) for name, each in pairs], aliases


def _matrix_column(
    name: str, variables: list[Variable], aliases: dict[str, set[int]]
) -> Variable | None:
    """That which "x[0]" means, unless it is a name already."""
    if not (found := re.fullmatch(r"(.*)\[(\d+)\]", name.strip())) or name in aliases:
        return None
    if len(fitting := by_alias(aliases, found[1])) != 1:
        return None
    whole, k = variables[fitting.pop()], int(found[2])
    if k >= (width := int(np.prod(whole.array.shape[1:]))):
        raise InputError(f"There is no {name!r}: its columns run from 0 to {width - 1}.")
    array = _changed(whole.array, lambda a: a[:, k] if a.ndim > 1 else a)
    return whole._replace(path=(*whole.path[:-1], name), array=array, is_listed=False)


def _own_clocks(variables: list[Variable]) -> dict[int, Clock]:
    """Where there are several times, a signal has the nearest one that is as long as itself."""
    times, clocks = {k: each for k, each in enumerate(variables) if _is_time(each)}, {}
    for k, each in enumerate(variables):
        length = each.array.shape[:1]
        if isinstance(each.clock, Clock):
            clocks[k] = each.clock
        elif each.clock is not None:
            named = [j for j, other in enumerate(variables) if _is_under(other, each.clock)]
            if named := [j for j in named if variables[j].array.shape == length]:
                clocks[k] = Clock((named[0],))
        elif k not in times and len(times) > 1:
            alike = {j: time for j, time in times.items() if time.array.shape == length}
            ranked = sorted(((_nearness(time, each), j) for j, time in alike.items()), reverse=True)
            is_clear = len(ranked) == 1 or len(ranked) > 1 and ranked[0][0] > ranked[1][0]
            if is_clear and ranked[0][0][:2] > (0, False):
                clocks[k] = Clock((ranked[0][1],))
    return clocks


def _is_under(variable: Variable, record: tuple[str, ...]) -> bool:
    """A list of one record is read as just that record."""
    return variable.path[:-1] in (record, (*record[:-1], record[-1].removesuffix("(1)")))


def _is_time(variable: Variable) -> bool:
    return len(variable.array.shape) == 1 and is_time_like(variable.label or variable.path[-1])


def _nearness(time: Variable, signal: Variable) -> tuple[int, bool, bool]:
    """The depth of their common group, and whether it has the signal's name or a plain one."""
    group, words = time.path[:-1], words_of(time.path[-1])
    own = set(words_of(signal.path[-1]))
    depth = len(group) if signal.path[: len(group)] == group else -1
    return depth, bool(own) and own < set(words), words in (["time"], ["timestamp"])

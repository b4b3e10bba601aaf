"""Tables made of named arrays, which may be nested in structures or groups."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .frames import Unread, column_table
from .names import is_time_like, matches, words_of
from .table import Clock, Options, Table, stated_timing

# A dict of arrays, numbers, text, further dicts, and lists of dicts.
Tree = dict[str, Any]
# The fields of a record that hold one signal's name, and its samples.
_NAMES, _SAMPLES = ("label", "name", "signalname"), ("values", "data")


class Variable(NamedTuple):
    path: tuple[str, ...]
    array: Any
    # The name that its record gives it.
    label: str = ""
    unit: str = ""
    # Its times, if it says where they are: as a step, or as the path of another variable.
    clock: Clock | tuple[str, ...] | None = None


def variable_table(tree: Tree, options: Options) -> Table:
    # Those in lists come last, so that they move no other's number.
    found = sorted(_variables(tree, ()), key=lambda each: any("(" in part for part in each.path))
    facts = [
        (each.path[-1], float(np.squeeze(each.array)))
        for each in found
        if isinstance(each.array, np.ndarray)
        and each.array.size == 1
        and each.array.dtype.kind in "iuf"
    ]
    signals = [each._replace(array=_by_sample(each.array)) for each in found]
    signals = [each for each in signals if len(each.array.shape) in (1, 2) and each.array.shape[0]]
    if not signals:
        raise ValueError("It holds no array of numbers. Save the signals as plain arrays.")
    return table_of(_with_fields(signals), options)._replace(clock=stated_timing(facts))


def table_of(variables: list[Variable], options: Options) -> Table:
    headings, aliases = _names(variables)
    for name in options.names:
        if (column := _matrix_column(name, variables, headings, aliases)) is not None:
            variables, headings = [*variables, column], [*headings, name]
    lone = variables[0].array
    if (
        len(variables) == 1
        and len(lone.shape) == 2
        and not any(matches([*headings, *aliases], name) for name in options.names)
    ):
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
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _variables(value, (*path, key))
        elif isinstance(value, list):
            for k, item in enumerate(value, 1):
                if isinstance(item, dict):
                    yield from _variables(item, (*path, f"{key}({k})"))
        elif type(value) in (np.ndarray, Unread, int, float) or isinstance(value, np.number):
            array = value if isinstance(value, Unread) else np.asarray(value)
            own = label if key.lower() in _SAMPLES else ""
            yield Variable(
                (*path, key), array, own, texts.get(f"{key.lower()}.units", ""), _axis(tree, path)
            )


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


def _names(variables: list[Variable]) -> tuple[list[str], dict[str, int]]:
    """The shortest that is unique, and every other way to call each."""
    is_listed = [any("(" in part for part in each.path) for each in variables]
    short = [
        (each.label if listed else each.path[-1]) or ".".join(each.path)
        for each, listed in zip(variables, is_listed, strict=True)
    ]
    counts = {name: short.count(name) for name in set(short)}
    headings = [
        name if counts[name] == 1 else ".".join(each.path)
        for name, each in zip(short, variables, strict=True)
    ]
    aliases = {
        lead + joint.join(each.path[start:]): k
        for k, each in enumerate(variables)
        for start in range(len(each.path) - 1)
        for lead, joint in (("", "."), ("", "/"), ("/", "/"))
    }
    # A name that several have is kept for each, under trailing blanks that matching ignores.
    for k, each in enumerate(variables):
        for name in filter(
            None, (each.label, each.label.split("/")[-1], each.path[-1], "/" + each.path[-1])
        ):
            aliases[name + " " * k if name in aliases else name] = k
    return headings, aliases


def _matrix_column(
    name: str, variables: list[Variable], headings: list[str], aliases: dict[str, int]
) -> Variable | None:
    """That which "x[0]" means, unless it is a name already."""
    if not (found := re.fullmatch(r"(.*)\[(\d+)\]", name.strip())) or name in [*headings, *aliases]:
        return None
    others = list(aliases)
    fitting = matches(headings, found[1]) or {aliases[others[k]] for k in matches(others, found[1])}
    if len(fitting) != 1:
        return None
    whole, k = variables[min(fitting)], int(found[2])
    if k >= (width := int(np.prod(whole.array.shape[1:]))):
        raise ValueError(f"There is no {name!r}: its columns run from 0 to {width - 1}.")
    array = _changed(whole.array, lambda a: a[:, k] if a.ndim > 1 else a)
    return whole._replace(path=(*whole.path[:-1], name), array=array)


def _own_clocks(variables: list[Variable]) -> dict[int, Clock]:
    """Where there are several times, a signal has the nearest one that is as long as itself."""
    times = [k for k, each in enumerate(variables) if _is_time(each)]
    clocks, by_shape = {}, {}
    for k, each in enumerate(variables):
        by_shape.setdefault(each.array.shape, []).append(k)
    for k, each in enumerate(variables):
        alike = by_shape.get(each.array.shape[:1], [])
        if isinstance(each.clock, Clock):
            clocks[k] = each.clock
        elif each.clock and (named := [j for j in alike if _is_under(variables[j], each.clock)]):
            clocks[k] = Clock((named[0],))
        elif k not in times and len(times) > 1:
            nearness = {j: _nearness(variables[j], each) for j in times if j in alike}
            best = [j for j in nearness if nearness[j] == max(nearness.values()) > (0, 0)]
            best = [
                j for j in best if words_of(variables[j].path[-1]) in (["time"], ["timestamp"])
            ] or best
            if len(best) == 1:
                clocks[k] = Clock((best[0],))
    return clocks


def _is_under(variable: Variable, record: tuple[str, ...]) -> bool:
    """A list of one record is read as just that record."""
    return variable.path[:-1] in (record, (*record[:-1], record[-1].removesuffix("(1)")))


def _is_time(variable: Variable) -> bool:
    return len(variable.array.shape) == 1 and is_time_like(variable.label or variable.path[-1])


def _nearness(time: Variable, signal: Variable) -> tuple[int, int]:
    """How deep the group is that holds both, and whether the time bears the signal's name."""
    group = time.path[:-1]
    if signal.path[: len(group)] != group:
        return -1, 0
    own = set(words_of(signal.path[-1]))
    return len(group), bool(own) and own < set(words_of(time.path[-1]))

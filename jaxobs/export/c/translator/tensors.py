"""Tensors: the translator's symbolic arrays, which give the C operand for an entry on request.

A small tensor is `Unrolled` into variables, so that work on it is straight-line code. A large one
is `Stored` in a C array, or is `Lazy`: worked out inside the loop that reads it (loop fusion).
One of any size may be a `ConstantTensor`.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import indices, scalars, statements
from .complex_numbers import Scalar, joined, number, part_types, parts_of, select
from .indices import Index, Place, Shape, as_operand, flat, minus, plus
from .statements import CLine, Constant, CVariable, Declaration, Operand, computed, working_type

# The most entries of a small tensor.
SMALL = 16
# The most terms that are written out for one small result.
_MOST_TERMS = 96
# The most operations, or patches, that may nest before their result is stored.
_MOST_COST = 24

Element = Callable[[Place], Scalar]


class Tensor(abc.ABC):
    # How many operations it takes to give one entry.
    cost = 0

    def __init__(self, shape: Sequence[int], dtype: np.dtype) -> None:
        self.shape: Shape = tuple(map(int, shape))
        self.dtype = np.dtype(dtype)
        self.size = math.prod(self.shape)

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether all its entries are known to be the same."""
        return self.size == 1

    @abc.abstractmethod
    def at(self, place: Place) -> Scalar: ...

    def real_at(self, place: Place) -> Operand:
        return parts_of(self.at(place))[0]

    def places(self) -> list[Place]:
        return list(np.ndindex(self.shape))


class Stored(Tensor):
    """A C array in row-major order. A complex tensor has two such `parts`.

    Reads are shared within a scope, so it must not be read there both before and after a write.
    """

    def __init__(self, shape: Sequence[int], dtype: np.dtype, parts: Sequence[CVariable]) -> None:
        super().__init__(shape, dtype)
        self.parts = tuple(parts)

    @staticmethod
    def named(shape: Shape, dtype: np.dtype, name: str) -> "Stored":
        """An argument or a member of a structure, which is declared elsewhere."""
        types = part_types(dtype)
        length = math.prod(shape) if shape else None
        endings = ("_real", "_imag") if len(types) > 1 else ("",)
        pairs = zip(types, endings, strict=True)
        return Stored(shape, dtype, [CVariable(kind, length, name + end) for kind, end in pairs])

    @staticmethod
    def declared(shape: Shape, dtype: np.dtype) -> "Stored":
        """A new local array, declared in the current scope."""
        length = None if math.prod(shape) == 1 else math.prod(shape)
        parts = [CVariable(kind, length) for kind in part_types(dtype)]
        for part in parts:
            statements.append(Declaration(part))
        return Stored(shape, dtype, parts)

    def at(self, place: Place) -> Scalar:
        text, index = self._entry("{0}", place)
        return joined(*(computed(text, part.dtype, part, *index) for part in self.parts))

    def put(self, place: Place, value: Scalar) -> None:
        text, index = self._entry("{target}", place)
        for part, each in zip(self.parts, parts_of(value), strict=True):
            statements.append(CLine(text + " = {0};", part, (each, *index)))

    def write(self, source: Tensor, corner: Place | None = None) -> None:
        """Copy `source` in, starting at `corner`."""

        def copy(place: Place) -> None:
            self.put(tuple(map(plus, place, corner)) if corner else place, source.at(place))

        if source.size <= SMALL and not isinstance(source, Lazy):
            for place in source.places():
                copy(place)
        elif source.size:
            with indices.loops_over(source.shape) as place:
                copy(place)

    def read(self) -> Tensor:
        """The present contents. Those of a small array are copied, so it may be overwritten."""
        if self.size > SMALL:
            return self
        if not self.size:
            return ConstantTensor(np.zeros(self.shape), self.dtype)
        return Unrolled(self.shape, self.dtype, [self.at(place) for place in self.places()], self)

    def _entry(self, array: str, place: Place) -> tuple[str, tuple[Operand, ...]]:
        if self.parts[0].length is None:
            return array, ()
        return array + "[{1}]", (as_operand(flat(place, self.shape)),)


class ConstantTensor(Tensor):
    """Known values. They become a table in C only if they are indexed at run time."""

    def __init__(self, values: Any, dtype: np.dtype) -> None:
        self.values = np.asarray(values, working_type(np.dtype(dtype)))
        super().__init__(self.values.shape, dtype)

    def at(self, place: Place) -> Scalar:
        index = 0 if self.is_uniform else flat(place, self.shape)
        if isinstance(index, CVariable):
            return self._stored.at((index,))
        return number(self.values.flat[index], self.dtype)

    @functools.cached_property
    def is_uniform(self) -> bool:
        entries = self.values.ravel()
        return entries.tobytes() == entries[:1].tobytes() * self.size

    @functools.cached_property
    def _stored(self) -> Stored:
        pairs = zip(part_types(self.dtype), (np.real, np.imag), strict=False)
        parts = [CVariable(kind, self.size, values=of(self.values).ravel()) for kind, of in pairs]
        return Stored((self.size,), self.dtype, parts)


class Unrolled(Tensor):
    """An operand for each entry. They are stored only if they are indexed at run time."""

    def __init__(
        self, shape: Shape, dtype: np.dtype, entries: list[Scalar], stored: Stored | None = None
    ) -> None:
        super().__init__(shape, dtype)
        self._entries, self._stored, self._scope = entries, stored, statements.current().scope

    def at(self, place: Place) -> Scalar:
        index = flat(place, self.shape)
        if not isinstance(index, CVariable):
            return self._entries[index]
        if len(set(self._entries)) == 1:
            return self._entries[0]
        if self._stored is None:
            # Store the entries where they were made, outside whatever loop is asking.
            with statements.inside(self._scope):
                self._stored = stored(self)
        return self._stored.at(place)


class Lazy(Tensor):
    """A rule for each entry, which is applied wherever that entry is read."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype, element: Element, cost: int) -> None:
        super().__init__(shape, dtype)
        self._element, self.cost = element, cost

    def at(self, place: Place) -> Scalar:
        return self._element(place)


class Patched(Tensor):
    """`base` with `patch` written at `corner`, if the `condition` holds.

    The write is deferred, so that a ring buffer can be updated in place, and is never copied.
    """

    def __init__(self, base: Tensor, patch: Tensor, corner: Place, condition: Operand) -> None:
        super().__init__(base.shape, base.dtype)
        self.depth = base.depth + 1 if isinstance(base, Patched) else 1
        if self.depth > _MOST_COST:
            base, self.depth = stored(base), 1
        self.base, self.corner, self.condition = materialised(base), corner, condition
        # A copy, since its source may be overwritten before the patch is applied.
        self.patch = patch if isinstance(patch, Unrolled | ConstantTensor) else stored(patch)

    def at(self, place: Place) -> Scalar:
        is_inside = self.condition
        offsets = list(map(minus, place, self.corner))
        sizes = self.patch.shape
        for offset, size, whole in zip(offsets, sizes, self.shape, strict=True):
            if size < whole:
                is_inside = scalars.both(is_inside, indices.is_below(offset, size))
        if isinstance(is_inside, Constant) and not is_inside.value:
            return self.base.at(place)

        def within(offset: Index, size: int, whole: int) -> Index:
            if size == whole:
                return offset
            return 0 if size == 1 else indices.zero_unless(is_inside, offset)

        patch = self.patch.at(tuple(map(within, offsets, sizes, self.shape)))
        return select(is_inside, patch, self.base.at(place))


def tensor_of(shape: Sequence[int], dtype: np.dtype, element: Element, cost: int = 0) -> Tensor:
    """The tensor whose entries `element` gives: lazy if large, and else unrolled or constant."""
    lazy = Lazy(shape, dtype, element, cost)
    if lazy.size > SMALL:
        return materialised(lazy) if cost > _MOST_COST else lazy
    entries = [element(place) for place in lazy.places()]
    parts = [part for entry in entries for part in parts_of(entry)]
    values = [part.value for part in parts if isinstance(part, Constant)]
    if len(values) < len(parts):
        return Unrolled(lazy.shape, lazy.dtype, entries)
    if lazy.dtype.kind == "c":
        values = list(map(complex, values[::2], values[1::2]))
    return ConstantTensor(np.reshape(values, lazy.shape), dtype)


def reduction_of(shape: Sequence[int], dtype: np.dtype, element: Element, terms: int) -> Tensor:
    """A tensor whose every entry takes many `terms`, and so is worked out only once."""
    lazy = Lazy(shape, dtype, element, 1)
    is_short = lazy.size <= SMALL and lazy.size * terms <= _MOST_TERMS
    if is_short or not lazy.size:
        return tensor_of(shape, dtype, element)
    return stored(lazy).read()


def single(scalar: Scalar) -> Tensor:
    return tensor_of((), scalar.dtype, lambda _: scalar)


def stored(array: Tensor) -> Stored:
    result = Stored.declared(array.shape, array.dtype)
    result.write(array)
    return result


def materialised(array: Tensor) -> Tensor:
    """The tensor, stored if its entries take work, since they will be read more than once."""
    return stored(array) if array.cost else array


def patched(base: Tensor, patch: Tensor, corner: Place, condition: Operand) -> Tensor:
    if not patch.size:
        return base
    result = Patched(base, patch, corner, condition)
    return result if base.size > SMALL else tensor_of(base.shape, base.dtype, result.at)


def patched_if(condition: Operand, changed: Tensor, base: Tensor) -> Tensor | None:
    """`changed if condition else base`, as patches on `base`. None if `changed` is not such."""
    if changed is base:
        return base
    if not isinstance(changed, Patched):
        return None
    under = patched_if(condition, changed.base, base)
    if under is None:
        return None
    return Patched(under, changed.patch, changed.corner, scalars.both(condition, changed.condition))

"""Refusing, by name, the diffrax solvers that cannot cross an interval between samples."""

import typing
from typing import Any

import diffrax

from ..errors import InputError

_ADVICE = "Use diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff flow."


def check_solver(solver: Any) -> None:
    if solver is None:
        return
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(
            f"solver must be a diffrax solver such as diffrax.Tsit5(), not {solver!r}."
        )
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        check_solver(solver.solver)
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        raise InputError(
            f"{type(solver).__name__} needs the step before, and a flow starts afresh at each "
            f"sample, so it would be no better than Euler's method. {_ADVICE}"
        )


def check_terms(solver: diffrax.AbstractSolver, terms: Any) -> None:
    # A solver asks for a tuple of terms, a generic such as MultiTerm[...], or a plain class.
    wanted = solver.term_structure
    kind = type(wanted) if isinstance(wanted, tuple) else (typing.get_origin(wanted) or wanted)
    if isinstance(kind, type) and not isinstance(terms, kind):
        raise InputError(
            f"{type(solver).__name__} needs a flow that is split into several terms, as a "
            f"{kind.__name__}, and this one is a single {type(terms).__name__}. {_ADVICE}"
        )

"""What our diffrax solvers share."""

import abc
from typing import Any, ClassVar

import diffrax
from jaxtyping import PyTree


class OneStepSolver(diffrax.AbstractSolver):
    """The diffrax boilerplate of a solver that keeps no state and estimates no error."""

    term_structure: ClassVar[Any] = diffrax.AbstractTerm

    @abc.abstractmethod
    def advance(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> PyTree:
        """The solution at `t1`."""

    @abc.abstractmethod
    def _dense_info(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, y1: PyTree, args: PyTree
    ) -> dict[str, PyTree]:
        """The arguments of `interpolation_cls` for this step."""

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        y1 = self.advance(terms, t0, t1, y0, args)
        dense_info = self._dense_info(terms, t0, t1, y0, y1, args)
        return y1, None, dense_info, None, diffrax.RESULTS.successful

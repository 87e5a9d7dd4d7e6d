"""The model in time whose columns are chaos modes."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.layout import LinearMap
from .._solvers.model import Model, Solver
from .coupling import galerkin
from .discretisation import Discretisation
from .model import GalerkinModel
from .preconditioners import make_preconditioner
from .right_hand_side import RightHandSide

_REACH = 2.5
"""A preconditioner serves the shifts within this factor of its own. A new one costs as much as a few solves."""
_START_RTOL = 1e-11
"""What a start is off by would pass for a change in time, which may be far smaller than u."""


class _Sparse(NamedTuple):
    """The rows and the columns of a block that are not zero. A well has few rows, and most data few modes."""

    rows: Ints
    columns: Ints
    values: Floats

    @classmethod
    def of(cls, block: Floats) -> _Sparse:
        rows = np.flatnonzero(block.any(axis=1))[:, None]
        columns = np.flatnonzero(block.any(axis=0))
        return cls(rows, columns, block[rows, columns])


def _weighted_sum(factors: Floats, parts: Iterable[_Sparse], block: Floats) -> Floats:
    for factor, (rows, columns, values) in zip(factors.tolist(), parts, strict=True):
        if factor:
            block[rows, columns] += factor * values
    return block


class TransientModel(Model):
    """Its solvers find each change of u to `rtol`, in the energy norm of A + shift M."""

    takes_guesses = True

    def __init__(
        self, discretisation: Discretisation, indices: IndexSet, rtol: float, preconditioner: str = "auto"
    ) -> None:
        self.discretisation = discretisation
        self.problem = problem = discretisation.problem
        self.indices = indices
        self.layout = discretisation.space.layout(len(indices))
        self.free = self.layout.free
        self.iterations = 0
        """Of all solves so far."""
        self._rtol = rtol
        self._preconditioner_name = preconditioner
        self._preconditioner: tuple[float, LinearMap] | None = None
        self._steady = GalerkinModel(
            RightHandSide(discretisation, around=indices), indices, preconditioner=preconditioner
        )

        tests = discretisation.elements.tests
        self._storage_products = [form.product(galerkin(indices, indices), tests) for form in discretisation.storage]
        self._loads = []
        self._fixed_values = []
        for terms in (problem.terms, *problem.timed_terms):
            rhs = RightHandSide(discretisation, terms, indices)
            self._loads.append(_Sparse.of(rhs.load_block(indices, tests)))
            self._fixed_values.append(_Sparse.of(rhs.columns.as_block(indices, rhs.fixed_values)))

    def right_hand_side(self, factors: Floats) -> RightHandSide:
        return RightHandSide(self.discretisation, self.problem.frozen_terms(factors), self.indices)

    def stiffness(self, block: Floats) -> Floats:
        return self._steady.stiffness(block)

    def mass(self, block: Floats, rows: int | None = None) -> Floats:
        image = _core.zeros(rows or self.layout.rows, self.layout.width)
        for product in self._storage_products:
            product(block, image, True)
        return image

    def load(self, factors: Floats) -> Floats:
        return _weighted_sum(factors, self._loads, self.layout.zeros())

    def fixed_values(self, factors: Floats) -> Floats:
        return _weighted_sum(factors, self._fixed_values, np.zeros((self.layout.rows - self.free, self.layout.width)))

    def solver(self, shift: float, rtol: float | None = None) -> Solver:
        preconditioner = self._preconditioner_for(shift)

        def operator(block: Floats, output: Floats) -> None:
            self._steady.operator(block, output)
            _core.combine(shift, self.mass(block, len(output))[: len(output)], 1, output)

        def solve(load: Floats, block: Floats) -> None:
            residual = self.layout.free_rows(load)
            outcome = self._steady.improve(operator, preconditioner, block, residual, rtol or self._rtol, is_warm=True)
            self.iterations += outcome.iterations

        return solve

    def _preconditioner_for(self, shift: float) -> LinearMap:
        if not self.discretisation.space.whole.free:
            return self._steady.operator
        if self._preconditioner is None or not 1 / _REACH < shift / self._preconditioner[0] < _REACH:
            self._preconditioner = None
            # Steps mostly grow, so the next shifts are smaller.
            own = shift / _REACH**0.8
            shifted = self.discretisation.shifted(own)
            self._preconditioner = own, make_preconditioner(self._preconditioner_name, shifted, self.indices)
        return self._preconditioner[1]

    def steady_state(self, factors: Floats) -> Floats | None:
        if not self.problem.starts_steady:
            return None
        return self._steady.solve(rhs=self.right_hand_side(factors), rtol=_START_RTOL).block

    def initial_state(self, factors: Floats, shift: float) -> Floats:
        assert self.problem.storage is not None
        block = self.layout.zeros()
        if (value := self.problem.storage.data.constant) is not None:
            block[:, self.indices.zero_position] = value
            return block
        rhs = self._initial_rhs
        load = self.load(factors)
        _core.combine(shift, rhs.load_block(self.indices, self.discretisation.elements.tests), 1, load)
        self._steady.set_fixed_rows(block, rhs)
        self.solver(shift, _START_RTOL)(load, block)
        return block

    @cached_property
    def _initial_rhs(self) -> RightHandSide:
        """Its load is ∫ S u_0 v."""
        own = self.discretisation
        stored = Discretisation(self.problem, own.elements, own.stiffness, own.storage)
        return RightHandSide(stored, [*self.problem.stored, *self.problem.initial_values()], self.indices)

"""The flows of a solution, one for each sample y of its parameters. Each is a combination of its flux's modes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._fields.data import Data
from .._fields.draws import LANES, Batch, Design, GivenBatch
from .._fields.flux_matrix import Scaling
from .._fields.parameters import Numbering, Parameters
from .._fields.whole import WholeParameter
from .._flux.equilibrated import FluxSpace, equilibrate
from .._flux.flux_indices import FOR_PARTICLES
from .._galerkin.solved import Solved
from .._lanes.pores import Porosity, Thickness
from .chaos import draw_parameters
from .draw_by_draw import sources_of
from .flux_field import DrawnFlux
from .flux_parts import flux_parts
from .particles import Flows
from .solution import Solution
from .tracker import Flow, Tracker

T = TypeVar("T")

_VALUES_AT_ONCE = 2**22
"""Of weights, porosities or particles. It trades memory for fewer calls of the core."""
_BYTES_PER_SAMPLE = 256
"""Besides its parameters."""


@dataclass(frozen=True)
class _Part:
    """A part of T grad u, which is the scaling times a polynomial."""

    coefficients: Floats
    indices: IndexSet
    scaling: Scaling

    def weights(self, laws: tuple[Law, ...], standardised: Floats) -> Floats:
        """Of the modes in -T grad u, as a block with a row for each column of ξ."""
        slopes = self.scaling.slopes
        scales = np.exp(np.einsum("m,mn->n", slopes, standardised[: len(slopes)]))
        basis = basis_values(self.indices, laws, standardised[list(self.indices.degrees)])
        weights = _core.zeros(len(scales), self.coefficients.shape[1])
        weights[:, : len(self.indices)] = (-scales * basis).T
        return weights


_KEPT: WeakKeyDictionary[Solution, tuple[Tracker, list[_Part]]] = WeakKeyDictionary()
"""A flux costs more than its particles, so it is kept as long as its solution."""


class SolutionFlows(Flows):
    def __init__(self, solution: Solution, porosity: Data, samples: int, seed: Any) -> None:
        problem = solution.problem()
        self._laws = laws = solution.laws
        require_memory(samples * (_BYTES_PER_SAMPLE + 24 * len(laws)), f"tracking {samples:,} particles")
        seed = solution.comm.common_seed(seed)
        parameters = draw_parameters(laws, range(len(laws)), samples, seed).T
        self._porosity = Porosity(porosity, solution.mesh)
        known = {owner.token for owner in problem.numbering.owners}
        own = Numbering(owner for owner in porosity.parameters if owner.token not in known)
        self._design = Design.of(sources_of(own), seed)
        first_porosities = self._porosity.at(_MixedBatch(problem.numbering, parameters, self._design, 0))
        solution.comm.require_same("the seed or the porosity", parameters, first_porosities)
        self._porosity_rows = len(first_porosities) if porosity.parameters else 1

        self._thickness: Floats | float = 1.0
        if table := problem.stiffness.water_table:
            thickness = Thickness(table, solution.mesh, solution.order)
            self._thickness = thickness.at(Design.of((), 0).batch(0, 1), solution.mean()[None])
        if solution not in _KEPT:
            _KEPT[solution] = Tracker(problem, solution.order), _parts(solution)
        tracker, self._parts = _KEPT[solution]
        super().__init__(problem, solution.order, tracker, parameters, solution.comm)

    def each(self, read: Callable[[Flow], T], values_per_draw: int) -> list[T]:
        widths = sum(len(part.indices) for part in self._parts), self._porosity_rows, values_per_draw
        step = LANES * max(_VALUES_AT_ONCE // (LANES * max(widths)), 1)
        return [read(self._flow(first, min(step, self.count - first))) for first in range(0, self.count, step)]

    def batch(self, number: int) -> Batch:
        return _MixedBatch(self.problem.numbering, self.parameters, self._design, number * LANES)

    def _flow(self, first: int, count: int) -> Flow:
        laws = self._laws
        y = self.parameters[first : first + count]
        standardised = ((y - [law.centre for law in laws]) / [law.scale for law in laws]).T
        parts = [(part.coefficients, part.weights(laws, standardised)) for part in self._parts]

        def in_draws(find: Callable[[Batch], Floats], is_random: object) -> Floats:
            numbers = range(first, first + count if is_random else first + 1, LANES)
            found = [find(self.batch(number // LANES)) for number in numbers]
            return np.hstack(found) if is_random else found[0][:, :1]

        rates = in_draws(self.tracker.rates, self.tracker.has_random_rates)
        porosities = in_draws(self._porosity.at, self._porosity.parameters) * self._thickness
        return Flow(first, parts, porosities, np.broadcast_to(rates, (len(rates), count)), np.zeros(count, bool))


class _MixedBatch(GivenBatch):
    """The problem's parameters are given, and all other inputs are those of a design."""

    def __init__(self, numbering: Numbering, y: Floats, design: Design, first: int) -> None:
        super().__init__(numbering, y, first)
        self._streams = design.streams
        self._others = design.batch(first // LANES, len(y))

    def y(self, owner: Parameters) -> Floats:
        return self._others.y(owner) if owner.token in self._streams else super().y(owner)

    def coefficients(self, owner: WholeParameter) -> Floats:
        return self._others.coefficients(owner)


def _parts(solution: Solution) -> list[_Part]:
    if not solution.problem().nonlinear_label:
        return _linear_parts(solution.solved())
    flux = solution.flux_field
    assert isinstance(flux, DrawnFlux)
    return [_Part(flux.coefficients.reshape(-1, LANES), flux.indices, Scaling((), np.empty(0)))]


def _linear_parts(solved: Solved) -> list[_Part]:
    space = FluxSpace(solved.discretisation)
    weak_parts = flux_parts(solved, FOR_PARTICLES)
    # A particle may go anywhere, so every rank needs the whole flux.
    comm = solved.discretisation.comm
    parts = [
        _Part(comm.joined(equilibrate(space, weak).coefficients), weak.indices, weak.scaling) for weak in weak_parts
    ]
    if solved.rhs.is_at_rest:
        # Particles would follow the rounding errors.
        for part in parts:
            part.coefficients[:] = 0
    return parts

"""A stochastic Galerkin solution, as it is kept after the solve."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.communicator import Communicator
from .._base.errors import InputError
from .._base.runtime import running
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.cyclic_distribution import CyclicDistribution
from .._galerkin.combination import Signed, combination
from .._galerkin.discretisation import discretise
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.mesh import Mesh
from .._terms.fingerprint import fingerprint
from .._terms.problem import Problem
from .basis import ChaosBasis
from .flux_field import AnyFlux, DrawnFlux, FluxField
from .fluxes import Fluxes, boundary_fluxes
from .inputs import Inputs
from .labels import of_flux
from .layers import Layer, Layers
from .misses import Draws
from .nodal import Layered, locate
from .true_solves import TrueSolves
from .values import Places, Values

NEEDS_PROBLEM = "a loaded solution needs its problem for this: use load(path, problem)"


@dataclass(frozen=True)
class Record:
    """What a solution knows of how it was computed."""

    mesh: Mesh
    order: int
    quadrature: int
    energy: float
    iterations: int


@dataclass(frozen=True)
class Stored:
    """What a file keeps in place of the problem."""

    inputs: Inputs
    fingerprint: Floats


class Solution(Layered):
    """It knows the problem that its modes solve."""

    def __init__(
        self,
        layers: Layers,
        indices: IndexSet,
        record: Record,
        origin: Problem | Stored,
        fluxes: Fluxes | None = None,
        true_solves: TrueSolves | None = None,
    ) -> None:
        self.indices = indices
        self.inputs = origin.inputs if isinstance(origin, Stored) else Inputs.of(origin.numbering)
        self.laws = self.inputs.laws
        self.true_solves = true_solves
        super().__init__(record.mesh, record.order, layers, ChaosBasis(indices, self.inputs), self._errors())
        self.record = record
        self._origin = origin
        self.known_fluxes = fluxes if fluxes and fluxes.modes else None

    @classmethod
    def of(cls, solved: Solved, comm: Communicator | None = None) -> Solution:
        """Its modes are distributed among the ranks of `comm`, by default those that share the mesh."""
        discretisation = solved.discretisation
        problem = discretisation.problem
        record = Record(problem.mesh, discretisation.order, discretisation.degree, solved.energy, solved.iterations)
        positions = np.arange(len(solved.indices))
        cyclic = CyclicDistribution(comm or discretisation.comm, positions)
        layer = Layer(problem.mesh, positions, discretisation.space.to_cyclic(solved.block, cyclic))
        return cls(Layers([layer], [], cyclic.comm), solved.indices, record, problem)

    def with_true_solves(self, true_solves: TrueSolves) -> Solution:
        """It keeps the variance that their check has computed."""
        checked = copy(self)
        checked.true_solves = true_solves
        checked.errors = Solution._errors(checked)
        return checked

    def _errors(self) -> dict[Draws, Layers]:
        solves = self.true_solves
        return {Draws(solves.y, solves.weights, self.inputs): solves.errors} if solves else {}

    def flux_at(self, points: Floats) -> Values:
        """-T grad u at one point, or at rows of points."""
        self.comm.require_same("the points", points)
        cells, reference = locate(self.mesh, "points", points)
        modes = self.flux_field.modes(cells, reference)
        basis = ChaosBasis(self.flux_field.indices, self.inputs)
        size = float(np.abs(modes).max(initial=0))
        if points.ndim == 1:
            return Values(modes[0], basis, of_flux(points), size)
        return Values(modes, basis, "the flux", size, Places(points, has_vectors=True))

    @cached_property
    def flux_field(self) -> AnyFlux:
        if self.problem().nonlinear_label:
            return DrawnFlux(self.problem(), self.order, self.mean())
        return FluxField(self._flux_sources())

    def __getstate__(self) -> dict[str, object]:
        # The flux field holds objects of the core, and the modes follow from the layers.
        return {name: value for name, value in vars(self).items() if name not in ("flux_field", "modes")}

    def problem(self) -> Problem:
        if isinstance(self._origin, Stored):
            raise InputError(NEEDS_PROBLEM)
        return self._origin

    def solved(self, comm: Communicator | None = None) -> Solved:
        """With all modes on the finest mesh. Keeping the discrete problem would hold its memory in every solution."""
        self.problem().require_linear("an estimate or a bound")
        modes = len(self.indices)
        discretisation = discretise(self.problem(), self.order, self.record.quadrature, comm or self.comm, modes)
        rhs = RightHandSide(discretisation, around=self.indices)
        block = self.layers.as_block(discretisation.space)
        return Solved(rhs, self.indices, block, self.record.energy, self.record.iterations)

    def _flux_sources(self) -> Iterator[Signed]:
        """The Galerkin solutions whose fluxes add up to this one's."""
        meshes = [layer.mesh for layer in self.layers if layer.mesh]
        # An algebraic level has no cells to hold a flux.
        if len(self.layers) == 1 or len(meshes) < len(self.layers):
            return iter([Signed(1, self.solved())])
        sets = [self.indices.take(self.layers.reaching(number)) for number in range(len(meshes))]
        return combination(self.problem(), self.order, meshes, self.layers.prolongations, sets, self.comm)

    def fluxes(self) -> Fluxes:
        """They are computed once. A file has none without outlets, or if it is the checkpoint of an unfinished run."""
        if self.known_fluxes:
            return self.known_fluxes
        if isinstance(self._origin, Stored) or not self._origin.outlets():
            return Fluxes(self.indices, {})
        with running(comm=self.comm):
            self.known_fluxes = boundary_fluxes(self._flux_sources())
        return self.known_fluxes

    @cached_property
    def fingerprint(self) -> Floats:
        return self._origin.fingerprint if isinstance(self._origin, Stored) else fingerprint(self._origin)

"""The Raviart-Thomas fluxes on a mesh, and what their equilibration needs of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.ranges import Ranges
from .._base.types import Floats, Ints
from .._fem.degrees import flux_degree
from .._fem.elements import TestFunctions
from .._fem.raviart_thomas import raviart_thomas
from .._fem.space import FunctionSpace
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._galerkin.stiffness import StiffnessForm
from .._mesh.entity_rules import EntityRule
from .._mesh.geometry import sampled_angles
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule, Chunk, QuadraturePoints

# More sweeps of the relaxation make a bound sharper. It is slow on a mesh with many simplices that have a sharp angle.
_SWEEPS = 2
_SWEEPS_ON_THIN_CELLS = 24
_SHARP_ANGLE = 10
_HARMLESS_THIN_SHARE = 0.1
_CHUNK_VALUES = 2**17
"""Fluxes at the points are held in pieces of about so many numbers, which stay in the cache."""


class FluxSpace:
    """The Raviart-Thomas fluxes on a discretisation's mesh, with a rule that is strong enough for their squares."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self.mesh = discretisation.mesh
        self.element = raviart_thomas(self.mesh.kind, discretisation.order)
        self.rule = discretisation.elements.rule_of(flux_degree(self.mesh, discretisation.order))
        self.partition = self.rule.partition
        self.coefficient = discretisation.stiffness.coefficient_on(self.rule)
        self.basis = discretisation.space.basis(self.rule)
        self.tests = TestFunctions(discretisation.space, self.rule)
        self.values = self.element.values(self.rule.reference.points).reshape(-1, self.element.size)
        self._equilibration: _core.Equilibration | None = None

    @property
    def row_ranges(self) -> Ranges:
        """Of the coefficients of a flux."""
        return Ranges(self.partition.comm, self.partition.ranges.bounds * self.element.size)

    def chunks(self, modes: int) -> Iterator[Chunk]:
        return self.rule.chunks(_CHUNK_VALUES // (self.mesh.dim * _core.padded(modes)))

    def gradients(self, block: Floats, chunk: Chunk) -> Floats:
        """As a block with the rows (axis, point)."""
        return _core.evaluate_gradient(self.basis, chunk.batches.start, chunk.batches.stop, block)

    @cached_property
    def sweeps(self) -> int:
        if self.rule.framing:
            return _SWEEPS_ON_THIN_CELLS
        if not self.mesh.kind.is_simplex:
            return _SWEEPS
        is_thin = sampled_angles(self.mesh, np.ones(len(self.mesh.cells))).min(axis=1) < _SHARP_ANGLE
        return _SWEEPS_ON_THIN_CELLS if is_thin.mean() > _HARMLESS_THIN_SHARE else _SWEEPS

    @cached_property
    def cell_tests(self) -> TestFunctions:
        """The space's functions, cut apart at the facets."""
        count = len(self.mesh.cells) * self.element.node_count
        numbers = np.arange(count).reshape(len(self.mesh.cells), -1)
        shapes = self.discretisation.space.shapes
        return TestFunctions(
            FunctionSpace(self.mesh, shapes, numbers, np.zeros(count, bool), self.partition.comm), self.rule
        )

    def moments(self, rule: EntityRule, weighted: Floats) -> Floats:
        """Of a flow (places, points, modes) that includes the rule's measures, as (places, moments, modes)."""
        _, values = rule.trace(self.discretisation.space.shapes)
        return np.asarray(values.transpose(0, 2, 1) @ weighted)

    def spread(self, rule: EntityRule, moments: Floats) -> Floats:
        """The polynomial flow that has these moments. It undoes `moments`."""
        _, values = rule.trace(self.discretisation.space.shapes)
        weighted = values * rule.reference_weights[:, None]
        return np.asarray(weighted @ np.linalg.solve(values.transpose(0, 2, 1) @ weighted, moments))

    def equilibration(self, reactions: list[Reaction]) -> _core.Equilibration:
        """It depends only on the reactions' weights, which all fluxes of a discretisation share.

        Every rank has that of the whole mesh.
        """
        if self._equilibration is None:
            self._equilibration = self._new_equilibration(reactions)
        return self._equilibration

    def _new_equilibration(self, reactions: list[Reaction]) -> _core.Equilibration:
        element = self.element
        topology = self.mesh.topology
        space = self.discretisation.space
        comm = space.comm
        size = element.facet_nodes.shape[1]
        leakances = np.zeros(self.partition.count)
        facets = [np.empty(0, int)]
        matrices = [np.empty((0, size, size))]
        for reaction in reactions:
            rule = reaction.rule
            if reaction.is_on_facets:
                _, values = rule.trace(space.shapes)
                facets.append(rule.numbers[reaction.is_open])
                matrices.append(self.moments(rule, values * reaction.weights[..., None])[reaction.is_open])
            else:
                leakances[self.partition.local_numbers(rule.cells)] += reaction.conductances
        open_facets, masses = summed_by_place(facets, matrices)
        resistances = np.linalg.inv(masses).astype(np.float64)

        centres, conductivity = self._cell_materials()
        ridges = self.mesh.cells if self.mesh.dim == 2 else topology.entities(self.mesh.kind.edges)[0]
        return _core.Equilibration(
            *(element.facet_nodes, element.uniform, element.hats, element.products, element.ridges),
            *(centres.core, conductivity, space.whole.dofs, ridges[topology.order], facet_sides(self.mesh)),
            np.concatenate([space.fixed_facets, comm.joined(open_facets)]),
            np.concatenate([np.zeros((len(space.fixed_facets), size, size)), comm.joined(resistances)]),
            comm.joined(leakances),
        )

    def _cell_materials(self) -> tuple[CellRule, Floats]:
        """A rule with one point in each cell, and a conductivity for each. With its frames, they stand for t_0."""
        rule = self.rule
        centre = quadrature(self.mesh.kind, 1)
        if rule.framing:
            framing = _CentralFrames(self.discretisation.stiffness)
            return CellRule(self.mesh, centre, framing=framing), np.ones(len(self.mesh.cells))
        means = rule.cell_sums(rule.measures * self.coefficient.mean) / rule.cell_sums(rule.measures)
        return CellRule(self.mesh, centre), self.partition.comm.joined(means)


@dataclass(frozen=True)
class _CentralFrames:
    stiffness: StiffnessForm
    copies = 1
    is_constant = False

    def frames(self, q_points: QuadraturePoints) -> Floats:
        return self.stiffness.central_frames(q_points.cells)


def facet_sides(mesh: Mesh) -> Ints:
    """Each facet's two sides, numbered in the core's order of the cells. An exterior one has -1 as its second."""
    topology = mesh.topology
    uses = topology.facets.uses
    cells, local = np.divmod(uses[:, :2], len(mesh.kind.facets))
    sides = topology.position[cells] * len(mesh.kind.facets) + local
    sides[uses[:, 2] == 1, 1] = -1
    return np.asarray(sides)


def summed_by_place(places: list[Ints], values: list[Floats]) -> tuple[Ints, Floats]:
    """Several terms may hold in one place. Returns the distinct places, rising, and the sum of the rows of each."""
    distinct, positions = np.unique(np.concatenate(places), return_inverse=True)
    sums = np.zeros((len(distinct), *values[0].shape[1:]))
    np.add.at(sums, positions, np.concatenate(values))
    return distinct, sums

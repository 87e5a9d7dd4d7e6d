"""The flux -T grad u as it is, for a field at one time. Unlike a steady flux, it is not equilibrated."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.matrices import from_rows
from .._fem.space import Space
from .._fields.coefficient import Coefficient
from .._fields.draws import LANES, Design
from .._lanes.conduction import Conduction
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .._mesh.sections import SectionRule
from .._terms.domains import Contact
from .._terms.problem import Problem
from .flux_field import AnyFlux, q_points_in
from .nodal import Layered
from .sampled import NodalSampled, combined

_INSIDE = 1e-7
"""T is taken this share of the way to the cell's centre, since it may jump on a facet."""
_CONTACT_DEGREE = 2
"""Beyond that of a contact's own term, for a c that varies within a facet."""


class _PlainFlux(AnyFlux):
    def __init__(self, problem: Problem, mesh: Mesh, order: int, columns: int) -> None:
        super().__init__(mesh, 8 * mesh.dim * columns)
        self._stiffness = problem.stiffness
        self._links = problem.links
        self._order = order

    @abstractmethod
    def _of_nodes(self, weights: _core.SparseMatrix) -> Floats:
        """The weights times u."""

    @abstractmethod
    def _times(self, coefficient: Coefficient, q_points: QuadraturePoints, drives: Floats) -> Floats:
        """The coefficient at the points times an array (points, components, columns of u)."""

    def through(self, section: SectionRule) -> tuple[Floats, float]:
        """On a contact it is c times the jump, which keeps the budget. The slopes beside it may be far off."""
        mesh = self._mesh
        nodes = mesh.topology.nodes(self._order)
        is_plain = np.ones(len(section.sides[0][1]), bool)
        parts = []
        for link in self._links:
            if not isinstance(link.domain, Contact):
                continue
            rule = link.domain.rule(mesh, 2 * self._order + _CONTACT_DEGREE)
            facets, signs = section.crossed_by(rule.linked_cells)
            if not signs.any():
                continue
            is_plain[facets[signs != 0]] = False
            numbers, values = rule.numbered_trace(lagrange(mesh.kind, self._order), nodes.of_cells.__getitem__)
            columns = numbers.repeat(values.shape[1], axis=0)
            weights = values * (signs[:, None] * rule.measures)[..., None]
            jumps = self._of_nodes(from_rows(columns, weights.reshape(columns.shape), nodes.count))
            flows = self._times(link.coefficient, rule.q_points, jumps[:, None])[:, 0]
            parts.append((flows.sum(axis=0), float(np.abs(flows).max(axis=1).sum())))
        parts.append(super().through(section.only(is_plain)))
        return np.sum([flow for flow, _ in parts], axis=0), sum(size for _, size in parts)

    def _factors(self, cells: Ints, reference: Floats, draws: Floats, design: Design) -> Floats | float:
        """What multiplies the coefficient, as (points, 1, draws), for u as (draws, nodes)."""
        if not self._stiffness.is_nonlinear or not len(cells):
            return 1.0
        space = Space(self._mesh, self._order, np.empty(0, int))
        conduction = Conduction(self._stiffness, space)
        shapes = space.shapes.values(reference)[:, None]
        factors = []
        for first in range(0, len(draws), LANES):
            own = draws[first : first + LANES].take(space.old_of, axis=1).T
            u = np.pad(own, ((0, 0), (0, LANES - own.shape[1])), mode="edge")
            with np.errstate(all="ignore"):
                factors.append(shapes @ conduction.factors_on(cells, design.batch(first // LANES, len(draws)), u))
        return np.concatenate(factors, axis=2)[..., : len(draws)]

    def _drives(self, cells: Ints, reference: Floats) -> Iterator[tuple[QuadraturePoints, Floats]]:
        """The flux is the sum of the coefficient at these points times these arrays (points, dim, columns)."""
        mesh = self._mesh
        corners = mesh.points[mesh.cells[cells]]
        jacobians = (corners - corners[:, :1]).transpose(0, 2, 1) @ lagrange(mesh.kind, 1).gradients(reference)
        slopes = (lagrange(mesh.kind, self._order).gradients(reference) @ np.linalg.inv(jacobians)).transpose(0, 2, 1)
        nodes = mesh.topology.nodes(self._order)
        columns = nodes.of_cells[cells].repeat(mesh.dim, axis=0)
        gradients = self._of_nodes(from_rows(columns, slopes.reshape(columns.shape), nodes.count))
        inside = reference + _INSIDE * (mesh.kind.vertices.mean(axis=0) - reference)
        for copy, frames in self._stiffness.copies_of(q_points_in(mesh, cells, inside)):
            tensors = (frames @ frames.swapaxes(1, 2))[: len(cells)]
            yield copy, -tensors @ gradients.reshape(len(cells), mesh.dim, gradients.shape[1])


class ExpandedFlux(_PlainFlux):
    """On the indices of u, and the first degrees of T."""

    def __init__(self, problem: Problem, u: Layered) -> None:
        self._u = u
        own = u.basis.indices
        count = sum(len(owner.laws) for owner in problem.stiffness.coefficient.parameters)
        self.indices = own | IndexSet.units(np.arange(count), own.terms)
        super().__init__(problem, u.mesh, u.order, len(self.indices))

    def _of_nodes(self, weights: _core.SparseMatrix) -> Floats:
        return self._u.layers.combined(weights)

    def _times(self, coefficient: Coefficient, q_points: QuadraturePoints, drives: Floats) -> Floats:
        own = self._u.basis.indices
        count, components, _ = drives.shape
        block = np.zeros((components, q_points.size, _core.padded(len(own))))
        block[:, :count, : len(own)] = drives.swapaxes(0, 1)
        multiplier = coefficient.at(q_points).multiplier(self.indices, own)
        image = multiplier.apply(block.reshape(-1, block.shape[2])).reshape(*block.shape[:2], -1)
        return image[:, :count, : len(self.indices)].swapaxes(0, 1)

    def modes(self, cells: Ints, reference: Floats) -> Floats:
        fluxes = np.zeros((len(cells), self._mesh.dim, len(self.indices)))
        for q_points, drives in self._drives(cells, reference) if len(cells) else ():
            fluxes += self._times(self._stiffness.coefficient, q_points, drives)
        if not self._stiffness.is_nonlinear:
            return fluxes
        return fluxes * self._factors(cells, reference, self._u.mean()[None], Design.of((), 0))


class SampledFlux(_PlainFlux):
    """Its columns are the draws."""

    def __init__(self, problem: Problem, u: NodalSampled) -> None:
        self._u = u
        super().__init__(problem, u.mesh, u.order, u.columns)

    def _of_nodes(self, weights: _core.SparseMatrix) -> Floats:
        return combined(weights, self._u.draws).T

    def _times(self, coefficient: Coefficient, q_points: QuadraturePoints, drives: Floats) -> Floats:
        count = self._u.columns
        drawn = coefficient.drawn(q_points)
        batches = [drawn(self._u.design.batch(number, count)) for number in range(-(-count // LANES))]
        return np.hstack(batches)[: len(drives), None, :count] * drives

    def modes(self, cells: Ints, reference: Floats) -> Floats:
        fluxes = np.zeros((len(cells), self._mesh.dim, self._u.columns))
        for q_points, drives in self._drives(cells, reference) if len(cells) else ():
            fluxes += self._times(self._stiffness.coefficient, q_points, drives)
        return fluxes * self._factors(cells, reference, self._u.draws, self._u.design)

    def _statistics(self, modes: Floats) -> tuple[Floats, Floats]:
        modes = modes[..., ~self._u.has_failed]
        return modes.mean(axis=2), modes.std(axis=2, ddof=int(modes.shape[2] > 1))

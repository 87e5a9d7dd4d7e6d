"""The flux -T grad u within the domain. It is an equilibrated one, so it conserves mass in every cell and mode."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.arrays import unique
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fields.draws import Design
from .._flux.equilibrated import EquilibratedFlux, FluxSpace, equilibrate, functions_at
from .._flux.weak_flux import WeakFlux
from .._galerkin.combination import Signed
from .._lanes.flux import LaneFlux
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .._mesh.sections import SectionRule
from .._terms.problem import Problem
from .flux_parts import correcting_parts, flux_parts, plain_indices, plain_sum

_SAMPLED_CELLS = 128
"""The flux at the centres of so many cells shows which indices it needs."""
_VALUES_AT_ONCE = 2**22


class FluxMaps(NamedTuple):
    """Each holds the mean and the standard deviation, as (places, dim)."""

    at_nodes: tuple[Floats, Floats]
    """Averaged over the cells at each node."""
    at_centres: tuple[Floats, Floats]


class AnyFlux(ABC):
    """A flux that has modes at any points, and so has maps."""

    indices: IndexSet

    def __init__(self, mesh: Mesh, values_per_point: int) -> None:
        self._mesh = mesh
        self._values_per_point = values_per_point

    @abstractmethod
    def modes(self, cells: Ints, reference: Floats) -> Floats:
        """At points that are given in the reference coordinates of their cells, as (points, dim, columns)."""

    def through(self, section: SectionRule) -> tuple[Floats, float]:
        """The columns of the flow, and the size of what was summed for it."""
        fluxes = self.modes(section.cells, section.reference)
        flow = np.einsum("na,nak->k", section.normals, fluxes)
        return flow, float(np.abs(section.normals).sum() * np.abs(fluxes).max(initial=0))

    def maps(self, order: int) -> FluxMaps:
        return FluxMaps(self.at_nodes(order), self.at_centres())

    def at_centres(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, as (cells, dim)."""
        cells = np.arange(len(self._mesh.cells))
        parts = [
            self._statistics(self.modes(cells[some], _centres(self._mesh, len(cells[some]))))
            for some in self._pieces(len(cells))
        ]
        means, deviations = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(deviations)

    def at_nodes(self, order: int) -> tuple[Floats, Floats]:
        """The same as (nodes, dim), each averaged over the cells at its node."""
        nodes = self._mesh.topology.nodes(order)
        cells = np.arange(len(self._mesh.cells))
        sums = np.zeros((2, nodes.count, self._mesh.dim))
        for local, point in enumerate(self._mesh.kind.nodes(order)):
            for some in self._pieces(len(cells)):
                modes = self.modes(cells[some], np.broadcast_to(point, (len(cells[some]), len(point))))
                for total, values in zip(sums, self._statistics(modes), strict=True):
                    np.add.at(total, nodes.of_cells[some, local], values)
        mean, deviation = sums / np.maximum(np.bincount(nodes.of_cells.ravel(), minlength=nodes.count), 1)[:, None]
        return mean, deviation

    def _statistics(self, modes: Floats) -> tuple[Floats, Floats]:
        """It overwrites the modes."""
        mean = modes[..., self.indices.zero_position].copy()
        modes[..., self.indices.zero_position] = 0
        return mean, np.sqrt(np.einsum("nak,nak->na", modes, modes))

    def _pieces(self, count: int) -> list[slice]:
        step = max(_VALUES_AT_ONCE // self._values_per_point, _core.BATCH_SIZE)
        return [slice(first, first + step) for first in range(0, count, step)]


class FluxField(AnyFlux):
    def __init__(self, sources: Iterator[Signed]) -> None:
        _, solved = next(sources)
        parts = flux_parts(solved)
        space = FluxSpace(solved.discretisation)
        first = _Term(1, space, parts)
        cells = unique(np.linspace(0, len(space.mesh.cells) - 1, _SAMPLED_CELLS).astype(int))
        self.indices = plain_indices(parts, first.blocks(cells, _centres(space.mesh, len(cells))))
        self._terms = [first]
        for sign, solved in sources:
            if sign > 0:
                space = FluxSpace(solved.discretisation)
            self._terms.append(_Term(sign, space, correcting_parts(solved, parts)))
        widths = [term.values_per_point for term in self._terms]
        super().__init__(space.mesh, max(*widths, space.mesh.dim * len(self.indices)))

    def modes(self, cells: Ints, reference: Floats) -> Floats:
        count = len(self.indices)
        modes = np.zeros((len(cells), self._mesh.dim, count))
        for some in self._pieces(len(cells)):
            q_points = q_points_in(self._mesh, cells[some], reference[some])
            for term in self._terms:
                places = (cells[some], reference[some]) if term.mesh is self._mesh else q_points.located_in(term.mesh)
                values = plain_sum(term.parts, term.blocks(*places), self.indices)
                modes[some] -= term.sign * values[:, :count].reshape(-1, *modes.shape[1:])[: len(cells[some])]
        return modes


class DrawnFlux(AnyFlux):
    """That of a nonlinear problem without randomness, for its solution at the nodes."""

    def __init__(self, problem: Problem, order: int, u: Floats) -> None:
        flux = LaneFlux(problem, order)
        super().__init__(problem.mesh, problem.mesh.dim * flux.element.size)
        self.indices = IndexSet.zero(0)
        self._element = flux.element
        self.coefficients = flux.coefficients(Design.of((), 0).batch(0, 1), u[None])
        """Those of a batch, in whose first lane it is."""

    def modes(self, cells: Ints, reference: Floats) -> Floats:
        own = self.coefficients[self._mesh.topology.position[cells], :, :1]
        return np.asarray(-functions_at(self._mesh, self._element, cells, reference) @ own)


class _Term:
    """The flux of one Galerkin solution."""

    def __init__(self, sign: int, space: FluxSpace, parts: list[WeakFlux]) -> None:
        self.sign = sign
        self.mesh = space.mesh
        self.parts = parts
        self.values_per_point = space.element.size * max(part.layout.width for part in parts)
        self._element = space.element
        self._fluxes = [equilibrate(space, part) for part in parts]

    def blocks(self, cells: Ints, reference: Floats) -> list[Floats]:
        """The values of each part, with the rows (point, axis)."""
        return [self._values(flux, cells, reference) for flux in self._fluxes]

    def _values(self, flux: EquilibratedFlux, cells: Ints, reference: Floats) -> Floats:
        mesh = self.mesh
        partition = flux.space.partition
        own = np.flatnonzero(partition.holds(cells))
        functions = functions_at(mesh, self._element, cells[own], reference[own])
        coefficients = flux.coefficients.reshape(partition.count, self._element.size, -1)[
            partition.local_numbers(cells[own])
        ]
        values = np.zeros((len(cells), mesh.dim, coefficients.shape[2]))
        values[own] = functions @ coefficients
        return partition.comm.sum(values).reshape(len(cells) * mesh.dim, -1)


def _centres(mesh: Mesh, count: int) -> Floats:
    return np.broadcast_to(mesh.kind.vertices.mean(axis=0), (count, mesh.dim))


def q_points_in(mesh: Mesh, cells: Ints, reference: Floats) -> QuadraturePoints:
    points = np.einsum("nv,nva->na", lagrange(mesh.kind, 1).values(reference), mesh.points[mesh.cells[cells]])
    return QuadraturePoints.at(mesh, points, cells)

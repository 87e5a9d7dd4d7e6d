"""The core's tracker, whose particles move at dx/dt = flux / porosity.

Piola's transform makes this dξ/dt = q̂(ξ) / (porosity |det J|) on the reference cell, where both are polynomials. The
core integrates that from facet to facet. It is given each cell's neighbours, the flux's functions as monomials about
the reference cell's centre, and the patch of each well.
"""

from __future__ import annotations

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.arrays import matrix_product
from .._base.types import Bools, Floats, Ints
from .._fem.raviart_thomas import raviart_thomas
from .._fields.draws import Batch
from .._flux.equilibrated import facet_sides
from .._flux.screen_pieces import ScreenPieces
from .._flux.well_patches import well_patch
from .._lanes.terms import drawn_data
from .._mesh.bores import Bore
from .._mesh.cell_types import CellType
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule
from .._terms.domains import Screen
from .._terms.problem import Problem
from .._terms.terms import Load, of_kind

_JACOBIAN_POWER = 2
"""The highest power of a coordinate in det J on a cube."""
_RIM_PLACES = 2**15
"""Particles may start at so many places around a bore. More come closer to a stagnation point, whose distance from the
well they miss by the root of the angle between them."""
_BEYOND_BORE = 1e-6
"""They start this share of the radius outside it, or further if the coordinates are too large for that."""


class Flow(NamedTuple):
    """What moves the particles of some draws. Cells are in the core's order."""

    first: int
    """The number of its first draw."""
    parts: list[tuple[Floats, Floats]]
    """Each is a block of coefficients, and one of weights with a row for each draw."""
    porosities: Floats
    """(cells or 1, draws or 1)"""
    rates: Floats
    """What each well lets in, as (wells, draws)."""
    has_failed: Bools
    places: Ints | None = None
    """If the coefficients are those of some cells only, each cell's place among them, or -1."""


class Followed(NamedTuple):
    """What became of some particles. Arrays are (draws, starts, ...), and NaN in a draw that has failed."""

    times: Floats
    ends: Floats
    wells: Ints
    """The number of the well that takes each, or -1."""
    paths: list[Floats]

    @classmethod
    def joined(cls, pieces: list[Followed]) -> Followed:
        times, ends, wells, paths = zip(*pieces, strict=True)
        all_paths = list(itertools.chain.from_iterable(paths))
        return cls(np.concatenate(times), np.concatenate(ends), np.concatenate(wells), all_paths)


class Outlines(NamedTuple):
    """A polygon for each of some draws, and within that for each of some wells."""

    vertices: Floats
    counts: Ints
    """Of the vertices of each, as (draws, wells)."""
    has_failed: Bools
    is_complete: Bools
    """Whether the particles of each draw have kept to the cells in which the flow is known."""
    is_reached: Bools
    """Whether any particle has come to each cell, in the core's order."""

    def complete(self) -> Outlines:
        """Without the other draws."""
        kept = self.is_complete
        vertices = self.vertices[kept.repeat(self.counts.sum(axis=1))]
        return Outlines(vertices, self.counts[kept], self.has_failed[kept], kept[kept], self.is_reached)


class Rim(NamedTuple):
    """Places around a bore, as the core takes them."""

    well: int
    points: Floats
    cells: Ints
    reference: Floats


def wells_of(problem: Problem) -> dict[Load, Bore]:
    return {term: term.domain for term in of_kind(Load, problem.terms) if isinstance(term.domain, Bore)}


class Tracker:
    """It is set up once. Any number of threads may then follow particles."""

    def __init__(self, problem: Problem, order: int) -> None:
        self._mesh = mesh = problem.mesh
        kind = mesh.kind
        element = raviart_thomas(kind, order)
        powers = _powers(kind, order)
        self._core = _core.Tracker(
            kind.vertices - _centre(kind),
            kind.facet_normals,
            powers,
            _flux_functions(kind, order),
            element.facet_nodes.shape[1],
            mesh.points,
            mesh.topology.joined_vertices[mesh.cells[mesh.topology.order]],
            _neighbours(mesh),
            *_determinants(mesh, powers),
        )
        wells = wells_of(problem)
        self.bores = list(wells.values())
        self._rates = [drawn_data(term.data, term.data_q_points(mesh)) for term in wells]
        self.has_random_rates = any(term.data.parameters for term in wells)

        # The core's wells are the problem's, or the pieces of those that have one head.
        screens = {term.domain.bore: term.domain for term in problem.links if isinstance(term.domain, Screen)}
        self._pieces = [ScreenPieces(screens[bore], mesh, element) if bore in screens else None for bore in self.bores]
        owners = []
        for number, (bore, pieces) in enumerate(zip(self.bores, self._pieces, strict=True)):
            for own in pieces.bores if pieces else [bore]:
                patch = well_patch(problem, order, own)
                self._core.add_well(patch.well, mesh.topology.position[patch.cells], patch.discrete, patch.sides)
                owners.append(number)
        self._owners = np.array([*owners, -1])

    def rates(self, batch: Batch) -> Floats:
        """What each well lets in, as (wells, draws)."""
        return np.reshape([rate(batch)[0, : batch.count] for rate in self._rates], (-1, batch.count))

    def _strengths(self, flow: Flow) -> Floats:
        """Of the closed form of each of the core's wells, as (wells, draws)."""
        pairs = zip(self._pieces, flow.rates, strict=True)
        return np.vstack([flow.rates[:0], *(pieces.rates(flow.parts) if pieces else rates for pieces, rates in pairs)])

    def _for_core(self, flow: Flow, backward: bool) -> tuple[list[tuple[Floats, Floats]], Floats, Floats, Ints]:
        sign = -1 if backward else 1
        parts = [(coefficients, sign * weights) for coefficients, weights in flow.parts]
        for pieces in filter(None, self._pieces):
            parts = [(pieces.evened(coefficients), weights) for coefficients, weights in parts]
        places = np.empty(0, np.int32) if flow.places is None else flow.places
        return parts, flow.porosities, np.where(flow.has_failed, 0, sign * self._strengths(flow)), places

    def follow(
        self, flow: Flow, cells: Ints, reference: Floats, *, backward: bool, until: float, kept_paths: int = 0
    ) -> Followed:
        """A particle from each of some places in each draw. The paths of the first are kept."""
        starts = self._mesh.topology.position[cells], reference - _centre(self._mesh.kind)
        times, ends, wells, paths = self._core.track(self._for_core(flow, backward), *starts, until, kept_paths)
        shape = len(flow.has_failed), len(cells)
        times, ends = times.reshape(shape), ends.reshape(*shape, self._mesh.dim)
        times[flow.has_failed] = ends[flow.has_failed] = np.nan
        return Followed(times, ends, self._owners[wells].reshape(shape), paths)

    def rim(self, well: int) -> Rim:
        bore = self.bores[well]
        topology = self._mesh.topology
        angles = np.linspace(0, 2 * np.pi, _RIM_PLACES, endpoint=False)
        radius = bore.radius * (1 + _BEYOND_BORE) + 16 * np.spacing(np.abs(bore.start).max())
        points = bore.start + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        cells, reference = topology.locate(points)
        return Rim(
            well, points, np.where(cells < 0, -1, topology.position[cells]), reference - _centre(self._mesh.kind)
        )

    def outlines(self, flow: Flow, rims: list[Rim], time: float) -> Outlines:
        """Of the water that reaches each of some wells within the time, in the plane."""
        vertices, counts, reached = self._core.outlines(self._for_core(flow, backward=True), rims, time)
        is_reached = reached.view(bool)
        is_complete = ~(is_reached & (flow.places is not None and flow.places < 0)).any(axis=1)
        return Outlines(
            vertices, counts.reshape(-1, len(rims)), flow.has_failed, is_complete, np.asarray(is_reached.any(axis=0))
        )


def _determinants(mesh: Mesh, powers: Ints) -> tuple[Floats, Floats]:
    """|det J| as (cells, monomials), and the volumes."""
    kind = mesh.kind
    power = 0 if kind.is_simplex else _JACOBIAN_POWER
    reference = quadrature(kind, max(2 * power, 1))
    rule = CellRule(mesh, reference)
    is_used = powers.max(axis=1) <= power
    fit = np.zeros((len(reference.weights), len(powers)))
    fit[:, is_used] = np.linalg.pinv(_monomials(kind, powers[is_used], reference.points)).T
    return matrix_product(rule.by_cell(rule.measures) / reference.weights, fit), rule.cell_sums(rule.measures)


def _centre(kind: CellType) -> Floats:
    return np.asarray(kind.vertices.mean(axis=0))


def _powers(kind: CellType, order: int) -> Ints:
    """Of the monomials that a Raviart-Thomas flux has, by rising degree, as (monomials, dim)."""
    highest = order + 1
    powers = np.array(list(itertools.product(range(highest + 1), repeat=kind.dim)))[:, ::-1]
    is_present = powers.sum(axis=1) <= highest if kind.is_simplex else (powers == highest).sum(axis=1) <= 1
    powers = powers[is_present]
    return np.asarray(powers[np.lexsort((powers.max(axis=1) > 2, powers.sum(axis=1)))])


def _monomials(kind: CellType, powers: Ints, points: Floats) -> Floats:
    """As (points, monomials)."""
    return np.asarray(np.prod((points - _centre(kind))[:, None] ** powers, axis=2))


@cache
def _flux_functions(kind: CellType, order: int) -> Floats:
    """The function of each coefficient of a flux, as (monomials, coefficients, dim)."""
    points = quadrature(kind, 2 * order + 2).points
    fit = np.linalg.pinv(_monomials(kind, _powers(kind, order), points))
    return np.asarray(np.einsum("mq,qaf->mfa", fit, raviart_thomas(kind, order).values(points)))


def _neighbours(mesh: Mesh) -> Ints:
    """For each side of each cell the side beyond, or -1. Cells and sides are in the core's order."""
    per_cell = len(mesh.kind.facets)
    sides = facet_sides(mesh)
    across_cut = sides[mesh.opposite_facets, 0] if mesh.is_cut else sides[:0]
    sides = np.vstack([sides[sides[:, 1] >= 0], across_cut])
    neighbours = np.full(len(mesh.cells) * per_cell, -1, np.int32)
    neighbours[sides] = sides[:, ::-1]
    return neighbours.reshape(-1, per_cell)

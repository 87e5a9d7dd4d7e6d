"""Particles that follow the equilibrated flux q, one for each sample y of the parameters:

    dx/dt = q(x, y) / porosity(x).

Piola's transform makes this dξ/dt = q̂(ξ) / (porosity |det J|) on the reference cell, where both are polynomials. The
core integrates that from facet to facet. It is given each cell's neighbours and pores, and the flux's functions as
monomials about the reference cell's centre.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.arrays import matrix_product
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._fem.raviart_thomas import raviart_thomas
from .._fields.flux_matrix import Scaling
from .._flux.equilibrated import FluxSpace, equilibrate, facet_sides
from .._flux.flux_indices import FOR_PARTICLES
from .._galerkin.solved import Solved
from .._mesh.cell_types import CellType, lagrange
from .._mesh.functions import SpatialFunction, evaluate_positive
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule
from .chaos import draw_parameters
from .flux_parts import flux_parts
from .nodal import locate
from .sampled import Sampled
from .solution import Solution

KEPT_PATHS = 100
"""More paths take memory, and crowd a picture."""
_WEIGHTS_AT_ONCE = 2**22
"""It trades memory for fewer calls of the core."""
_BYTES_PER_PARTICLE = 256
"""Besides its parameters."""
_POROSITY_DEGREE = 2
"""Of the rule that averages the porosity on a simplex. A higher one sees more of what varies within a cell."""
_JACOBIAN_POWER = 2
"""The highest power of a coordinate in det J on a cube."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """Arrays have a row for each particle."""

    mesh: Mesh
    start: Floats
    parameters: Floats
    times: Floats
    """Infinite for a particle that never leaves."""
    ends: Floats
    """Where each particle leaves, or stalls."""
    paths: list[Floats]
    """Those of the first particles, as rows of points."""
    sampled: Sampled | None = None
    """The times, if each particle belongs to a draw of an ensemble."""

    def quantiles(self, probabilities: list[float]) -> Floats:
        """Of the times. Each is one of them, since there is nothing between a finite and an infinite time."""
        return np.asarray(np.quantile(self.times, probabilities, method="inverted_cdf"))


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


_FLUXES: WeakKeyDictionary[Solution, list[_Part]] = WeakKeyDictionary()
"""A flux costs more than its particles, so it is kept as long as its solution."""


def track(solution: Solution, start: Floats, porosity: SpatialFunction, samples: int, seed: Any) -> Tracks:
    mesh = solution.mesh
    laws = solution.laws
    cell, reference = locate_start(mesh, start)
    require_memory(samples * (_BYTES_PER_PARTICLE + 24 * len(laws)), f"tracking {samples:,} particles")
    parameters = draw_parameters(laws, range(len(laws)), samples, solution.comm.common_seed(seed)).T
    tracker = Tracker(mesh, solution.order)
    pores = tracker.pores(porosity)
    solution.comm.require_same("the seed or the porosity", parameters, *map(np.asarray, pores))
    if solution not in _FLUXES:
        _FLUXES[solution] = _flux(solution.solved())
    parts = _FLUXES[solution]

    standardised = ((parameters - [law.centre for law in laws]) / [law.scale for law in laws]).T
    step = max(_WEIGHTS_AT_ONCE // sum(len(part.indices) for part in parts), KEPT_PATHS)
    pieces = []
    for first in range(0, samples, step):
        flux = [(part.coefficients, part.weights(laws, standardised[:, first : first + step])) for part in parts]
        pieces.append(tracker.follow(flux, pores, cell, reference, 0 if first else KEPT_PATHS))
    return Tracks(mesh, start, parameters, *Followed.joined(pieces))


def locate_start(mesh: Mesh, start: Floats) -> tuple[int, Floats]:
    """Its cell, and its reference coordinates."""
    if start.shape != (mesh.dim,):
        raise InputError(f"start must be one point, of shape ({mesh.dim},), not {start.shape}")
    (cell,), (reference,) = locate(mesh, "start", start)
    return int(cell), reference


def finite_times(times: Floats, draws: str = "") -> Floats:
    """The times, if all are finite. `draws` says which they are, for the message."""
    if staying := int(np.isinf(times).sum()):
        raise InputError(
            f"in {staying:,} of the {len(times):,} draws{draws} the particle never leaves, so the travel time has no "
            "mean. `times` holds them all, with infinity for those"
        )
    return times


def _flux(solved: Solved) -> list[_Part]:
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


class _Pores(NamedTuple):
    """By cell in the core's order."""

    storage: Floats
    """The mean porosity times |det J|, as (cells, monomials)."""
    volumes: Floats


class Followed(NamedTuple):
    """What became of some particles."""

    times: Floats
    ends: Floats
    paths: list[Floats]

    @classmethod
    def joined(cls, pieces: list[Followed]) -> Followed:
        times, ends, paths = zip(*pieces, strict=True)
        return cls(np.concatenate(times), np.concatenate(ends), list(itertools.chain.from_iterable(paths)))


class Tracker:
    def __init__(self, mesh: Mesh, order: int) -> None:
        kind = mesh.kind
        self._mesh = mesh
        self._powers = _powers(kind, order)
        self._cell_vertices = mesh.cells[mesh.topology.order]
        facet_moments = raviart_thomas(kind, order).facet_nodes.shape[1]
        self._core = _core.Tracker(
            kind.vertices - _centre(kind),
            kind.facet_normals,
            self._powers,
            _flux_functions(kind, order),
            facet_moments,
            self._cell_vertices,
            _neighbours(mesh),
        )

    def pores(self, porosity: SpatialFunction) -> _Pores:
        kind = self._mesh.kind
        power = 0 if kind.is_simplex else _JACOBIAN_POWER
        reference = quadrature(kind, max(2 * power, _POROSITY_DEGREE))
        rule = CellRule(self._mesh, reference)
        values = evaluate_positive("porosity", porosity, rule.q_points)
        volumes = rule.cell_sums(rule.measures * values)
        means = volumes / rule.cell_sums(rule.measures)

        # From the measures at the rule's points to the monomials of |det J|.
        is_used = self._powers.max(axis=1) <= power
        fit = np.zeros((len(reference.weights), len(self._powers)))
        fit[:, is_used] = np.linalg.pinv(_monomials(kind, self._powers[is_used], reference.points)).T
        determinants = matrix_product(rule.by_cell(rule.measures) / reference.weights, fit)
        return _Pores(means[:, None] * determinants, volumes)

    def follow(
        self, flux: list[tuple[Floats, Floats]], pores: _Pores, cell: int, reference: Floats, kept_paths: int
    ) -> Followed:
        """Each part of the `flux` is a block of coefficients, and one of weights with a row for each particle."""
        position = int(self._mesh.topology.position[cell])
        start = reference - _centre(self._mesh.kind)
        times, ends, paths = self._core.track(flux, pores.storage, pores.volumes, position, start, kept_paths)
        return Followed(times, self._points(*ends), [self._points(*path) for path in paths])

    def _points(self, positions: Ints, centred: Floats) -> Floats:
        kind = self._mesh.kind
        corners = self._mesh.points[self._cell_vertices[positions]]
        weights = lagrange(kind, 1).values(centred + _centre(kind))
        # Differences first, so that map coordinates cost no digits.
        return np.asarray(corners[:, 0] + np.einsum("nv,nva->na", weights, corners - corners[:, :1]))


def _centre(kind: CellType) -> Floats:
    return np.asarray(kind.vertices.mean(axis=0))


def _powers(kind: CellType, order: int) -> Ints:
    """Of the monomials that a Raviart-Thomas flux has, by rising degree, as (monomials, dim)."""
    highest = order + 1
    powers = np.array(list(itertools.product(range(highest + 1), repeat=kind.dim)))[:, ::-1]
    is_present = powers.sum(axis=1) <= highest if kind.is_simplex else (powers == highest).sum(axis=1) <= 1
    powers = powers[is_present]
    return np.asarray(powers[np.argsort(powers.sum(axis=1), kind="stable")])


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
    sides = sides[sides[:, 1] >= 0]
    neighbours = np.full(len(mesh.cells) * per_cell, -1, np.int32)
    neighbours[sides] = sides[:, ::-1]
    return neighbours.reshape(-1, per_cell)

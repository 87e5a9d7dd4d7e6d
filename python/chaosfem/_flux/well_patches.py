"""What a mesh misses of the flow near a well.

The equilibrated flux spreads a well's rate over whole cells. Let s be the flow of a rate of one in a uniform medium,
which cpp/tracking/well.h has in closed form. On the *patch*, which is the cells of the bore and those that touch them,
let s_h be the mesh's flux for the bore's load and for the moments of s on the patch's outline. Adding

    rate (s - s_h)

replaces the mesh's flow to the well by the true one. It changes no flow through the outline, and it moves the sink into
the bore. Mass is conserved whatever the medium, and only the accuracy needs one that is about uniform.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Bools, Floats, Ints
from .._fem.raviart_thomas import raviart_thomas
from .._mesh.bores import Bore
from .._mesh.cell_types import lagrange
from .._mesh.neighbourhoods import cells_at
from .._mesh.quadrature_points import centre_q_points
from .._terms.problem import Problem
from .patch_flux import PatchFlux
from .well_images import Mirror, Springs, with_images

_PLAIN, _WALL, _FIXED = range(3)
_CLEARANCE = 0.45
"""A patch grows until each facet of its outline is this share of its own size away from the well, since polynomials
must follow s on it. That takes in further layers of thin cells."""
_MOST_ADDED = 20
"""But it grows to no more than so many times its first cells."""
_TIGHT = 0.03
"""A cell that conducts less than this share of the bore's cells is a wall of the patch. In it, s - s_h would be large
beside the true flux."""
_GAUSS_POINTS = 4
_MOST_PIECES = 2**14
"""A facet of the outline is halved until its pieces are smaller than their distance from a spring, or all have this
many. Each piece has so many points along each axis."""
_TRIALS = np.linspace(0, 1, 9)[:, None]
"""At these shares of its length, an image is checked to keep out of the patch."""


@dataclass(frozen=True)
class WellPatch:
    well: _core.Well
    cells: Ints
    discrete: Floats
    """s_h as (cells, coefficients). It has no columns if the mesh resolves the bore, which then needs no s."""
    sides: Ints
    """The core's number for the kind of each facet of each cell."""


def well_patch(problem: Problem, order: int, bore: Bore) -> WellPatch:
    mesh = problem.mesh
    own = np.unique(bore.rule(mesh).cells)
    if mesh.diameters(own).max() <= bore.radius:
        metric = np.eye(mesh.dim)
        well = _core_well(bore, metric, Springs(np.empty((0, 2, mesh.dim)), np.empty(0)))
        return WellPatch(well, own, np.empty((len(own), 0)), np.full((len(own), len(mesh.kind.facets)), _PLAIN))
    return _Patch(problem, order, bore, own).solved()


def _core_radius(bore: Bore, metric: Floats) -> float:
    """That of a core that lies within the bore."""
    return float(min(bore.radius, (bore.length or np.inf) / 2) * np.linalg.eigvalsh(metric)[0])


def _core_well(bore: Bore, metric: Floats, springs: Springs) -> _core.Well:
    rows = np.column_stack([springs.ends.reshape(-1, 2 * len(metric)), springs.strengths])
    return _core.Well(
        bore.ends, bore.radius, metric, np.linalg.inv(metric).astype(float), rows, _core_radius(bore, metric)
    )


class _Patch:
    """It works in the coordinates y = metric (x - start of the bore). A *side* is a facet of one of its cells."""

    def __init__(self, problem: Problem, order: int, bore: Bore, own: Ints) -> None:
        self._mesh = mesh = problem.mesh
        self._bore = bore
        self._element = raviart_thomas(mesh.kind, order)

        tensors = _typical_tensors(problem, own)
        sizes = _sizes(tensors)
        values, axes = np.linalg.eigh((tensors / sizes.max()).mean(axis=0))
        self._metric = axes * np.sqrt(np.exp(np.log(values).mean()) / values) @ axes.T
        self._well = Springs(((bore.ends - bore.start) @ self._metric)[None], np.ones(1))

        facets = mesh.topology.facets
        self._cells = tight = own[:0]
        added = np.flatnonzero(cells_at(mesh, mesh.cells[own]))
        most = _MOST_ADDED * len(added)
        while len(added) and len(self._cells) < most:
            is_tight = _sizes(_typical_tensors(problem, added)) < _TIGHT * sizes.min()
            tight = np.append(tight, added[is_tight])
            self._take(np.union1d(self._cells, added[~is_tight]))
            beyond = [facets.sides(self._near_facets(), side)[0] for side in (0, 1)]
            added = np.setdiff1d(np.concatenate(beyond), np.append(self._cells, tight))

        is_exterior = facets.uses[self._facets, 2] == 1
        self._is_fixed = np.isin(self._facets, problem.fixed_facets) & is_exterior
        self._is_mirror = is_exterior | np.isin(self._facets, facets.of_cells[tight])

    def _take(self, cells: Ints) -> None:
        mesh = self._mesh
        self._cells = cells
        self._corners = (mesh.points[mesh.cells[cells]] - self._bore.start) @ self._metric
        self._facets = mesh.topology.facets.of_cells[cells]
        _, numbers, uses = np.unique(self._facets.ravel(), return_inverse=True, return_counts=True)
        self._is_outer = (uses[numbers] == 1).reshape(self._facets.shape)

    def _planes(self, rows: Ints, local: Ints) -> tuple[Floats, Floats, Floats]:
        """The centres and the unit normals of some sides, and how far behind them the well's two ends are."""
        centres, jacobians = self._mapped(rows, self._facet_corners.mean(axis=1)[local])
        areas = self._areas(jacobians, local)
        normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
        return centres, normals, np.vecdot(centres[:, None] - self._well.ends, normals[:, None])

    def _near_facets(self) -> Ints:
        """Those of the outline that lack the clearance."""
        rows, local = np.nonzero(self._is_outer)
        centres, _, depths = self._planes(rows, local)
        corners = self._corners[rows[:, None], self._mesh.kind.facet_vertices[local]]
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        from_plane = np.abs(depths).min(axis=1) * (depths.prod(axis=1) > 0)
        distances = np.maximum(from_plane, self._well.distances(centres) - radii)
        return np.asarray(self._facets[rows, local][distances < 2 * _CLEARANCE * radii])

    def solved(self) -> WellPatch:
        springs = self._springs()
        moments = self._outer_moments(springs)
        # The whole rate enters through the part of the bore that is in the domain.
        total = moments.sum()
        well = _core_well(self._bore, self._metric, springs._replace(strengths=springs.strengths / total))
        sides = np.select([self._is_fixed, self._is_mirror], [_FIXED, _WALL], _PLAIN)
        flux = PatchFlux(self._mesh, self._element, self._cells, self._corners)
        return WellPatch(well, self._cells, flux.of(self._bore, self._is_outer, moments / total), sides)

    def _mapped(self, rows: Ints, reference: Floats) -> tuple[Floats, Floats]:
        """y and J at points in some of the cells."""
        shapes = lagrange(self._mesh.kind, 1)
        corners = self._corners[rows]
        points = np.einsum("nv,nva->na", shapes.values(reference), corners)
        return points, corners.transpose(0, 2, 1) @ shapes.gradients(reference)

    def _areas(self, jacobians: Floats, local: Ints) -> Floats:
        """The outward normals of sides, times their measure over that of the reference facet."""
        normals = np.linalg.solve(jacobians.transpose(0, 2, 1), self._mesh.kind.facet_normals[local][..., None])
        return np.asarray(normals[..., 0] * np.abs(np.linalg.det(jacobians))[:, None])

    @cached_property
    def _facet_corners(self) -> Floats:
        kind = self._mesh.kind
        return np.asarray(kind.vertices[kind.facet_vertices])

    def _springs(self) -> Springs:
        well = self._well
        rows, local = np.nonzero(self._is_mirror)
        if not len(rows):
            return well
        radius = self._bore.radius * np.linalg.eigvalsh(self._metric)[-1]
        centres, normals, depths = self._planes(rows, local)
        # An opposite image would cancel a bore that touches its mirror.
        signs = np.where(self._is_fixed[rows, local] & (depths.min(axis=1) > radius), -1.0, 1.0)
        is_facing = depths.mean(axis=1) > -radius
        nearest_first = np.argsort(np.abs(depths).min(axis=1) + well.distances(centres), kind="stable")
        mirrors = [Mirror(centres[k], normals[k], signs[k]) for k in nearest_first if is_facing[k]]

        def are_clear(ends: Floats) -> Bools:
            points = (ends[:, :1] + _TRIALS * (ends[:, 1:] - ends[:, :1])).reshape(-1, self._mesh.dim)
            cells, _ = self._mesh.topology.locate(self._bore.start + points @ np.linalg.inv(self._metric))
            intrudes = np.isin(cells, self._cells) & (well.distances(points) > radius)
            return np.asarray(~intrudes.reshape(len(ends), -1).any(axis=1))

        size = float(np.linalg.norm(np.ptp(self._corners, axis=(0, 1))))
        return with_images(well, mirrors, size, are_clear)

    def _on_sides(self, local: Ints, within: Floats) -> tuple[Floats, Floats]:
        """From points of a unit square or interval, their reference coordinates on some sides and their densities."""
        corners = self._facet_corners[local]
        reference = corners[:, 0] + within[:, :1] * (corners[:, 1] - corners[:, 0])
        densities = 1 - within[:, 0] if corners.shape[1] == 3 else np.ones(len(local))
        if within.shape[1] == 2:
            reference += (densities * within[:, 1])[:, None] * (corners[:, -1] - corners[:, 0])
        return reference, densities

    def _pieces(self, springs: Springs) -> tuple[Ints, Floats, Floats]:
        """Of the outer sides: the side, the lowest corner and the width of each, within the unit square or interval."""
        dim = self._mesh.dim - 1
        per_cell = self._facets.shape[1]
        halves = np.array(list(itertools.product((0, 0.5), repeat=dim)))
        sides = np.flatnonzero(self._is_outer)
        diameters = np.linalg.norm(np.ptp(self._corners, axis=1), axis=1)
        core = _core_radius(self._bore, self._metric)
        lows = np.zeros((len(sides), dim))
        found = []
        width = 1.0
        while len(sides):
            rows, local = np.divmod(sides, per_cell)
            centres, _ = self._mapped(rows, self._on_sides(local, lows + width / 2)[0])
            is_near = width * diameters[rows] > np.maximum(springs.distances(centres), core / 2)
            is_near &= is_near.sum() * len(halves) <= _MOST_PIECES
            found.append((sides[~is_near], lows[~is_near], np.full((~is_near).sum(), width)))
            lows = (lows[is_near, None] + width * halves).reshape(-1, dim)
            sides = sides[is_near].repeat(len(halves))
            width /= 2
        all_sides, all_lows, widths = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
        return all_sides, all_lows, widths

    def _outer_moments(self, springs: Springs) -> Floats:
        """∫ s·n φ_i as (cells, facets, moments of a facet). It is zero on the inner sides."""
        dim = self._mesh.dim - 1
        element = self._element
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        grid = np.array(list(itertools.product(range(_GAUSS_POINTS), repeat=dim)))
        sides, lows, widths = self._pieces(springs)
        within = (lows[:, None] + widths[:, None, None] * (nodes[grid] + 1) / 2).reshape(-1, dim)
        rows, local = np.divmod(sides.repeat(len(grid)), self._facets.shape[1])
        reference, densities = self._on_sides(local, within)
        measures = densities * np.outer(widths**dim, (weights[grid] / 2).prod(axis=1)).ravel()

        points, jacobians = self._mapped(rows, reference)
        flux = _core_well(self._bore, self._metric, springs).flux(points @ np.linalg.inv(self._metric)) @ self._metric
        flows = measures * np.vecdot(flux, self._areas(jacobians, local))
        shapes = lagrange(self._mesh.kind, element.order).values(reference)
        moments = np.zeros((len(self._cells), *element.facet_nodes.shape))
        np.add.at(moments, (rows, local), flows[:, None] * np.take_along_axis(shapes, element.facet_nodes[local], 1))
        return moments


def _typical_tensors(problem: Problem, cells: Ints) -> Floats:
    """T at the centres of some cells, with all parameters at their centres."""
    centre = np.zeros(sum(len(owner.laws) for owner in problem.stiffness.coefficient.parameters))
    return problem.stiffness.tensors(centre_q_points(problem.mesh, cells), centre)[: len(cells)]


def _sizes(tensors: Floats) -> Floats:
    """The geometric means of their principal values."""
    return np.asarray(np.exp(np.linalg.slogdet(tensors)[1] / tensors.shape[1]))

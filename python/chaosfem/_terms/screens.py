"""Wells with one head.

The bore is cut in slices. The rate is a load on the first, which conducts best, and links pass it on:

    Σ_k C_k (ū_k - ū_0) (v̄_k - v̄_0),

where ū_k is the mean over slice k. C_k is so much larger than T times its length that all slices have one head. The
slices end where the axis crosses a facet of the mesh that the problem is posed on, and are the same on finer meshes.
So estimates and bounds refer to one problem.
"""

from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from .._base.types import Floats
from .._fields.draws import Batch
from .._mesh.bores import Bore
from .._mesh.location import locate_near
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .domains import Screen
from .terms import Stiffness

_STIFFER = 1e3
"""C over T times the length. The heads differ by about that part of the drawdown. More would slow the solvers."""
_STIFFER_WITH_FACTOR = 1e6
"""The same if T has a factor of unknown size."""

_SLICES = 24
"""A screen has at least so many, since the inflow rises towards its ends."""
_SLICES_IN_A_CELL = 3
"""The middle one lies in one material, even if the layers dip."""
_SHORTEST = 1e-6
"""Of the screen's length. Crossings that are closer count as one."""


def screen_of(bore: Bore, mesh: Mesh, stiffness: Stiffness, batches: Iterable[Batch]) -> tuple[Screen, float]:
    """For a cylinder. Also returns how many times T varies along it, in the median of some draws."""
    assert bore.end is not None
    shares = [
        np.linspace(low, high, max(round(_SLICES * (high - low)), _SLICES_IN_A_CELL), endpoint=False)
        for low, high in pairwise(_crossings(bore, mesh))
    ]
    ends = bore.start + np.concatenate([*shares, [1]])[:, None] * (bore.end - bore.start)
    middles, cells, _ = locate_near(mesh, (ends[1:] + ends[:-1]) / 2)
    inside = np.flatnonzero(cells >= 0)
    q_points = QuadraturePoints.at(mesh, middles[inside], cells[inside])
    draws = _across(bore.end - bore.start, stiffness, q_points, batches)[: len(inside)]

    stiffer = _STIFFER_WITH_FACTOR if stiffness.factors else _STIFFER
    lengths = np.linalg.norm(np.diff(ends, axis=0), axis=1)[inside]
    # Powers of two, so that rounding does not choose the first slice.
    conductances = 2 ** np.round(np.log2(stiffer * draws.max(axis=1) * lengths))
    order = np.argsort(-conductances, kind="stable")
    slices = tuple(Bore(ends[k], ends[k + 1], bore.radius) for k in inside[order])
    return Screen(bore, slices, conductances[order[1:]]), float(np.median(draws.max(axis=0) / draws.min(axis=0)))


def _crossings(bore: Bore, mesh: Mesh) -> Floats:
    """Where the axis meets facets, as rising shares of its length. The ends are among them."""
    assert bore.end is not None
    axis = bore.end - bore.start
    cells = np.unique(bore.rule(mesh).cells)
    corners = mesh.points[mesh.cells[cells][:, mesh.kind.facet_vertices]] - bore.start
    centres = corners.mean(axis=2)
    arms = corners - centres[:, :, None]
    normals = np.linalg.svd(arms)[2][:, :, -1]
    slopes = normals @ axis
    owners, sides = np.nonzero(np.abs(slopes) > _SHORTEST * np.linalg.norm(axis))
    shares = np.vecdot(normals, centres)[owners, sides] / slopes[owners, sides]
    holders, _ = mesh.topology.locate(bore.start + shares[:, None] * axis, cells[owners])
    is_kept = (holders == cells[owners]) & (shares > _SHORTEST) & (shares < 1 - _SHORTEST)
    shares = np.concatenate([[0], np.sort(shares[is_kept]), [1]])
    return shares[np.diff(shares, prepend=-1) > _SHORTEST]


def _across(axis: Floats, stiffness: Stiffness, q_points: QuadraturePoints, batches: Iterable[Batch]) -> Floats:
    """T at a right angle to the axis, which is how the flow leaves a bore, as (points, draws)."""
    projection = np.eye(3) - np.outer(axis, axis) / (axis @ axis)
    summands = [
        (stiffness.coefficient.drawn(copy), np.square(projection @ frames).sum(axis=(1, 2))[:, None] / 2)
        for copy, frames in stiffness.copies_of(q_points)
    ]
    draws = np.hstack([sum(drawn(batch) * share for drawn, share in summands) for batch in batches])
    # A solve names a T that is not positive.
    return np.asarray(np.nan_to_num(draws).clip(1e-100, 1e100))

"""Vertices at which materials meet crosswise, as on a checkerboard.

There the flow squeezes through a point, and the solution is so singular that bubbles see little of the error. That
cannot happen if T is quasi-monotone around the vertex: if from each cell a path leads, without much descent, to the
most conductive cell, or to a facet with a Dirichlet or Robin condition.

The best path is the one whose least conductive cell, its *bottleneck*, is the most conductive. A vertex is a cross
point if some cell conducts over three times better than the bottleneck of its best path.
"""

from dataclasses import dataclass

import numpy as np

from .._base.arrays import unique
from .._base.types import Bools, Floats, Ints
from .._galerkin.discretisation import Discretisation
from .._mesh.entity_rules import FacetRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints

_HARMLESS_DESCENT = np.log(3)
"""A checkerboard of this contrast is as singular as the corner of an L-shaped domain, where bubbles do well."""
# Random materials cross for some values of the parameters only. So T is tried at its mean, and at a few values at
# which each parameter lies so many standard deviations to a side.
_TRIALS = 4
_TRIAL_DISTANCE = 1.0


@dataclass(frozen=True)
class CrossPoints:
    cells: Ints
    """Those at a cross point, in the core's order. They may repeat."""
    points: Floats
    """The cross point of each."""

    def dominant(self, squares: Floats) -> Floats | None:
        """The worst point, if the cells at cross points hold most of these squares."""
        if not len(self.cells) or 2 * squares[unique(self.cells)].sum() <= squares.sum():
            return None
        return np.asarray(self.points[squares[self.cells].argmax()])


def cross_points(discretisation: Discretisation) -> CrossPoints:
    mesh = discretisation.mesh
    coefficient = discretisation.problem.stiffness.coefficient
    corners = np.empty(0, int)
    if not coefficient.is_smooth:
        centres = QuadraturePoints.at(mesh, mesh.topology.centres(mesh.cells), np.arange(len(mesh.cells)))
        trials = trial_parameters(discretisation)
        values = np.array([coefficient.probe(centres, trial)[: len(mesh.cells)] for trial in trials])
        log_values = np.log(np.maximum(values, np.finfo(float).tiny))
        anchors = [discretisation.space.fixed_facets]
        for form in discretisation.exchanges:
            if isinstance(form.rule, FacetRule):
                anchors.append(discretisation.comm.joined(form.rule.numbers[form.is_anchoring()]))
        corners = _Surroundings(mesh, log_values, np.concatenate(anchors)).corners_at_cross_points()
    cells = mesh.topology.position[corners // mesh.cells.shape[1]]
    return CrossPoints(cells, mesh.points[mesh.cells.ravel()[corners]])


def trial_parameters(discretisation: Discretisation) -> Floats:
    """A few values of the standardised parameters of T, as rows. The first is zero."""
    laws = discretisation.coefficient.laws
    if not laws:
        return np.zeros((1, 0))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(laws), _TRIALS // 2)).T
    # Two materials differ only if their parameters do, so one pattern alternates.
    signs[0] = (-1.0) ** np.arange(len(laws))
    lowest = [(law.low - law.centre) / law.scale for law in laws]
    highest = [(law.high - law.centre) / law.scale for law in laws]
    trials = _TRIAL_DISTANCE * np.vstack([np.zeros(len(laws)), signs, -signs])
    return np.asarray(trials.clip(lowest, highest))


class _Surroundings:
    """The cells' corners at those vertices where T is steep, and how facets link them.

    `log_values` is log T, as (trials, cells). Corners are numbered as in `mesh.cells.ravel()`.
    """

    def __init__(self, mesh: Mesh, log_values: Floats, anchors: Ints) -> None:
        vertices = mesh.cells.ravel()
        is_steep = _steep_vertices(mesh, log_values)
        self._corners = np.flatnonzero(is_steep[vertices])
        self._log_values = log_values[:, self._corners // mesh.cells.shape[1]]
        _, self._vertices = np.unique(vertices[self._corners], return_inverse=True)

        places = np.full(len(vertices), -1)
        places[self._corners] = np.arange(len(self._corners))
        anchored = places[np.concatenate([_corners_of(mesh, anchors, side).ravel() for side in (0, 1)])]
        self._anchored = anchored[anchored >= 0]

        facets = mesh.topology.facets
        near = unique(facets.of_cells[is_steep[mesh.cells].any(axis=1)])
        interior = near[facets.uses[near, 2] == 2]
        one, other = (places[_corners_of(mesh, interior, side).ravel()] for side in (0, 1))
        is_link = one >= 0
        self._sources = np.concatenate([one[is_link], other[is_link]])
        self._targets = np.concatenate([other[is_link], one[is_link]])

    def corners_at_cross_points(self) -> Ints:
        is_trapped = np.any([own - self._bottlenecks(own) > _HARMLESS_DESCENT for own in self._log_values], axis=0)
        return self._corners[np.isin(self._vertices, self._vertices[is_trapped])]

    def _bottlenecks(self, own: Floats) -> Floats:
        """log T at the bottleneck of each corner's best path. Paths grow from where they should end."""
        highest_first = np.lexsort((-own, self._vertices))
        group_starts = np.flatnonzero(np.diff(self._vertices[highest_first], prepend=-1))
        most_conductive = highest_first[group_starts]
        is_free = ~np.isin(self._vertices[most_conductive], self._vertices[self._anchored])
        ends = np.concatenate([self._anchored, most_conductive[is_free]])
        bottlenecks = np.full(len(own), -np.inf)
        bottlenecks[ends] = own[ends]
        while True:
            offered = np.minimum(bottlenecks[self._sources], own[self._targets])
            is_better = offered > bottlenecks[self._targets]
            if not is_better.any():
                return bottlenecks
            np.maximum.at(bottlenecks, self._targets[is_better], offered[is_better])


def _steep_vertices(mesh: Mesh, log_values: Floats) -> Bools:
    """Those whose cells differ by more than is harmless, in some trial."""
    is_steep = np.zeros(len(mesh.points), bool)
    vertices = mesh.cells.ravel()
    for of_cells in log_values[np.ptp(log_values, axis=1) > _HARMLESS_DESCENT]:
        own = np.repeat(of_cells, mesh.cells.shape[1])
        highest = np.full(len(mesh.points), -np.inf)
        np.maximum.at(highest, vertices, own)
        is_steep[vertices[highest[vertices] - own > _HARMLESS_DESCENT]] = True
    return is_steep


def _corners_of(mesh: Mesh, facets: Ints, side: int) -> Ints:
    """Those of one side of each facet, by rising vertex number, so that the two sides match."""
    cells, local = mesh.topology.facets.sides(facets, side)
    corners = cells[:, None].astype(np.int64) * mesh.cells.shape[1] + mesh.kind.facet_vertices[local]
    return np.take_along_axis(corners, np.argsort(mesh.cells.ravel()[corners], axis=1, kind="stable"), axis=1)

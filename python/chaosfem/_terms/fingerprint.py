"""A few numbers that tell whether a stored solution belongs to a problem.

They are weighted sums of each kind of term's values, at one point of each cell or facet and for two values of the
parameters. Saved files hold them, so the recipe and every number in it are part of the file format.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Ints
from .._fields.coefficient import Coefficient
from .._fields.data import Data
from .._mesh.bores import Bore
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .domains import Boundary, Cells, Screen, cell_mask
from .problem import Problem
from .terms import Dirichlet, Load, Mass, Term

_KINDS = ("coefficient", "source or wells", "Dirichlet conditions", "Neumann conditions", "Robin conditions or leakage")
"""Their order is part of the format. Their words only serve messages."""
_SHIFTS = (0.5, -0.3)
"""About the standardised parameters at the two trials."""
_TIMES = 251
"""A schedule is read at its breaks and at so many even times. A prime seldom meets its period."""
_PROBED_VALUES = np.array([-20, 0.1, 1, 5, 20, 100, 300, 600, 1200])
"""Of u, at which a factor is read."""
SHAPE = (len(_KINDS), len(_SHIFTS), 2)

# Irrational steps, one for each use, so that no two sequences of weights are alike.
_VERTEX_STEP = 0.4142135623730951
_CELL_STEP = 0.6180339887498949
_FACET_STEP = 0.7548776662466927
_PARAMETER_STEP = 0.5698402909980532

_SUM_ROUNDING = 1e-10
"""Sums that differ by less than this share of their scale count as equal. They may have millions of terms."""


def fingerprint(problem: Problem, factors: Floats | float = 1.0) -> Floats:
    """For each kind of term and each trial: a weighted sum, and its scale. `factors` multiply the parameters."""
    return _by_kind(problem, _digests(problem, factors))


def steady_twin(problem: Problem, end: float) -> Problem:
    """A problem whose fingerprint stands for that of one in time. Each schedule becomes a blend of its values."""
    assert problem.storage is not None
    factors = [1.0]
    for schedule in problem.schedules:
        breaks = schedule.breaks(end)
        times = np.concatenate([np.linspace(0, end, _TIMES + 1)[1:], breaks[breaks > 0]])
        values = np.array([*([schedule.before] if problem.starts_steady else []), *map(schedule.at, times.tolist())])
        factors.append(float(_blended(values[None])[0]) / len(values))
    terms = [*problem.frozen_terms(np.array(factors)), problem.storage]
    return Problem(problem.mesh, problem.stiffness, terms)


def first_difference(first: Floats, second: Floats, allowed: Floats | float = 0.0) -> str | None:
    """The first kind of term in which two fingerprints differ by more than is `allowed` in each entry."""
    scales = np.maximum(first[..., 1:], second[..., 1:])
    differs = (np.abs(first - second) > _SUM_ROUNDING * scales + allowed).any(axis=(1, 2))
    return _KINDS[differs.argmax()] if differs.any() else None


class Outline(NamedTuple):
    """How a problem is put together, which its fingerprint does not tell. Files do not hold it."""

    labels: list[str]
    sizes: list[float]
    """Of the terms and of the parts of their coefficients, in order."""

    def is_like(self, other: Outline) -> bool:
        if self.labels != other.labels or len(self.sizes) != len(other.sizes):
            return False
        return bool(np.allclose(self.sizes, other.sizes, rtol=_SUM_ROUNDING, atol=0, equal_nan=True))


def outlined_fingerprint(problem: Problem) -> tuple[Floats, Outline]:
    digests = _digests(problem, 1.0)
    sizes: list[float] = digests[..., 1].ravel().tolist()
    for copy, _ in problem.stiffness.copies_of(_cell_q_points(problem.mesh)):
        sizes += problem.stiffness.coefficient.outline(copy)
    for term in problem.masses:
        sizes += term.coefficient.outline(term.data_q_points(problem.mesh))
    return _by_kind(problem, digests), Outline([term.label for term in problem.terms], sizes)


def _digests(problem: Problem, factors: Floats | float) -> Floats:
    """As (the stiffness and then the terms, trials, 2)."""
    q_points = _cell_q_points(problem.mesh)
    trials = [_Trial(problem, q_points, shift, factors) for shift in _SHIFTS]
    return np.array([[trial.of_stiffness(), *map(trial.of_term, problem.terms)] for trial in trials]).swapaxes(0, 1)


def _by_kind(problem: Problem, digests: Floats) -> Floats:
    sums = np.zeros(SHAPE)
    np.add.at(sums, [0, *map(_kind, problem.terms)], digests)
    return sums


def _kind(term: Term) -> int:
    if isinstance(term, Load):
        return _KINDS.index("Neumann conditions" if isinstance(term.domain, Boundary) else "source or wells")
    if isinstance(term.domain, Screen):
        return _KINDS.index("source or wells")
    return _KINDS.index("Dirichlet conditions" if isinstance(term, Dirichlet) else "Robin conditions or leakage")


class _Trial:
    """One value of the parameters."""

    def __init__(
        self, problem: Problem, cell_q_points: QuadraturePoints, shift: float, factors: Floats | float
    ) -> None:
        self._problem = problem
        self._mesh = problem.mesh
        self._cell_q_points = cell_q_points
        self._shift = shift
        self._standardised = factors * shift * _irregular(np.arange(len(problem.laws)), _PARAMETER_STEP)

    def of_stiffness(self) -> Floats:
        stiffness = self._problem.stiffness
        q_points = self._cell_q_points
        own = self._parameters_of(stiffness.coefficient)
        if stiffness.directions is None:
            values = stiffness.coefficient.probe(q_points, own)
        else:
            values = _blended(stiffness.tensors(q_points, own).reshape(q_points.size, -1))
        weights = _irregular(np.arange(len(self._mesh.cells)), _CELL_STEP)
        digest = _digest(values, weights)
        # Each kind of dependence on u adds a sum of the coefficient's own size.
        for factor in stiffness.factors:
            with np.errstate(all="ignore"):
                squashed = np.nan_to_num(np.arctan(np.log(factor.at(_PROBED_VALUES))))
            mask = cell_mask(factor.domains, self._mesh)
            digest += _digest(values, weights * mask * _blended(squashed[None] + 2) / len(squashed))
        if table := stiffness.water_table:
            surfaces = self._values_of(table.bottom, q_points) + self._shift * self._values_of(table.top, q_points)
            mask = cell_mask(table.domains, self._mesh)
            digest += _digest(values * (2 + np.arcsinh(surfaces)), weights * mask)
        return digest

    def _values_of(self, data: Data, q_points: QuadraturePoints) -> Floats:
        return data.at(q_points, self._problem.numbering, self._standardised)

    def of_term(self, term: Term) -> Floats:
        mesh = self._mesh
        domain = term.domain
        if isinstance(domain, Screen):
            # The problem has the well's load too, and this adds a sum of that size.
            return self.of_term(next(each for each in self._problem.terms if each.domain is domain.bore)) * _CELL_STEP
        if isinstance(domain, Boundary):
            facets = domain.places(mesh)
            cells, _ = mesh.topology.facets.sides(facets)
            q_points = QuadraturePoints.at(mesh, _inner_points(mesh, mesh.topology.facet_vertices(facets)), cells)
            weights = _irregular(mesh.topology.facets.uses[facets, 0], _FACET_STEP)
        elif isinstance(domain, Cells):
            cells = term.places(mesh) if isinstance(term, Mass) else domain.places(mesh)
            q_points = self._cell_q_points if len(cells) == len(mesh.cells) else self._cell_q_points.subset(cells)
            weights = _irregular(cells, _CELL_STEP)
        else:
            assert isinstance(domain, Bore)
            q_points = term.data_q_points(mesh)
            weights = _bore_weight(mesh, domain)

        values = self._values_of(term.data, q_points)
        # The shift makes c, or the place of a Dirichlet condition, count even if the data is zero.
        if isinstance(term, Mass):
            if term.is_nonlinear:
                values = values + _CELL_STEP * (self._values_of(term.floor, q_points) + 1 if term.floor else values)
            values = (values + self._shift) * term.coefficient.probe(q_points, self._parameters_of(term.coefficient))
        if isinstance(term, Dirichlet):
            values = values + self._shift * (np.abs(values).max() or 1)
        return _digest(values, weights)

    def _parameters_of(self, coefficient: Coefficient) -> Floats:
        return self._standardised[self._problem.numbering.numbers(coefficient.parameters)]


def _bore_weight(mesh: Mesh, bore: Bore) -> Floats:
    extent = np.ptp(mesh.points, axis=0).max()
    ends = np.array([bore.start, bore.start if bore.end is None else bore.end])
    places = (ends - mesh.points.min(axis=0)) / extent
    size = bore.radius / (bore.radius + extent)
    return _blended(np.array([[1, math.sqrt(size), *places.ravel()]]))


def _cell_q_points(mesh: Mesh) -> QuadraturePoints:
    return QuadraturePoints.at(mesh, _inner_points(mesh, mesh.cells), np.arange(len(mesh.cells)))


def _inner_points(mesh: Mesh, vertices: Ints) -> Floats:
    """Points off the centres, since a jump in the data may well pass through those."""
    weights = _irregular(np.arange(vertices.shape[1]), _VERTEX_STEP)
    return np.asarray(np.einsum("v,nva->na", weights / weights.sum(), mesh.points.take(vertices, axis=0)))


def _blended(rows: Floats) -> Floats:
    """One number for each row."""
    return np.asarray(np.einsum("sk,k->s", rows, _irregular(np.arange(rows.shape[1]), _VERTEX_STEP)))


def _irregular(numbers: Ints, step: float) -> Floats:
    """A weight in (0.5, 1.5) for each number, such that two problems hardly give the same sum by chance."""
    return np.asarray(0.5 + ((numbers + 1) * step) % 1)


def _digest(values: Floats, weights: Floats) -> Floats:
    """A weighted sum, and the sum of the magnitudes, which gives its scale."""
    weighted = values[: len(weights)] * weights
    return np.array([weighted.sum(), np.abs(weighted).sum()])

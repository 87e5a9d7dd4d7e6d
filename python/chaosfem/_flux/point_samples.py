"""Stratified samples of a few hundred quadrature points, which stand for all points of a rule.

With a density d_q > 0 on the points, the range of its cumulative sum is cut into strata of equal width h, and one
point is drawn from each. For the rule's measures m_q,

    Σ_q m_q f_q  ≈  Σ_drawn (h m_q / d_q) f_q.

The draw is deterministic, so a result repeats from run to run.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.ranges import Ranges
from .._base.types import Floats, Ints
from .._fields.coefficient import CoefficientValues
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._mesh.quadrature_points import CellRule, QuadraturePoints, batched_size

# More points rank the indices better, and cost in proportion. Modes of small support each need some of their own.
_USUAL_Q_POINTS = 384
_Q_POINTS_PER_LOCAL_MODE = 16
_MOST_Q_POINTS = 4096
_REACTION_Q_POINTS = 128

# The offsets within the strata are the multiples of the golden ratio, modulo one.
_GOLDEN_STEP = 0.6180339887498949
_FIRST_OFFSET = 0.31


class Sample:
    """Every rank has all of its points. For work that grows with the indices, each takes its `own`."""

    def __init__(self, coefficient: CoefficientValues, weights: Floats, comm: Communicator) -> None:
        self.coefficient = coefficient
        self.weights = weights
        self.comm = comm
        ranges = Ranges.even(comm, len(weights), _core.BATCH_SIZE)
        self._has_points = ranges.count > 0
        self.own_q_points = ranges.own if self._has_points else slice(0, _core.BATCH_SIZE)

    @cached_property
    def _own_part(self) -> Sample:
        """A rank that gets no points takes some without weight."""
        numbers = np.arange(len(self.weights))[self.own_q_points]
        return Sample(self.coefficient.subset(numbers), self._has_points * self.weights[numbers], SERIAL)

    @property
    def own(self) -> Sample:
        return self if self.comm.is_serial else self._own_part

    def own_rows(self, block: Floats) -> Floats:
        """Of a block with the rows (component, point)."""
        by_q_point = block.reshape(-1, len(self.weights), block.shape[1])
        return np.ascontiguousarray(by_q_point[:, self.own_q_points]).reshape(-1, block.shape[1])


class PointSample(Sample):
    """Points of a discretisation's rule."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.q_points, weights = _draw(discretisation.rule, discretisation.coefficient)
        self._basis = discretisation.elements.basis
        self._dim = discretisation.mesh.dim
        self._ranges = discretisation.rule.q_points.ranges
        super().__init__(discretisation.coefficient.subset(self.q_points), weights, self._ranges.comm)

    def gradients(self, block: Floats) -> Floats:
        """As a block with the rows (axis, point)."""

        def by_q_point(own_q_points: Ints) -> Floats:
            gradients = _core.q_point_gradients(self._basis, block, own_q_points)
            return gradients.reshape(self._dim, len(own_q_points), block.shape[1]).swapaxes(0, 1)

        gathered = self._ranges.gathered(self.q_points, by_q_point)
        return gathered.swapaxes(0, 1).reshape(-1, block.shape[1])


class ReactionSample(Sample):
    """Points of a mass term with a random coefficient, drawn by its energy. `drops` is a block with a row for each."""

    def __init__(self, reaction: Reaction) -> None:
        assert reaction.random is not None
        measures = reaction.weights.ravel()
        energies = measures * _core.row_dots(reaction.rows(), reaction.rows())
        all_q_points = reaction.random.q_points
        by_measure = measures / _total(measures, all_q_points)
        by_energy = energies / (_total(energies, all_q_points) or 1)
        q_points, weights = _stratified(by_measure + by_energy, measures, _REACTION_Q_POINTS, all_q_points)
        super().__init__(reaction.random.subset(q_points), weights, all_q_points.comm)
        self.drops = all_q_points.picked(reaction.rows(), q_points)


def _draw(rule: CellRule, coefficient: CoefficientValues) -> tuple[Ints, Floats]:
    """Points and their weights."""
    q_points = rule.q_points
    measures = rule.measures
    if q_points.ranges.total <= _USUAL_Q_POINTS:
        return np.arange(q_points.ranges.total), q_points.comm.joined(measures)
    # Half of the points are drawn by volume, and half by number, so that small cells are seen too.
    density = rule.volumes * (1 / _total(rule.volumes, q_points)) + 1 / q_points.ranges.total
    count = _USUAL_Q_POINTS
    focus = coefficient.focus()
    if focus is not None and (whole_focus := _total(focus, q_points)):
        density += focus * (2 / whole_focus)
        count = min(max(count, _Q_POINTS_PER_LOCAL_MODE * len(coefficient.laws)), _MOST_Q_POINTS)
    return _stratified(density, measures, batched_size(count), q_points)


def _total(values: Floats, q_points: QuadraturePoints) -> float:
    return q_points.comm.sum(float(values.sum()))


def _stratified(density: Floats, measures: Floats, count: int, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
    """Numbers among the points of all ranks, and their weights."""
    comm = q_points.comm
    cumulative = np.cumsum(density)
    starts = np.cumsum([0.0, *comm.each(cumulative[-1] if len(cumulative) else 0.0)])
    stratum = starts[-1] / count
    # One point from each stratum, at irregular offsets, since the order of the points is periodic.
    offsets = (np.arange(count) * _GOLDEN_STEP + _FIRST_OFFSET) % 1
    positions = (np.arange(count) + offsets) * stratum
    own_positions = positions[(positions > starts[comm.rank]) & (positions <= starts[comm.rank + 1])]
    own = np.searchsorted(cumulative, own_positions - starts[comm.rank]).clip(max=len(cumulative) - 1)
    return comm.joined(own + q_points.ranges.first), comm.joined(measures[own] / density[own] * stratum)

"""The parametric error of a solution in time, and the indices that would lower it.

It is measured by true solves, on the same mesh and with the same steps. Their draws are weighted towards the indices
that the solution lacks most. They show the error in the energy norm, and that of second order in a std.

A mean or a std also has an error of first order, which a few draws cannot tell from their scatter. That is extrapolated
from the last growth of the index set. If it changed the moment by c and left the share ρ of the mean square error,

    c ρ / (1 - ρ)

is still to come. It is no more than the root mean square error, which stands in for it until the set has grown once.

Candidates are ranked by what the flows T grad u and S (u - u_0) / t have outside the index set, as in flux_indices.py.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from .._base.ties import coarsened
from .._base.types import Floats
from .._chaos.importance import weighted_draws
from .._chaos.indices import IndexSet
from .._fields.draws import LANES, GivenBatch
from .._flux.flux_indices import FluxSample, Ranking, ranking_beyond
from .._flux.point_samples import PointSample
from .._galerkin.solved import Solved
from .._galerkin.transient import TransientModel
from .._lanes.workers import in_order
from .._results.chaos import evaluate
from .._results.quantities import Quantity
from .._results.transient import Transient
from .._sampling.pilot import Pilot, TimeErrors
from .._sampling.readings import relative
from .verification import std_error

_DRAWS = 32
_SIGNIFICANT = 4
"""An error of first order counts from so many times its scatter."""
_SHARES_LEFT = (0.2, 0.8)
"""ρ is taken to lie in this range, since the draws scatter."""


class Moments(NamedTuple):
    """Of the rows of readings.py, as (times, rows)."""

    mean: Floats
    std: Floats

    @classmethod
    def of(cls, solution: Transient, goals: tuple[Quantity, ...]) -> Moments:
        flows = solution.derived(np.array([each.flows() for each in solution.snapshots]))
        parts = [solution, flows, *(solution.quantity(goal, "a goal") for goal in goals)]
        return cls(np.column_stack([part.mean() for part in parts]), np.column_stack([part.std() for part in parts]))


class IndexErrors(NamedTuple):
    """Tables of relative errors."""

    measured: Floats
    rms: Floats
    """Of the draws. That of the energy is the error itself."""
    extrapolated: Floats
    moments: Moments

    @property
    def total(self) -> Floats:
        return np.asarray(np.maximum(self.measured, np.minimum(self.extrapolated, self.rms)))


class Candidates:
    """The rankings of one solution, by the number of the time."""

    def __init__(self, model: TransientModel, solution: Transient, initial: Floats, timed: TimeErrors) -> None:
        self._model = model
        self._solution = solution
        self._initial = initial
        self._timetable = timed.stepper.plan.timetable
        self._rankings: dict[int, Ranking] = {}

    def best(self, weights: dict[int, float]) -> tuple[IndexSet, Floats]:
        """The candidates of some times, and their weighted shares, which sum to one or to zero."""
        rankings = [self._ranking(number) for number in weights]
        candidates = reduce(or_, (ranking.candidates for ranking in rankings)).graded()
        shares = np.zeros(len(candidates))
        for ranking, weight in zip(rankings, weights.values(), strict=True):
            shares[candidates.find(ranking.candidates)] += weight * ranking.squares / (ranking.squares.sum() or 1)
        return candidates, coarsened(shares / (shares.sum() or 1))

    def _ranking(self, number: int) -> Ranking:
        if number not in self._rankings:
            model = self._model
            discretisation = model.discretisation
            time = float(self._solution.instants[number])
            rhs = model.right_hand_side(self._timetable.factors(time) if time else self._timetable.factors_before)
            block = self._solution.snapshots[number].layers.as_block(discretisation.space)
            solved = Solved(rhs, model.indices, block, 0.0, 0)
            stored = [
                form.reaction(block - self._initial, model.indices, None, rhs.columns)
                for form in discretisation.storage
            ]
            stored = [replace(each, weights=each.weights / time) for each in stored if time]
            self._rankings[number] = Ranking(model.indices.emptied(), np.empty(0), 0.0)
            if discretisation.coefficient.laws:
                sample = FluxSample(solved, PointSample(discretisation), stored=stored)
                self._rankings[number] = ranking_beyond(solved, sample, model.indices.emptied())
        return self._rankings[number]


def index_errors(
    solution: Transient,
    moments: Moments,
    suspects: tuple[IndexSet, Floats],
    pilot: Pilot,
    timed: TimeErrors,
    sizes: Floats,
) -> IndexErrors:
    """Nothing is extrapolated yet."""
    readings = pilot.readings
    if not solution.inputs.laws:
        none = np.zeros_like(sizes)
        return IndexErrors(none, none, none, moments)
    y, weights = weighted_draws(solution.inputs.laws, *suspects, _DRAWS)
    errors, values, energies = _true_solves(solution, y, pilot, timed)
    measured = []
    rms = []
    for own, expanded, energy, mean, std in zip(errors, values, np.sqrt(energies @ weights), *moments, strict=True):
        shift = np.einsum("vn,n->v", own, weights)
        squares = np.square(own - shift[:, None])
        spread = readings.norms(np.sqrt(np.einsum("vn,n->v", squares, weights)))
        scatter = readings.norms(np.sqrt(np.einsum("vn,n->v", squares, weights**2)))
        of_means = np.sqrt((readings.norms(shift) ** 2 - (_SIGNIFICANT * scatter) ** 2).clip(0))
        deviations = expanded - mean[:, None]
        of_stds = [
            std_error(own[rows], deviations[rows], std[rows] ** 2, weights, readings.weights[rows], _SIGNIFICANT)[0]
            for rows in readings.groups
        ]
        measured.append(readings.entries(energy, of_means, np.array(of_stds)))
        rms.append(readings.entries(energy, np.hypot(readings.norms(shift), spread), spread))
    relative_rms = relative(np.array(rms), sizes)
    return IndexErrors(relative(np.array(measured), sizes), relative_rms, relative_rms, moments)


def after_growth(errors: IndexErrors, earlier: IndexErrors, pilot: Pilot, sizes: Floats) -> IndexErrors:
    """`earlier` is for fewer indices, with the same mesh and steps."""
    readings = pilot.readings
    changes = [
        readings.entries(0.0, readings.norms(mean), readings.norms(std))
        for mean, std in zip(
            *(new - old for new, old in zip(errors.moments, earlier.moments, strict=True)), strict=True
        )
    ]
    left = np.square(relative(errors.rms, earlier.rms)).clip(*_SHARES_LEFT)
    return errors._replace(extrapolated=relative(np.array(changes), sizes) * left / (1 - left))


def _true_solves(solution: Transient, y: Floats, pilot: Pilot, timed: TimeErrors) -> tuple[Floats, Floats, Floats]:
    """The errors and the expansion's values as (times, rows, draws), and the errors' energies as (times, draws)."""
    lanes = pilot.lanes
    readings = pilot.readings
    nodes = lanes.space.nodes.count
    values = np.empty((len(solution.snapshots), len(readings.weights), len(y)))
    for own, snapshot in zip(values, solution.snapshots, strict=True):
        flows = evaluate(snapshot.derived(snapshot.flows()), y)
        own[:] = readings.rows(lanes.space.to_block(evaluate(snapshot, y).T), flows.T)

    def solved(number: int) -> tuple[Floats, Floats]:
        model = lanes.in_time(GivenBatch(lanes.problem.numbering, y, number * LANES))
        errors = -values[..., number * LANES : (number + 1) * LANES]
        energies = []
        for own, instant in zip(errors, timed.stepper.outputs(model), strict=True):
            own += readings.rows(instant.u, model.flows(instant))
            block = lanes.space.to_block(own[:nodes])
            energies.append(model.energies(block, block, instant.time))
        return errors, np.array(energies)

    with in_order(solved, range(math.ceil(len(y) / LANES)), lanes.bytes_per_batch, solution.comm) as batches:
        errors, energies = (np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True))
    return errors, values, energies

"""The search for the posterior's modes, the steps in time that they need, and the chains' first states."""

import numpy as np

from .._base.communicator import Communicator
from .._base.errors import warn
from .._base.types import Floats
from .._fields.draws import LANES
from .._lanes.nonlinear import refusal
from .._lanes.workers import in_order
from .._sampling.pilot import finer, first_fineness
from .._solvers.time_steps import FINENESSES
from .misfit import Misfit, Unsolvable
from .modes import Mode, Shifts, descend, in_all_lanes

_MOST_STARTS = 8
_ROWS_OF_STARTS = 256
"""Of the Jacobians of all starts. With more measurements or scores there are fewer starts, but at least two."""
_MOST_TRIES = 32
"""Draws of the prior that are tried for each start, until one has a solution."""
_NEGLIGIBLE = 7
"""A mode gets no chain if the logarithm of its weight is so far below the best one's."""
_TIME_ERROR = 0.1
"""In noises, over all measurements together. No posterior mean is then moved by more than so many stds."""
_FIRST_TIME_ERROR = 1e-2
_SPREADING_ITERATIONS = (3, 20)


def find_modes(misfit: Misfit, entropy: int, comm: Communicator) -> list[Mode]:
    """Those that matter, the most probable first. Descents start from the prior's median, and from its draws."""
    size = misfit.scores.size
    if misfit.measurements.times is not None:
        misfit.set_steps(first_fineness(_FIRST_TIME_ERROR))

    def from_prior(number: int) -> Mode | str:
        generator = np.random.default_rng([entropy, 0, number])
        for attempt in range(_MOST_TRIES):
            try:
                return descend(misfit, generator.standard_normal(size) * (number + attempt > 0))
            except Unsolvable as error:
                cause = str(error)
        return cause

    starts = int(np.clip(_ROWS_OF_STARTS // min(size, misfit.count), 2, _MOST_STARTS))
    with in_order(from_prior, range(starts), misfit.bytes_per_batch, comm) as results:
        found = list(results)
    modes = _distinct([each for each in found if isinstance(each, Mode)])
    if not modes:
        raise refusal("no draw of the prior that was tried can be solved", str(found[0]))
    modes[0] = modes[0]._replace(solves=sum(each.solves for each in found if isinstance(each, Mode)))
    while misfit.stepper and _refine_steps(misfit, modes[0]):
        modes = _distinct([descend(misfit, mode.metric.centre) for mode in modes])
    return modes


def _distinct(modes: list[Mode]) -> list[Mode]:
    weights = [np.log(mode.metric.stds).sum() - mode.potential for mode in modes]
    kept: list[Mode] = []
    for number in np.argsort([mode.potential for mode in modes], kind="stable"):
        mode = modes[number]
        distances = (other.metric.squares(in_all_lanes(mode.metric.centre - other.metric.centre))[0] for other in kept)
        if not kept or (weights[number] > max(weights) - _NEGLIGIBLE and min(distances) > 1):
            kept.append(mode)
    return kept


def _refine_steps(misfit: Misfit, mode: Mode) -> bool:
    """Compare with steps of half the size, and return whether finer ones were needed."""
    assert misfit.stepper is not None
    fineness = misfit.stepper.plan.fineness
    misfit.set_steps(fineness, is_halved=True)
    error = float(np.linalg.norm(misfit.at(in_all_lanes(mode.metric.centre)).residuals[:, 0] - mode.residuals))
    is_refined = error > _TIME_ERROR and fineness > FINENESSES[0]
    misfit.set_steps(finer(fineness, error / _TIME_ERROR) if is_refined else fineness)
    if error > _TIME_ERROR and not is_refined:
        warn(f"the shortest steps in time leave an error of {error:.2g} noises in the measurements. Raise the noise")
    return is_refined


def first_scores(misfit: Misfit, modes: list[Mode], generator: np.random.Generator) -> tuple[Floats, int]:
    """For eight chains, with the number of solves. Each is the mode of a problem with a shifted prior and noisy data.

    These are draws of a normal posterior, and spread along the arms of a curved one.

    Source: D. S. Oliver, N. He and A. C. Reynolds, Conditioning permeability fields to pressure data, 1996.
    """
    size = misfit.scores.size
    iterations = int(np.clip(_ROWS_OF_STARTS // min(2 * size, misfit.count), *_SPREADING_ITERATIONS))
    found = []
    for lane in range(LANES):
        shifts = Shifts(generator.standard_normal(size), generator.standard_normal(misfit.count))
        found.append(descend(misfit, modes[lane % len(modes)].metric.centre, shifts, iterations))
    return np.column_stack([each.metric.centre for each in found]), sum(each.solves for each in found)

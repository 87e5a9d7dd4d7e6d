"""A check of an expansion that shares nothing with the estimators: true solves at random parameters."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._galerkin.discretisation import discretise
from .._galerkin.model import GalerkinModel
from .._galerkin.right_hand_side import RightHandSide
from .._terms.problem import Problem
from .chaos import evaluate
from .quantities import Quantity
from .solution import Solution
from .values import RandomValues

_RTOL = 1e-11
_UNRESOLVED = 1e-9
"""An error below this share of the values is that of the true solves."""


class Comparison(NamedTuple):
    parameters: Floats
    error: float
    """The root mean square at the nodes, over that of the std."""
    differences: Floats
    """(samples, quantities): the result less the true solves. In time, a sample has a row for each."""
    deviations: Floats
    """The std of each quantity."""


def compare(solution: Solution, quantities: Sequence[Quantity], samples: int, seed: Any) -> Comparison:
    problem = solution.problem()
    problem.require_linear("check of a solution")
    expansions = [quantity.of(solution) for quantity in quantities]
    parameters = plain_draws(problem, samples, solution.comm.common_seed(seed))

    node_square = 0.0
    differences = np.empty((samples, len(quantities)))
    for y, row in zip(parameters, differences, strict=True):
        true = _true_solution(problem.at(y), solution)
        at_nodes = np.stack([evaluate(solution, y[None])[0], true.mean()])
        node_square += np.square(at_nodes[0] - at_nodes[1]).mean()
        for number, (quantity, expansion) in enumerate(zip(quantities, expansions, strict=True)):
            if isinstance(expansion, RandomValues):
                row[number] = evaluate(expansion, y[None])[0] - quantity.of(true).mean()
            else:
                expanded, solved = quantity.reader(solution.mesh, solution.order, ())(at_nodes, np.empty((2, 0)))
                row[number] = expanded - solved

    error = np.sqrt(node_square / samples)
    deviation = np.sqrt(solution.variance().mean())
    deviations = np.array([expansion.std() * expansion.varies() for expansion in expansions])
    return Comparison(parameters, relative_error(error, deviation, solution), differences, deviations)


def plain_draws(problem: Problem, count: int, seed: Any) -> Floats:
    generator = np.random.default_rng(seed)
    return np.array([law.sample(generator, count) for law in problem.laws]).reshape(-1, count).T


def _true_solution(problem: Problem, like: Solution) -> Solution:
    discretisation = discretise(problem, like.order, like.record.quadrature, like.comm)
    return Solution.of(GalerkinModel(RightHandSide(discretisation), IndexSet.zero(0), _RTOL).solve())


def relative_error(error: float, deviation: float, solution: RandomValues) -> float:
    """A solution that rightly has no randomness has no error, and one that wrongly has none an infinite one."""
    unresolved = _UNRESOLVED * np.ptp(solution.mean()) + np.finfo(float).eps * np.abs(solution.mean()).max()
    if deviation > unresolved:
        return float(error / deviation)
    return 0.0 if error <= 100 * unresolved else np.inf

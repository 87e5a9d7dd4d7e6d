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

_RTOL = 1e-11
_UNRESOLVED = 1e-9
"""An error below this share of the values is that of the true solves."""


class Comparison(NamedTuple):
    parameters: Floats
    error: float
    quantity_errors: Floats
    quantity_deviations: Floats


def compare(solution: Solution, quantities: Sequence[Quantity], samples: int, seed: Any) -> Comparison:
    problem = solution.problem()
    expansions = [quantity.of(solution) for quantity in quantities]
    generator = np.random.default_rng(solution.comm.common_seed(seed))
    parameters = np.array([law.sample(generator, samples) for law in problem.laws]).reshape(-1, samples).T

    node_square = 0.0
    quantity_squares = np.zeros(len(quantities))
    for y in parameters:
        true = _true_solution(problem.at(y), solution)
        node_square += np.square(evaluate(solution, y[None])[0] - true.mean()).mean()
        for number, (quantity, expansion) in enumerate(zip(quantities, expansions, strict=True)):
            difference = evaluate(expansion, y[None])[0] - quantity.of(true).mean()
            quantity_squares[number] += difference**2

    error = np.sqrt(node_square / samples)
    deviation = np.sqrt(solution.variance().mean())
    deviations = np.array([expansion.std() * expansion.varies() for expansion in expansions])
    return Comparison(
        parameters, _relative(error, deviation, solution), np.sqrt(quantity_squares / samples), deviations
    )


def _true_solution(problem: Problem, like: Solution) -> Solution:
    discretisation = discretise(problem, like.order, like.record.quadrature, like.comm)
    return Solution.of(GalerkinModel(RightHandSide(discretisation), IndexSet.zero(0), _RTOL).solve())


def _relative(error: float, deviation: float, solution: Solution) -> float:
    """A solution that rightly has no randomness has no error, and one that wrongly has none an infinite one."""
    unresolved = _UNRESOLVED * np.ptp(solution.mean()) + np.finfo(float).eps * np.abs(solution.mean()).max()
    if deviation > unresolved:
        return float(error / deviation)
    return 0.0 if error <= 100 * unresolved else np.inf

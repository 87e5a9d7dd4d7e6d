"""One drawn problem, solved and held against its answers."""

import math
import time
import warnings
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np

import chaosfem as cf
from chaosfem._adapt import multilevel

from .draw import Case, draw
from .posing import problem_of
from .references import POINT, Answers, answers
from .truth import true_error

MAX_DOFS = 300_000
_MAX_DOFS_ON_LEVELS = 1_000_000
_SECOND_EFFORT = 32
_NO_SPREAD = 1e-7
"""In the units of the unit square, a standard deviation below this is none, and so is an error."""


@dataclass(frozen=True)
class Outcome:
    number: int
    description: str
    goal: str | None
    std: float
    has_levels: bool
    has_further_terms: bool
    converged: bool
    warning: str
    error_over_tolerance: float
    effectivity: float
    """Like the next, it is NaN where the true error is nothing."""
    bound_over_error: float
    brackets_hold: bool
    std_error_over_rtol: float
    seconds: float


def trial(seed: int, number: int, on_levels: bool = False) -> Outcome:
    case = draw(seed, number)
    return judged(number, case, answers(case.model), on_levels)


def _adapted(case: Case, goal: object, on_levels: bool) -> cf.Result:
    """Most of these runs are so small that they would stay on one level, unless `on_levels`."""
    run = partial(cf.adapt, problem_of(case.model), rtol=case.rtol, order=case.order, goal=goal, progress=False)
    if not on_levels:
        return run(max_dofs=MAX_DOFS)
    with mock.patch.multiple(multilevel, _LEAST_DOFS=0, _NEAR_LIMIT=(math.inf, 0)):
        return run(max_dofs=_MAX_DOFS_ON_LEVELS)


def judged(number: int, case: Case, exact: Answers, on_levels: bool) -> Outcome:
    model = case.model
    units = model.units
    dim = model.mesh.dim
    quantities = {
        "average": cf.Average("well"),
        "flux": cf.Flux(model.outlet),
        "point": cf.PointValue(units.origin + units.length * np.array(POINT[:dim])),
    }
    means = {name: units.level + units.amplitude * mean for name, mean in exact.means.items()}
    means["flux"] = units.flux(dim) * exact.means["flux"]

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cf.Warning)
        goal = quantities[case.goal] if case.goal else None
        result = _adapted(case, goal, on_levels)
    seconds = time.perf_counter() - start
    u = result.solution

    energy_error, flow = true_error(model, u, exact)
    bound = cf.bound(u)
    if bound < energy_error:
        # A bound may be sharper than a sampled true error is accurate.
        energy_error, flow = true_error(model, u, exact, _SECOND_EFFORT)
    error, size = energy_error, flow
    if case.goal:
        size = abs(means[case.goal])
        error = abs(u.quantity(goal).mean() - means[case.goal])
    # The manufactured outlet meets another Dirichlet boundary, so its flux has no finite bracket.
    bracketed = "flux" if number % 3 == 0 and model.family != "manufactured" else "average"
    low, high = cf.bracket(u, quantities[bracketed])
    doubt = exact.doubt * abs(means[bracketed] - (bracketed != "flux") * units.level)

    std = u.at(units.origin + units.length * exact.probes.T).std() / units.amplitude
    std_error = np.linalg.norm(std - exact.std) / max(np.linalg.norm(exact.std), _NO_SPREAD / case.rtol)
    return Outcome(
        number=number,
        description=_description(case, result),
        goal=case.goal,
        std=model.std,
        has_levels=result.history[-1].unknowns < result.history[-1].dofs,
        has_further_terms=model.further is not None,
        converged=result.converged,
        warning="; ".join(str(warning.message) for warning in caught),
        error_over_tolerance=error / (case.rtol * size),
        effectivity=result.estimate.total / error if error > _NO_SPREAD * size else math.nan,
        bound_over_error=bound / energy_error if energy_error > _NO_SPREAD * flow else math.nan,
        brackets_hold=low - doubt <= means[bracketed] <= high + doubt,
        std_error_over_rtol=float(std_error / case.rtol),
        seconds=seconds,
    )


def _description(case: Case, result: cf.Result) -> str:
    model = case.model
    last = result.history[-1]
    conditions = "".join(part.kind[0].upper() for part in model.conditions)
    further = [name for name, value in vars(model.further).items() if value] if model.further else []
    if "uncertain" in further:
        further[-2:] = [f"uncertain {model.further.uncertain}"]
    return (
        f"{model.family} {conditions} {further} {model.mesh.cell_type}{case.order} "
        f"{model.kind} {len(model.laws)} {model.laws[0].name} "
        f"std {model.std:.2f} rtol {case.rtol:.2g} {case.goal or ''}: {last.cells} cells, {last.indices} indices"
    )

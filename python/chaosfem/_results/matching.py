"""Whether a solution from a file or an earlier run belongs to a problem.

Their fingerprints normally agree to rounding. But Karhunen-Loève modes that are computed on a grid depend a little on
that grid, and so does the choice of their signs. With such modes, the signs are found from the solution: the right ones
minimise B(u, u) - 2 F(u). The fingerprint and the energy must then agree to the accuracy of the modes.
"""

from dataclasses import replace

import numpy as np

from .._base.errors import InputError
from .._base.types import Bools, Floats
from .._chaos.indices import IndexSet
from .._fem.cyclic_distribution import CyclicDistribution
from .._fields.composite import parts_of
from .._fields.modes import SplineModes
from .._galerkin.model import GalerkinModel
from .._galerkin.solved import Solved
from .._terms.fingerprint import fingerprint, first_difference
from .._terms.problem import Problem
from .layers import Layers
from .solution import Solution
from .transient import Transient

_MODE_ERROR = 1.5e-3
"""Of what the parameters change. A 15% finer grid moves a rough, conditioned field's sums by up to 1e-3 of that."""
_ENERGY_ERROR = 2e-5
"""Of a solution's squared energy, from the linear solver and its tables."""
_SWEEPS = 3


def attached(solution: Solution | Transient, problem: Problem, name: str) -> Solution | Transient:
    """The solution with this problem as its own. `name` is the solution's, for the message."""
    if isinstance(solution, Transient):
        return solution.attached(problem, name)
    return _attached_steady(solution, problem.steady(), name)


def _attached_steady(solution: Solution, problem: Problem, name: str) -> Solution:
    def refusal(difference: str) -> InputError:
        return InputError(f"{name} belongs to another problem: they differ in the {difference}")

    if [law.describe() for law in problem.laws] != [law.describe() for law in solution.laws]:
        raise refusal("parameters")
    if not solution.mesh.refines(problem.mesh):
        raise refusal("mesh")
    problem = problem.on(solution.mesh)
    try:
        difference = first_difference(solution.fingerprint, fingerprint(problem))
    except InputError as error:
        raise refusal(f"names ({error})") from None
    if not difference:
        return Solution(
            solution.layers, solution.indices, solution.record, problem, solution.known_fluxes, solution.true_solves
        )

    may_flip = np.array([law.symmetric for law in problem.laws], bool)
    ones = np.ones(len(may_flip))
    if _has_computed_modes(problem):
        # This first test needs no work on the modes.
        difference = _difference(solution.fingerprint, problem, ones, may_flip)
    if difference:
        raise refusal(difference)

    solved = Solution(solution.layers, solution.indices, solution.record, problem).solved()
    model = GalerkinModel(solved.rhs, solved.indices)
    signs, is_open = _signs(solved, model, may_flip)
    if difference := _difference(solution.fingerprint, problem, signs, is_open):
        raise refusal(difference)
    factors = _mode_signs(solution.indices, signs)
    # With several levels, the recorded energy is not that of the sum of the modes.
    if len(solution.layers) == 1:
        gap = model.energy(solved.block * _padded(factors, solved)) ** 2 - solved.energy**2
        if abs(gap) > _MODE_ERROR * solved.random_flow_norm * solved.flow_norm + _ENERGY_ERROR * solved.energy**2:
            raise refusal("coefficient")
    layers = [
        replace(layer, modes=layer.modes * factors[CyclicDistribution(solution.comm, layer.positions).own_positions])
        for layer in solution.layers
    ]
    mirrored = Solution(
        Layers(layers, solution.layers.prolongations, solution.comm), solution.indices, solution.record, problem
    )
    if not (true_solves := solution.true_solves):
        return mirrored
    centres = problem.numbering.centres
    return mirrored.with_true_solves(replace(true_solves, y=centres + signs * (true_solves.y - centres)))


def _has_computed_modes(problem: Problem) -> bool:
    coefficients = [problem.stiffness.coefficient, *(term.coefficient for term in problem.masses)]
    return any(parts_of([coefficients, [term.data for term in problem.terms]], SplineModes))


def _difference(stored: Floats, problem: Problem, signs: Floats, is_open: Bools) -> str | None:
    """As `first_difference`, if the parameters have these signs. Those that are open may have either."""
    found = fingerprint(problem, signs)
    at_zero = fingerprint(problem, 0.0)
    changes = np.maximum(np.abs(found - at_zero), np.abs(fingerprint(problem, -signs) - at_zero))
    allowed = np.zeros_like(found) + _MODE_ERROR * changes.max(axis=(1, 2), keepdims=True)
    for parameter in np.flatnonzero(is_open):
        allowed += np.abs(fingerprint(problem, _flipped(signs, parameter)) - found)
    return first_difference(stored, found, allowed)


def _signs(solved: Solved, model: GalerkinModel, may_flip: Bools) -> tuple[Floats, Bools]:
    """The best sign of each parameter, and whether the solution hardly depends on it."""
    load = model.load()

    def functional(signs: Floats) -> float:
        block = solved.block * _padded(_mode_signs(solved.indices, signs), solved)
        model.set_fixed_rows(block)
        return model.layout.dot(block, model.stiffness(block) - 2 * load)

    signs = np.ones(len(may_flip))
    is_open = may_flip.copy()
    least = functional(signs)
    for _ in range(_SWEEPS):
        earlier = signs
        for parameter in filter(may_flip.__getitem__, solved.indices.degrees):
            trial = functional(_flipped(signs, parameter))
            is_open[parameter] = abs(trial - least) <= (_MODE_ERROR * solved.flow_norm) ** 2
            if trial < least:
                signs = _flipped(signs, parameter)
                least = trial
        if signs is earlier:
            break
    return signs, is_open


def _flipped(signs: Floats, parameter: int | np.intp) -> Floats:
    return np.where(np.arange(len(signs)) == parameter, -signs, signs)


def _mode_signs(indices: IndexSet, signs: Floats) -> Floats:
    """The polynomials of a symmetric distribution are even or odd, as their degrees are."""
    members, parameters, degrees = indices.entries
    return np.asarray((-1.0) ** np.bincount(members, degrees * (signs[parameters] < 0), len(indices)))


def _padded(factors: Floats, solved: Solved) -> Floats:
    return np.pad(factors, (0, solved.layout.width - len(factors)))

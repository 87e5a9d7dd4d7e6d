"""Masses and loads that hold in one place add up."""

from dataclasses import replace

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap, wrap
from chaosfem._api.posing import Posing
from chaosfem._galerkin.discretisation import discretise
from chaosfem._galerkin.model import GalerkinModel
from chaosfem._galerkin.right_hand_side import RightHandSide
from chaosfem._results.solution import Solution
from chaosfem._terms.problem import Problem
from support.manufactured import CELL_TYPES, unit_mesh

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
UNIFORM = 2 + NODES
"""Gauss points of the distribution Uniform(1, 3)."""


def mean_and_std(values):
    mean = WEIGHTS @ values / 2
    return mean, np.sqrt(WEIGHTS @ (values - mean) ** 2 / 2)


def named(mesh):
    return mesh.with_regions({"all": lambda x: x[0] < 2, "half": lambda x: x[0] < 0.5})


def two_leakages(mesh):
    """u = m (1 - cosh(k (1 - x)) / cosh k), with k² = c + 3 and m = (5 c - 3) / k²."""
    problem = cf.Diffusion(mesh, 1, dirichlet={"left": 0}, leakage=[(cf.Uniform(1, 3), 5), (3, -1)])
    k = np.sqrt(UNIFORM + 3)
    m = (5 * UNIFORM - 3) / k**2
    return problem, m * (1 - np.tanh(k) / k), m * k * np.tanh(k)


def heated_and_cooled(mesh):
    """u = a x - x², with a - 2 = 4 + h (5 - (a - 1)) + 2 (1 - (a - 1))."""
    robin = {"right": [(cf.Uniform(1, 3), 5), (2, 1)]}
    problem = cf.Diffusion(mesh, 1, source=2, dirichlet={"left": 0}, neumann={"right": 4}, robin=robin)
    a = (10 + 6 * UNIFORM) / (3 + UNIFORM)
    return problem, a / 2 - 1 / 3, a


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("case", [two_leakages, heated_and_cooled])
def test_solves_estimates_and_bounds_hold_against_closed_forms(case, cell_type):
    problem, averages, flows = case(unit_mesh(cell_type, 4))
    u = cf.solve(problem, cf.IndexSet.total_degree(1, 6), order=2)
    for quantity, exact in ((cf.Average(), averages), (cf.Flux("left"), flows)):
        found = u.quantity(quantity)
        assert (found.mean(), found.std()) == pytest.approx(mean_and_std(exact), rel=2e-3)

    rough = cf.solve(problem, [[0], [1]])
    # With zero Dirichlet values, the squared error is what the energy lacks.
    error = np.sqrt(u.energy**2 - rough.energy**2)
    assert 0.8 * error < cf.estimate(rough).total < 1.5 * error
    assert error <= cf.bound(rough) < 2 * error
    for quantity, exact in ((cf.Average(), averages), (cf.Flux("left"), flows)):
        low, high = cf.bracket(rough, quantity)
        assert low <= mean_and_std(exact)[0] <= high < 1.2 * low


def test_overlapping_terms_are_their_sum():
    mesh = named(unit_mesh("triangle", 4))
    k = cf.lognormal(1, 0.3)
    apart = cf.Diffusion(
        mesh,
        k,
        dirichlet={"left": 1},
        leakage={"all": [(1, 4), (1, 0)], "half": (2, 2)},
        neumann={"top": 6},
        robin={"top": [(1, 2), (2, -1)]},
    )
    joined = cf.Diffusion(
        mesh, k, dirichlet={"left": 1}, leakage=(lambda x: 2 + 2 * (x[0] < 0.5), 2), robin={"top": (3, 2)}
    )
    first, second = (cf.solve(problem, [[0], [1], [2]], rtol=1e-12) for problem in (apart, joined))
    np.testing.assert_allclose(first.modes, second.modes, atol=1e-10)
    for quantity in (cf.Flux("top"), cf.Leakage(), cf.Leakage("half")):
        assert first.quantity(quantity).mean() == pytest.approx(second.quantity(quantity).mean(), rel=1e-8)
        assert cf.bracket(first, quantity) == pytest.approx(cf.bracket(second, quantity), rel=1e-3)
    assert cf.bound(first) == pytest.approx(cf.bound(second), rel=1e-3)


def test_adapt_meets_a_goal_with_overlapping_terms():
    problem, _, flows = two_leakages(unit_mesh("triangle", 2))
    u = cf.adapt(problem, goal=cf.Leakage(), rtol=2e-3, order=2).solution
    assert -u.quantity(cf.Leakage()).mean() == pytest.approx(mean_and_std(flows)[0], rel=2e-3)


def test_a_further_load_on_the_cells_needs_nothing_but_its_term():
    def wavy(x):
        return 9 * np.sin(7 * x[0])

    mesh = unit_mesh("triangle", 4)
    k = cf.lognormal(1, 0.3)
    first = unwrap(cf.Diffusion(mesh, k, source=wavy))
    recharge = replace(Posing().source(lambda x: 5 * x[1] ** 2), label="recharge")
    apart = Problem(first.mesh, first.stiffness, [*first.terms, recharge])
    joined = cf.Diffusion(mesh, k, source=lambda x: wavy(x) + 5 * x[1] ** 2)
    expected = cf.solve(joined, [[0], [1]], rtol=1e-12)
    rhs = RightHandSide(discretise(apart, 1, unwrap(expected).record.quadrature))
    found = wrap(cf.Solution, Solution.of(GalerkinModel(rhs, unwrap(expected.indices), 1e-12).solve()))
    np.testing.assert_allclose(found.modes, expected.modes, atol=1e-12)
    # The loads' oscillations add by the triangle inequality, so apart they count for a little more.
    assert 1 <= cf.estimate(found).total / cf.estimate(expected).total < 1.02
    assert 1 <= cf.bound(found) / cf.bound(expected) < 1.02
    assert found.quantity(cf.Flux("left")).mean() == pytest.approx(expected.quantity(cf.Flux("left")).mean())

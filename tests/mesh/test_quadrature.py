import itertools
import math

import numpy as np
import pytest

from chaosfem._api.facade import unwrap
from chaosfem._mesh import cell_types
from chaosfem._mesh.entity_rules import FacetRule
from chaosfem._mesh.quadrature import quadrature
from chaosfem._mesh.quadrature_points import CellRule
from support.manufactured import CELL_TYPES
from support.unstructured import irregular_mesh, volumes


def monomial_integral(kind, powers):
    if kind.is_simplex:
        return math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + kind.dim)
    return 1 / math.prod(power + 1 for power in powers)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_rules_are_exact_to_their_degree(name):
    kind = cell_types.CELL_TYPES[name]
    for degree in range(10):
        rule = quadrature(kind, degree)
        for powers in itertools.product(range(degree + 1), repeat=kind.dim):
            if not kind.is_simplex or sum(powers) <= degree:
                computed = rule.weights @ np.prod(rule.points**powers, axis=1)
                assert math.isclose(computed, monomial_integral(kind, powers), rel_tol=5e-14), (degree, powers)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_the_highest_rule_is_exact(name):
    kind = cell_types.CELL_TYPES[name]
    rule = quadrature(kind, 40)
    for powers in [(40, 0, 0), (0, 40, 0), (13, 27, 0), (11, 12, 17), (0, 0, 40)]:
        powers = powers[: kind.dim]
        computed = rule.weights @ np.prod(rule.points**powers, axis=1)
        assert math.isclose(computed, monomial_integral(kind, powers), rel_tol=1e-12)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_weights_are_positive_and_points_inside(name):
    kind = cell_types.CELL_TYPES[name]
    for degree in range(14):
        rule = quadrature(kind, degree)
        assert rule.weights.min() > 0
        assert rule.points.min() > 0
        assert (rule.points.sum(axis=1) if kind.is_simplex else rule.points).max() < 1


def test_a_rule_in_pieces_integrates_a_kink():
    rule = quadrature(cell_types.QUAD, 1, 2)
    assert rule.weights @ np.abs(rule.points - 0.5).prod(axis=1) == pytest.approx(1 / 16, rel=1e-14)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_a_cell_rule_integrates_over_a_distorted_mesh(name):
    mesh = irregular_mesh(name, 3)
    rule = CellRule(unwrap(mesh), quadrature(unwrap(mesh).kind, 5))
    x = rule.q_points.x
    assert rule.measures @ (x[0] ** 2 * x[-1]) == pytest.approx(1 / 6, rel=1e-13)
    np.testing.assert_allclose(np.bincount(rule.q_points.cells, rule.measures), volumes(mesh), rtol=1e-13)


@pytest.mark.parametrize("name", CELL_TYPES)
def test_facet_rules_obey_the_divergence_theorem_on_every_cell(name):
    mesh = irregular_mesh(name, 3)
    uses, outflow = unwrap(mesh).topology.facets.uses, np.zeros(len(mesh.cells))
    for side in (0, 1):
        rule = FacetRule(unwrap(mesh), np.flatnonzero(uses[:, 2] > side), 3, side)
        np.add.at(outflow, rule.cells, (rule.shaped(rule.q_points.x.T) * rule.normals).sum(axis=(1, 2)))
    np.testing.assert_allclose(outflow, mesh.dim * volumes(mesh), rtol=1e-12)

"""Ranks that share a problem give what one process gives, and all give the same."""

import numpy as np
import pytest

import chaosfem as cf
from support import rank_problems as problems
from support.ranks import needs_mpi, on_ranks

pytestmark = needs_mpi

# A problem, the order, and the total degree of the indices.
SOLVES = {
    "every term, triangles": (lambda: problems.every_term("triangle", 8), 2, 2),
    "every term, quadrilaterals": (lambda: problems.every_term("quad", 10), 1, 2),
    "every term, tetrahedra": (lambda: problems.every_term("tetra", 4), 1, 1),
    "every term, hexahedra": (lambda: problems.every_term("hex", 4), 1, 1),
    "heads, triangles": (lambda: problems.between_heads("triangle", 14), 1, 3),
    "heads, quadrilaterals": (lambda: problems.between_heads("quad", 18), 2, 2),
    "heads, tetrahedra": (lambda: problems.between_heads("tetra", 4), 2, 1),
    "heads, hexahedra": (lambda: problems.between_heads("hex", 4), 2, 1),
    "exchange alone": (lambda: problems.held_by_exchange("quad", 20), 1, 3),
    "own coefficient": (lambda: problems.own_coefficient(18), 1, 3),
    "inner river": (lambda: problems.inner_river(16), 1, 2),
    "one index": (lambda: problems.imported(3, 5), 1, 0),
    "two cells": (lambda: problems.between_heads("triangle", 1), 2, 2),
}


def answers(comm, name):
    """Those that are exact but for the solver's error, and those of estimators, whose solves are rough."""
    pose, order, degree = SOLVES[name]
    problem = pose()
    indices = cf.IndexSet.total_degree(len(problem.parameter_names), degree)
    u = cf.solve(problem, indices, order=order, rtol=1e-11, comm=comm)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (5, u.mesh.dim))
    outlets = [cf.Flux(boundary) for boundary in ("left", "right", "top")]
    error = cf.estimate(u, comm=comm)
    exact = {
        "modes": u.modes - u.modes[0],
        "energy": u.energy,
        "std": u.std(),
        "at": u.at(points).modes,
        "average": u.quantity(cf.Average()).modes,
        "mean flows": [u.quantity(outlet).mean() for outlet in outlets],
    }
    rough = {
        "estimate": [error.total, error.spatial, error.parametric, error.tail],
        "cells": error.cell_indicators,
        "pointwise": cf.estimate(u, form="pointwise").total,
        "bound": cf.bound(u),
        "bracket": np.diff(cf.bracket(u, cf.Average())),
        "flows": [1 + u.quantity(outlet).std() for outlet in outlets],
        "flux": [u.flux_at(points).mean(), u.flux_at(points).std()],
    }
    return exact, rough


def all_answers(comm, names):
    return {name: answers(comm, name) for name in names}


def assert_agree(shared, alone, share, name):
    for key, expected in alone.items():
        scale = np.abs(expected).max()
        np.testing.assert_allclose(shared[key], expected, rtol=0, atol=share * scale + 1e-13, err_msg=f"{name}: {key}")


@pytest.mark.parametrize(
    ("ranks", "names"),
    [(2, ["inner river"]), *(pytest.param(count, list(SOLVES), marks=pytest.mark.slow) for count in (2, 3, 4))],
)
def test_solves_and_estimates_agree_with_one_process(ranks, names):
    first, *others = on_ranks(ranks, all_answers, names)
    for name in names:
        exact, rough = answers(None, name)
        assert_agree(first[name][0], exact, 1e-8, name)
        assert_agree(first[name][1], rough, 2e-2, name)
    for other in others:
        np.testing.assert_equal(other, first)

"""Arguments of a kind that many calls take: numbers from pandas, huge numbers, seeds, and results given as data."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chaosfem as cf

MESH = cf.Mesh.rectangle(cells=2, cell_type="triangle")
PROBLEM = cf.Diffusion(MESH, cf.Uniform(1, 2), source=cf.Normal(1, 0.1))
U = cf.solve(PROBLEM, cf.IndexSet.total_degree(2, 1))
PAIR = U.at([(0.5, 0.5), (0.3, 0.4)])


def energy(coefficient=1, **data):
    problem = cf.Diffusion(MESH, coefficient, **data)
    return cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), 1)).energy


def table(values):
    return pd.Series(values) if np.ndim(values) == 1 else pd.DataFrame(values)


TAKES_ARRAYS = {
    "points": lambda a: cf.Mesh(a(MESH.points), MESH.cells).points,
    "cells": lambda a: cf.Mesh(MESH.points, a(MESH.cells)).cells,
    "boundary": lambda a: cf.Mesh(MESH.points, MESH.cells, boundaries={"b": a([(0, 1)])}).boundaries["b"],
    "mask of a region": lambda a: cf.Mesh(MESH.points, MESH.cells, regions={"r": a(np.arange(8) > 5)}).regions["r"],
    "predicate": lambda a: MESH.with_regions({"r": lambda x: a(x[0] > 0.5)}).regions["r"],
    "rectangle": lambda a: cf.Mesh.rectangle(a([1.5, 2.5]), cells=a([2, 3])).points,
    "grid": lambda a: cf.Mesh.grid(a([0, 1, 3.5]), a([0, 1, 2]), active=a([[True, False], [True, True]])).points,
    "data": lambda a: cf.CellData(MESH, a(np.arange(8) / 4)).values,
    "function": lambda a: energy(source=lambda x: a(x[0])),
    "modes": lambda a: energy(source=cf.AffineField(0, a([1.5, 2]), cf.Normal())),
    "axes": lambda a: energy(cf.Anisotropic(1, 5, axes=a([[0.6, -0.8], [0.8, 0.6]])), source=1),
    "well": lambda a: cf.Well(a([0.2, 0.3]), 1, radius=0.1).x,
    "length": lambda a: cf.Matern(1, a([0.5, 2]), 1.5).length,
    "observed": lambda a: (
        cf.karhunen_loeve(
            MESH, cf.SquaredExponential(1, 2), terms=6, observed=(a([(0.2, 0.3), (0.7, 0.6)]), a([0.5, 0.25]))
        ).eigenvalues
    ),
    "indices": lambda a: np.asarray(cf.IndexSet(a([(0, 0), (2, 1)]))),
    "at": lambda a: U.at(a([(0.2, 0.3), (0.7, 0.6)])).mean(),
    "point value": lambda a: cf.PointValue(a([0.2, 0.3])).x,
    "y": lambda a: PAIR(a([(1.5, 1.1), (1.2, 0.9)])),
    "quantile": lambda a: PAIR.quantile(a([0.1, 0.9]), samples=16),
    "on the right": lambda a: (PAIR * a([0.5, 2])).std(),
    "on the left": lambda a: (a([0.5, 2]) - PAIR).mean(),
}


@pytest.mark.parametrize("name", TAKES_ARRAYS)
@pytest.mark.parametrize("convert", [lambda t: t.astype(object), lambda t: t.convert_dtypes()], ids=["row", "nullable"])
def test_numbers_from_pandas_are_numbers(name, convert):
    call = TAKES_ARRAYS[name]
    np.testing.assert_array_equal(call(lambda values: convert(table(values))), call(np.array))


@pytest.mark.parametrize("odd", [pd.NA, None, "0.3"])
def test_gaps_and_text_in_a_table_are_no_numbers(odd):
    with pytest.raises(cf.Error, match="points must"):
        U.at(pd.Series([0.2, odd], dtype=object))


TAKES_A_NUMBER = {
    "tol": lambda h: cf.adapt(PROBLEM, tol=h),
    "disc": lambda h: cf.Well((0.5, 0.5), 1, radius=h),
    "ball": lambda h: cf.Well((0.5, 0.5, 0.5), 1, radius=h),
    "cylinder": lambda h: cf.Well([(0, 0, 0), (0, 0, h)], 1, radius=1),
    "rate": lambda h: energy(wells=[cf.Well((0.5, 0.5), h, radius=0.1)]),
    "coefficient": lambda h: energy(h, source=1),
    "source": lambda h: energy(source=h),
    "dirichlet": lambda h: energy(dirichlet={"left": h, "right": 0}),
    "ambient": lambda h: energy(dirichlet=None, robin={"left": (1, h)}),
    "limit": lambda h: energy(source=cf.TruncatedNormal(0, 1, h, math.inf)),
    "shape": lambda h: energy(source=stats.lognorm(h)),
    "lognormal": lambda h: cf.lognormal(1, h),
    "std": lambda h: cf.Matern(h, 1, 1.5),
    "extent": lambda h: cf.Mesh.rectangle((0, h), cells=2),
    "point": lambda h: U.at((h, 0)),
    "factor": lambda h: PAIR * h,
    "draws": lambda h: PAIR.sample(int(h)),
}


@pytest.mark.parametrize("name", TAKES_A_NUMBER)
@pytest.mark.parametrize("huge", [1e160, 1e200, 10**400], ids=["1e160", "1e200", "10**400"])
def test_huge_numbers_get_our_own_error(name, huge):
    with pytest.raises(cf.Error):
        TAKES_A_NUMBER[name](huge)


def test_huge_numbers_that_do_no_harm_are_taken():
    assert cf.adapt(PROBLEM, tol=1e200, goal=cf.Average(), max_dofs=1e300).converged


TAKES_A_SEED = {
    "sample": lambda seed: PAIR.sample(2, seed),
    "check": lambda seed: cf.check(U, samples=2, seed=seed).parameters,
    "track": lambda seed: U.track((0.3, 0.4), porosity=1, samples=2, seed=seed).parameters,
}


@pytest.mark.parametrize("name", TAKES_A_SEED)
def test_seeds(name):
    draw = TAKES_A_SEED[name]
    np.testing.assert_array_equal(draw(np.random.default_rng(7)), draw(7))
    for seed, error in [(-1, ValueError), ([3, -1], ValueError), (1.5, TypeError), ("7", TypeError)]:
        with pytest.raises(error, match="seed must be") as caught:
            draw(seed)
        assert isinstance(caught.value, cf.Error)


TAKES_A_FUNCTION = {
    "coefficient": lambda f: energy(f),
    "source": lambda f: energy(source=f),
    "dirichlet": lambda f: energy(dirichlet=f),
    "neumann": lambda f: energy(dirichlet={"left": 0}, neumann={"right": f}),
    "ambient value of robin": lambda f: energy(dirichlet=None, robin={"left": (1, f)}),
    "ambient value of leakage": lambda f: energy(leakage=(1, f)),
    "rate": lambda f: cf.Well((0.5, 0.5), f, radius=0.1),
    "mean": lambda f: cf.AffineField(f, [1], cf.Normal()),
    "field": cf.exp,
    "factor": lambda f: cf.lognormal(1, 1) * f,
    "axes": lambda f: cf.Anisotropic(1, 2, axes=f),
    "porosity": lambda f: U.track((0.3, 0.4), porosity=f),
}


@pytest.mark.parametrize("name", TAKES_A_FUNCTION)
def test_a_result_is_no_spatial_function(name):
    for result, kind in [(U, "Solution"), (U - U, "Expansion"), (PAIR[0], "Expansion")]:
        with pytest.raises(TypeError, match=rf"{name}.* cannot be a result \(.*{kind}\)"):
            TAKES_A_FUNCTION[name](result)


def test_the_advised_function_is_the_mean_of_the_solution():
    with pytest.raises(TypeError, match=r"lambda x: u\.at\(x\.T\)\.mean\(\)"):
        energy(source=U)
    assert energy(source=lambda x: U.at(x.T).mean()) == pytest.approx(energy(source=cf.NodeData(MESH, U.mean())))

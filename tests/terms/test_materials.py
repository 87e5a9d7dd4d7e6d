"""Materials of mixed kinds, coefficients that scale, and anisotropy."""

import pickle

import numpy as np
import pytest

import chaosfem as cf
from support import chaos
from support.closed_forms import ENDS, halves, moments, triangles
from support.levels import adapt_on_levels
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import irregular_mesh, moved, rotation

KINDS = {
    "number": (lambda y: 2, lambda y: 2 + 0 * y),
    "affine": (lambda y: 2 + y, lambda y: 2 + y),
    "exp": (lambda y: 3 * cf.exp(y), lambda y: 3 * np.exp(y)),
    "square": (lambda y: cf.square(2 + y) / 2, lambda y: (2 + y) ** 2 / 2),
    "own": (lambda y: cf.Parametric(lambda x, y: 1 / (3 + y[0] + 0 * x[0]), [cf.Uniform()]), lambda y: 1 / (3 + y)),
}


def uniform():
    return cf.Parameter(cf.Uniform())


@pytest.mark.parametrize("second", KINDS)
@pytest.mark.parametrize("first", ["affine", "exp", "square"])
def test_two_materials_of_any_kinds_in_series(first, second):
    materials = {"first": KINDS[first][0](uniform()), "second": KINDS[second][0](uniform())}
    result = cf.adapt(cf.Diffusion(halves(triangles(2)), materials, dirichlet=ENDS), rtol=2e-3)
    y, weights, _ = chaos.tensor_rule([chaos.uniform()] * 2, [16, 16])
    mean, std = moments(2 / (1 / KINDS[first][1](y[:, 0]) + 1 / KINDS[second][1](y[:, 1])), weights)
    u = result.solution
    error = np.sqrt(u.energy**2 - mean)
    assert result.estimate.total == pytest.approx(error, rel=0.25)
    assert error <= cf.bound(u) < 2 * error
    assert u.quantity(cf.Flux("right")).std() == pytest.approx(std, rel=2e-3)


def test_a_factor_gives_axisymmetry():
    """A pipe's wall lets 2π k / ln(outer / inner) through."""
    mesh = cf.Mesh.rectangle((1, 3), (0, 1), cells=(2, 1))
    problem = cf.Diffusion(mesh, (lambda x: 2 * np.pi * x[0]) * cf.lognormal(4, 2), dirichlet=ENDS)
    flow = cf.adapt(problem, rtol=2e-3, order=2).solution.quantity(cf.Flux("right"))
    assert [flow.mean(), flow.std()] == pytest.approx(np.array([4, 2]) * 2 * np.pi / np.log(3), rel=1e-4)


def test_a_field_for_one_region():
    mesh = halves(triangles(4))
    sand = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.5, 2.5), terms=3, region="first", name="sand")
    problem = cf.Diffusion(mesh, {"first": cf.exp(sand), "second": cf.lognormal(0.3, 0.1, name="clay")}, dirichlet=ENDS)
    assert problem.parameter_names == ("sand[0]", "sand[1]", "sand[2]", "clay")
    assert cf.check(cf.solve(problem, cf.IndexSet.total_degree(4, 7)), samples=8).error < 1e-3


@pytest.mark.parametrize(
    ("materials", "message"),
    [
        ({"first": cf.lognormal(1, 1)}, "no material for the region 'second'"),
        ({"first": cf.lognormal(1, 1), "all": 1}, "is given twice on cell .*'first' and in 'all'"),
        ({"first": cf.lognormal(1, 1), "second": cf.Normal(5, 1)}, "must be positive.*use lognormal"),
        ({"first": cf.lognormal(1, 1), "second": -1}, "must be positive"),
        ({"first": cf.lognormal(1, 1), "second": 0}, "must be positive"),
        (-cf.lognormal(1, 1), "must be positive"),
        (cf.Anisotropic(1, cf.Uniform(-1, 3)), "must be positive"),
        (cf.Anisotropic(1, -2), "must be positive"),
        (cf.Anisotropic(1, 2, 3), "has 3 principal values, but the mesh is 2D"),
    ],
)
def test_bad_materials(materials, message):
    mesh = halves(triangles(2))
    if isinstance(materials, dict) and "all" in materials:
        mesh = mesh.with_regions({"all": lambda x: x[0] < 2})
    with pytest.raises(ValueError, match=message):
        cf.Diffusion(mesh, materials)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: 0.1 * cf.Uniform(1, 2), r"Parameter\(Uniform"),
        (lambda: cf.lognormal(1, 1) * cf.lognormal(1, 1), r"k\.field"),
        (lambda: cf.Diffusion(triangles(1), np.eye(2)), "Anisotropic"),
        (lambda: cf.Diffusion(triangles(1), cf.Matern(1, 1, 1.5)), "karhunen_loeve"),
        (lambda: cf.Diffusion(triangles(1), 1, source=cf.Well((0.5, 0.5), 1, radius=0.1)), "wells="),
    ],
)
def test_likely_mistakes_get_advice(mistake, advice):
    with pytest.raises(TypeError, match=advice):
        mistake()


def test_axes_must_be_orthonormal():
    with pytest.raises(ValueError, match="must be orthonormal"):
        cf.Anisotropic(1, 2, axes=[[1, 0.1], [0, 1]])
    with pytest.raises(TypeError, match="in 3D, axes must be a matrix"):
        cf.Anisotropic(1, 2, 3, axes=0.5)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_linear_head_has_the_flux_of_the_tensor(cell_type, order):
    mesh = irregular_mesh(cell_type, 2)
    axes = rotation(mesh.dim)
    slope = np.array([1, -2, 0.5])[: mesh.dim]
    values = [cf.lognormal(10, 3), cf.Uniform(0.1, 0.3), 2][: mesh.dim]
    problem = cf.Diffusion(mesh, cf.Anisotropic(*values, axes=axes), dirichlet=lambda x: slope @ x)
    u = cf.solve(problem, [(0, 0)], order=order, rtol=1e-12)
    flux = u.flux_at(np.full(mesh.dim, 0.4))
    along = axes * (slope @ axes)
    assert flux.mean() == pytest.approx(-along @ [10, 0.2, 2][: mesh.dim], rel=1e-3)
    assert flux.variance() == pytest.approx(along**2 @ [9, 0.2**2 / 12, 0][: mesh.dim], rel=1e-2)
    assert u.energy**2 == pytest.approx((slope @ axes) ** 2 @ [10, 0.2, 2][: mesh.dim])


@pytest.mark.parametrize("adapt", [cf.adapt, adapt_on_levels])
@pytest.mark.parametrize(
    ("cell_type", "order", "rtol"),
    [("triangle", 1, 0.05), ("quad", 2, 5e-3), pytest.param("tetra", 2, 0.05, marks=pytest.mark.slow)],
)
def test_rotated_anisotropy(cell_type, order, rtol, adapt):
    """On a cube along the axes, the product of sines is an eigenfunction, with π² times the sum of the values."""
    cube = unit_mesh(cell_type, 2)
    axes = rotation(cube.dim)
    deterministic = [0.5][: cube.dim - 2]
    tensor = cf.Anisotropic(cf.exp(uniform()), cf.Uniform(0.05, 0.15), *deterministic, axes=axes)
    problem = cf.Diffusion(moved(cube, matrix=axes), tensor, source=lambda x: np.sin(np.pi * axes.T @ x).prod(axis=0))
    result = adapt(problem, rtol=rtol, order=order)
    u = result.solution

    y, weights, _ = chaos.tensor_rule([chaos.uniform(), chaos.uniform(0.05, 0.15)], [12, 12])
    mean, std = moments(1 / (np.pi**2 * (np.exp(y[:, 0]) + y[:, 1] + sum(deterministic))), weights)
    centre = u.at(axes @ np.full(cube.dim, 0.5))
    assert [centre.mean(), centre.std()] == pytest.approx([mean, std], rel=rtol)
    error = np.sqrt(mean / 2**cube.dim - u.energy**2)
    assert 0.85 < result.estimate.total / error < 1.6
    assert error <= cf.bound(u) < 2.5 * error


def test_axes_that_turn():
    """In a ring whose first axis is radial, only k1 counts for a radial flow."""
    square = unit_mesh("triangle", 24)
    radii, angles = 1 + square.points[:, 0], square.points[:, 1] / 2
    points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    tensor = cf.Anisotropic(3, 0.1, axes=lambda x: np.arctan2(x[1], x[0]))
    u = cf.solve(cf.Diffusion(cf.Mesh(points, square.cells, boundaries=square.boundaries), tensor, dirichlet=ENDS))
    assert u.quantity(cf.Flux("right")).mean() == pytest.approx(3 / 2 / np.log(2), rel=2e-3)


def test_anisotropy_in_one_region_and_at_given_parameters():
    k = cf.lognormal(2, 1)
    materials = {"first": cf.Anisotropic(0.1 * k, k, axes=np.pi / 2), "second": cf.Uniform(1, 2)}
    problem = pickle.loads(pickle.dumps(cf.Diffusion(halves(triangles(2)), materials, dirichlet=ENDS)))
    flux = cf.solve(problem.at([np.log(3), 1.5])).quantity(cf.Flux("right"))
    assert flux.mean() == pytest.approx(2 / (1 / 3 + 1 / 1.5))


@pytest.mark.parametrize(("cell_type", "cells"), [("triangle", 150), ("quad", 150), ("tetra", 24), ("hex", 24)])
def test_anisotropy_at_most_doubles_the_iterations(cell_type, cells):
    mesh = unit_mesh(cell_type, cells)
    k = cf.exp(cf.cosine_field(0.5, terms=2))

    def iterations(coefficient):
        problem = cf.Diffusion(mesh, coefficient, source=1, dirichlet={"left": 0})
        return cf.solve(problem, cf.IndexSet.total_degree(2, 1), rtol=1e-6).iterations

    values = [*[k] * (mesh.dim - 1), k / 100]
    plain = iterations(k)
    for axes in [None, 0.3, -np.pi / 4] if mesh.dim == 2 else [None]:
        assert iterations(cf.Anisotropic(*values, axes=axes)) <= 2 * plain

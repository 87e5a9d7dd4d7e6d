"""Flux vectors: their accuracy, their balance, and their export."""

import pickle

import matplotlib
import meshio
import numpy as np
import pytest

import chaosfem as cf
from support import manufactured
from support.closed_forms import ENDS, halves, in_series, lognormal_halves, moments, triangles
from support.unstructured import irregular_mesh


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", manufactured.CELL_TYPES)
def test_the_flux_converges_at_the_elements_order(cell_type, order):
    dim = 2 if cell_type in ("triangle", "quad") else 3
    x = np.random.default_rng(0).random((dim, 300))
    exact = -(manufactured.conductivity(x) * manufactured.gradient(x)).T
    errors = []
    for cells in (3, 6) if dim == 3 else (6, 12):
        u = cf.solve(manufactured.problem(irregular_mesh(cell_type, cells)), order=order)
        errors.append(np.linalg.norm(u.flux_at(x.T).mean() - exact) / np.linalg.norm(exact))
    assert errors[1] < (0.1, 0.02)[order - 1]
    assert np.log2(errors[0] / errors[1]) > order - 0.35


def outflow(u, low, high, cells):
    """From a rectangle of the mesh's cells, as modes. The Gauss points lie just inside it."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    along = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
    weights = np.tile(weights, cells) / (2 * cells) * (high - low)
    total = 0
    for axis in range(2):
        for end, sign in ((low + 1e-10, -1), (high - 1e-10, 1)):
            points = np.full((len(along), 2), end)
            points[:, 1 - axis] = low + (high - low) * along
            total = total + sign * weights @ u.flux_at(points).modes[:, axis]
    return total


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("transform", [cf.exp, lambda field: field], ids=["exp", "affine"])
@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_mass_is_conserved_in_every_cell_and_mode(cell_type, transform, order):
    mesh = cf.Mesh.rectangle(cells=4, cell_type=cell_type)
    coefficient = transform(cf.cosine_field(0.5, terms=2))
    problem = cf.Diffusion(mesh, coefficient, source=3, dirichlet={"left": 1}, robin={"top": (2, 0)})
    u = cf.solve(problem, cf.IndexSet.total_degree(2, 1), order=order, rtol=1e-2)
    for cells in (1, 3):
        modes = outflow(u, 0.25, 0.25 * (1 + cells), cells)
        assert modes[0] == pytest.approx(3 * (cells / 4) ** 2, abs=1e-7)
        assert np.abs(modes[1:]).max() < 1e-7


def test_the_normal_flux_is_continuous_and_vanishes_on_closed_walls():
    problem = cf.Diffusion(halves(triangles(4)), {"first": 1, "second": 1000}, source=1, dirichlet={"top": 0})
    u = cf.solve(problem)
    heights = np.linspace(0.03, 0.94, 7)
    before, after, wall = (
        u.flux_at(np.column_stack([np.full(7, x), heights])).mean()[:, 0] for x in (0.5 - 1e-9, 0.5 + 1e-9, 0)
    )
    assert before.min() > 0
    assert before == pytest.approx(after, rel=1e-5)
    assert np.abs(wall).max() < 1e-12


LAYERS = cf.Diffusion(halves(triangles(4)), lognormal_halves(0.8), dirichlet=ENDS)


def test_the_flux_through_layers_has_its_exact_distribution():
    flux, _, weights = in_series(0.8)
    mean, std = moments(flux, weights)
    found = cf.adapt(LAYERS, rtol=0.01).solution.flux_at([[0.1, 0.2], [0.9, 0.6]])
    assert found.mean() == pytest.approx(np.array([[mean, 0]] * 2), abs=2e-3)
    assert found.std() == pytest.approx(np.array([[std, 0]] * 2), abs=5e-3)
    assert found([0.3, -1])[:, 0] == pytest.approx(2 / (np.exp(-0.24) + np.exp(0.8)), rel=0.01)
    assert found.probability_above(mean)[:, 0] == pytest.approx(weights[flux > mean].sum(), abs=0.01)
    assert found.sobol().total[0, 0, 0] == pytest.approx(found.sobol().total[0, 0, 1], rel=0.02)
    assert found.quantile([0.1, 0.5, 0.9]).shape == (3, 2, 2)
    assert found.sample(5).shape == (5, 2, 2)


@pytest.mark.parametrize("order", [1, 2])
def test_exported_vectors(order, tmp_path):
    u = cf.adapt(LAYERS, rtol=0.01, order=order).solution
    u.write(tmp_path / "u.vtu", flux=True)
    grid = meshio.read(tmp_path / "u.vtu")
    flux, _, weights = in_series(0.8)
    for name, expected in zip(("flux_mean", "flux_std"), moments(flux, weights), strict=True):
        for values in (grid.point_data[name], grid.cell_data[name][0]):
            assert values == pytest.approx(np.tile([expected, 0, 0], (len(values), 1)), abs=5e-3)


def test_shapes_pictures_and_bad_input(tmp_path):
    u = cf.solve(LAYERS, cf.IndexSet.total_degree(2, 1))
    assert u.flux_at([0.2, 0.3]).mean().shape == (2,)
    assert u.flux_at(np.empty((0, 2))).mean().shape == (0, 2)
    matplotlib.use("Agg")
    assert len(u.flux_at([[0.2, 0.3]] * 3).plot().axes) == 2
    assert (pickle.loads(pickle.dumps(u)).flux_at([0.2, 0.3]).modes == u.flux_at([0.2, 0.3]).modes).all()
    with pytest.raises(ValueError, match="outside"):
        u.flux_at([2, 0.5])
    with pytest.raises(TypeError, match="flux must be True or False"):
        u.write(tmp_path / "u.vtu", flux="yes")
    u.save(tmp_path / "u")
    with pytest.raises(ValueError, match="needs its problem"):
        cf.load(tmp_path / "u").write(tmp_path / "u.vtu", flux=True)
    assert not (tmp_path / "u.vtu").exists()


@pytest.mark.parametrize("order", [1, 2])
def test_corners_between_dirichlet_sides_cost_no_order(order):
    """u = exp(x) sin(y) has the outflow 1 - cos 1 on the left. The sides' fluxes differ at each corner."""
    errors = []
    for cells in (8, 16):
        u = cf.solve(
            cf.Diffusion(triangles(cells), 1, dirichlet=lambda x: np.exp(x[0]) * np.sin(x[1])), order=order, rtol=1e-13
        )
        errors.append(abs(u.quantity(cf.Flux("left")).mean() - (1 - np.cos(1))))
    assert np.log2(errors[0] / errors[1]) > order + 0.8

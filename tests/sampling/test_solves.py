"""Each draw is the true solution of its own problem."""

import meshio
import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from skfem.helpers import dot, grad
from skfem.io.meshio import from_meshio

import chaosfem as cf
from chaosfem import _core
from chaosfem._api.facade import unwrap
from chaosfem._fem.degrees import default_degree
from chaosfem._lanes import solver
from chaosfem._lanes.model import LaneModel
from chaosfem._mesh.quadrature import quadrature
from support.closed_forms import halves
from support.manufactured import CELL_TYPES, distorted_mesh, unit_mesh
from support.unstructured import delaunay_mesh, irregular_mesh, moved, rotation

ELEMENTS = {
    "triangle": (skfem.ElementTriP1, skfem.ElementTriP2),
    "quad": (skfem.ElementQuad1, skfem.ElementQuad2),
    "tetra": (skfem.ElementTetP1, skfem.ElementTetP2),
    "hex": (skfem.ElementHex1, skfem.ElementHex2),
}


def scikit_fem_draws(mesh, order, log_t, count):
    """With a unit source, u = 1 on the left, and a transfer of 2 to -1 at the top. Also the flow out of the left."""
    name = {"hex": "hexahedron"}.get(mesh.cell_type, mesh.cell_type)
    theirs = from_meshio(meshio.Mesh(mesh.points.copy(), [(name, mesh.cells.copy())]))
    # With its vertices in our order, a rule that is not symmetric has the same points.
    theirs = type(theirs)(theirs.p, mesh.cells.T.copy(), sort_t=False) if name in ("triangle", "tetra") else theirs
    element = ELEMENTS[mesh.cell_type][order - 1]()
    rule = quadrature(unwrap(mesh).kind, default_degree(unwrap(mesh), order))
    basis = skfem.Basis(theirs, element, quadrature=(rule.points.T, rule.weights))
    top = skfem.FacetBasis(theirs, element, facets=theirs.facets_satisfying(lambda x: x[-1] > 1 - 1e-9), intorder=8)
    transfer = 2 * skfem.BilinearForm(lambda u, v, w: u * v).assemble(top)
    load = skfem.LinearForm(lambda v, w: v).assemble(basis) - transfer @ basis.ones()
    fixed = np.flatnonzero(basis.doflocs[0] < 1e-9)

    x = np.asarray(basis.global_coordinates())
    stiffness = skfem.BilinearForm(lambda u, v, w: w.t * dot(grad(u), grad(v)))
    for logs in log_t.at(x.reshape(mesh.dim, -1).T, samples=count).values:
        matrix = stiffness.assemble(basis, t=np.exp(logs).reshape(x.shape[1:])) + transfer
        u = skfem.solve(*skfem.condense(matrix, load, x=basis.ones(), D=fixed))
        yield basis.doflocs.T, u, (load - matrix @ u)[fixed].sum()


def assert_agrees_with_scikit_fem(mesh, order, std, length, count=2):
    log_t = cf.gaussian_field(mesh, cf.Exponential(std, length))
    problem = cf.Diffusion(mesh, cf.exp(log_t), source=1, dirichlet={"left": 1}, robin={"top": (2, -1)})
    ensemble = cf.sample(problem, count, order=order)
    ours = zip(ensemble.values, ensemble.quantity(cf.Flux("left")).values, strict=True)
    for (values, flow), (nodes, u, their_flow) in zip(ours, scikit_fem_draws(mesh, order, log_t, count), strict=True):
        assert np.abs(values - u[KDTree(nodes).query(ensemble.nodes)[1]]).max() < 1e-8 * np.ptp(u)
        assert flow == pytest.approx(their_flow, rel=1e-8)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_draws_agree_with_scikit_fem(cell_type, order):
    is_flat = cell_type in ("triangle", "quad")
    cells = 14 // order if is_flat else 4 // order
    assert_agrees_with_scikit_fem(distorted_mesh(cell_type, cells), order, std=3, length=0.3 if is_flat else 1)


@pytest.mark.parametrize("cell_type", ["triangle", "tetra"])
def test_a_grid_of_simplices_couples_along_its_axes_and_agrees_too(cell_type):
    mesh = unit_mesh(cell_type, 5)
    assert_agrees_with_scikit_fem(mesh, 1, std=3, length=1)
    pattern = LaneModel(unwrap(cf.Diffusion(mesh, 1)), 1).pattern
    assert np.diff(pattern.arrays()[2]).max() == 2 * mesh.dim + 1


@pytest.fixture
def multigrid(monkeypatch):
    monkeypatch.setattr(solver, "_DIRECT_WORK", 0)
    monkeypatch.setattr(solver, "_COARSEST_ROWS", 100)


def test_multigrid_agrees_with_scikit_fem(multigrid):
    assert_agrees_with_scikit_fem(delaunay_mesh(3, 11), 1, std=3, length=0.3)


def test_facies_that_defeat_multigrid_are_factorised(request):
    mesh = unit_mesh("hex", 12)
    facies = cf.derived(lambda a: np.where(a > 1, 1e9, 1), cf.gaussian_field(mesh, cf.Exponential(1, 0.35)))
    problem = cf.Diffusion(mesh, facies, dirichlet={"left": 1, "right": 0})
    expected = cf.sample(problem, 8).values
    request.getfixturevalue("multigrid")
    np.testing.assert_allclose(cf.sample(problem, 8).values, expected, atol=1e-6)


@pytest.mark.slow
def test_a_mesh_large_enough_for_multigrid_agrees_with_scikit_fem(monkeypatch):
    depths = []
    build = _core.LaneSolver
    monkeypatch.setattr(_core, "LaneSolver", lambda *given: depths.append(len(given[1])) or build(*given))
    assert_agrees_with_scikit_fem(delaunay_mesh(3, 27), 1, std=3, length=0.15, count=1)
    assert depths[0] > 0


def with_every_term(mesh):
    raster = unit_mesh(mesh.cell_type, 5)
    patchy = cf.CellData(raster, 1 + np.arange(len(raster.cells)) % 3)
    field = cf.gaussian_field(mesh, cf.Matern(0.7, 1, 1.5))
    a, b = cf.correlated([cf.Uniform(1, 2), cf.lognormal(1, 0.5)], [[1, 0.6], [0.6, 1]])
    c = cf.Parameter(cf.Normal())
    principal_values = [cf.exp(field), cf.square(1 + 0.1 * cf.Parameter(cf.Uniform())), a][: mesh.dim]
    facies = cf.derived(lambda value: np.where(value > 0, 5, 0.2), field)
    return cf.Diffusion(
        mesh,
        {"first": cf.Anisotropic(*principal_values, axes=rotation(mesh.dim)), "second": facies},
        source={"first": cf.exp(field), "second": c * patchy},
        dirichlet={"left": 293 + field, "bottom": b},
        neumann={"right": -cf.exp(0.2 * c)},
        robin={"top": (cf.exp(0.5 * field), 290 + c)},
        leakage={"second": (b * patchy, cf.exp(0.1 * c))},
        wells=[cf.Well([0.8, 0.2, 0.3][: mesh.dim], -a, radius=0.02)],
    )


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 2), ("quad", 1), ("tetra", 1), ("hex", 2)])
def test_every_term_is_that_of_solve(cell_type, order):
    ensemble = cf.sample(with_every_term(halves(unit_mesh(cell_type, 4 if order == 1 else 2))), 10, order=order)
    u = cf.solve(ensemble.problem(-1), order=order, rtol=1e-12)
    np.testing.assert_allclose(ensemble.values[-1], u.mean(), atol=1e-8 * np.ptp(u.mean()))
    for quantity in [*map(cf.Flux, ensemble.mesh.boundaries), cf.Leakage(), cf.Average("first")]:
        assert ensemble.quantity(quantity).values[-1] == pytest.approx(u.quantity(quantity).mean(), rel=1e-7, abs=1e-7)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from(CELL_TYPES[:2]), st.integers(0, 99))
@settings(max_examples=10)
def test_the_budget_closes_in_every_draw(across, up, cell_type, seed):
    mesh = cf.Mesh.rectangle(cells=(across, up), cell_type=cell_type)
    rain = cf.Parameter(cf.Normal())
    log_t = cf.cosine_field(3, terms=4, mean=0)
    problem = cf.Diffusion(mesh, cf.exp(log_t), source=rain, dirichlet={"left": 5}, leakage=(cf.Uniform(0, 1), 2))
    u = cf.sample(problem, 9, seed=seed)
    imbalance = cf.apply(lambda out, rain: out - rain, u.quantity(cf.Flux("left")) + u.quantity(cf.Leakage()), rain)
    assert np.abs(imbalance.values).max() < 1e-11


@pytest.mark.parametrize("contrast", [1e-12, 1e12])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_a_thin_layer_of_any_contrast_passes_its_flow(cell_type, contrast):
    edges = [0, 0.3, 0.5, 0.5001, 0.8, 1]
    others = [[0, 0.4, 1]] * (1 if cell_type in ("triangle", "quad") else 2)
    mesh = cf.Mesh.grid(edges, *others, cell_type=cell_type)
    mesh = mesh.with_regions(
        {"layer": lambda x: abs(x[0] - 0.50005) < 5e-5, "rest": lambda x: abs(x[0] - 0.50005) > 5e-5}
    )
    k = cf.lognormal(contrast, 2 * contrast)
    u = cf.sample(cf.Diffusion(mesh, {"layer": k, "rest": 1}, dirichlet={"left": 294, "right": 293}), 16)
    ratios = cf.apply(lambda flow, k: flow * (0.9999 + 1e-4 / k), u.quantity(cf.Flux("right")), k)
    np.testing.assert_allclose(ratios.values, 1, rtol=1e-7)


def test_units_and_the_order_of_cells_do_not_matter():
    mesh = irregular_mesh("quad", 6)

    def flows(scale, offset, k):
        place = moved(mesh, scale, offset)
        field = cf.AffineField(np.log(k), [lambda x: (x[0] - offset) / scale], cf.Normal())
        return cf.sample(cf.Diffusion(place, cf.exp(field), dirichlet={"left": 1, "right": 0}), 8).quantity(
            cf.Flux("right")
        )

    np.testing.assert_allclose(flows(1e3, 5e6, 1e-14).values, 1e-14 * flows(1, 0, 1).values, rtol=1e-9)


@pytest.mark.parametrize("uses_multigrid", [False, True])
def test_every_instruction_set_gives_the_same_draws(request, uses_multigrid):
    if uses_multigrid:
        request.getfixturevalue("multigrid")
    mesh = unit_mesh("hex", 9)
    problem = cf.Diffusion(mesh, cf.exp(cf.gaussian_field(mesh, cf.Exponential(1, 0.5))), source=1)
    expected = cf.sample(problem, 8).values
    best = _core.vector_level()
    try:
        for name in _core.vector_levels():
            _core.set_vector_level(name)
            # The field's noise has single precision.
            np.testing.assert_allclose(cf.sample(problem, 8).values, expected, rtol=1e-5)
    finally:
        _core.set_vector_level(best)


@pytest.mark.parametrize("problem", [cf.gallery.darcy(terms=4, cells=8), cf.gallery.cookies(cells=12)])
def test_sample_and_adapt_agree_on_smooth_problems(problem):
    u = cf.adapt(problem, rtol=1e-3, strategy=cf.Strategy(refinement="none")).solution
    ensemble = cf.sample(problem, 2048)
    for found, exact, statistic in ((ensemble.mean(), u.mean(), "mean"), (ensemble.std(), u.std(), "std")):
        assert np.linalg.norm(found - exact) < 3 * np.linalg.norm(ensemble.standard_error(statistic))
    assert np.linalg.norm((ensemble - u).std()) < 0.02 * np.linalg.norm(u.std())


def test_a_problem_without_randomness_or_free_nodes():
    certain = cf.sample(cf.Diffusion(unit_mesh("quad", 4), 2, source=1), rtol=0.01)
    np.testing.assert_allclose(certain.mean(), cf.solve(certain.problem(0)).mean(), atol=1e-9)
    assert not certain.std().any()
    held = cf.sample(cf.Diffusion(unit_mesh("quad", 1), 2, dirichlet=cf.Uniform(1, 3)), 1024)
    assert held.mean() == pytest.approx(2, abs=1e-3)


def test_white_noise_is_that_of_numpys_generator_and_of_box_and_muller():
    seeds = np.random.default_rng(0).integers(2**64, size=(16, 3), dtype=np.uint64)
    words = []
    for seed in seeds:
        generator = np.random.SFC64()
        generator.state = generator.state | {"state": {"state": np.append(seed, np.uint64(0))}}
        words.append(generator.random_raw(5000))
    radii = np.sqrt(-2 * np.log(((np.transpose(words) >> 33) + 0.5) / 2**31))
    angles = 2 * np.pi * (np.transpose(words) % 2**32) / 2**32
    expected = np.hstack([radii * np.cos(angles), radii * np.sin(angles)]).reshape(-1, 8)
    np.testing.assert_allclose(_core.white_noise(seeds.ravel(), len(expected)), expected, atol=2e-5)


@pytest.mark.parametrize("h", [1e9, 1e14, 1e20])
def test_a_transfer_that_all_but_fixes_the_value_passes_its_flow(h):
    k = cf.lognormal(2, 1)
    problem = cf.Diffusion(unit_mesh("quad", 4), k, dirichlet={"left": 301}, robin={"right": (h, 300)})
    ratios = cf.apply(lambda flow, k: flow * (1 / k + 1 / h), cf.sample(problem, 16).quantity(cf.Flux("right")), k)
    np.testing.assert_allclose(ratios.values, 1, rtol=1e-7)


def test_a_draw_that_nothing_holds_is_named():
    bed = cf.derived(lambda a: np.where(a > 0.2, 1.0, 0.0), cf.Uniform(0, 1))
    with pytest.raises(cf.ConvergenceError, match="every h and c on it is zero"):
        cf.sample(cf.Diffusion(unit_mesh("quad", 2), 1, source=1, dirichlet=None, leakage=(bed, 0)), 64)

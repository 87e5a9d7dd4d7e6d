"""The flux and the particles of an ensemble."""

import _thread
import pickle
import threading

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._base.runtime import running
from chaosfem._lanes import solver
from chaosfem._lanes.flux import LaneFlux
from support.closed_forms import ENDS, halves, triangles
from support.unstructured import irregular_mesh, moved, rotation, with_sides

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

FIRST = cf.lognormal(1, 2, name="first")
SECOND = cf.lognormal(1e-6, 1e-6, name="second")
LAYERS = cf.Diffusion(halves(triangles(4)), {"first": FIRST, "second": SECOND}, dirichlet=ENDS)


@pytest.fixture(autouse=True)
def one_thread():
    """On meshes this small, more would only wait for each other."""
    with running(threads=1):
        yield


def sample(problem, n, **options):
    return cf.sample(problem, n, progress=False, threads=1, **options)


def values_of(parameter, like):
    return cf.apply(lambda value, _: value, parameter, like).values


def rough(mesh, std=3):
    return cf.gaussian_field(mesh, cf.Exponential(std, 0.4))


def facies(mesh):
    return cf.derived(lambda a: np.where(a > 0, 1e3, 1e-3), rough(mesh))


def solved(ensemble, k):
    return cf.solve(ensemble.problem(k), order=ensemble.order, rtol=1e-12, threads=1)


def assert_as_solved(ensemble, draws, rtol=1e-6, points=None):
    """At each point, relative to the flux there."""
    points = np.random.default_rng(1).uniform(0.02, 0.98, (60, ensemble.mesh.dim)) if points is None else points
    found = ensemble.flux_at(points).values
    for k in draws:
        exact = solved(ensemble, k).flux_at(points).mean()
        assert (np.linalg.norm(found[k] - exact, axis=1) / np.linalg.norm(exact, axis=1)).max() < rtol


def test_layers_in_series_have_their_flux_and_their_travel_time():
    ensemble = sample(LAYERS, 19)
    flux = ensemble.flux_at([(0.2, 0.3), (0.9, 0.6)])
    exact = 2 / (1 / values_of(FIRST, flux) + 1 / values_of(SECOND, flux))
    assert flux.values.shape == (19, 2, 2)
    assert flux.values / exact[:, None, None] == pytest.approx(np.tile([1, 0], (19, 2, 1)), abs=1e-6)

    tracks = ensemble.track((0.1, 0.3), porosity=0.25)
    assert tracks.times == pytest.approx(0.9 * 0.25 / exact, rel=1e-6)
    assert tracks.exits == pytest.approx(np.tile([1, 0.3], (19, 1)), abs=1e-6)
    assert tracks.parameters.shape == (19, 0)
    assert (tracks.samples * flux[0, 0]).values == pytest.approx(0.225, rel=1e-6)
    assert tracks.samples.standard_error() > 0
    assert solved(ensemble, 0).track((0.1, 0.3), porosity=0.25, samples=1).samples is None
    assert np.array_equal(ensemble.track((0.1, 0.3), porosity=0.25, samples=10).times, tracks.times[:10])


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.sampled_from(["triangle", "quad"]), st.sampled_from([1, 2]), st.integers(1, 17), st.integers(0, 99))
def test_layers_in_parallel_each_have_their_own_flux(cell_type, order, count, seed):
    mesh = halves(cf.Mesh.rectangle(cells=4, cell_type=cell_type))
    problem = cf.Diffusion(mesh, {"first": FIRST, "second": SECOND}, dirichlet={"bottom": 294, "top": 293})
    ensemble = sample(problem, count, order=order, seed=seed)
    for x, parameter in ((0.45, FIRST), (0.55, SECOND)):
        flux = ensemble.flux_at((x, 0.3))
        assert flux.values / values_of(parameter, flux)[:, None] == pytest.approx(np.tile([0, 1], (count, 1)), abs=1e-6)


def every_term(mesh, coefficient):
    dim = mesh.dim
    other = cf.Mesh.rectangle(cells=3) if dim == 2 else cf.Mesh.box(cells=2)
    data = cf.CellData(other, np.linspace(1, 2, len(other.cells)))
    level = cf.Parameter(cf.Normal(1, 0.3))
    return cf.Diffusion(
        mesh,
        coefficient,
        source=level * data,
        dirichlet={"left": level},
        neumann={"top": level * data},
        robin={"right": (cf.lognormal(2, 3), data)},
        leakage=(cf.lognormal(1, 1) * data, level),
        wells=[cf.Well((0.4, 0.55, 0.5)[:dim], -2 * level, radius=0.05)],
    )


@pytest.mark.parametrize(
    ("cell_type", "order"),
    [
        ("triangle", 1),
        ("quad", 2),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("triangle", 2), ("quad", 1), ("tetra", 1), ("tetra", 2), ("hex", 1), ("hex", 2)]
        ),
    ],
)
def test_each_draw_has_the_flux_of_its_own_problem(cell_type, order):
    mesh = with_sides(irregular_mesh(cell_type, 5 if cell_type in ("triangle", "quad") else 2))
    assert_as_solved(sample(every_term(mesh, cf.exp(rough(mesh))), 10, order=order), [9])


@pytest.mark.parametrize("cell_type", ["triangle", pytest.param("hex", marks=pytest.mark.slow)])
@pytest.mark.parametrize("is_one_factor", [True, False])
def test_an_anisotropic_draw_has_the_flux_of_its_own_problem(cell_type, is_one_factor):
    mesh = with_sides(irregular_mesh(cell_type, 5 if cell_type == "triangle" else 3))
    along = cf.exp(rough(mesh, 2))
    across = 0.01 * (along if is_one_factor else cf.exp(rough(mesh, 1)))
    coefficient = cf.Anisotropic(*[along, across, along][: mesh.dim], axes=rotation(mesh.dim))
    problem = cf.Diffusion(mesh, coefficient, source=2, dirichlet={"left": 1}, neumann={"right": -1})
    assert_as_solved(sample(problem, 3), [2])


@pytest.mark.parametrize("is_direct", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_facies_with_a_contrast_of_a_million_on_a_map(is_direct, monkeypatch):
    if not is_direct:
        monkeypatch.setattr(solver, "_DIRECT_WORK", 0)
    mesh = triangles(14 if is_direct else 70)
    coefficient = cf.derived(
        lambda a: np.where(a > 0, 1e3, 1e-3), cf.gaussian_field(moved(mesh, 1e3, 5e6), cf.Exponential(1, 200))
    )
    problem = cf.Diffusion(moved(mesh, 1e3, 5e6), coefficient, dirichlet={"left": 301, "right": 300})
    points = 5e6 + np.random.default_rng(0).uniform(0, 1e3, (200, 2))
    assert_as_solved(sample(problem, 8), [0, 5], 1e-4, points)


def test_a_river_may_be_open_in_other_places_in_each_draw():
    grid = triangles(6)
    along = np.flatnonzero(np.abs(grid.points[:, 0] - 0.5) < 1e-9)
    river = np.column_stack([along[:-1], along[1:]])
    mesh = cf.Mesh(grid.points, grid.cells, boundaries={**grid.boundaries, "river": river})
    bed = cf.derived(lambda a: np.where(a > 0, 5.0, 0.0), rough(mesh, 1))
    floor = cf.derived(lambda a: np.where(a > 0, 5.0, 0.0), cf.Normal())
    conditions = {"dirichlet": {"left": 1}, "robin": {"river": (bed, 0), "right": (bed, 2)}, "leakage": (floor, 1)}
    assert_as_solved(sample(cf.Diffusion(mesh, cf.exp(rough(mesh, 1)), source=1, **conditions), 8), [0, 1, 6])


def outflow(ensemble, x, cells):
    nodes, weights = np.polynomial.legendre.leggauss(2)
    heights = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
    flux = ensemble.flux_at(np.column_stack([np.full(len(heights), x), heights]))
    return flux.values[..., 0] @ np.tile(weights, cells) / (2 * cells)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_the_flux_adds_up_to_the_flow_through_every_section(cell_type, order):
    mesh = cf.Mesh.rectangle(cells=6, cell_type=cell_type)
    problem = cf.Diffusion(
        mesh, facies(mesh), source=3, dirichlet={"left": 1}, robin={"right": (cf.lognormal(2, 1), 0)}
    )
    ensemble = sample(problem, 9, order=order)
    left, right = (ensemble.quantity(cf.Flux(name)).values for name in ("left", "right"))
    for x, exact in ((0, -left), (0.5, right - 1.5), (1, right)):
        assert outflow(ensemble, x, 6) == pytest.approx(exact, rel=1e-7, abs=1e-7)


def test_each_particle_is_that_of_its_own_problem():
    mesh = triangles(8)
    problem = cf.Diffusion(mesh, cf.exp(rough(mesh, 2)), dirichlet=ENDS, wells=[cf.Well((0.7, 0.45), -1, radius=0.01)])
    ensemble = sample(problem, 11)
    tracks = ensemble.track((0.1, 0.5), porosity=lambda x: 0.2 + 0.1 * x[1])
    for k in (0, 4, 10):
        exact = solved(ensemble, k).track((0.1, 0.5), porosity=lambda x: 0.2 + 0.1 * x[1], samples=1)
        assert tracks.times[k] == pytest.approx(exact.times[0], rel=1e-5)
        assert tracks.exits[k] == pytest.approx(exact.exits[0], abs=1e-5)


def test_particles_stay_in_draws_at_rest():
    level = cf.derived(lambda a: np.where(a > 0, 294.0, 293.0), cf.Parameter(cf.Normal()))
    problem = cf.Diffusion(triangles(3), FIRST, dirichlet=None, robin={"left": (0.7, level), "right": (1.3, 293)})
    ensemble = sample(problem, 16)
    tracks = ensemble.track((0.2, 0.4), porosity=0.3)
    is_at_rest = ensemble.at((0, 0)).values < 293 + 1e-9
    assert 0 < is_at_rest.sum() < 16
    assert np.array_equal(np.isinf(tracks.times), is_at_rest)
    with pytest.raises(ValueError, match=f"in {is_at_rest.sum()} of the 16 draws the particle never leaves"):
        _ = tracks.samples


def test_results_depend_neither_on_threads_nor_on_what_was_kept(tmp_path):
    mesh = triangles(6)
    problem = cf.Diffusion(mesh, cf.exp(rough(mesh)), dirichlet=ENDS)
    sample(problem, 27, outputs=[cf.Flux("left")]).save(tmp_path / "run.npz")
    results = []
    for threads, ensemble in ((1, sample(problem, 27)), (3, cf.load(tmp_path / "run.npz", problem))):
        with running(threads=threads):
            results.append((ensemble.flux_at((0.3, 0.4)).values, ensemble.track((0.1, 0.5), porosity=1).times))
    assert all(map(np.array_equal, *results))

    bare = cf.load(tmp_path / "run.npz")
    for call in (bare.flux_at, lambda x: bare.track(x, porosity=1)):
        with pytest.raises(ValueError, match="needs its problem"):
            call((0.3, 0.4))


def test_sobol_indices_of_a_flux_and_of_a_travel_time():
    problem = cf.Diffusion(halves(triangles(2)), {"first": FIRST, "second": cf.lognormal(1, 1)}, dirichlet=ENDS)
    ensemble = sample(problem, 16, sobol=True)
    flow = ensemble.quantity(cf.Flux("right"))
    assert ensemble.flux_at((0.3, 0.4))[0].sobol().total == pytest.approx(flow.sobol().total)
    time = pickle.loads(pickle.dumps(ensemble.track((0, 0.4), porosity=1))).samples
    assert time.sobol().first == pytest.approx((1 / flow).sobol().first)
    with pytest.raises(ValueError, match="sobol=True"):
        sample(problem, 8).flux_at((0.3, 0.4)).sobol()


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 1), ("quad", 2)])
def test_the_written_flux_has_the_statistics_of_the_draws(cell_type, order, tmp_path):
    mesh = with_sides(irregular_mesh(cell_type, 3))
    ensemble = sample(cf.Diffusion(mesh, cf.exp(rough(mesh, 1)), source=1, dirichlet=ENDS), 35, order=order)
    ensemble.write(tmp_path / "u.vtu", flux=True)
    grid = meshio.read(tmp_path / "u.vtu")
    nodes = grid.cells[0].data
    centres = mesh.points[mesh.cells].mean(axis=1)
    at_centres = ensemble.flux_at(centres)
    at_nodes = ensemble.flux_at((ensemble.nodes[nodes] * (1 - 1e-8) + 1e-8 * centres[:, None]).reshape(-1, 2))
    for name in ("mean", "std"):
        assert grid.cell_data[f"flux_{name}"][0][:, :2] == pytest.approx(getattr(at_centres, name)())
        sums = np.column_stack([np.bincount(nodes.ravel(), axis) for axis in getattr(at_nodes, name)().T])
        averages = sums / np.bincount(nodes.ravel())[:, None]
        assert grid.point_data[f"flux_{name}"][:, :2] == pytest.approx(averages, abs=1e-5)


def test_bad_arguments_are_refused():
    ensemble = sample(LAYERS, 3)
    assert ensemble.flux_at(np.empty((0, 2))).values.shape == (3, 0, 2)
    for call, message in [
        (lambda: ensemble.flux_at((2, 0)), "outside the mesh"),
        (lambda: ensemble.track(np.empty((0, 2)), porosity=1), "one point"),
        (lambda: ensemble.track((0.1, 0.1), porosity=0), "porosity"),
        (lambda: ensemble.track((0.1, 0.1), porosity=1, samples=4), "samples"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_ends_the_work_and_its_threads(threads, monkeypatch):
    ensemble = sample(LAYERS, 800)
    numbers = []
    coefficients = LaneFlux.coefficients

    def interrupting(self, batch, values):
        numbers.append(batch.number)
        if batch.number == 2:
            _thread.interrupt_main()
        return coefficients(self, batch, values)

    monkeypatch.setattr(LaneFlux, "coefficients", interrupting)
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt), running(threads=threads):
        ensemble.flux_at((0.3, 0.4))
    assert len(numbers) < 20
    assert threading.active_count() == before

"""Particles: their times and exits against closed forms and true solves, awkward starts, sinks, and bad input."""

import gc
import pickle
import weakref

import matplotlib
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._base.runtime import running
from chaosfem._results import solution_flows
from support import manufactured
from support.closed_forms import ENDS, halves, lognormal_halves, triangles
from support.levels import adapt_on_levels, level_sizes
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import irregular_mesh, moved

every_element = pytest.mark.parametrize(("cell_type", "order"), [(kind, k) for kind in CELL_TYPES for k in (1, 2)])


def one_particle(u, start, porosity=1):
    tracks = u.track(start, porosity=porosity, samples=1)
    return tracks.times[0], tracks.exits[0]


@pytest.fixture(scope="module")
def darcy():
    problem = cf.gallery.darcy(terms=3)
    return problem, cf.solve(problem, cf.IndexSet.total_degree(3, 3))


@pytest.mark.parametrize(
    ("coefficient", "conductivities"),
    [
        (lognormal_halves(0.8), lambda y: np.exp(0.8 * y)),
        (cf.AffineField(0, [{"first": 1}, {"second": 1}], [cf.Uniform(1, 3), cf.Uniform(4, 20)]), lambda y: y),
    ],
    ids=["lognormal", "uniform"],
)
def test_layers_in_series(coefficient, conductivities):
    problem = cf.Diffusion(halves(triangles(4)), coefficient, dirichlet=ENDS)
    u = cf.solve(problem, cf.IndexSet.total_degree(2, 9))
    tracks = u.track((0, 0.3), porosity={"first": 0.1, "second": 0.4}, samples=200)
    resistances = (0.5 / conductivities(tracks.parameters)).sum(axis=1)
    assert np.sqrt(np.square(tracks.times / (0.25 * resistances) - 1).mean()) < 1e-3
    assert tracks.exits == pytest.approx(np.tile([1, 0.3], (200, 1)), abs=1e-3)


def test_layers_side_by_side_need_indices_that_the_solution_lacks():
    mesh = triangles(4).with_regions({"clay": lambda x: x[1] < 0.5, "sand": lambda x: x[1] > 0.5})
    field = cf.AffineField({"clay": np.log(1e-4), "sand": 0}, [{"clay": 0.7}, {"sand": 0.5}], cf.Normal())
    u = cf.solve(cf.Diffusion(mesh, cf.exp(field), dirichlet=ENDS), [(0, 0)])
    tracks = u.track((0, 0.2), porosity=1, samples=100)
    assert tracks.times == pytest.approx(1e4 * np.exp(-0.7 * tracks.parameters[:, 0]), rel=5e-3)


@every_element
def test_uniform_flow_on_a_distorted_mesh(cell_type, order):
    mesh = irregular_mesh(cell_type, 3)
    velocity = np.array([1, 0.3, -0.2])[: mesh.dim]
    u = cf.solve(cf.Diffusion(mesh, 2, dirichlet=lambda x: -velocity @ x / 2), order=order, rtol=1e-12)
    inner_vertex = mesh.points[np.square(mesh.points - 0.4).sum(axis=1).argmin()]
    for start in (np.array([0, 0.2, 0.9])[: mesh.dim], inner_vertex):
        time, end = one_particle(u, start, 0.25)
        assert time == pytest.approx(0.25 * (1 - start[0]), rel=2e-5)
        assert end == pytest.approx(start + (1 - start[0]) * velocity, abs=2e-5)


@every_element
def test_starts_on_vertices_edges_and_walls(cell_type, order):
    mesh = unit_mesh(cell_type, 2)
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet=ENDS), order=order)
    for start in [*mesh.points, *(mesh.points[:9] / 2 + 0.25)]:
        time, end = one_particle(u, start)
        assert time == pytest.approx(1 - start[0], abs=1e-6)
        assert end == pytest.approx([1, *start[1:]], abs=1e-6)


@every_element
def test_the_path_is_that_of_the_flux(cell_type, order):
    """The mesh is so coarse that every term of the flux's polynomials matters."""
    mesh = irregular_mesh(cell_type, 2)
    u = cf.solve(cf.Diffusion(mesh, manufactured.conductivity, source=1, dirichlet=ENDS), order=order)
    start = np.array([0.1, 0.4, 0.7])[: mesh.dim]
    time, end = one_particle(u, start)

    def slopes(x, state):
        flux = u.flux_at([x, *state[1:]]).mean()
        return np.array([1, *flux[1:]]) / flux[0]

    expected = solve_ivp(slopes, (start[0], 1), [0, *start[1:]], method="RK23", rtol=1e-5, atol=1e-6).y[:, -1]
    assert [time, *end[1:]] == pytest.approx(expected, abs=5e-4)


def ring_sector(cell_type, cells):
    square = unit_mesh(cell_type, cells)
    radii, angles = 1 + 2 * square.points[:, 0], square.points[:, 1]
    points = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return cf.Mesh(points, square.cells, boundaries=square.boundaries)


@pytest.mark.parametrize(("order", "tolerance"), [(1, 3e-3), (2, 3e-4)])
@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_radial_flow(cell_type, order, tolerance):
    problem = cf.Diffusion(ring_sector(cell_type, 12), 1, dirichlet=lambda x: np.log(np.hypot(*x)))
    start = 2.8 * np.array([np.cos(0.47), np.sin(0.47)])
    time, end = one_particle(cf.solve(problem, order=order), start, 0.3)
    assert np.hypot(*end) == pytest.approx(1, abs=1e-3)
    assert np.arctan2(end[1], end[0]) == pytest.approx(0.47, abs=10 * tolerance)
    assert time == pytest.approx(0.3 * (2.8**2 - end @ end) / 2, rel=tolerance)


def assert_agrees_with_true_solves(problem, u, start, tolerance):
    tracks = u.track(start, porosity=0.3, samples=5)
    assert tracks.times.std() > 10 * tolerance * tracks.times.mean()
    for y, time, end in zip(tracks.parameters, tracks.times, tracks.exits, strict=True):
        true_time, true_end = one_particle(cf.solve(problem.with_mesh(u.mesh).at(y)), start, 0.3)
        assert time == pytest.approx(true_time, rel=tolerance)
        assert end == pytest.approx(true_end, abs=tolerance)


def test_a_lognormal_field_agrees_with_true_solves(darcy):
    assert_agrees_with_true_solves(*darcy, (0, 0.4), 3e-3)


def test_a_flow_of_two_parts_agrees_with_true_solves():
    recharge = cf.AffineField(0, [1], cf.Uniform(0.5, 1.5))
    coefficient = cf.exp(cf.cosine_field(0.5, terms=2))
    problem = cf.Diffusion(triangles(8), coefficient, source=recharge, dirichlet={"left": 2}, robin={"right": (3, 0)})
    assert_agrees_with_true_solves(problem, cf.solve(problem, cf.IndexSet.total_degree(3, 3)), (0.2, 0.4), 3e-3)


def test_a_solution_on_levels_agrees_with_true_solves():
    problem = cf.gallery.darcy(terms=3)
    u = adapt_on_levels(problem, rtol=0.008).solution
    assert len(level_sizes(u)) > 1
    assert_agrees_with_true_solves(problem, u, (0, 0.4), 1e-2)


def test_map_coordinates_and_small_units_cost_no_digits():
    mesh = irregular_mesh("quad", 5)
    origin = np.array([612345.0, 5812345.0])
    problem = cf.Diffusion(moved(mesh, 50, origin), 1e-70, dirichlet={"left": 301, "right": 300})
    u = cf.solve(problem, rtol=1e-12)
    time, end = one_particle(u, origin + np.array([0, 20]), 0.2)
    assert time == pytest.approx(0.2 * 50**2 / 1e-70, rel=1e-6)
    assert end - origin == pytest.approx([50, 20], abs=1e-4)
    assert u.at(end).mean() == pytest.approx(300)


def test_the_porosity_is_averaged_over_each_cell():
    mesh = cf.Mesh.rectangle(cells=(4, 1))
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet=ENDS))
    assert one_particle(u, (0, 0.1), lambda x: x[0] ** 2 + x[1])[0] == pytest.approx(1 / 3 + 1 / 2)
    assert one_particle(u, (0, 0.1), cf.CellData(mesh, [1, 2, 3, 6]))[0] == pytest.approx(3)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
@pytest.mark.parametrize("cells", [20, 21], ids=["on a vertex", "in a cell"])
def test_a_well_takes_its_particles(cells, cell_type, order):
    """The well pumps 2π, so a particle takes r² / 2 from the radius r."""
    width = 2 / cells * (2 - cells % 2)
    mesh = cf.Mesh.rectangle((-1, 1), (-1, 1), cells=cells, cell_type=cell_type)

    def pumping(x):
        return -2 * np.pi / width**2 * (np.abs(x).max(axis=0) < width / 2)

    u = cf.solve(cf.Diffusion(mesh, 1, source=pumping, dirichlet=lambda x: np.log(np.hypot(*x))), order=order)
    for start in ((0.9, 0), (0.54, -0.72), (-0.9 / 2**0.5, -0.9 / 2**0.5)):
        time, end = one_particle(u, start)
        assert time == pytest.approx(0.9**2 / 2, rel=0.03)
        assert np.abs(end).max() <= width / 2


@pytest.mark.parametrize("cell_type", ["quad", "hex"])
def test_a_stalled_particle_leaves_a_sink_after_its_pore_volume_over_its_inflow(cell_type):
    mesh = unit_mesh(cell_type, 5)
    problem = cf.Diffusion(mesh, 1, source=lambda x: -10.0 * (np.abs(x[0] - 0.5) < 0.1), dirichlet={"left": 0})
    time, end = one_particle(cf.solve(problem), [0, 0.3, 0.3][: mesh.dim], 0.3)
    assert time == pytest.approx(0.3 * (0.4 + 0.2) / 2)
    assert 0.4 < end[0] <= 0.6


def test_a_particle_passes_a_weak_sink():
    """The flux falls from 1 to 1 / 2."""
    problem = cf.Diffusion(triangles(4), 1, source=-0.5, neumann={"left": 1}, dirichlet={"right": 0})
    time, end = one_particle(cf.solve(problem, order=2), (0, 0.3))
    assert time == pytest.approx(2 * np.log(2))
    assert end == pytest.approx([1, 0.3])


@pytest.mark.parametrize(("right", "expected"), [(1, (0.25, 0.5)), (0, (0.25, 0.5)), (-0.5, (0.75, 1))])
def test_a_river_takes_a_particle_unless_the_flow_goes_on(right, expected):
    mesh = triangles(4)
    on_river = np.flatnonzero(mesh.points[:, 0] == 0.5)
    river = np.column_stack([on_river[:-1], on_river[1:]])
    mesh = cf.Mesh(mesh.points, mesh.cells, boundaries={**mesh.boundaries, "river": river})
    time, end = one_particle(
        cf.solve(cf.Diffusion(mesh, 1, dirichlet={"left": 1, "river": 0, "right": right})), (0, 0.3)
    )
    assert (time, end[0]) == pytest.approx(expected)


@pytest.mark.parametrize("level", [0, 0.1])
def test_nothing_leaves_still_water(level):
    tracks = cf.solve(cf.Diffusion(triangles(3), 1, dirichlet=level)).track((0.4, 0.5), porosity=1, samples=3)
    assert np.isinf(tracks.times).all()
    assert np.isnan(tracks.exits).all()
    assert repr(tracks) == "<Tracks of 3 particles from (0.4, 0.5): none leaves>"


def test_a_particle_stalls_in_a_corner_between_walls():
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=3), 1, dirichlet=dict.fromkeys(["right", "top"], saddle))
    u = cf.solve(problem, order=2)
    # Rounding decides whether a particle on the wall stays for ever, or leaves as if it had started just off it.
    assert one_particle(u, (0, 0.9))[0] > np.log(1e13)
    time, end = one_particle(u, (1e-3, 0.9))
    assert time == pytest.approx(np.log(1e3), rel=1e-5)
    assert end == pytest.approx([1, 9e-4], rel=1e-4)


def saddle(x):
    return (x[1] ** 2 - x[0] ** 2) / 2


@every_element
def test_any_flux_ends_its_particles_within_the_mesh(cell_type, order):
    """Random coefficients have whirls, sinks and jumps everywhere."""
    mesh = irregular_mesh(cell_type, 3)
    u = cf.solve(cf.Diffusion(mesh, 1, source=1), order=order)
    start = np.full(mesh.dim, 0.5)
    one_particle(u, start)
    _, (part,) = solution_flows._KEPT[unwrap(u)]
    generator = np.random.default_rng(0)
    for _ in range(20):
        part.coefficients[:] = generator.normal(size=part.coefficients.shape)
        tracks = unwrap(u.track(start, porosity=1, samples=1))
        assert tracks.times[0] >= 0
        assert np.abs(tracks.paths[0] - 0.5).max() <= 0.5 + 1e-12


def test_samples_are_those_of_the_other_results_and_do_not_depend_on_threads(darcy, monkeypatch):
    problem, u = darcy
    tracks = u.track((0.1, 0.5), porosity=1, samples=250, seed=3)
    head = u.at((0.5, 0.5))
    assert head(tracks.parameters) == pytest.approx(head.sample(250, seed=3))
    assert (u.track((0.1, 0.5), porosity=1, samples=250, seed=4).times != tracks.times).all()
    monkeypatch.setattr(solution_flows, "_VALUES_AT_ONCE", 1)
    for threads in (1, 3):
        with running(threads):
            again = cf.solve(problem, u.indices).track((0.1, 0.5), porosity=1, samples=250, seed=3)
        np.testing.assert_array_equal(again.times, tracks.times)
        np.testing.assert_array_equal(again.exits, tracks.exits)


def test_the_result_pickles_and_does_not_hold_its_solution():
    u = cf.solve(cf.Diffusion(triangles(2), 2, dirichlet=ENDS))
    tracks = u.track((0, 0.5), porosity=1, samples=1)
    assert repr(pickle.loads(pickle.dumps(tracks))) == "<Tracks of 1 particle from (0, 0.5): time 0.5>"
    assert tracks.parameters.shape == (1, 0)
    assert pickle.loads(pickle.dumps(u)).track((0, 0.5), porosity=1, samples=1).times == tracks.times
    inner = weakref.ref(unwrap(u))
    del u
    gc.collect()
    assert inner() is None


def test_pictures(darcy):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    tracks = darcy[1].track((0, 0.5), porosity=1, samples=150)
    assert f"median time {np.sort(tracks.times)[74]:.4g}, 90% between" in repr(tracks)
    paths, histogram = tracks.plot().axes
    assert paths.get_title() == "100 of 150 paths"
    lines = paths.collections[-1].get_segments()
    assert np.array([line[-1] for line in lines]) == pytest.approx(tracks.exits[:100])
    assert histogram.patches[0].get_data().values.sum() == pytest.approx(1)

    still = cf.solve(cf.Diffusion(unit_mesh("tetra", 2), 1)).track((0.5, 0.5, 0.5), porosity=1, samples=2)
    figure = still.plot()
    figure.canvas.draw()
    above, front, histogram = figure.axes
    assert (above.get_ylabel(), front.get_ylabel()) == ("y", "z")
    assert histogram.texts[0].get_text() == "no particle leaves"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"start": (1.5, 0.5)}, ValueError, r"\(1.5, 0.5\) is outside the mesh"),
        ({"start": [[(0.5, 0.5)]]}, ValueError, "start must have shape"),
        ({"start": (0.5, np.nan)}, ValueError, "start must be finite"),
        ({"porosity": 0}, ValueError, "porosity must be positive, not 0"),
        ({"porosity": lambda x: x[0] - 0.5}, ValueError, "porosity must be positive, but is -0.4"),
        ({"porosity": {}}, ValueError, "porosity must be positive, but is 0 at"),
        ({"porosity": "sand"}, TypeError, "porosity must be a number, a function of x"),
        ({"samples": 0}, ValueError, "samples must be at least 1"),
        ({"samples": 10**15}, MemoryError, "particles needs about"),
    ],
)
def test_bad_input(darcy, arguments, error, message):
    with pytest.raises(error, match=message):
        darcy[1].track(**{"start": (0.5, 0.5), "porosity": 0.3, **arguments})


def test_a_loaded_solution_needs_its_problem(darcy, tmp_path):
    problem, u = darcy
    u.save(tmp_path / "u")
    with pytest.raises(ValueError, match="needs its problem"):
        cf.load(tmp_path / "u").track((0, 0.5), porosity=1)
    times = cf.load(tmp_path / "u", problem).track((0, 0.5), porosity=1, samples=5).times
    assert times == pytest.approx(u.track((0, 0.5), porosity=1, samples=5).times)

"""Many starts, both directions, time limits, random porosities, wells that the mesh does not resolve, and aquifers."""

import pickle

import matplotlib
import numpy as np
import pytest

import chaosfem as cf
from support.capture import is_taken, time_to_well
from support.closed_forms import ENDS, halves, triangles

STARTS = np.array([(0.1, 0.3), (0.6, 0.5), (0.9, 0.5)])
K = cf.Parameter(cf.Uniform(1, 3))
CHANNEL = cf.Diffusion(halves(triangles(4)), K, dirichlet=ENDS)
RESULTS = {"solve": lambda: cf.solve(CHANNEL, [(0,), (1,)]), "sample": lambda: cf.sample(CHANNEL, 200)}


@pytest.fixture(scope="module", params=RESULTS)
def u(request):
    return RESULTS[request.param]()


def speeds(u):
    """In each draw, for a porosity of one."""
    return 1 / u.track((0, 0.5), porosity=1, samples=200).times


def test_many_starts_are_each_as_alone(u):
    tracks = u.track(starts=STARTS, porosity=1, samples=120)
    assert (tracks.times.shape, tracks.exits.shape, tracks.ends.shape) == ((120, 3), (120, 3, 2), (120, 3, 2))
    assert (len(tracks.paths), len(tracks.paths[0])) == (100, 3)
    assert "360 particles from 3 starts" in repr(tracks)
    alone = u.track(start=STARTS[1], porosity=1, samples=120)
    np.testing.assert_array_equal(alone.times, tracks.times[:, 1])
    np.testing.assert_array_equal(alone.paths[7], tracks.paths[7][1])
    assert alone.paths[7][[0, -1]] == pytest.approx(np.array([STARTS[1], alone.exits[7]]))


@pytest.mark.parametrize("backward", [False, True])
def test_a_time_limit_shows_where_particles_are(u, backward):
    tracks = u.track(STARTS, porosity=1, until=0.2, backward=backward, samples=200)
    reached = STARTS[:, 0] + np.outer(speeds(u), [-0.2 if backward else 0.2])
    assert tracks.ends[..., 0] == pytest.approx(reached.clip(0, 1))
    is_inside = (reached > 0) & (reached < 1)
    np.testing.assert_array_equal(np.isinf(tracks.times), is_inside)
    np.testing.assert_array_equal(np.isnan(tracks.exits[..., 0]), is_inside)
    assert f"{is_inside.sum()} still inside at 0.2" in repr(tracks)


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_a_time_limit_only_cuts_the_tracks_that_end_in_a_sink(cell_type):
    mesh = cf.Mesh.rectangle(cells=5, cell_type=cell_type)
    problem = cf.Diffusion(mesh, 1, source=lambda x: -10.0 * (np.abs(x[0] - 0.5) < 0.1), dirichlet={"left": 0})
    u = cf.solve(problem)
    starts = np.random.default_rng(0).uniform(0, 0.6, (200, 2))
    whole = u.track(starts, porosity=1, samples=1).times
    for limit in (0.05, 0.15, 0.25):
        assert u.track(starts, porosity=1, samples=1, until=limit).times == pytest.approx(
            np.where(whole <= limit, whole, np.inf)
        )


def test_a_time_limit_sees_a_wide_circle_among_tetrahedra():
    mesh = cf.Mesh.box(cells=4, cell_type="tetra")
    u = cf.solve(cf.Diffusion(mesh, 1, source=lambda x: -10.0 * (np.abs(x[0] - 0.5) < 0.2), dirichlet={"left": 0}))
    starts = np.random.default_rng(0).uniform(0, 0.8, (300, 3))
    whole = u.track(starts, porosity=1, samples=1).times
    limited = u.track(starts, porosity=1, samples=1, until=0.6).times
    np.testing.assert_allclose(limited, np.where(whole <= 0.6, whole, np.inf), rtol=1e-4)


def test_a_porosity_may_share_inputs_with_the_problem(u):
    assert u.track((0, 0.5), porosity=0.1 * K, samples=200).times == pytest.approx(0.1)
    tracks = u.track((0, 0.5), porosity={"first": 0.1 * K, "second": 0.4}, samples=200)
    assert tracks.times == pytest.approx(0.05 + 0.2 / speeds(u))


def test_a_porosity_may_have_its_own_randomness(u):
    first, again = (u.track((0, 0.5), porosity=cf.Uniform(0.1, 0.3), samples=200).times for _ in range(2))
    np.testing.assert_array_equal(first, again)
    porosities = first * speeds(u)
    assert 0.1 < porosities.min() < 0.11 < 0.29 < porosities.max() < 0.3
    assert abs(np.corrcoef(porosities, speeds(u))[0, 1]) < 0.2

    field = cf.gaussian_field(CHANNEL.mesh, cf.Matern(0.1, 2, 1.5), mean=np.log(0.2))
    logarithms = np.log(u.track((0, 0.5), porosity=cf.exp(field), samples=200).times * speeds(u) / 0.2)
    assert (logarithms.mean(), logarithms.std()) == pytest.approx((0, 0.1), abs=0.02)


def test_times_combine_with_the_porosity_draw_by_draw():
    porosity = cf.Parameter(cf.Uniform(0.1, 0.3), name="porosity")
    ensemble = cf.sample(CHANNEL, 256)
    time = ensemble.track((0, 0.5), porosity=porosity).samples
    assert cf.apply(lambda t, n, k: t * k / n, time, porosity, K).values == pytest.approx(1)
    assert time.sobol().total == pytest.approx([0.56, 0.49], abs=0.15)
    assert ensemble.track(STARTS, porosity=1).samples.mean().shape == (3,)
    with pytest.raises(cf.Error, match=r"a particle has not left by the time 0\.2"):
        _ = ensemble.track(STARTS, porosity=1, until=0.2).samples


@pytest.mark.parametrize(("cell_type", "order"), [("triangle", 1), ("triangle", 2), ("quad", 1)])
@pytest.mark.parametrize("centre", [(550, 330), (500, 300)], ids=["in a cell", "on a vertex"])
def test_a_small_well_takes_its_share_on_a_coarse_mesh(centre, cell_type, order):
    mesh = cf.Mesh.rectangle((0, 1000), (0, 600), cells=(10, 6), cell_type=cell_type)
    well = cf.Well(centre, -10, radius=0.1)
    u = cf.solve(cf.Diffusion(mesh, 100, dirichlet={"left": 10, "right": 0}, wells=[well]), order=order)
    across = np.column_stack([np.zeros(400), centre[1] + np.linspace(-20, 20, 400)])
    assert is_taken(u.track(across, porosity=5, samples=1), well).sum() == pytest.approx(100, abs=2)

    near = centre + np.array([(0, 0), (0.05, 0.05), (-5, 0), (1, 0), (0, 2)])
    tracks = u.track(near, porosity=5, samples=1)
    assert is_taken(tracks, well).all()
    assert tracks.times[0] == pytest.approx([0, 0, *time_to_well(near[2:], centre, 1, 10, 5)], rel=0.05)
    back = u.track(tracks.exits[0, 2], porosity=5, samples=1, backward=True, until=tracks.times[0, 2])
    assert back.ends[0] == pytest.approx(near[2], abs=0.02)


def test_water_goes_from_one_well_to_another_and_back():
    wells = [cf.Well((0.3, 0.52), 1, radius=1e-4), cf.Well((0.7, 0.52), -1, radius=1e-4)]
    u = cf.solve(cf.Diffusion(triangles(7), 1, dirichlet={"left": 0}, wells=wells))
    assert is_taken(u.track((0.5, 0.6), porosity=1, samples=1), wells[1]).all()
    assert is_taken(u.track((0.5, 0.6), porosity=1, samples=1, backward=True), wells[0]).all()


@pytest.mark.parametrize("cell_type", ["tetra", "hex"])
@pytest.mark.parametrize(
    ("x", "conductivity"),
    [
        ((630, 530, 7), 5),
        ([(630, 530, 12), (630, 530, 20)], cf.Anisotropic(5, 5, 0.1)),
        ([(630, 530, 0), (630, 530, 20)], lambda x: np.where(x[2] < 10, 0.5, 9.5)),
    ],
    ids=["ball", "partial screen", "one head"],
)
def test_a_well_in_a_solid_takes_its_share(cell_type, x, conductivity):
    mesh = cf.Mesh.box((0, 1000), (0, 1000), (0, 20), cells=(6, 6, 4), cell_type=cell_type)
    well = cf.Well(x, -100, radius=0.1)
    u = cf.solve(cf.Diffusion(mesh, conductivity, dirichlet={"left": 10, "right": 0}, wells=[well]))
    y, z = np.meshgrid(np.linspace(351, 749, 200), np.linspace(1, 19, 10))
    starts = np.column_stack([np.zeros(y.size), y.ravel(), z.ravel()])
    tracks = u.track(starts, porosity=0.25, samples=1)
    assert np.isfinite(tracks.times).all()
    assert 4 * u.flux_at(starts).mean()[is_taken(tracks, well)[0], 0].sum() == pytest.approx(100, rel=0.04)


def test_particles_cross_a_contact():
    problem = cf.Diffusion(halves(triangles(4)), 1, dirichlet=ENDS, contact={("first", "second"): 1})
    for u in (cf.solve(problem), cf.sample(problem, 2)):
        tracks = u.track((0, 0.3), porosity=1, samples=1)
        assert [tracks.times[0], *tracks.exits[0]] == pytest.approx([2, 1, 0.3])


def dupuit_time(conductivity, left, right):
    """Across a length of 100, for a porosity of 0.2."""
    return 0.2 * 4 * 100**2 * (left**3 - right**3) / (3 * conductivity * (left**2 - right**2) ** 2)


STRIP = cf.Mesh.rectangle((0, 100), (0, 10), cells=(20, 1))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("outputs", [None, [cf.Flux("left")]])
def test_pores_follow_the_saturated_thickness_of_each_draw(order, outputs):
    bottom = cf.Parameter(cf.Uniform(0, 4))
    problem = cf.Diffusion(STRIP, cf.Unconfined(3, bottom), dirichlet={"left": 10, "right": 6})
    ensemble = cf.sample(problem, 11, order=order, outputs=outputs)
    times = ensemble.track((0, 5), porosity=0.2).samples
    assert cf.apply(lambda t, b: t / dupuit_time(3, 10 - b, 6 - b), times, bottom).values == pytest.approx(1, rel=2e-3)
    alone = cf.solve(ensemble.problem(9), order=order).track((0, 5), porosity=0.2, samples=2)
    assert alone.times == pytest.approx(times.values[9], rel=1e-6)


def test_rivers_and_factors_of_u():
    problem = cf.Diffusion(
        STRIP, cf.Nonlinear(2, np.sqrt), dirichlet={"left": 10}, robin={"right": cf.River(0.1, 5, 4)}
    )
    u = cf.solve(problem)
    flux = u.quantity(cf.Flux("right")).mean() / 10
    assert u.track((0, 5), porosity=3, samples=1).times == pytest.approx(300 / flux, rel=2e-3)


def test_failed_draws_are_not_passed_over():
    well = cf.Well((50, 5), cf.Uniform(-40, -1), radius=0.1)
    problem = cf.Diffusion(STRIP, cf.Unconfined(1, 0), dirichlet={"left": 10, "right": 10}, wells=[well])
    with pytest.warns(cf.Warning):
        ensemble = cf.sample(problem, 16)
    assert 0 < len(ensemble.failures) < 16
    with pytest.warns(cf.Warning, match=f"{len(ensemble.failures)} of the 16 draws could not be solved"):
        tracks = ensemble.track([(40, 4), (55, 4)], porosity=0.2)
    assert np.flatnonzero(np.isnan(tracks.times[:, 0])).tolist() == sorted(ensemble.failures)
    assert is_taken(tracks, well).sum() == 2 * (16 - len(ensemble.failures))
    assert "in failed draws" in repr(tracks)
    with pytest.warns(cf.Warning, match="leaves them out"):
        zone = ensemble.capture_zone(well, 1e4, porosity=0.2)
    with pytest.warns(cf.Warning, match="leaves them out"):
        assert zone.at((45, 4)) == 1


def test_the_picture_shows_wells_and_particles_that_are_still_inside():
    matplotlib.use("Agg")
    from matplotlib import pyplot

    problem = cf.Diffusion(
        triangles(4), lambda x: 1 + x[1], dirichlet=ENDS, wells=[cf.Well((0.7, 0.5), -1, radius=0.01)]
    )
    tracks = cf.solve(problem).track(STARTS, porosity=1, until=0.1, samples=2)
    figure, ax = pyplot.subplots()
    assert tracks.plot(ax=ax) is figure
    assert ax.get_legend_handles_labels()[1] == ["start", "leaves", "at time 0.1", "well"]
    pickle.loads(pickle.dumps(tracks)).plot().canvas.draw()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"start": None}, "needs its points once"),
        ({"starts": STARTS}, "needs its points once"),
        ({"start": [(0.5, 0.5), (2, 0)]}, r"\(row 1\) is outside the mesh"),
        ({"until": 0}, "until must be positive"),
        ({"until": np.nan}, "until must be finite"),
        ({"backward": "yes"}, "backward must be True or False"),
        ({"porosity": {"first": K}}, "porosity must be positive, but is 0"),
        ({"porosity": {"sand": K}}, "unknown region"),
        ({"porosity": cf.Anisotropic(1, 2)}, "porosity"),
    ],
)
def test_bad_input(u, arguments, cause):
    with pytest.raises(cf.Error, match=cause):
        u.track(**{"start": (0.5, 0.5), "porosity": 1, **arguments})

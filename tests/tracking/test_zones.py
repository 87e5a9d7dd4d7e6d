"""Capture zones against closed forms, and their outlines against particles from the points themselves."""

import csv
import pickle

import matplotlib
import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import chaosfem as cf
from chaosfem._base.runtime import running
from chaosfem._sampling import ensemble_flows
from support.capture import GRADIENT, in_uniform_flow, is_taken, time_to_well
from support.unstructured import irregular_mesh, moved

CENTRE = (1230, 1040)
ENDS = {"left": 10, "right": 0}
WELL = cf.Well((630, 530), -200, radius=0.1)


def square(cells=10, cell_type="triangle", side=1000):
    return cf.Mesh.rectangle((0, side), (0, side), cells=cells, cell_type=cell_type)


def scattered(low, high, count=3000):
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def misfit(found, exact):
    """The area that is wrong, as a share of the zone's."""
    return np.abs(found - 1.0 * exact).sum() / exact.sum()


@pytest.mark.parametrize(
    ("cell_type", "order", "tolerance"),
    [("quad", 1, 0.012), ("quad", 2, 0.012), ("triangle", 1, 0.04), ("triangle", 2, 0.06)],
)
@pytest.mark.parametrize(
    ("rate", "time", "low", "high"),
    [
        (10, 3650, (450, 1030), (1240, 1050)),
        (100, 100, (1170, 1000), (1260, 1080)),
        (500, 3650, (50, 700), (1400, 1400)),
    ],
    ids=["thin", "within a cell", "wide"],
)
def test_the_isochrones_of_bear_and_jacobs_on_a_coarse_mesh(cell_type, order, tolerance, rate, time, low, high):
    well = cf.Well(CENTRE, -rate, radius=0.1)
    u = cf.solve(in_uniform_flow(square(10, cell_type, 2000), well, 100, rate / 100), order=order)
    points = scattered(low, high)
    exact = time_to_well(points, CENTRE, 1, rate, 5) <= time
    assert misfit(u.capture_zone(well, time, porosity=5, samples=1).at(points), exact) < tolerance


def test_the_zone_reaches_to_the_stagnation_point():
    well = cf.Well(CENTRE, -10, radius=0.1)
    zone = cf.solve(in_uniform_flow(square(10, "quad", 2000), well, 100, 0.1)).capture_zone(well, 3650, porosity=5)
    reaches = np.array([0, 0.01, 0.5, 0.97, 1.03]) * 10 / (2 * np.pi)
    assert zone.at(CENTRE + np.outer(reaches, (1, 0))).tolist() == [1, 1, 1, 1, 0]


@pytest.mark.parametrize("method", ["sample", "solve"])
@pytest.mark.parametrize("random", ["transmissivity", "rate", "porosity"])
def test_the_probability_for_a_random_input(random, method):
    logarithm = cf.Parameter(cf.Normal(0, 0.3))
    factor = {name: cf.exp(logarithm) if name == random else 1.0 for name in ("transmissivity", "rate", "porosity")}
    ratio = {"transmissivity": cf.exp(-1 * logarithm), "rate": cf.exp(logarithm), "porosity": 1.0}[random]
    well = cf.Well(CENTRE, -300 * factor["rate"], radius=0.1)
    problem = in_uniform_flow(square(10, "quad", 2000), well, 100 * factor["transmissivity"], 3 * ratio)
    u = (
        cf.sample(problem, 1024)
        if method == "sample"
        else cf.solve(problem, cf.IndexSet.total_degree(1, 5) if random != "porosity" else None)
    )
    points = scattered((500, 800), (1350, 1300), 1000)
    found = u.capture_zone(well, 1500, porosity=5 * factor["porosity"]).at(points)

    values = np.exp(0.3 * norm.ppf((np.arange(1000)[:, None] + 0.5) / 1000))
    own = {name: values if name == random else 1 for name in factor}
    flux = 100 * GRADIENT * own["transmissivity"]
    exact = (time_to_well(points, CENTRE, flux, 300 * own["rate"], 5 * own["porosity"]) <= 1500).mean(axis=0)
    assert ((exact > 0.1) & (exact < 0.9)).sum() > 50
    # The probability may jump on the dividing streamline.
    assert np.quantile(np.abs(found - exact), 0.99) < 0.05
    assert misfit(found, exact) < 0.025


def assert_as_its_particles(u, wells, time, points, porosity=5, tolerance=0.02, **options):
    tracks = u.track(points, porosity=porosity, until=time, **options)
    taken = np.any([is_taken(tracks, well) for well in wells], axis=0).mean(axis=0)
    assert taken.sum() > 20
    assert misfit(u.capture_zone(wells, time, porosity=porosity, **options).at(points), taken) < tolerance


def lens(x):
    return np.where((np.abs(x[0] - 450) < 50) & (np.abs(x[1] - 550) < 50), 1e-3, 100)


@pytest.mark.parametrize(
    ("changes", "others"),
    [
        ({"source": 2e-3}, []),
        ({"leakage": (1e-3, 8)}, []),
        ({"coefficient": lens}, []),
        ({"coefficient": cf.Anisotropic(100, 10, axes=0.5)}, []),
        ({}, [cf.Well((430, 510), 100, radius=0.1)]),
        ({}, [cf.Well((430, 510), -50, radius=0.1)]),
        ({"coefficient": cf.Unconfined(10, -5)}, []),
    ],
    ids=["recharge", "leakage", "lens", "anisotropy", "injection", "another well", "unconfined"],
)
def test_the_outline_holds_what_particles_reach(changes, others):
    problem = cf.Diffusion(square(), **{"coefficient": 100, **changes}, dirichlet=ENDS, wells=[*others, WELL])
    porosity = 0.3 if "Unconfined" in repr(changes) else 5
    assert_as_its_particles(cf.solve(problem), [WELL], 4000, scattered((0, 0), (1000, 1000)), porosity, samples=1)


@given(
    cell_type=st.sampled_from(["triangle", "quad"]),
    order=st.sampled_from([1, 2]),
    x=st.floats(300, 700),
    y=st.one_of(st.floats(0, 1000), st.sampled_from([0, 0.05, 3, 500, 1000])),
    rate=st.floats(20, 1000),
    radius=st.floats(0.01, 0.5),
)
def test_a_zone_holds_the_water_that_is_pumped_wherever_the_well_is(cell_type, order, x, y, rate, radius):
    origin = np.array([6e5, 5e6])
    well = cf.Well(origin + np.array([x, y]), -rate, radius=radius)
    problem = cf.Diffusion(moved(irregular_mesh(cell_type, 5), 1000, origin), 100, dirichlet=ENDS, wells=[well])
    zone = cf.solve(problem, order=order).capture_zone(well, 100, porosity=5, samples=1)
    reach = 2 * np.sqrt(rate * 100 / 5)
    offsets = (np.arange(-150, 150) + 0.5) * reach / 150
    points = origin + np.stack(np.meshgrid(x + offsets, np.round(y) + offsets), axis=-1).reshape(-1, 2)
    area = np.nansum(zone.at(points, outside="nan")) * (reach / 150) ** 2
    assert area == pytest.approx(rate * 100 / 5, rel=0.03)


def test_the_zones_of_several_wells_join_and_reach_the_boundary():
    wells = [cf.Well((900, 200), -500, radius=0.1), cf.Well((900, 800), -500, radius=0.1)]
    mesh = square()
    u = cf.solve(cf.Diffusion(mesh, 100, dirichlet={"left": 0}, wells=wells))
    points = mesh.points[mesh.points[:, 0] < 900]
    assert (u.capture_zone([*wells, wells[0]], 1e5, porosity=5, samples=2).at(points[points[:, 1] != 500]) == 1).all()
    assert u.capture_zone(wells[0], 1e5, porosity=5, samples=2).at([(0, 0), (0, 1000)]).tolist() == [1, 0]


@pytest.fixture(scope="module")
def rough():
    mesh = cf.Mesh.rectangle((0, 1600), (0, 1600), cells=32).with_regions({"north": lambda x: x[1] > 550})
    field = cf.gaussian_field(mesh, cf.Matern(1, 300, 0.5), mean=np.log(100))
    wells = [WELL, cf.Well((1500, 1500), -20, radius=0.1)]
    problem = cf.Diffusion(mesh, cf.exp(field), source=1e-4, leakage={"north": (1e-4, 5)}, dirichlet=ENDS, wells=wells)
    return cf.sample(problem, 75), cf.derived(lambda a: 5 * np.exp(0.1 * (a - np.log(100))), field)


@pytest.mark.parametrize("rings", [1, 3])
def test_windows_give_the_zones_of_the_whole_mesh_on_any_threads(rough, rings, monkeypatch):
    """With one ring, many draws leave their window."""
    monkeypatch.setattr(ensemble_flows, "_RINGS", rings)
    ensemble, porosity = rough
    points = scattered((200, 250), (900, 800), 500)
    found = []
    for threads in (1, 3):
        with running(threads):
            found.append(ensemble.capture_zone(WELL, 1000, porosity=porosity).at(points))
    np.testing.assert_array_equal(*found)
    monkeypatch.setattr(ensemble_flows, "_LARGEST_WINDOW", 0)
    assert misfit(found[0], ensemble.capture_zone(WELL, 1000, porosity=porosity).at(points)) < 0.004


def test_the_draws_of_a_rough_field_agree_with_their_particles(rough):
    assert_as_its_particles(rough[0], [WELL], 1000, scattered((200, 250), (900, 800), 500), rough[1])


def test_a_well_that_pumps_in_some_draws_only():
    well = cf.Well((630, 530), cf.Uniform(-300, 100), radius=0.1)
    ensemble = cf.sample(cf.Diffusion(square(), 100, dirichlet=ENDS, wells=[well]), 64)
    assert ensemble.capture_zone(well, 100, porosity=5).at((629.8, 530)) == 0.75


@pytest.mark.parametrize("cell_type", ["tetra", "hex"])
def test_a_screen_through_a_thin_aquifer_has_the_plane_isochrones(cell_type):
    mesh = cf.Mesh.box((0, 2000), (0, 2000), (0, 20), cells=(10, 10, 2), cell_type=cell_type)
    well = cf.Well([(*CENTRE, 0), (*CENTRE, 20)], -300, radius=0.1)

    def heads(x):
        return 3 * np.log(np.hypot(x[0] - CENTRE[0], x[1] - CENTRE[1])) / (2 * np.pi) - GRADIENT * x[0]

    sides = dict.fromkeys(set(mesh.boundaries) - {"top", "bottom"}, heads)
    zone = cf.solve(cf.Diffusion(mesh, 5, dirichlet=sides, wells=[well])).capture_zone(
        well, 1000, porosity=0.25, samples=1
    )
    points = scattered((850, 850, 0), (1300, 1250, 20), 1000)
    assert misfit(zone.at(points), time_to_well(points, CENTRE, 1, 300, 5) <= 1000) < (
        0.02 if cell_type == "hex" else 0.15
    )


@pytest.fixture(scope="module")
def zone():
    problem = cf.Diffusion(square(), cf.lognormal(100, 30), source=lambda x: 0 * x[0], dirichlet=ENDS, wells=[WELL])
    return cf.sample(problem, 32).capture_zone(WELL, 1000, porosity=5)


def test_files_hold_the_probabilities(zone, tmp_path):
    import rasterio

    zone.write(tmp_path / "zone.tif", cell_size=20, crs="EPSG:32633")
    with rasterio.open(tmp_path / "zone.tif") as raster:
        assert (raster.descriptions, raster.crs.to_epsg(), raster.shape) == (("probability",), 32633, (50, 50))
        assert raster.read(1)[23] == pytest.approx(zone.at([(x, 530) for x in range(10, 1000, 20)]))
    zone.write(tmp_path / "zone.csv")
    header, *rows = csv.reader((tmp_path / "zone.csv").read_text().splitlines())
    table = np.array(rows, float)
    assert header == ["x", "y", "probability"]
    assert table[:, 2].any()
    assert table[:, 2] == pytest.approx(zone.at(table[:, :2]))
    zone.write(tmp_path / "zone.vtu")
    assert meshio.read(tmp_path / "zone.vtu").point_data["probability"] == pytest.approx(table[:, 2])
    for name, options, cause in [("zone.png", {}, "must end in"), ("zone.csv", {"cell_size": 5}, "is for .tif")]:
        with pytest.raises(cf.Error, match=cause):
            zone.write(tmp_path / name, **options)


def test_the_map_and_the_pickle(zone):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    figure, ax = pyplot.subplots()
    assert zone.plot(ax=ax) is figure
    assert ax.get_legend_handles_labels()[1] == ["well"]
    assert ax.images[0].get_array().max() == 1
    pyplot.close("all")
    copy = pickle.loads(pickle.dumps(zone))
    assert repr(copy) == "<CaptureZone of 1 well within the time 1000, from 32 draws>"
    assert 0 < copy.at((350, 530)) == zone.at((350, 530)) < 1
    assert zone.at(np.empty((0, 2))).shape == (0,)
    with pytest.raises(cf.Error, match="outside the mesh"):
        zone.at((-1, 0))


INJECTING = cf.Well((200, 200), cf.Uniform(0, 10), radius=0.1)
BOTH = cf.Diffusion(square(3), 100, dirichlet=ENDS, wells=[WELL, INJECTING], storage=1, initial=0)


@pytest.mark.parametrize(
    "run", [lambda: cf.solve(BOTH, [(0,), (1,)]), lambda: cf.sample(BOTH, 8)], ids=["solve", "sample"]
)
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"wells": cf.Well((630, 530), -1, radius=0.1)}, "is not in the problem"),
        ({"wells": [WELL, INJECTING]}, r"wells\[1\] of the problem pumps in none"),
        ({"wells": []}, "at least one Well"),
        ({"wells": (630, 530)}, "Well, not int"),
        ({"wells": 0}, "must be a Well of the problem"),
        ({"time": 0}, "time must be positive"),
        ({"time": np.inf}, "time must be finite"),
        ({"porosity": cf.Uniform(-1, 0.1)}, "porosity must be positive, but is .* in draw"),
        ({"samples": 0}, "samples must be"),
    ],
)
def test_bad_input(run, arguments, cause):
    with pytest.raises(cf.Error, match=cause):
        run().capture_zone(**{"wells": WELL, "time": 1, "porosity": 5, **arguments})


def test_a_copy_of_a_well_is_that_well():
    u = pickle.loads(pickle.dumps(cf.solve(BOTH, [(0,), (1,)])))
    assert u.capture_zone(WELL, 1, porosity=5, samples=1).at(WELL.x) == 1


def test_a_flow_that_changes_in_time_is_refused():
    for u in (cf.solve(BOTH, [(0,)], times=[1]), cf.sample(BOTH, 8, times=[1])):
        for each in (u, u.at_time(1)):
            with pytest.raises(cf.Error, match="changes in time"):
                each.capture_zone(WELL, 1, porosity=5)
            with pytest.raises(cf.Error, match="changes in time"):
                each.track(starts=[(1, 1)], porosity=5, until=1)

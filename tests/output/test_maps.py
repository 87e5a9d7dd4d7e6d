"""Pictures go into users' axes, show a problem's features, and pass through a solid's hottest part."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._output.plots import fields, plot_run
from chaosfem._output.plots.features import draw_features
from chaosfem._output.plots.tracks import plot_tracks

GRID = cf.Mesh.rectangle((0, 8), (0, 4), cells=(8, 4))
CREEK = np.flatnonzero(GRID.points[:, 0] == 2)
MESH = cf.Mesh(
    GRID.points, GRID.cells, boundaries={**GRID.boundaries, "creek": np.column_stack([CREEK[:-1], CREEK[1:]])}
).with_regions({"lake": lambda x: (x[0] > 6) & (x[1] > 3)})
BOREHOLES = [[1, 1], [5, 3]]


def aquifer(make_field, **more):
    field = make_field(MESH, cf.Matern(0.3, (9, 6), 2.5), observed=(BOREHOLES, [0.1, -0.1]))
    return cf.Diffusion(
        MESH,
        2 * cf.exp(field),
        dirichlet={"left": 1},
        robin={"creek": (1, 1), "right": (1, 0)},
        leakage={"lake": (1, 0.5)},
        wells=[cf.Well((4.5, 1.5), -1, radius=0.4)],
        **more,
    )


def karhunen_loeve(*given, **named):
    return cf.karhunen_loeve(*given, terms=6, **named)


PROBLEM = aquifer(karhunen_loeve)
INDICES = cf.IndexSet.total_degree(6, 1)
U = cf.solve(PROBLEM, INDICES)


@pytest.fixture(autouse=True)
def off_screen(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(fields, "_PIXELS", 2000)
    yield
    pyplot.close("all")


def new_axes(count=1):
    return pyplot.subplots(1, count)[1]


def marks(ax):
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def river_length(ax):
    colour = matplotlib.colors.to_rgba_array("deepskyblue")
    (lines,) = (each for each in ax.collections if np.array_equal(each.get_edgecolor(), colour))
    return np.nansum(np.linalg.norm(np.diff(lines.get_paths()[0].vertices, axis=0), axis=1))


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: U.plot(ax=ax),
        lambda ax: cf.sample(aquifer(cf.gaussian_field), 8).plot(ax=ax),
        lambda ax: cf.solve(aquifer(karhunen_loeve, storage=1, initial=0), INDICES, times=[1]).at_time(1).plot(ax=ax),
        lambda ax: plot_tracks(unwrap(U.track((3, 1), porosity=1, samples=2)), unwrap(PROBLEM), ax),
    ],
    ids=["solution", "ensemble", "in time", "tracks"],
)
def test_maps_show_wells_rivers_and_boreholes(draw):
    ax = new_axes()
    assert draw(ax) is ax.figure
    assert (marks(ax)["well"], marks(ax)["borehole"]) == ([[4.5, 1.5]], BOREHOLES)
    # The creek and the shore of the lake, and not the Robin boundary.
    assert river_length(ax) == pytest.approx(4 + 6)


def test_only_a_figure_of_our_own_gets_a_legend():
    (legend,) = U.plot().legends
    assert [text.get_text() for text in legend.get_texts()] == ["river or leakage", "borehole", "well"]
    assert not U.plot(ax=new_axes(2)).legends


def test_no_features_without_a_problem_or_for_leakage_everywhere(tmp_path):
    U.save(tmp_path / "u")
    assert not marks(cf.load(tmp_path / "u").plot(ax=new_axes()).axes[0])
    assert not marks(cf.solve(cf.Diffusion(MESH, 1, leakage=(1, 0))).plot().axes[0])


def test_features_of_a_solid_are_projected():
    box = cf.Mesh.box((0, 4), (0, 4), (0, 4), cells=4).with_regions({"bed": lambda x: (x[0] < 1) & (x[2] > 2)})
    well = cf.Well([(2.5, 1.5, 1), (2.5, 1.5, 3)], 1, radius=0.3)
    problem = unwrap(cf.Diffusion(box, 1, leakage={"bed": (1, 0)}, wells=[well]))
    above, front = new_axes(2)
    draw_features(above, problem)
    draw_features(front, problem, (0, 2))
    assert (marks(above)["well"], marks(front)["well"]) == ([[2.5, 1.5]], [[2.5, 1]])
    # The near rim and the far one lie on each other.
    assert (river_length(above), river_length(front)) == (2 * 10, 2 * 6)
    assert above.get_xlim() == (0, 1)


def test_a_slice_passes_through_a_chip_on_a_corner():
    block = cf.Mesh.box(cells=6).with_regions({"chip": lambda x: (x > 5 / 6).all(axis=0)})
    u = cf.solve(cf.Diffusion(block, 1, source={"chip": 1}, dirichlet={"bottom": 0}))
    assert u.plot().axes[0].images[0].get_array().max() == pytest.approx(u.mean().max())


def test_pictures_go_into_given_axes():
    line = U.at(np.linspace([0, 1], [9, 1], 10), outside="nan")
    for subject, titles in [
        (U, ["mean", "standard deviation"]),
        (U + 1, ["mean"]),
        (U.at((3, 1)), ["mean", "Sobol"]),
        (cf.apply(np.exp, U.at((3, 1))), ["mean"]),
        (line, [""]),
    ]:
        pyplot.close("all")
        axes = np.atleast_1d(new_axes(len(titles)))
        assert subject.plot(ax=axes) is axes[0].figure
        assert len(pyplot.get_fignums()) == 1
        assert all(ax.has_data() and ax.get_title().startswith(title) for ax, title in zip(axes, titles, strict=True))

    run = cf.adapt(cf.gallery.l_shape(terms=0), tol=1)
    ax = pyplot.figure().subfigures(1, 2)[0].subplots()
    assert plot_run(run.history, unwrap(run.solution.indices), True, (), ax) is pyplot.gcf()
    assert ax.get_xlabel() == "unknowns"


def test_bad_axes():
    with pytest.raises(ValueError, match="1 or 2 Axes for this picture, not 3"):
        U.plot(ax=new_axes(3))
    with pytest.raises(TypeError, match="not Figure"):
        U.plot(ax=pyplot.figure())
    with pytest.raises(ValueError, match="flat"):
        U.at((1, 1)).plot(ax=pyplot.figure().add_subplot(projection="3d"))
    with pytest.raises(ValueError, match="outside the mesh"):
        U.at((9, 1), outside="nan").plot()


def small_chip():
    """It covers a thousandth of the picture, and lies at 11 on a block at 1."""
    edges = [0, 0.49, 0.51, 1], [0, 0.5, 0.52]
    mesh = cf.Mesh.grid(*edges, active=np.array([[1, 0], [1, 1], [1, 0]]))
    mesh = mesh.with_regions({"chip": lambda x: x[1] > 0.5, "block": lambda x: x[1] < 0.5})
    contact = {("chip", "block"): 0.1}
    return cf.solve(cf.Diffusion(mesh, 1e6, dirichlet={"bottom": 1}, neumann={"top": 1}, contact=contact))


def test_a_small_hot_part_has_its_own_colour_and_no_contours_pile_up_on_it():
    (ax,) = small_chip().plot().axes
    assert ax.images[0].get_clim() == pytest.approx((1, 11), abs=1e-3)
    assert not ax.texts


def test_a_peak_that_the_colours_leave_out_is_named():
    (ax,) = (small_chip() + 20).plot().axes
    assert ax.child_axes[0].get_title(loc="left") == "up to 31"


def test_the_numbers_on_the_colour_bar_of_a_flat_picture_do_not_overlap():
    mesh = cf.Mesh.rectangle((0, 11), (0, 1), cells=2)
    figure = cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: x[0])).plot()
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].child_axes[0].get_yticklabels()]
    assert len(boxes) > 1
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_a_site_is_cut_through_the_well_that_pumps_most():
    mesh = cf.Mesh.box((0, 900), (0, 600), (0, 40), cells=(6, 4, 2))
    wells = [cf.Well((200, 200, 30), -1, radius=1), cf.Well([(500, 400, 5), (500, 400, 15)], -90, radius=1)]
    u = cf.solve(cf.Diffusion(mesh, 5, dirichlet={"left": 50}, wells=wells))
    assert u.plot().axes[0].get_title().endswith("at z = 10")

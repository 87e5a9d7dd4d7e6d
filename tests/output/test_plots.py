"""Pictures show the right numbers, under labelled axes, and draw without a warning."""

import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import chaosfem as cf
from chaosfem._output.plots import fields
from support.pictures import pixels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NASTY = r"$\frac{$ _x"


@pytest.fixture(autouse=True)
def off_screen(monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.setattr(fields, "_PIXELS", 4000)
    before = dict(matplotlib.rcParams)
    yield
    pyplot.close("all")
    assert dict(matplotlib.rcParams) == before


def drawn(subject):
    """The panels of a picture, after checking that they are labelled and that no label is cut off."""
    figure = subject.plot().figure
    figure.canvas.draw()
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in panels)
    extent, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.02)
    assert page.contains(*extent.min) and page.contains(*extent.max)
    return panels


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def colour_at(ax, point):
    image = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(point).astype(int)
    return image[-1 - row, column] / 255


def sum_of_parameters(weights, mesh=None, mean=1):
    """u = mean + Σ weights[m] y[m] everywhere, for standard normal y."""
    value = cf.AffineField(mean, list(weights), cf.Normal())
    problem = cf.Diffusion(mesh or cf.Mesh.rectangle(cells=1), 1, dirichlet=value)
    return cf.solve(problem, cf.IndexSet.total_degree(len(weights), 1))


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hex"])
def test_quadratic_fields_are_exact_between_the_nodes(cell_type):
    build = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    value = cf.AffineField(lambda x: x[0] ** 2 - x[-1] ** 2, [lambda x: x[0] - 0.7], cf.Normal())
    problem = cf.Diffusion(build((0, 2), cells=1, cell_type=cell_type), 1, dirichlet=value)
    mean, std = drawn(cf.solve(problem, [[0], [1]], order=2))
    x, up, values = pixels(mean)
    assert values.count() == values.size
    np.testing.assert_allclose(values, x**2 - up**2, atol=1e-9)
    np.testing.assert_allclose(pixels(std)[2], np.abs(x - 0.7), atol=1e-9)
    title, name = ("mean", "y") if problem.mesh.dim == 2 else ("mean at y = 0.5", "z")
    assert (mean.get_title(), mean.get_xlabel(), mean.get_ylabel()) == (title, "x", name)


def test_what_is_outside_the_domain_stays_blank():
    (ax,) = drawn(cf.solve(cf.gallery.l_shape(terms=0), None))
    x, y, values = pixels(ax)
    np.testing.assert_equal(values.mask, (x < -1e-9) & (y < -1e-9))
    assert "no variance" in ax.get_title()


def test_a_slice_finds_the_parts_of_a_body_with_an_empty_middle():
    cube = cf.Mesh.box(cells=1)
    mesh = cf.Mesh(np.vstack([cube.points, cube.points + 2]), np.vstack([cube.cells, cube.cells + 8]))
    (ax,) = drawn(cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: x[1]), None))
    _, y, values = pixels(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "y")
    assert values.count() / values.size == pytest.approx(1 / 9, rel=0.1)
    np.testing.assert_allclose(values.compressed(), y[~values.mask], atol=1e-12)


@pytest.mark.parametrize(("x", "y", "value"), [((0, 1e3), (0, 1), 0), ((5e5, 5e5 + 1), (0, 5), -3)])
def test_constant_fields_on_long_domains(x, y, value):
    mean, std = drawn(sum_of_parameters([0], cf.Mesh.rectangle(x, y, cells=2), value))
    low, high = mean.images[0].get_clim()
    assert low <= value < high and high - low > 0.1
    assert not pixels(std)[2].any()


def test_regions_and_boundaries_have_the_colours_of_their_legend():
    mesh = cf.Mesh.rectangle(cells=2).with_regions({NASTY: lambda x: x[0] < 0.5, "_a\0": lambda x: x[0] < 2})
    (ax,) = drawn(mesh)
    assert legend_of(ax) == [NASTY, r"_a\x00", "left", "right", "bottom", "top"]
    inner, outer, left, *_ = ax.get_legend().legend_handles
    np.testing.assert_allclose(colour_at(ax, (0.25, 0.25)), inner.get_facecolor(), atol=0.01)
    np.testing.assert_allclose(colour_at(ax, (0.75, 0.25)), outer.get_facecolor(), atol=0.01)
    np.testing.assert_allclose(colour_at(ax, (0, 0.25))[:3], left.get_color(), atol=0.01)


def test_many_long_names_fit():
    plain = cf.Mesh.rectangle(cells=8)
    regions = {f"{k}" + "long" * 30: [k] for k in range(64)}
    (ax,) = drawn(cf.Mesh(plain.points, plain.cells, regions=regions))
    assert legend_of(ax)[-1] == "55 more regions"


def test_a_3d_mesh_shows_its_surface():
    (ax,) = drawn(cf.Mesh.box(cells=3).with_regions({"low": lambda x: x[2] < 0.5}))
    assert ax.get_zlabel() == "z"
    assert len(ax.collections[0].get_paths()) == 6 * 9


def test_a_mesh_goes_into_given_axes():
    ax = pyplot.figure().add_subplot()
    assert cf.Mesh.rectangle(cells=1).plot(ax) is ax
    assert len(pyplot.get_fignums()) == 1
    with pytest.raises(ValueError, match='with projection="3d"'):
        cf.Mesh.box(cells=1).plot(ax)
    with pytest.raises(TypeError, match="ax must be a Matplotlib Axes, not Figure"):
        cf.Mesh.rectangle(cells=1).plot(ax.figure)


def test_the_density_and_sobol_bars_of_a_normal_value():
    mesh = cf.Mesh.rectangle(cells=1).with_regions({"$a_$": lambda x: x[0] < 2})
    density, bars = drawn(sum_of_parameters([3, 4], mesh).quantity(cf.Average("$a_$")))
    heights, edges, _ = density.patches[0].get_data()
    np.testing.assert_allclose(heights, np.diff(stats.norm(1, 5).cdf(edges)) / np.diff(edges), atol=2e-3)
    assert "$a_$" in density.get_xlabel()
    assert [label.get_text() for label in bars.get_yticklabels()] == ["y[0]", "y[1]"]
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], [0.36, 0.64] * 2)


def test_first_order_and_total_bars_differ_by_the_interactions():
    source, coefficient = (cf.AffineField(1, [0.5], cf.Uniform()) for _ in range(2))
    u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=2), coefficient, source=source), [(0, 0), (1, 0), (0, 1), (1, 1)])
    bars, sobol = drawn(u.at([0.5, 0.5]))[1], u.at([0.5, 0.5]).sobol()
    shown = {group.get_label(): list(group.datavalues) for group in bars.containers}
    assert shown == {"first order": list(sobol.first), "total": list(sobol.total)}
    assert (sobol.total > sobol.first).all()


def test_of_200_parameters_the_largest_are_shown():
    _, bars = drawn(sum_of_parameters(np.arange(200.0)).at([0.5, 0.5]))
    assert [label.get_text() for label in bars.get_yticklabels()] == [f"y[{m}]" for m in range(199, 187, -1)]
    assert "12 largest of 200" in bars.get_title()


@pytest.mark.parametrize("weights", [[], [1e-16]])
def test_a_value_without_variance(weights):
    density, bars = drawn(sum_of_parameters(weights).at([0.5, 0.5]))
    assert density.get_title() == "always 1"
    assert [text.get_text() for text in bars.texts] == ["no variance"]


@pytest.mark.parametrize("count", [0, 1, 50, 9000])
def test_scattered_values_get_a_band(count):
    (ax,) = drawn(sum_of_parameters([0.5]).at(np.random.default_rng(0).random((count, 2))))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1)
    ends = {round(y, 9) for path in ax.collections[0].get_paths() for y in path.vertices[:, 1]}
    assert ends == ({0, 2} if count else set())


def test_convergence_and_the_index_set():
    result = cf.adapt(cf.gallery.l_shape(terms=20, cells=2), rtol=0.07)
    convergence, indices = drawn(result)
    assert legend_of(convergence) == ["estimate", "spatial", "parametric", "tail"]
    for line in convergence.lines:
        expected = [(step.unknowns, getattr(step, line.get_label()) or np.nan) for step in result.history]
        np.testing.assert_equal(line.get_xydata(), expected)
    (squares,) = indices.collections
    shown, labels = np.zeros((len(result.solution.indices), 20), int), indices.get_yticklabels()
    for path, degree in zip(squares.get_paths(), squares.get_array(), strict=True):
        member, row = np.rint(path.vertices[:4].mean(axis=0)).astype(int)
        shown[member, int(labels[row].get_text()[2:-1])] = degree
    np.testing.assert_equal(shown, np.asarray(result.solution.indices))


def test_runs_with_little_to_show():
    unfelt = cf.exp(cf.AffineField(0, [1], cf.Normal()))
    (ax,) = drawn(cf.adapt(cf.Diffusion(cf.Mesh.rectangle(cells=2), 1), tol=1))
    assert ax.texts[0].get_text() == "the estimate is zero"
    assert (
        drawn(cf.adapt(cf.Diffusion(cf.Mesh.rectangle(cells=2), unfelt, dirichlet=lambda x: x[0] * x[0]), tol=1))[1]
        .texts[0]
        .get_text()
        == "only the zero index"
    )


def test_without_matplotlib_the_install_line_is_given(monkeypatch):
    result = cf.adapt(cf.gallery.l_shape(terms=0), tol=1)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for subject in (result, result.solution, result.solution.mesh, result.solution.at([0.5, 0.5])):
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"') as caught:
            subject.plot()
        assert isinstance(caught.value, cf.Error)


def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, chaosfem._output.plots; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_slice_can_be_chosen():
    u = cf.solve(cf.Diffusion(cf.Mesh.box(cells=2), 1, dirichlet=lambda x: x[0] + 10 * x[1]))
    ax = u.plot(plane=("y", 0.25)).axes[0]
    assert ax.get_title().endswith("y = 0.25")
    assert ax.images[0].get_clim() == pytest.approx((2.5, 3.5), abs=1e-6)
    with pytest.raises(ValueError, match="misses the mesh"):
        u.plot(plane=("y", 2))


def shown_ticks(axis):
    low, high = sorted(axis.get_view_interval())
    return [label for label, at in zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True) if low <= at <= high]


@pytest.mark.parametrize("count", [5, 1500])
def test_a_row_of_points_gives_a_profile_with_quantiles(count):
    level = cf.AffineField(0, [lambda x: x[0]], stats.expon())
    u = cf.solve(cf.Diffusion(cf.Mesh.rectangle((0, 3), (0, 4), cells=1), 1, dirichlet=level), [(0,), (1,)])
    (ax,) = drawn(2 * u.at(np.linspace([0, 0], [3, 4], count))[1:])
    start = 5 / (count - 1)
    distances, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(distances, np.linspace(0, 5 - start, count - 1))
    np.testing.assert_allclose(mean, 1.2 * (start + distances))
    assert legend_of(ax) == ["mean", "5% to 95%", "25% to 75%"]
    for band, levels in zip(ax.collections, [(0.05, 0.95), (0.25, 0.75)], strict=True):
        along, values = band.get_paths()[0].vertices.T
        ratios = values / (1.2 * (start + along))
        np.testing.assert_allclose(np.unique(ratios.round(6)), stats.expon().ppf(levels), atol=5e-3)


def test_which_values_count_as_a_row():
    u = sum_of_parameters([0.5])
    line = np.linspace([0, 0], [1, 0], 25)
    bend = np.vstack([line, line[:, ::-1] + [1, 0]])
    raster = np.concatenate([line + np.array([0, y]) for y in line[:, 0]])
    rows = [
        u.at(bend),
        u.flux_at(line)[:, 1],
        u[:2] + 1,
        u.at(raster),
        u.at(line) - u.at(line[::-1]),
        u.at(line)[:, None] * np.ones(9),
    ]
    assert [value.plot().axes[0].get_xlabel().split()[0] for value in rows] == ["distance"] * 2 + ["number"] * 4
    assert [ax.get_ylabel() for ax in drawn(u.flux_at(line))] == ["the flux along x", "the flux along y"]
    assert "along" not in u.flux_at(line)[:, ::-1].plot().axes[0].get_ylabel()


def test_named_fields_get_bars_of_their_own():
    level = cf.AffineField(0, [1, 2], cf.Normal(), name="sand") + 2 * cf.Parameter(cf.Normal(), name=NASTY)
    u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, dirichlet=level), cf.IndexSet.total_degree(3, 1))
    _, parameters, by_field = drawn(u.at([0.5, 0.5]))
    assert [label.get_text() for label in parameters.get_yticklabels()] == ["sand[0]", "sand[1]", NASTY]
    assert [label.get_text() for label in by_field.get_yticklabels()] == ["sand", NASTY]
    np.testing.assert_allclose([bar.get_width() for bar in by_field.patches], [5 / 9, 4 / 9] * 2)


@pytest.mark.parametrize("dim", [2, 3])
def test_map_coordinates_are_printed_in_full(dim):
    mesh = cf.Mesh.grid(*[[5e5, 5e5 + 90], [5e6, 5e6 + 70], [1000, 1020]][:dim])
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet=lambda x: x[0] + x[1]))
    for ax in (*drawn(mesh), *drawn(u)):
        for axis in (ax.xaxis, ax.yaxis):
            labels = shown_ticks(axis)
            assert len(labels) > 1 and not axis.get_offset_text().get_text()
            assert all(label.get_text().isdigit() and int(label.get_text()) >= 5e5 for label in labels)


def test_contours_of_a_small_change_are_round_and_labelled_in_full():
    u = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, dirichlet=lambda x: 19.841 + 0.0185 * x[0]))
    (ax,) = drawn(u + 273.15)
    expected = [f"{level / 1000:g}" for level in range(292992, 293010, 2)]
    assert [label.get_text() for label in shown_ticks(ax.child_axes[0].yaxis)] == expected
    assert sorted(text.get_text() for text in ax.texts) == sorted(expected)
    (contours,) = ax.collections[:1]
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 0], (level - 292.991) / 0.0185, atol=1e-4)


def test_the_index_set_of_a_run_has_the_names_of_the_parameters():
    conductivity = cf.AffineField(2, [0.5, lambda x: 0.5 * x[0]], cf.Uniform(), name="clay")
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, source=cf.Parameter(cf.Normal(), name=NASTY))
    _, indices = drawn(cf.adapt(problem, rtol=0.5, indices=cf.IndexSet.total_degree(3, 1)))
    assert [label.get_text() for label in indices.get_yticklabels()] == ["clay[0]", "clay[1]", NASTY]

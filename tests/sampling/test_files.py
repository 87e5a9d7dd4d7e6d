"""Ensembles in saved files, exports and pictures."""

import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest

import chaosfem as cf
from support.solution_samples import grid, pack, problem_on, solved, unpacked

FORMATS = Path(__file__).parents[1] / "data" / "formats"
OUTPUTS = [
    cf.PointValue((0.3, 0.4)),
    cf.Gradient((0.3, 0.4), (0, 2)),
    cf.Average("near"),
    cf.Average(boundary="top"),
    cf.Flux("left"),
    cf.Leakage(),
    cf.Maximum("near"),
    cf.Minimum(boundary="right"),
]


def posed():
    mesh = grid("triangle", 4).with_regions({"near": lambda x: x[0] < 1})
    field = cf.gaussian_field(mesh, cf.Exponential(1, 2), name="log T")
    return cf.Diffusion(mesh, cf.exp(field), source=cf.Uniform(1, 2), dirichlet={"left": 0}, leakage=(1, 0))


@pytest.mark.parametrize("outputs", [None, OUTPUTS])
def test_an_ensemble_comes_back_whole_and_goes_on_in_a_new_script(tmp_path, outputs):
    arguments = {"outputs": outputs, "sobol": True, "order": 2}
    ensemble = cf.sample(posed(), 20, seed=9, **arguments)
    ensemble.save(tmp_path / "run")
    loaded = cf.load(tmp_path / "run")
    assert repr(loaded) == repr(ensemble)
    assert not (loaded - ensemble).values.any()
    for quantity in OUTPUTS:
        np.testing.assert_array_equal(
            loaded.quantity(quantity).sobol().total, ensemble.quantity(quantity).sobol().total
        )
    with pytest.raises(ValueError, match=r"load\(path, problem\)"):
        loaded.problem(0)

    anew = posed()
    expected = cf.sample(anew, 33, seed=9, **arguments)
    np.testing.assert_array_equal(cf.sample(anew, 33, start=tmp_path / "run", **arguments).values, expected.values)
    assert not (cf.load(tmp_path / "run", anew) - expected).values.any()


def test_the_sample_of_version_3_loads_and_goes_on():
    problem = runpy.run_path(str(FORMATS / "make_sample.py"))["problem"]()
    ensemble = cf.load(FORMATS / "version_3.chaosfem", problem)
    assert ensemble.values.shape == (24, len(ensemble.nodes))
    assert ensemble.sobol().total.shape == (len(ensemble.nodes), 3)
    longer = cf.sample(problem, 1024, order=2, sobol=True, start=ensemble)
    x = longer.nodes[:, 0]
    exact = 3 * x * (2 - x) / 4 + 1.4 * (1 - x / 2) + np.sqrt(2 / np.pi) * x / 2
    np.testing.assert_allclose(longer.mean(), exact, atol=0.01)


def test_each_method_refuses_the_others_file(tmp_path):
    problem = problem_on(grid("triangle"))
    cf.sample(problem, 8).save(tmp_path / "draws")
    solved().save(tmp_path / "modes")
    with pytest.raises(cf.FileFormatError, match="holds an ensemble"):
        cf.adapt(problem, rtol=0.1, start=tmp_path / "draws")
    with pytest.raises(cf.FileFormatError, match="holds an expansion"):
        cf.sample(problem, 9, start=tmp_path / "modes")
    with pytest.raises(ValueError, match="belongs to another problem"):
        cf.load(tmp_path / "draws", problem_on(grid("triangle"), source=2))


def places_in(value):
    """Every container in a header, with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield value, key
        yield from places_in(value[key])


def test_a_damaged_file_is_refused_or_harmless(tmp_path):
    path = tmp_path / "run"
    cf.sample(posed(), 8, outputs=OUTPUTS, sobol=True).save(path)
    header, arrays = unpacked(path)
    refused = 0
    own = {key: header[key] for key in ("inputs", "outputs")}
    for number, (holder, key) in enumerate([*((header, key) for key in header), *list(places_in(own))[1:]]):
        good = holder[key]
        holder[key] = [None, -1, 10**30, "x", [], 0.5][number % 6]
        try:
            assert cf.load(pack(path, header, arrays)).mean().shape == (len(OUTPUTS),)
        except cf.FileFormatError:
            refused += 1
        holder[key] = good
    assert refused > 40
    for name, array in (("values", arrays["values"][1:]), ("variant0_values", arrays["values"] * np.nan)):
        with pytest.raises(cf.FileFormatError, match=name):
            cf.load(pack(path, header, arrays | {name: array}))


def test_paraview_gets_the_statistics_and_the_draws(tmp_path):
    ensemble = cf.sample(posed(), 5)
    ensemble.write(tmp_path / "u.vtu", draws=True)
    arrays = meshio.read(tmp_path / "u.vtu").point_data
    np.testing.assert_allclose(arrays["mean"], ensemble.values.mean(axis=0))
    np.testing.assert_allclose(arrays["std"], ensemble.values.std(axis=0, ddof=1))
    np.testing.assert_array_equal(arrays["draw_4"], ensemble.values[4])


def test_pictures():
    ensemble = cf.sample(posed(), 64, sobol=True)
    assert [ax.get_title() for ax in ensemble.plot().axes][:2] == ["mean", "standard deviation"]
    assert len(ensemble.quantity(cf.Flux("left")).plot().axes) == 2
    profile = ensemble.at([(0.5, 0.5), (1, 0.5), (2, 0.5)])
    assert any(np.allclose(line.get_ydata(), profile.mean()) for line in profile.plot().axes[0].lines)

"""Released files keep their problems when the grid of the Karhunen-Loève modes is tuned anew."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._fields.kl import refinement
from support.levels import level_sizes

SAMPLES = Path(__file__).parents[1] / "data" / "formats" / "fields"
SCRIPT = runpy.run_path(SAMPLES / "make_samples.py")
each_sample = pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.chaosfem")), ids=lambda path: path.stem)
POINTS = np.random.default_rng(0).random((40, 2)) * [2, 1]


def name_of(path):
    return path.stem.split("-")[1]


def retune(monkeypatch, factor):
    for name in ("TARGET_PHASE", "MAX_PHASE"):
        monkeypatch.setattr(refinement, name, getattr(refinement, name) / factor)


def modes_of(problem):
    return problem.coefficient.field.at(POINTS).modes[:, 1:]


@each_sample
@pytest.mark.parametrize("factor", [1, 1.15, 0.85])
def test_a_sample_opens_and_resumes_with_the_signs_of_its_problem(path, factor, monkeypatch):
    name = name_of(path)
    released = modes_of(SCRIPT["problem"](name))
    retune(monkeypatch, factor)
    problem = SCRIPT["problem"](name)
    signs = np.sign(np.einsum("pm,pm->m", released, modes_of(problem)))
    assert factor != 1.15 or (signs < 0).any()

    stored = cf.load(path)
    u = cf.load(path, problem)
    assert (len(level_sizes(u)) > 1) == (name != "single")
    y = np.random.default_rng(1).normal(size=12)
    np.testing.assert_allclose(u(y), stored(signs * y), atol=1e-12)

    options = SCRIPT["RUNS"][name][1]
    resumed = cf.adapt(problem, start=path, **options)
    assert resumed.converged
    assert resumed.solution.energy == pytest.approx(stored.energy, rel=options["rtol"] ** 2)


@each_sample
@pytest.mark.parametrize("change", [{"std": 0.81}, {"length": 0.62}, {"mean": 0.005}], ids=str)
@pytest.mark.parametrize("factor", [1, 1.15])
def test_a_changed_problem_is_still_refused(path, change, factor, monkeypatch):
    retune(monkeypatch, factor)
    with pytest.raises(ValueError, match="another problem"):
        cf.load(path, SCRIPT["problem"](name_of(path), **change))

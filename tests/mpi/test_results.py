"""What users do with a solution that ranks share: statistics, arithmetic, files, and going on from it."""

import pickle
import sys
import zipfile
from pathlib import Path

import meshio
import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support.ranks import launched, needs_mpi, on_ranks

pytestmark = needs_mpi


def posed():
    return cf.gallery.darcy(terms=4, cells=8)


def statistics(u):
    point = u.at((0.3, 0.6))
    y = np.random.default_rng(0).normal(size=(3, 4))
    twice = 2 * u - point
    return {
        "modes": u.modes,
        "mean": u.mean(),
        "std": u.std(),
        "sobol": u.sobol().total[50],
        "values": u(y),
        "sample": u.sample(2, seed=1),
        "quantiles": u.quantile([0.1, 0.9], samples=64),
        "risk": u.probability_above(0.5001, samples=64),
        "entries": u[10:13].modes,
        "sum": twice.std(),
        "covariances": [u.covariance(point), u.covariance(twice)],
        "flow": u.quantity(cf.Flux("right")).modes,
        "boundary": u.quantity(cf.Average(boundary="top")).modes,
    }


def shared_use(comm, folder):
    problem = posed()
    u = cf.adapt(problem, rtol=5e-3, checkpoint=folder / "run", comm=comm).solution
    u.save(folder / "saved")
    u.write(folder / "u.vtu", modes=True, flux=True)
    u.write(folder / "u.xdmf", modes=True)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(u)
    return {
        "statistics": statistics(u),
        "loaded": statistics(cf.load(folder / "saved", comm=comm)),
        "less its file": (u - cf.load(folder / "saved", comm=comm)).std().max(),
        "less the leader's": (u.at((0.3, 0.6)) - comm.bcast(u.at((0.3, 0.6)))).std(),
        "held": [layer.modes.shape[1] for layer in unwrap(u).layers],
        "times": u.track((0, 0.5), porosity=0.3, samples=4).times,
        "zone": shared_zone(comm, folder),
        "check": cf.check(u, samples=2).error,
        "unseeded": u.sample(1, seed=None),
        "estimate": cf.estimate(cf.load(folder / "saved", problem), comm=comm).total,
    }


def shared_zone(comm, folder):
    well = cf.Well((0.6, 0.5), -cf.lognormal(1, 0.2), radius=0.01)
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=12), 1, dirichlet={"left": 1, "right": 0}, wells=[well])
    u = cf.solve(problem, [(0,), (1,), (2,)], comm=comm)
    zone = u.capture_zone(well, 0.05, porosity=cf.Uniform(0.2, 0.4), samples=50)
    zone.write(folder / "zone.csv")
    return zone.at([(0.3, 0.5), (0.25, 0.5), (0.5, 0.7)])


def resumed(comm, path):
    result = cf.adapt(posed(), rtol=4e-3, start=path, comm=comm)
    return result.converged, len(result.history), result.solution.energy


@pytest.mark.slow
def test_results_and_files_are_those_of_one_process(tmp_path):
    first, *others = on_ranks(3, shared_use, tmp_path)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["run", "saved", "u.h5", "u.vtu", "u.xdmf", "zone.csv"]
    u = cf.load(tmp_path / "saved", posed())
    for key, expected in statistics(u).items():
        np.testing.assert_allclose(first["statistics"][key], expected, rtol=1e-9, atol=1e-12, err_msg=key)
    np.testing.assert_equal(first["loaded"], first["statistics"])
    np.testing.assert_allclose(first["times"], u.track((0, 0.5), porosity=0.3, samples=4).times, rtol=1e-3)
    assert first["zone"] == pytest.approx(shared_zone(None, tmp_path), abs=0.021)
    assert first["check"] == pytest.approx(cf.check(u, samples=2).error, rel=1e-6)
    assert first["estimate"] == pytest.approx(cf.estimate(u).total, rel=1e-2)

    assert first["less its file"] < 1e-14 and first["less the leader's"] == 0

    held = np.array([rank.pop("held") for rank in (first, *others)])
    assert held.shape[1] > 1
    assert held.sum() == len(u.indices)
    assert np.ptp(held.sum(axis=1)) <= 1
    for other in others:
        np.testing.assert_equal(other, first)

    for name in ("u.vtu", "u.xdmf"):
        written = meshio.read(tmp_path / name).point_data
        np.testing.assert_allclose(written["std"], u.std(), atol=1e-12)
        np.testing.assert_allclose([written[f"mode_{k}"] for k in range(len(u.indices))], u.modes.T, atol=1e-14)
    u.write(tmp_path / "alone.vtu", flux=True)
    shared, alone = (meshio.read(tmp_path / name).point_data["flux_mean"] for name in ("u.vtu", "alone.vtu"))
    np.testing.assert_allclose(shared, alone, atol=1e-4)

    u.save(tmp_path / "again")
    with zipfile.ZipFile(tmp_path / "saved") as theirs, zipfile.ZipFile(tmp_path / "again") as ours:
        assert all(theirs.read(name) == ours.read(name) for name in ours.namelist() if name.endswith("modes.npy"))

    converged, steps, energy = resumed(None, tmp_path / "run")
    for found in on_ranks(2, resumed, tmp_path / "run"):
        assert found == (converged, steps, pytest.approx(energy, rel=1e-6))


def test_one_rank_prints_and_the_ranks_share_the_host(tmp_path):
    script = tmp_path / "model.py"
    script.write_text(
        "from mpi4py import MPI\n"
        "import chaosfem as cf\n"
        "from chaosfem._base.memory import machine_memory\n"
        "before = cf._core.thread_count(), machine_memory()\n"
        "cf.adapt(cf.gallery.darcy(terms=2), rtol=0.05, progress=True, comm=MPI.COMM_WORLD)\n"
        "assert machine_memory() == before[1] // 2\n"
        "assert cf._core.thread_count() == max(before[0] // 2, 1)\n"
    )
    done = launched(2, script)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("estimate") == 1


@pytest.mark.slow
def test_the_script_of_the_manual_runs(tmp_path, monkeypatch):
    page = Path(__file__).parents[2] / "docs" / "clusters.md"
    monkeypatch.chdir(tmp_path)
    done = launched(2, "-c", page.read_text("utf-8").split("```python")[1].split("```")[0])
    assert done.returncode == 0, done.stderr
    outflow = cf.load("aquifer.chaosfem").quantity(cf.Flux("right"))
    assert done.stdout == f"outflow {outflow.mean():.2f} ± {outflow.std():.2f}\n"


def test_a_call_without_a_communicator_needs_no_mpi():
    cf.adapt(cf.gallery.darcy(terms=2), rtol=0.05).solution.std()
    assert "mpi4py.MPI" not in sys.modules
    with pytest.raises(TypeError, match="mpi4py communicator"):
        cf.solve(cf.gallery.l_shape(terms=0), comm="world")

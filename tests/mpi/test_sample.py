"""Ranks share the draws of a sampler, and get the ensemble of one process."""

import numpy as np
import pytest

import chaosfem as cf
from support.ranks import needs_mpi, on_ranks

pytestmark = needs_mpi


def posed():
    mesh = cf.Mesh.rectangle(cells=8)
    return cf.Diffusion(mesh, cf.exp(cf.gaussian_field(mesh, cf.Exponential(1, 0.5))), source=cf.Uniform(1, 2))


def runs(comm, folder):
    problem = posed()
    few = cf.sample(problem, 11, checkpoint=folder / "run", comm=comm)
    return [
        few.values,
        cf.sample(problem, 61, start=folder / "run", threads=2, comm=comm).values,
        cf.sample(problem, rtol=0.04, outputs=cf.Maximum(), sobol=True, comm=comm).sobol().total,
    ]


def shared_runs(comm, folder):
    found = runs(comm, folder)
    problem = posed()
    with pytest.raises(ValueError, match="differ in n, in sample"):
        cf.sample(problem, 8 + comm.rank, comm=comm)
    with pytest.raises(FileNotFoundError):
        cf.load(folder / ("absent" if comm.rank == 1 else "run"), comm=comm)
    k = cf.derived(lambda k: np.where(k // 0.01 == 37, -1, 1), cf.Uniform(0, 1))
    with pytest.raises(ValueError, match="must be positive") as caught:
        cf.sample(cf.Diffusion(problem.mesh, k, source=1), 400, comm=comm)

    # An expansion that the ranks share combines with the draws.
    smooth = cf.gallery.darcy(terms=2, cells=8)
    u = cf.solve(smooth, cf.IndexSet.total_degree(2, 5), comm=comm)
    ensemble = cf.sample(smooth, 16, seed=None, comm=comm)
    gaps = ensemble - u, u.quantity(cf.Maximum()) - ensemble.quantity(cf.Maximum())
    np.testing.assert_array_equal(cf.sample(problem, 61, comm=comm).values, cf.sample(problem, 61).values)
    assert max(np.abs(gap.values).max() for gap in gaps) < 1e-3
    return found, str(caught.value), ensemble.values


def test_ranks_give_the_draws_of_one_process(tmp_path):
    first, *others = on_ranks(3, shared_runs, tmp_path)
    expected = runs(None, tmp_path)
    for found, message, unseeded in (first, *others):
        for own, serial in zip(found, expected, strict=True):
            # The field is set up by a BLAS with other threads here, and its noise has single precision.
            np.testing.assert_allclose(own, serial, rtol=1e-5)
        assert "in draw" in message
        np.testing.assert_array_equal(unseeded, first[2])

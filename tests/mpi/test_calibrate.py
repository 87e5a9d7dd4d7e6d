"""Ranks share the chains of a calibration, and get the posterior of one process."""

import numpy as np
import pytest

import chaosfem as cf
from support.ranks import needs_mpi, on_ranks

pytestmark = needs_mpi


def runs(comm, folder):
    mesh = cf.Mesh.rectangle(cells=6)
    problem = cf.Diffusion(mesh, cf.exp(cf.gaussian_field(mesh, cf.Matern(0.5, 1, 2.5))), source=cf.Uniform(1, 2))
    observed = cf.Observed(cf.PointValue((0.4, 0.5)), 0.1, 0.01)
    first = cf.calibrate(problem, observed, 160, checkpoint=folder / "run", comm=comm)
    longer = cf.calibrate(problem, observed, 300, start=folder / "run", comm=comm)
    if comm:
        with pytest.raises(ValueError, match="the observations"):
            cf.calibrate(problem, cf.Observed(observed.quantity, 0.1 + comm.rank, 0.01), comm=comm)
    return first.values, longer.values


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_ranks_share_the_chains(ranks, tmp_path):
    expected = runs(None, tmp_path)
    for found in on_ranks(ranks, runs, tmp_path):
        for own, serial in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, serial, atol=1e-7)

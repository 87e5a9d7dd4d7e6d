"""Ranks give in time what one process gives."""

import numpy as np
import pytest

import chaosfem as cf
from support.closed_forms import halves, triangles
from support.in_time import every_term_in_time
from support.ranks import needs_mpi, on_ranks

pytestmark = needs_mpi

TIMES = [0, 0.3, 0.9]


def statistics(comm, folder):
    problem = every_term_in_time(halves(triangles(6)))
    result = cf.adapt(problem, times=TIMES, accuracy=0.05, comm=comm, checkpoint=folder / "run.chaosfem")
    assert result.converged
    results = {
        "solve": cf.solve(problem, cf.IndexSet.total_degree(2, 2), times=TIMES, comm=comm),
        "sample": cf.sample(problem, 32, times=TIMES, comm=comm),
        "adapt": result.solution,
        "load": cf.load(folder / "run.chaosfem", problem, comm=comm),
    }
    quantities = [cf.PointValue((0.3, 0.6)), cf.Flux("left"), cf.Storage()]
    return {
        name: np.array([(each.mean(), each.std()) for each in map(u.quantity, quantities)])
        for name, u in results.items()
    }


@pytest.mark.slow
def test_all_methods_in_time(tmp_path):
    alone = statistics(None, tmp_path)
    for shared in on_ranks(3, statistics, tmp_path):
        for name, tolerance in {"solve": 1e-7, "sample": 1e-12, "adapt": 5e-3, "load": 5e-3}.items():
            np.testing.assert_allclose(shared[name], alone[name], rtol=tolerance, atol=tolerance, err_msg=name)

"""The samplers of `python -m bench.peers` solve the problem that chaosfem solves."""

import numpy as np
import pytest

import chaosfem as cf

pytest.importorskip("threadpoolctl")
from bench.peers.assembler import Discrete
from bench.peers.workers import SOLVERS, Sampler, Stack


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sample_is_the_deterministic_solution(solver):
    mesh = cf.Mesh.rectangle(cells=40)
    field = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.5, 2.5), terms=3)
    problem = cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"left": 1, "right": 0})
    sampler = Sampler(Discrete(problem, is_reordered=solver == "multigrid CG"), Stack(solver))
    sampler.set_up()
    y = np.array([[0.5, -1.2, 0.8], [-1.0, 0.3, 2.0]])
    expected = [cf.solve(problem.at(point), quadrature=2).mean() for point in y]
    np.testing.assert_allclose(sampler.solutions(y), expected, atol=1e-6)

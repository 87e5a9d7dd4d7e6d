import numpy as np
import pytest

import chaosfem as cf
from support import manufactured
from support.manufactured import CELL_TYPES, distorted_mesh, energy_error
from support.unstructured import irregular_mesh

each_type = pytest.mark.parametrize("cell_type", CELL_TYPES)
each_order = pytest.mark.parametrize("order", [1, 2])


@each_type
@each_order
def test_energy_errors_fall_at_the_order_of_the_element(cell_type, order):
    """Each mesh is distorted afresh, so cells do not tend to parallelograms."""
    sizes = (12, 24) if cell_type in ("triangle", "quad") else (4, 8)
    coarse, fine = (cf.solve(manufactured.problem(distorted_mesh(cell_type, n)), order=order) for n in sizes)
    assert np.log2(energy_error(coarse) / energy_error(fine)) == pytest.approx(order, abs=0.15)


@each_type
@each_order
def test_polynomials_of_the_space_are_exact_with_all_three_conditions(cell_type, order):
    mesh, bend = irregular_mesh(cell_type, 2), order - 1

    def exact(x):
        return 1 + 2 * x[0] - x[-1] + bend * x[0] * (x[0] + x[-1])

    def transfer(x):
        return 1 + x[0]

    problem = cf.Diffusion(
        mesh,
        3,
        source=-6 * bend,
        dirichlet=exact,
        neumann={"right": lambda x: 3 * (2 + bend * (2 * x[0] + x[-1]))},
        robin={"top": (transfer, lambda x: exact(x) + 3 * (bend * x[0] - 1) / transfer(x))},
    )
    points = np.random.default_rng(0).random((40, mesh.dim))
    u = cf.solve(problem, order=order, rtol=1e-13)
    np.testing.assert_allclose(u.at(points).mean(), exact(points.T), atol=1e-11)


def test_the_chaos_converges_to_the_moments_of_a_lognormal_factor():
    mesh = irregular_mesh("quad", 3)
    shape = cf.solve(cf.Diffusion(mesh, 1, source=1)).mean()
    problem = cf.Diffusion(mesh, cf.exp(cf.AffineField(0, [1], cf.Normal())), source=1)
    u = cf.solve(problem, cf.IndexSet.total_degree(1, 25), rtol=1e-13)
    np.testing.assert_allclose(u.mean(), np.exp(0.5) * shape, rtol=1e-10)
    np.testing.assert_allclose(u.variance(), (np.e**2 - np.e) * shape**2, rtol=1e-9)

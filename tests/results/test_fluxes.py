import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from support import manufactured


@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", manufactured.CELL_TYPES)
def test_fluxes_balance_the_source_mode_by_mode(cell_type, order, rtol):
    mesh = manufactured.distorted_mesh(cell_type, 3)
    field, noise = cf.cosine_field(0.5, terms=2), cf.AffineField(1, [0.5], cf.Normal())
    problem = cf.Diffusion(
        mesh,
        cf.exp(field),
        source=2 * noise,
        dirichlet={"left": noise, "bottom": noise},
        neumann={"right": field},
        robin={"top": (lambda x: 1 + x[0], 3)},
    )
    u = cf.solve(problem, cf.IndexSet.total_degree(3, 2), order=order, rtol=rtol)
    fluxes = [u.quantity(cf.Flux(name)) for name in mesh.boundaries]
    source = [{(0, 0, 0): 2, (0, 0, 1): 1}.get(index, 0) for index in fluxes[0].indices]
    np.testing.assert_allclose(sum(flux.modes for flux in fluxes), source, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", manufactured.CELL_TYPES)
def test_a_linear_solution_has_exact_fluxes_where_dirichlet_sides_meet(cell_type, order):
    mesh = manufactured.distorted_mesh(cell_type, 3)
    u = cf.solve(cf.Diffusion(mesh, 2, dirichlet=lambda x: 3 * x[0] - x[-1]), order=order, rtol=1e-12)
    fluxes = [u.quantity(cf.Flux(name)).mean() for name in ("left", "right", "bottom", "top")]
    assert fluxes == pytest.approx([6, -6, -2, 2], abs=1e-8)


def test_fluxes_converge_to_the_manufactured_ones():
    u = cf.solve(manufactured.problem(manufactured.distorted_mesh("triangle", 24)), order=2)
    s, weights = np.polynomial.legendre.leggauss(20)
    for name, axis, end in (("left", 0, 0), ("right", 0, 1), ("bottom", 1, 0), ("top", 1, 1)):
        x = np.insert([(s + 1) / 2], axis, end, axis=0)
        exact = (1 - 2 * end) * (manufactured.conductivity(x) * manufactured.gradient(x)[axis]) @ weights / 2
        assert u.quantity(cf.Flux(name)).mean() == pytest.approx(exact, abs=3e-4)


def test_the_flux_of_a_uniform_random_medium_is_lognormal_though_u_is_not_random():
    field = cf.AffineField(0, [0.7], cf.Normal())
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.exp(field), dirichlet={"left": 1, "right": 0})
    u = cf.adapt(problem, rtol=1e-2).solution
    assert len(u.indices) == 1
    flux, law = u.quantity(cf.Flux("right")), stats.lognorm(0.7)
    assert flux.std() == pytest.approx(law.std(), rel=1e-6)
    assert flux.quantile([0.01, 0.5, 0.99]) == pytest.approx(law.ppf([0.01, 0.5, 0.99]), rel=3e-3)


def test_interior_lines():
    grid = cf.Mesh.rectangle(cells=2)
    mesh = cf.Mesh(grid.points, grid.cells, boundaries={**grid.boundaries, "drain": [[1, 4], [4, 7]]})
    drained = cf.solve(cf.Diffusion(mesh, 1, dirichlet={"left": 1, "right": 1, "drain": 0}))
    assert drained.quantity(cf.Flux("drain")).mean() == pytest.approx(4)
    with pytest.raises(ValueError, match="inside the domain"):
        cf.solve(cf.Diffusion(mesh, 1, source=1)).quantity(cf.Flux("drain"))

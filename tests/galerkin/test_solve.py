"""Solves at the edges: extreme scales, tiny meshes, failures and refusals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import chaosfem as cf
from chaosfem import IndexSet
from chaosfem._api.facade import unwrap
from chaosfem._solvers import conjugate_gradients
from support.chaos import relative_error
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import irregular_mesh, moved

INDICES = IndexSet.total_degree(2, 2)
MESHES = {"direct": irregular_mesh("triangle", 5), "multigrid": unit_mesh("quad", 45)}
each_mesh = pytest.mark.parametrize("mesh", MESHES.values(), ids=MESHES)
each_preconditioner = pytest.mark.parametrize("preconditioner", ["mean", "kronecker", "inverse"])
FIELD = cf.cosine_field(0.6, terms=2, mean=0)
PROBLEM = cf.Diffusion(MESHES["direct"], cf.exp(FIELD), source=1)


@each_preconditioner
@pytest.mark.parametrize(("conductivity", "source"), [(1e-12, 1), (1, 1e20), (1e-12, 1e20), (1e60, 1e-30)])
def test_the_solution_scales_with_the_data(preconditioner, conductivity, source):
    def solve(t, f):
        data = {"dirichlet": {"left": f / t}, "neumann": {"right": f}, "robin": {"top": (t, 2 * f / t)}}
        problem = cf.Diffusion(MESHES["multigrid"], cf.exp(FIELD + np.log(t)), source=f, **data)
        return cf.solve(problem, INDICES, preconditioner=preconditioner)

    u, expected = solve(conductivity, source), solve(1, 1)
    assert relative_error(u.modes * conductivity / source, expected.modes) < 1e-8
    assert u.energy * conductivity**0.5 / source == pytest.approx(expected.energy, rel=1e-9)
    assert abs(u.iterations - expected.iterations) <= 1


@pytest.mark.parametrize("source", [1e-110, 1e140])
def test_data_whose_square_just_fits_double_precision_is_solved(source):
    u = cf.solve(cf.Diffusion(PROBLEM.mesh, PROBLEM.coefficient, source=source), INDICES)
    assert relative_error(u.modes / source, cf.solve(PROBLEM, INDICES).modes) < 1e-7


@pytest.mark.parametrize("source", [1e160, 1e200, 1e-200, 1e-160])
def test_data_whose_square_leaves_double_precision_is_refused(source):
    with pytest.raises(cf.Error, match="too large" if source > 1 else "too small"):
        cf.solve(cf.Diffusion(PROBLEM.mesh, PROBLEM.coefficient, source=source), INDICES)


@each_mesh
@pytest.mark.parametrize("kind", ["dirichlet", "both", "robin"])
def test_an_offset_of_300_kelvin_does_not_cost_a_millikelvin_signal_its_accuracy(mesh, kind):
    def solve(offset):
        dirichlet = {} if kind == "robin" else {"left": offset}
        robin = {} if kind == "dirichlet" else {"top": (10, offset)}
        return cf.solve(cf.Diffusion(mesh, cf.exp(FIELD), source=1e-3, dirichlet=dirichlet, robin=robin), INDICES)

    u, expected = solve(300), solve(0)
    assert relative_error(u.mean() - 300, expected.mean()) < 1e-6
    assert relative_error(u.std(), expected.std()) < 1e-6


@pytest.mark.parametrize("form", [cf.exp, lambda field: field + 2])
def test_an_offset_does_not_change_the_energy(form):
    u, expected = (
        cf.solve(cf.Diffusion(MESHES["multigrid"], form(FIELD), source=1e-3, dirichlet=offset), INDICES)
        for offset in (300, 0)
    )
    assert u.energy == pytest.approx(expected.energy, rel=1e-6)
    assert relative_error(u.std(), expected.std()) < 1e-6


@each_mesh
@pytest.mark.parametrize("value", [0, 300.1])
def test_a_constant_solution_has_no_energy(mesh, value):
    u = cf.solve(cf.Diffusion(mesh, cf.exp(FIELD), dirichlet=value), INDICES)
    np.testing.assert_allclose(u.mean(), value, rtol=1e-13)
    assert u.energy < 1e-9
    assert u.iterations <= 30


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize(("scale", "offset"), [(10, 5.4e6), (1e-6, 0)])
def test_the_units_of_the_mesh_do_not_matter(cell_type, scale, offset):
    def solve(mesh, length):
        data = {"dirichlet": {"left": 1}, "neumann": {"right": 1 / length}, "robin": {"top": (1 / length, 2)}}
        return cf.solve(cf.Diffusion(mesh, 1, source=length**-2, **data), order=2)

    mesh = irregular_mesh(cell_type, 2)
    assert relative_error(solve(moved(mesh, scale, offset), scale).modes, solve(mesh, 1).modes) < 1e-8


@each_preconditioner
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_one_cell_with_few_or_no_free_nodes(cell_type, order, preconditioner):
    kind = unwrap(unit_mesh(cell_type, 1)).kind
    mesh = cf.Mesh(kind.vertices, [range(len(kind.vertices))])
    problem = cf.Diffusion(mesh, cf.exp(cf.AffineField(0, [1], cf.Normal())), dirichlet=lambda x: 1 + x[0])
    u = cf.solve(problem, [[0], [1]], order=order, preconditioner=preconditioner)
    np.testing.assert_allclose(u.mean(), 1 + unwrap(mesh).topology.node_points(order)[:, 0])
    assert u.std().max() < 1e-13
    assert u.energy**2 == pytest.approx(np.exp(0.5) * {"triangle": 1 / 2, "tetra": 1 / 6}.get(cell_type, 1))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_weakest_quadrature_allowed_is_exact_for_the_laplacian(cell_type, order):
    problem = cf.Diffusion(unit_mesh(cell_type, 2), 1, source=1)
    weakest = 2 * order - (2 if unwrap(problem.mesh).kind.is_simplex else 0)
    u = cf.solve(problem, order=order, quadrature=weakest)
    assert relative_error(u.modes, cf.solve(problem, order=order).modes) < 1e-12
    with pytest.raises(ValueError, match="quadrature must be at least"):
        cf.solve(problem, order=order, quadrature=weakest - 1)


def test_threads_do_not_change_the_result():
    problem = PROBLEM.with_mesh(MESHES["multigrid"])
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda threads: cf.solve(problem, INDICES, threads=threads).modes, [1, 2, 3])
    assert max(relative_error(modes, first) for modes in others) < 1e-12


def test_a_solve_that_does_not_converge_raises(monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 3)
    with pytest.raises(cf.ConvergenceError, match="did not converge to rtol=1e-08 in 3 iterations"):
        cf.solve(PROBLEM, INDICES, preconditioner="mean")


def solve_with_contrast(slope, degree, preconditioner):
    problem = cf.Diffusion(unit_mesh("quad", 2), cf.exp(cf.AffineField(0, [slope], cf.Uniform())), source=1)
    return cf.solve(problem, IndexSet.total_degree(1, degree), preconditioner=preconditioner)


@each_preconditioner
def test_an_extreme_contrast_is_solved(preconditioner):
    """With T = exp(10 y), the energy is that for T = 1 times the root of E[1 / T]."""
    exact = cf.solve(cf.Diffusion(unit_mesh("quad", 2), 1, source=1)).energy * np.sqrt(np.sinh(10) / 10)
    assert solve_with_contrast(10, 20, preconditioner).energy == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("slope", "degree"), [(20, 30), (60, 40)])
def test_a_contrast_beyond_double_precision_is_refused(slope, degree):
    with pytest.raises(ValueError, match="varies too much for double precision"):
        solve_with_contrast(slope, degree, "auto")


def test_a_solve_that_cannot_fit_is_refused_with_its_size():
    problem = cf.Diffusion(unit_mesh("quad", 500), cf.exp(cf.cosine_field(0.5, terms=30)))
    for call in (cf.solve, cf.assemble):
        with pytest.raises(cf.TooLargeError, match=r"251,001 nodes and 324,632 indices needs about \S+ GB"):
            call(problem, IndexSet.total_degree(30, 5))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"indices": None}, ValueError, r"total_degree\(2, 2\)"),
        ({"indices": []}, ValueError, "zero index"),
        ({"indices": [[1, 0]]}, ValueError, "zero index"),
        ({"indices": [[0, 0, 0]]}, ValueError, "2 parameters, not 3"),
        ({"indices": [[0, 0], [0, 0]]}, ValueError, "repeated"),
        ({"indices": [[0, 0], [0, -1]]}, ValueError, "negative"),
        ({"indices": 2}, ValueError, "one row of degrees"),
        ({"order": 3}, ValueError, "order must be one of 1, 2"),
        ({"order": 1.0}, TypeError, "order"),
        ({"rtol": 0}, ValueError, "rtol"),
        ({"rtol": 1}, ValueError, "rtol"),
        ({"rtol": np.nan}, ValueError, "rtol"),
        ({"quadrature": 1000}, ValueError, "quadrature must be at most"),
        ({"preconditioner": "jacobi"}, ValueError, "'auto', 'mean', 'kronecker', 'inverse'"),
        ({"threads": 0}, ValueError, "threads"),
        ({"problem": MESHES["direct"]}, TypeError, "problem must be a Diffusion"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.solve(**{"problem": PROBLEM, "indices": INDICES, **arguments})


def test_a_users_unconverged_vector_is_warned_of():
    system = cf.assemble(PROBLEM, INDICES)
    with pytest.warns(cf.Warning, match="does not solve the system"):
        system.solution(0 * system.rhs)

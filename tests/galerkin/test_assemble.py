import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import cg, spsolve

import chaosfem as cf
from support.chaos import relative_error
from support.manufactured import CELL_TYPES
from support.unstructured import irregular_mesh

INDICES = cf.IndexSet([[1, 0, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [2, 1, 0], [1, 0, 1]])
FORMS = {"exp": cf.exp, "square": cf.square, "affine": lambda field: field}


def problem_on(mesh, form=cf.exp):
    field = cf.cosine_field(0.5, terms=2, mean=2, distribution=[cf.Uniform(), stats.beta(2, 5)])
    data = cf.AffineField(1, [0.5], cf.Normal())
    conditions = {"dirichlet": {"left": data}, "neumann": {"right": field}, "robin": {"top": (2, 3 * data)}}
    return cf.Diffusion(mesh, form(field), source=1, **conditions)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_scipy_cg_gives_the_solution_of_solve(cell_type, order):
    problem = problem_on(irregular_mesh(cell_type, 2))
    system, expected = cf.assemble(problem, INDICES, order=order), cf.solve(problem, INDICES, order=order, rtol=1e-12)
    vector, status = cg(system.operator, system.rhs, M=system.preconditioner, rtol=1e-12, maxiter=40)
    assert status == 0
    assert relative_error(vector, expected.modes[system.free_nodes].T.ravel()) < 1e-10
    u = system.solution(vector)
    assert relative_error(u.modes, expected.modes) < 1e-10
    assert u.energy == pytest.approx(expected.energy, rel=1e-10)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("form", FORMS)
def test_the_terms_add_up_to_the_operator(form, order):
    problem = problem_on(irregular_mesh("triangle", 2), FORMS[form])
    system = cf.assemble(problem, INDICES, order=order)
    gammas, couplings, stiffnesses = zip(*system.terms(), strict=True)
    assert len(set(gammas)) == len(gammas)
    assert gammas[0] == (0, 0, 0)
    np.testing.assert_allclose(couplings[0].toarray(), np.eye(len(INDICES)), atol=1e-14)
    assert all(isinstance(matrix, sparse.sparray) for matrix in couplings + stiffnesses)
    matrix = sum(map(sparse.kron, couplings, stiffnesses)).tocsc()
    assert relative_error(system.operator @ np.eye(matrix.shape[0]), matrix.toarray()) < 1e-12
    expected = cf.solve(problem, INDICES, order=order, rtol=1e-12)
    assert relative_error(system.solution(spsolve(matrix, system.rhs)).modes, expected.modes) < 1e-10


def test_the_laplacian_has_its_textbook_stencil():
    system = cf.assemble(cf.Diffusion(cf.Mesh.rectangle(cells=4), 3, source=16))
    ((gamma, _, stiffness),) = system.terms()
    assert gamma == ()
    assert system.free_nodes.tolist() == [6, 7, 8, 11, 12, 13, 16, 17, 18]
    np.testing.assert_allclose(stiffness.toarray()[4], [-1, -1, -1, -1, 8, -1, -1, -1, -1])
    np.testing.assert_allclose(system.rhs, 1)


def test_the_operator_takes_integers_complex_numbers_and_its_transpose():
    system = cf.assemble(problem_on(irregular_mesh("quad", 2)), INDICES)
    vector = np.arange(len(system.rhs))
    expected = system.operator @ vector.astype(float)
    np.testing.assert_array_equal(system.operator @ vector, expected)
    np.testing.assert_array_equal(system.operator.T @ vector, expected)
    np.testing.assert_allclose(system.operator @ ((1 + 2j) * vector), (1 + 2j) * expected)


def test_a_system_survives_pickling():
    system = cf.assemble(problem_on(irregular_mesh("quad", 2)), INDICES, order=2, preconditioner="kronecker")
    copy = pickle.loads(pickle.dumps(system))
    np.testing.assert_allclose(copy.preconditioner @ copy.rhs, system.preconditioner @ system.rhs, rtol=1e-13)


def test_a_system_without_free_nodes_is_empty():
    system = cf.assemble(cf.Diffusion(cf.Mesh.rectangle(cells=1), 1, dirichlet=lambda x: x[0]))
    assert (system.preconditioner @ (system.operator @ system.rhs)).shape == (0,)
    assert [stiffness.shape for _, _, stiffness in system.terms()] == [(0, 0)]
    assert system.solution([]).energy == pytest.approx(1)


def test_bad_vectors_are_refused():
    system = cf.assemble(cf.Diffusion(cf.Mesh.rectangle(cells=3), 1))
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        system.solution(np.zeros(16))
    with pytest.raises(ValueError, match="finite"):
        system.solution([0, 0, np.nan, 0])

"""Both forms of the Galerkin operator against tensor quadrature in x and y."""

from functools import cache

import numpy as np
import pytest

import chaosfem as cf
from chaosfem import IndexSet, _core
from chaosfem._api.facade import unwrap
from chaosfem._base.communicator import Communicator
from chaosfem._base.runtime import running
from chaosfem._fem.elements import Elements
from chaosfem._fem.space import Space
from chaosfem._galerkin.coupling import galerkin, summed
from chaosfem._galerkin.discretisation import discretise
from chaosfem._galerkin.stiffness import StiffnessForm
from chaosfem._mesh.cell_types import lagrange
from chaosfem._mesh.quadrature import quadrature
from chaosfem._mesh.quadrature_points import CellRule
from support import chaos
from support.chaos import relative_error
from support.manufactured import CELL_TYPES
from support.unstructured import irregular_mesh, mapped

FORMS = {"exp": (cf.exp, np.exp), "square": (cf.square, np.square), "affine": (lambda a: a, lambda a: a)}
MODES = [lambda x: 0.6 * np.cos(3 * x[0]), lambda x: 0.5 * (x[0] - x[-1]), lambda x: 0.25 * x[1]]
LAWS = {
    "symmetric": ([chaos.uniform(), chaos.truncated_normal(), chaos.uniform(0, 2)], (12, 18, 12)),
    "skewed": ([chaos.beta(2, 5), chaos.truncated_normal(0.5, 1, -1, 1), chaos.gamma(3, 0.5)], (11, 18, 16)),
    "normal": ([chaos.normal(), chaos.normal(1, 0.5), chaos.uniform()], (20, 16, 10)),
}
SETS = {
    "mean only": IndexSet.total_degree(3, 0),
    "total degree": IndexSet.total_degree(3, 2),
    "wide": IndexSet.total_degree(3, 4),
    "gaps": IndexSet([[2, 0, 1], [0, 3, 0], [0, 0, 0], [1, 1, 1], [4, 0, 0]]),
    "unused parameter": IndexSet([[0, 0, 0], [0, 0, 2], [1, 0, 0]]),
}


@pytest.fixture(params=_core.vector_levels())
def vector_level(request):
    before = _core.vector_level()
    _core.set_vector_level(request.param)
    yield
    _core.set_vector_level(before)


@cache
def case(cell_type, order, form, laws, index_set):
    """A problem, some modes, and their image by brute force."""
    mesh = irregular_mesh(cell_type, {"triangle": 3, "quad": 5, "tetra": 1, "hex": 2}[cell_type])
    (wrap, function), (measures, counts), indices = FORMS[form], LAWS[laws], SETS[index_set]
    problem = cf.Diffusion(mesh, wrap(cf.AffineField(2, MODES, chaos.distributions(measures))), dirichlet={"left": 0})

    rule, nodes = quadrature(unwrap(mesh).kind, 2 * order), unwrap(mesh).topology.nodes(order)
    x, jacobians = mapped(mesh, rule.points)
    reference = lagrange(unwrap(mesh).kind, order).gradients(rule.points)
    gradients = np.einsum("cqar,qir->cqai", np.linalg.inv(jacobians), reference)
    y, weights, basis = chaos.tensor_rule(measures, counts, indices)
    samples = function(2 + np.array([mode(x.reshape(-1, mesh.dim).T) for mode in MODES]).T @ y.T)
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(y), -1)
    coupling = (samples * weights @ pairs).reshape(*x.shape[:2], len(indices), len(indices))

    modes = np.random.default_rng(0).normal(size=(nodes.count, len(indices)))
    fluxes = gradients @ modes[nodes.of_cells][:, None] @ coupling
    image = np.zeros_like(modes)
    measure = np.abs(np.linalg.det(jacobians)) * rule.weights
    np.add.at(image, nodes.of_cells, np.einsum("cq,cqai,cqak->cik", measure, gradients, fluxes))
    return problem, modes, image


def both_operators(discretisation, indices):
    indices = unwrap(indices)
    products = discretisation.coefficient.triple_products(indices, indices)
    assembled = discretisation.stiffness._assembled(products, indices.terms)
    return summed([assembled]), discretisation.product(galerkin(indices, indices))


def apply(operator, block):
    output = np.full_like(block, np.nan)
    operator(block, output)
    return output


def check(cell_type, order, form, laws, index_set):
    (problem, modes, expected), indices = case(cell_type, order, form, laws, index_set), SETS[index_set]
    discretisation = discretise(unwrap(problem), order, 2 * order)
    space = discretisation.space
    for operator in both_operators(discretisation, indices):
        block = space.to_block(modes)
        image = apply(operator, block)
        assert relative_error(image[space.new_of, : len(indices)], expected) < 1e-12
        assert not image[:, len(indices) :].any()
        # A block without the fixed nodes stands for zeros there.
        block[space.free :] = 0
        assert relative_error(apply(operator, block[: space.free]), apply(operator, block)[: space.free]) < 1e-14


@pytest.mark.usefixtures("vector_level")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_every_element(cell_type, order, form):
    check(cell_type, order, form, "skewed", "gaps")


@pytest.mark.usefixtures("vector_level")
@pytest.mark.parametrize("index_set", SETS)
@pytest.mark.parametrize(
    ("form", "laws"), [(f, laws) for f in FORMS for laws in LAWS if laws != "normal" or f == "exp"]
)
def test_every_law_and_index_set(form, laws, index_set):
    check("triangle", 1, form, laws, index_set)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_the_forms_agree_on_many_cells_with_any_number_of_threads(cell_type):
    mesh = irregular_mesh(cell_type, 40 if cell_type in ("triangle", "quad") else 8)
    problem, indices, images = cf.Diffusion(mesh, cf.exp(cf.cosine_field(1, terms=3))), SETS["total degree"], []
    modes = np.random.default_rng(0).normal(size=(len(mesh.points), len(indices)))
    for threads in (1, 2, 5):
        with running(threads):
            discretisation = discretise(unwrap(problem), 1, 2)
            block = discretisation.space.to_block(modes)
            images += [apply(operator, block) for operator in both_operators(discretisation, indices)]
    assert max(relative_error(image, images[0]) for image in images) < 1e-12


class OneOfThree(Communicator):
    """A product sends no messages, so one process can play each rank in turn."""

    size = 3

    def __init__(self, rank):
        self.rank = rank


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_products_over_ranges_of_cells_add_up_to_the_whole(cell_type, threads):
    mesh = irregular_mesh(cell_type, 40 if cell_type in ("triangle", "quad") else 8)
    problem = unwrap(cf.Diffusion(mesh, cf.exp(cf.cosine_field(1, terms=3))))
    indices = unwrap(SETS["total degree"])
    whole = discretise(problem, 1, 2)
    block = whole.space.to_block(np.random.default_rng(0).normal(size=(len(mesh.points), len(indices))))
    total, volume = np.zeros_like(block), 0
    with running(threads):
        for comm in map(OneOfThree, range(3)):
            space = Space(whole.mesh, 1, whole.space.fixed_facets, comm)
            part = Elements(space, CellRule(whole.mesh, whole.rule.reference, comm=comm), 2)
            rows = whole.space.new_of[space.old_of]
            coefficient = problem.stiffness.coefficient
            form = StiffnessForm(coefficient, part, coefficient.at(part.rule.q_points))
            operator = summed([form.operator(galerkin(indices, indices))])
            total[rows] += apply(operator, block[rows])
            volume += part.rule.measures.sum()
    assert relative_error(total, apply(whole.operator(indices), block)) < 1e-12
    assert volume == pytest.approx(whole.rule.measures.sum())

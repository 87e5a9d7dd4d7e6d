"""Mean and variance against tensor Gauss collocation over scikit-fem, on the same mesh."""

import meshio
import numpy as np
import pytest
import skfem
from scipy.spatial import KDTree
from skfem.helpers import dot
from skfem.io.meshio import from_meshio

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support import chaos
from support.chaos import relative_error
from support.manufactured import CELL_TYPES, distorted_mesh

ELEMENTS = {
    "triangle": (skfem.ElementTriP1, skfem.ElementTriP2),
    "quad": (skfem.ElementQuad1, skfem.ElementQuad2),
    "tetra": (skfem.ElementTetP1, skfem.ElementTetP2),
    "hex": (skfem.ElementHex1, skfem.ElementHex2),
}
FORMS = {"exp": (cf.exp, np.exp), "square": (cf.square, np.square), "affine": (lambda a: a, lambda a: a)}
# Two parameters for the coefficient, and one each for source, Dirichlet and Robin data.
MEASURES = [chaos.uniform(), chaos.beta(2, 5), chaos.normal(1, 0.5), chaos.gamma(2), chaos.uniform(2, 4)]
COUNTS = (6, 6, 2, 2, 2)
MODES = [lambda x: 0.4 * x[0], lambda x: 0.5 * (x[-1] - x[0]), lambda x: 5 * x[1], lambda x: x[-1] ** 2, lambda x: x[0]]


def galerkin(mesh, order, form):
    a, b, f, g, ambient = (cf.AffineField(0, [mode], m.distribution) for mode, m in zip(MODES, MEASURES, strict=True))
    problem = cf.Diffusion(
        mesh,
        form(2 + a + b),
        source=1 + f,
        dirichlet={"left": g},
        neumann={"right": 2 * a - 1},
        robin={"top": (lambda x: 1 + x[0], ambient)},
    )
    indices = [index for index in cf.IndexSet.total_degree(5, 8) if sum(index[2:]) <= 1]
    return cf.solve(problem, indices, order=order, quadrature=7, rtol=1e-11)


def collocation(mesh, order, function):
    """The nodes, and the mean and variance there."""
    name = {"hex": "hexahedron"}.get(mesh.cell_type, mesh.cell_type)
    theirs = from_meshio(meshio.Mesh(mesh.points.copy(), [(name, mesh.cells.copy())]))
    element = ELEMENTS[mesh.cell_type][order - 1]()
    cells = skfem.Basis(theirs, element, intorder=7)
    right, top = (
        skfem.FacetBasis(theirs, element, facets=theirs.facets_satisfying(side), intorder=7)
        for side in (lambda x: x[0] > 1 - 1e-9, lambda x: x[-1] > 1 - 1e-9)
    )

    def load(basis, density):
        return skfem.LinearForm(lambda v, w: density(w.x) * v).assemble(basis)

    robin = skfem.BilinearForm(lambda u, v, w: (1 + w.x[0]) * u * v).assemble(top).toarray()
    constant = load(cells, lambda x: 1) - load(right, lambda x: 1)
    loads = np.zeros((5, cells.N))
    loads[[0, 2, 4]] = 2 * load(right, MODES[0]), load(cells, MODES[2]), load(top, lambda x: (1 + x[0]) * MODES[4](x))
    nodes, x = cells.doflocs, np.asarray(cells.global_coordinates())
    fixed = nodes[0] < 1e-9
    free = ~fixed

    # One einsum per sample over scikit-fem's gradients is much faster than a form per sample.
    gradients = np.array([shape.grad for (shape,) in cells.basis])
    products = np.array([[dot(u, v) * cells.dx for v in gradients] for u in gradients])
    samples, weights, _ = chaos.tensor_rule(MEASURES, COUNTS)
    solutions = []
    for y in samples.reshape(COUNTS[0] * COUNTS[1], -1, 5):
        matrix, coefficient = robin.copy(), function(2 + y[0, 0] * MODES[0](x) + y[0, 1] * MODES[1](x))
        dofs = cells.element_dofs
        np.add.at(matrix, (dofs[:, None], dofs[None]), np.einsum("ijcq,cq->ijc", products, coefficient))
        u = np.outer(y[:, 3], MODES[3](nodes) * fixed)
        u[:, free] = np.linalg.solve(matrix[free][:, free], (constant + y @ loads - u @ matrix)[:, free].T).T
        solutions.append(u)
    values = np.concatenate(solutions)
    mean = weights @ values
    return nodes.T, mean, weights @ (values - mean) ** 2


@pytest.mark.parametrize(
    ("cell_type", "order", "form"),
    [
        *((cell_type, order, "exp") for cell_type in CELL_TYPES for order in (1, 2)),
        ("quad", 2, "square"),
        ("tetra", 1, "square"),
        ("triangle", 2, "affine"),
        ("hex", 1, "affine"),
    ],
)
def test_mean_and_variance_with_random_coefficient_source_and_boundary_values(cell_type, order, form):
    mesh = distorted_mesh(cell_type, 4 if cell_type in ("triangle", "quad") else 2)
    u, (nodes, mean, variance) = galerkin(mesh, order, FORMS[form][0]), collocation(mesh, order, FORMS[form][1])
    distances, theirs = KDTree(nodes).query(unwrap(mesh).topology.node_points(order))
    assert distances.max() < 1e-12
    assert relative_error(u.mean(), mean[theirs]) < 1e-6
    assert relative_error(u.variance(), variance[theirs]) < 1e-6

import itertools
import pickle

import numpy as np
import pytest

from chaosfem._mesh.cell_types import CELL_TYPES, lagrange

each_kind = pytest.mark.parametrize("kind", CELL_TYPES.values(), ids=CELL_TYPES)
each_order = pytest.mark.parametrize("order", [1, 2])


@each_kind
@each_order
def test_each_function_is_one_at_its_own_node_only(kind, order):
    nodes = kind.nodes(order)
    assert len(nodes) == {"triangle": (3, 6), "quad": (4, 9), "tetra": (4, 10), "hex": (8, 27)}[kind.name][order - 1]
    np.testing.assert_allclose(lagrange(kind, order).values(nodes), np.eye(len(nodes)), atol=1e-15)


@each_kind
@each_order
def test_polynomials_and_their_gradients_are_reproduced(kind, order):
    shapes, x = lagrange(kind, order), np.random.default_rng(0).uniform(0.05, 0.95, (20, kind.dim))
    for powers in itertools.product(range(order + 1), repeat=kind.dim):
        if not kind.is_simplex or sum(powers) <= order:
            nodal, exact = np.prod(kind.nodes(order) ** powers, axis=1), np.prod(x**powers, axis=1)
            np.testing.assert_allclose(shapes.values(x) @ nodal, exact, atol=1e-14)
            np.testing.assert_allclose(nodal @ shapes.gradients(x), exact[:, None] * powers / x, atol=1e-14)


@each_kind
def test_facet_normals_point_outwards_and_close_the_cell(kind):
    for corners, normal in zip(kind.vertices[kind.facet_vertices], kind.facet_normals, strict=True):
        heights = (kind.vertices - corners[0]) @ normal
        assert heights.max() == 0
        assert np.count_nonzero(heights == 0) == len(corners)
    assert not kind.facet_normals.sum(axis=0).any()


@each_kind
def test_cell_types_stay_single_objects_when_pickled(kind):
    assert pickle.loads(pickle.dumps(kind)) is kind

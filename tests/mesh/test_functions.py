import pickle

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap, wrap
from chaosfem._api.spatial import spatial_function
from chaosfem._mesh.entity_rules import FacetRule
from chaosfem._mesh.functions import evaluate
from chaosfem._mesh.quadrature import quadrature
from chaosfem._mesh.quadrature_points import CellRule
from support.manufactured import CELL_TYPES, unit_mesh
from support.unstructured import irregular_mesh, moved, volumes

each_type = pytest.mark.parametrize("cell_type", CELL_TYPES)


def twice_refined(mesh):
    """And each new cell's ancestor."""
    middle, parents = unwrap(mesh).refine(None)
    fine, more = middle.refine((np.arange(len(middle.cells)) % 5 == 0).astype(np.int32))
    return wrap(cf.Mesh, fine), parents[more]


def all_q_points(mesh):
    """Inside the cells, and on both sides of the facets, where data jumps."""
    uses = unwrap(mesh).topology.facets.uses[:, 2]
    on_facets = [FacetRule(unwrap(mesh), np.flatnonzero(uses > side), 1, side).q_points for side in (0, 1)]
    return [CellRule(unwrap(mesh), quadrature(unwrap(mesh).kind, 2)).q_points, *on_facets]


def values_at(function, q_points):
    return evaluate("data", spatial_function("data", function), q_points)


@each_type
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (10, 5.4e6), (1e-6, 0)])
def test_cell_data_keeps_its_jumps_under_refinement(cell_type, scale, offset):
    coarse = moved(irregular_mesh(cell_type, 2), scale, offset)
    data = cf.CellData(coarse, np.arange(len(coarse.cells)))
    for mesh, ancestors in ((coarse, data.values), twice_refined(coarse)):
        for q_points in all_q_points(mesh):
            np.testing.assert_array_equal(values_at(data, q_points), ancestors[q_points.cells])


@each_type
def test_node_data_stays_the_same_function_under_refinement(cell_type):
    coarse = irregular_mesh(cell_type, 2)
    nodal = np.random.default_rng(0).normal(size=len(coarse.points))
    fine, inherited = twice_refined(coarse)[0], list(nodal)
    for ends in unwrap(fine).parents[len(nodal) :]:
        inherited.append(np.mean([inherited[end] for end in ends if end >= 0]))
    for q_points in all_q_points(fine):
        expected = values_at(cf.NodeData(fine, inherited), q_points)
        np.testing.assert_allclose(values_at(cf.NodeData(coarse, nodal), q_points), expected, atol=1e-13)


@each_type
def test_node_data_carries_a_linear_function_to_an_unrelated_mesh(cell_type):
    own = irregular_mesh(cell_type, 2)
    slope = np.array([1.0, -2, 3])[: own.dim]
    for q_points in all_q_points(unit_mesh("triangle" if own.dim == 2 else "tetra", 3)):
        np.testing.assert_allclose(
            values_at(cf.NodeData(own, own.points @ slope), q_points), slope @ q_points.x, atol=1e-13
        )


def test_node_data_keeps_the_two_lips_of_a_slit_apart():
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]]
    slit = cf.Mesh(points, [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]])
    fine, ancestors = twice_refined(slit)
    for q_points in all_q_points(fine):
        expected = np.array([1, 0, 0, -1])[ancestors[q_points.cells]] * q_points.x[0]
        np.testing.assert_allclose(values_at(cf.NodeData(slit, [0, 1, 0, 0, 0, -1]), q_points), expected, atol=1e-14)


@each_type
def test_a_dict_by_region_keeps_its_jumps_and_is_zero_elsewhere(cell_type):
    plain = irregular_mesh(cell_type, 3 if cell_type == "quad" else 2)
    numbers = np.arange(len(plain.cells))
    coarse = cf.Mesh(plain.points, plain.cells, regions={name: numbers % 4 == k for k, name in enumerate("abc")})
    data = {"a": 7, "b": lambda x: x[0] + 2, "c": cf.CellData(coarse, -numbers)}
    fine, ancestors = twice_refined(coarse)
    for q_points in all_q_points(fine):
        cells = ancestors[q_points.cells]
        np.testing.assert_array_equal(
            values_at(data, q_points), np.choose(cells % 4, [7, q_points.x[0] + 2, -cells, 0])
        )


def test_a_function_by_region_sees_its_own_region_only():
    mesh = unit_mesh("quad", 4).with_regions({"east": lambda x: x[0] > 0.5})
    rule = CellRule(unwrap(mesh), quadrature(unwrap(mesh).kind, 4))
    values = values_at({"east": lambda x: np.sqrt(x[0] - 0.5) ** 2}, rule.q_points)
    assert rule.measures @ values == pytest.approx(1 / 8)


def test_data_is_copied_frozen_and_picklable():
    mesh, values = irregular_mesh("quad", 2), np.arange(4.0)
    data = cf.CellData(mesh, values)
    values[:] = 0
    copy, rule = pickle.loads(pickle.dumps(data)), CellRule(unwrap(mesh), quadrature(unwrap(mesh).kind, 2))
    assert rule.measures @ values_at(copy, rule.q_points) == pytest.approx(volumes(mesh) @ np.arange(4))
    assert not copy.values.flags.writeable
    assert repr(data) == "<CellData: 4 values from 0 to 3>"


MESH = unit_mesh("quad", 2).with_regions({"west": lambda x: x[0] < 0.5, "south": lambda x: x[1] < 0.5})


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: cf.CellData(MESH, np.ones(9)), ValueError, "each of the 4 cells"),
        (lambda: cf.NodeData(MESH, np.ones(4)), ValueError, "each of the 9 points"),
        (lambda: cf.CellData(MESH, [1, 2, np.inf, 4]), ValueError, r"finite.*\[2\]"),
        (lambda: cf.CellData(MESH, np.ma.masked_less([1, 2, -9999, 4], 0)), ValueError, r"masked.*\[2\]"),
        (lambda: cf.CellData(np.ones(4), MESH), TypeError, "mesh must be a Mesh"),
        (lambda: cf.CellData(cf.Mesh.rectangle((0, 0.5), cells=1), [1]), ValueError, "outside the mesh"),
        (lambda: cf.CellData(cf.Mesh.box(cells=1), [1]), ValueError, "3D mesh cannot be used on a 2D mesh"),
        (lambda: np.ones(4), TypeError, "wrap an array in CellData or NodeData"),
        (lambda: "1", TypeError, "data must be a number"),
        (lambda: {"east": 1}, ValueError, "unknown region 'east'.*'west', 'south'"),
        (lambda: {"west": 1, "south": 2}, ValueError, "twice on cell 0: in 'west' and in 'south'"),
        (lambda: {"west": np.nan}, ValueError, r"data\['west'\] must be finite"),
        (lambda: lambda x: x, ValueError, "must return shape"),
        (lambda: lambda x: [x[0], 1], ValueError, "data"),
        (lambda: lambda x: None, TypeError, "real numbers"),
        (lambda: lambda x: 1j * x[0], TypeError, "real numbers"),
        (lambda: lambda x: np.where(x[0] > 0.8, np.nan, 1), ValueError, r"is nan at x = \(0\.89"),
        (lambda: lambda x: np.ma.log(0.8 - x[0]), ValueError, r"at x = \(0\.89"),
    ],
)
def test_bad_functions_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        values_at(make(), all_q_points(MESH)[0])


def values_of(function, points):
    return cf.AffineField(function, [], cf.Normal()).at(points).mean()


@pytest.mark.parametrize("kind", [cf.CellData, cf.NodeData])
def test_data_on_one_mesh_scales_and_adds_to_its_own_kind(kind):
    mesh = cf.Mesh.rectangle(cells=3)
    first, second = np.random.default_rng(0).random((2, len(mesh.cells if kind is cf.CellData else mesh.points)))
    total = 1 - (np.float64(2) * kind(mesh, first) - kind(mesh, second) / 4 + 3)
    assert type(total) is kind
    assert total.mesh is mesh
    np.testing.assert_allclose(total.values, 1 - (2 * first - second / 4 + 3))


def test_data_combines_with_other_meshes_functions_and_fields():
    random = np.random.default_rng(0)
    cells = cf.CellData(cf.Mesh.rectangle(cells=3), random.random(9))
    nodes = cf.NodeData(cf.Mesh.rectangle(cells=2), random.random(9))
    points = random.random((20, 2))
    a, b = values_of(cells, points), values_of(nodes, points)
    combined = 2 * (cells + nodes) * nodes - cells * cells + (lambda x: x[0])
    np.testing.assert_allclose(values_of(combined, points), 2 * (a + b) * b - a * a + points[:, 0])
    np.testing.assert_allclose((nodes + cells * cf.Parameter(cf.Normal())).at(points).std(), a)
    with pytest.raises(ValueError, match="zero"):
        cells / 0
    with pytest.raises(ValueError, match="finite"):
        cells * 1e200 * 1e200
    with pytest.raises(TypeError, match="CellData"):
        cells + np.ones(9)

import pickle

import numpy as np
import pytest

import chaosfem as cf
from support.chaos import relative_error
from support.manufactured import CELL_TYPES, unit_mesh

MESH = (
    unit_mesh("quad", 4)
    .with_regions({"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5})
    .with_boundaries({"inlet": lambda x: (x[0] == 0) & (x[1] < 0.5)})
)
X, Y = MESH.points.T
SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
FIELD = cf.AffineField(1, [0.1], cf.Uniform())


def mean(mesh=MESH, coefficient=1, **data):
    return cf.solve(cf.Diffusion(mesh, coefficient, **data), rtol=1e-13).mean()


def test_with_a_dict_what_is_not_named_has_no_flux():
    np.testing.assert_allclose(mean(dirichlet={"left": 1, "right": 3}), 1 + 2 * X)


def test_a_single_value_holds_where_no_other_condition_does():
    u = mean(source=1, dirichlet=2, neumann={"right": 0}, robin={"top": (1, 2)})
    np.testing.assert_array_equal(u == 2, (X == 0) | (Y == 0))


def test_neumann_and_robin_signs():
    np.testing.assert_allclose(mean(coefficient=2, dirichlet={"left": 0}, neumann={"right": 6}), 3 * X, atol=1e-13)
    u = mean(coefficient=2, dirichlet=None, neumann={"left": 6}, robin={"right": (4, 10)})
    np.testing.assert_allclose(u, 10 + 6 / 4 + 3 * (1 - X))


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_two_materials_in_series_survive_refinement(cell_type):
    coarse = unit_mesh(cell_type, 2).with_regions({"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5})
    by_cell = cf.CellData(coarse, np.where(coarse.points[coarse.cells, 0].mean(axis=1) < 0.5, 1, 9))
    for coefficient in ({"west": 1, "east": 9}, by_cell):
        problem = cf.Diffusion(coarse, coefficient, dirichlet={"left": 0, "right": 1})
        u = cf.solve(problem.with_mesh(coarse.refined([0, 1]).refined()), rtol=1e-13)
        np.testing.assert_allclose(u.mean(), np.interp(u.mesh.points[:, 0], [0, 0.5, 1], [0, 0.9, 1]), atol=1e-11)


def test_conditions_on_an_inner_line():
    line = np.flatnonzero(X == 0.5)
    mesh = cf.Mesh(MESH.points, MESH.cells, boundaries={**MESH.boundaries, "drain": np.c_[line[:-1], line[1:]]})
    tent, ends = 1 - np.abs(2 * X - 1), {"left": 0, "right": 0}
    np.testing.assert_allclose(mean(mesh, dirichlet={**ends, "drain": 1}), tent, atol=1e-13)
    np.testing.assert_allclose(mean(mesh, dirichlet=ends, neumann={"drain": 4}), tent, atol=1e-13)
    np.testing.assert_allclose(mean(mesh, dirichlet=ends, robin={"drain": (4, 2)}), tent, atol=1e-13)


def test_dirichlet_values_by_node_and_shared_corners():
    np.testing.assert_allclose(mean(dirichlet=cf.NodeData(MESH, X - Y)), X - Y, atol=1e-13)
    assert mean(dirichlet={"left": 1, "bottom": 3})[0] == 2


def test_a_problem_copies_its_dicts_and_survives_pickling():
    dirichlet, source = {"left": FIELD}, {"west": 1}
    problem = cf.Diffusion(MESH, cf.exp(FIELD), source=source, dirichlet=dirichlet, robin={"top": (1, 2)})
    expected = cf.solve(problem, [[0], [1]]).modes
    dirichlet["right"], source["east"] = 5, 5
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.parameters == (cf.Uniform(),)
    np.testing.assert_array_equal(cf.solve(copy.with_mesh(MESH), [[0], [1]]).modes, expected)
    with pytest.raises(AttributeError):
        problem.mesh = MESH


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ({"dirichlet": {"lift": 0}}, ValueError, "unknown boundary 'lift'.*'left', 'right', 'bottom', 'top', 'inlet'"),
        ({"neumann": {"west": 0}}, ValueError, "unknown boundary 'west'"),
        ({"robin": {"lid": (1, 0)}}, ValueError, "unknown boundary 'lid'"),
        ({"source": {"north": 1}}, ValueError, "unknown region 'north'.*'west', 'east'"),
        ({"coefficient": {"west": 1}}, ValueError, r"must be positive.* at x = \(0\.625"),
        ({"dirichlet": {"left": 0, "inlet": 1}}, ValueError, r"two conditions.*\(0, 0\.125\).*'left'.*'inlet'"),
        ({"dirichlet": {"left": 0}, "neumann": {"left": 1}}, ValueError, r"dirichlet\['left'\] and neumann\['left'\]"),
        ({"dirichlet": {"inlet": 1}, "robin": {"left": (1, 0)}}, ValueError, "two conditions"),
        ({"dirichlet": None}, ValueError, "no Dirichlet condition"),
        ({"dirichlet": {}, "neumann": {"left": 1}}, ValueError, "no Dirichlet condition"),
        ({"neumann": dict.fromkeys(["left", "right", "bottom", "top"], 0)}, ValueError, "no Dirichlet condition"),
        ({"dirichlet": None, "robin": {"top": (0, 1)}}, ValueError, "h > 0"),
        ({"dirichlet": None, "robin": {"top": (lambda x: 0 * x[0], 1)}}, ValueError, "h > 0"),
        ({"robin": {"top": (-1, 0)}}, ValueError, "must not be negative"),
        ({"robin": {"top": (lambda x: x[0] - 0.5, 0)}}, ValueError, "must not be negative.* at x = "),
        ({"robin": {"top": 1}}, TypeError, r"a pair \(h, ambient\)"),
        ({"robin": {"top": ("air", 0)}}, TypeError, r"h of robin\['top'\]"),
        ({"neumann": 1}, TypeError, "dict by boundary name"),
        ({"source": cf.square(FIELD)}, TypeError, "source must be a field or an exponential"),
        ({"source": np.inf}, ValueError, "source must be finite"),
        ({"dirichlet": lambda x: np.where(x[0] == 1, np.nan, 0)}, ValueError, r"dirichlet must be finite.*x = \(1, "),
        ({"neumann": {"top": lambda x: x}}, ValueError, r"neumann\['top'\] must return shape"),
        ({"mesh": "plate.msh"}, TypeError, "mesh must be a Mesh"),
    ],
)
def test_bad_problems_are_refused(data, error, message):
    with pytest.raises(error, match=message):
        mean(**data)


@pytest.mark.parametrize(
    ("points", "second"),
    [(SQUARE + 2, [4, 5, 6, 7]), (SQUARE[1:] + 1, [2, 4, 5, 6])],
    ids=["apart", "joined at a corner, which carries no flux"],
)
def test_every_part_needs_a_condition_of_its_own(points, second):
    mesh = cf.Mesh([*SQUARE, *points], [[0, 1, 2, 3], second], boundaries={"first": [[0, 1]], "second": [second[1:3]]})
    with pytest.raises(ValueError, match=r"part of the mesh with cell 1, near \(\S+ \S+\), has no Dirichlet"):
        cf.Diffusion(mesh, 1, dirichlet={"first": 0})
    np.testing.assert_allclose(mean(mesh, dirichlet={"first": 3}, robin={"second": (1, 3)}), 3)


def test_with_mesh_checks_the_names_again():
    with pytest.raises(ValueError, match="unknown boundary 'inlet'"):
        cf.Diffusion(MESH, 1, dirichlet={"inlet": 0}).with_mesh(unit_mesh("quad", 2))


@pytest.mark.parametrize("order", [1, 2])
def test_points_in_no_cell_get_zero(order):
    with pytest.warns(cf.Warning, match="in no cell"):
        mesh = cf.Mesh([[9, 9], *MESH.points], MESH.cells + 1)
    u, expected = (cf.solve(cf.Diffusion(each, 1, source=1, dirichlet=2), order=order) for each in (mesh, MESH))
    assert relative_error(u.mean(), np.r_[0, expected.mean()]) < 1e-12

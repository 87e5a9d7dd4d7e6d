"""Grids from cell edges and a mask."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support.manufactured import CELL_TYPES
from support.unstructured import facet_uses, mapped, volumes

PIECES = {"quad": 1, "hex": 1, "triangle": 2, "tetra": 6}
SIDES = {2: ["left", "right", "bottom", "top"], 3: ["left", "right", "front", "back", "bottom", "top"]}


def drawn(cell_type, seed):
    generator = np.random.default_rng(seed)
    counts = generator.integers(1, 5, 2 if cell_type in ("triangle", "quad") else 3)
    edges = [5e5 + np.cumsum(generator.uniform(0.1, 3, count + 1)) for count in counts]
    active = generator.random(counts) < 0.6
    active.flat[generator.integers(active.size)] = True
    return edges, active, cf.Mesh.grid(*edges, active=active, cell_type=cell_type)


@given(st.sampled_from(CELL_TYPES), st.integers(0, 999))
def test_cells_are_in_the_order_of_the_masked_array(cell_type, seed):
    edges, active, mesh = drawn(cell_type, seed)
    pieces = PIECES[cell_type]
    centres = mesh.points[mesh.cells].mean(axis=1)
    found = np.column_stack([np.searchsorted(x, along) - 1 for x, along in zip(edges, centres.T, strict=True)])
    np.testing.assert_equal(found, np.argwhere(active).repeat(pieces, axis=0))
    sizes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    np.testing.assert_allclose(volumes(mesh).reshape(-1, pieces).sum(axis=1), sizes[active])
    assert np.linalg.det(mapped(mesh, unwrap(mesh).kind.vertices)[1]).min() > 0
    assert mesh.cell_type == cell_type


@given(st.sampled_from(CELL_TYPES), st.integers(0, 999))
def test_sides_are_the_exterior_facets_on_the_outer_edges(cell_type, seed):
    edges, _, mesh = drawn(cell_type, seed)
    exterior = [facet for facet, uses in facet_uses(mesh).items() if uses == 1]
    expected = {
        name: {facet for facet in exterior if (mesh.points[list(facet), k // 2] == edges[k // 2][-(k % 2)]).all()}
        for k, name in enumerate(SIDES[mesh.dim])
    }
    found = {name: set(map(frozenset, facets.tolist())) for name, facets in mesh.boundaries.items()}
    assert found == {name: facets for name, facets in expected.items() if facets}


@given(st.sampled_from(["quad", "hex"]), st.integers(0, 999))
def test_a_crossing_has_a_point_for_each_joined_group_of_cells_around_it(cell_type, seed):
    _, active, mesh = drawn(cell_type, seed)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(active, 1), (2,) * active.ndim)
    groups = sum(ndimage.label(window)[1] for window in windows.reshape(-1, *(2,) * active.ndim))
    assert len(mesh.points) == len(np.unique(mesh.cells)) == groups
    neighbours = sum((active & np.roll(active, 1, k)).take(range(1, n), k).sum() for k, n in enumerate(active.shape))
    assert sum(uses == 2 for uses in facet_uses(mesh).values()) == neighbours


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_nothing_flows_through_a_corner_or_an_edge(cell_type):
    active = np.eye(2, dtype=bool)
    edges = [[0, 1, 2]] * 2
    if cell_type in ("tetra", "hex"):
        active, edges = active[:, :, None], [*edges, [0, 1]]
    mesh = cf.Mesh.grid(*edges, active=active, cell_type=cell_type)
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet={"left": 1, "right": 0}), order=2)
    np.testing.assert_allclose(
        u.at(np.array([[0.9, 0.9, 0.5], [1.1, 1.1, 0.5]])[:, : mesh.dim]).mean(), [1, 0], atol=1e-9
    )
    with pytest.raises(ValueError, match=r"near \(1\.\d+, 1\.\d+.*not unique"):
        cf.Diffusion(mesh, 1, dirichlet={"left": 1})


@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
def test_an_array_of_uneven_layers_gives_their_flux(cell_type):
    x, y = np.array([0, 0.1, 1, 1.5, 4]), [0, 1, 3, 4]
    conductivity = np.outer([1, 5, 0.2, 3], [1, 10, np.nan])
    active = ~np.isnan(conductivity)
    data = cf.CellData(cf.Mesh.grid(x, y, active=active), conductivity[active])
    mesh = cf.Mesh.grid(x, y, active=active, cell_type=cell_type)
    u = cf.solve(cf.Diffusion(mesh, data, dirichlet={"left": 1, "right": 0}))
    assert u.quantity(cf.Flux("right")).mean() == pytest.approx(21 / (np.diff(x) / [1, 5, 0.2, 3]).sum())


@pytest.mark.parametrize("counts", [(37, 24), (11, 8, 9)])
def test_the_hierarchy_never_crosses_a_gap(counts):
    active = np.random.default_rng(0).random(counts) < 0.97
    active[5, 2:] = False
    mesh = unwrap(cf.Mesh.grid(*(np.arange(count + 1) for count in counts), active=active))
    children = np.flatnonzero(mesh.parents[:, 0] >= 0)
    assert len(children) > len(mesh.points) / 2
    for child in children:
        parents = mesh.points[mesh.parents[child][mesh.parents[child] >= 0]]
        low, high = parents.min(axis=0), parents.max(axis=0)
        assert len(parents) == 2 ** (low < high).sum()
        assert ((low < mesh.points[child]) & (mesh.points[child] < high) | (low == high)).all()
        between = [np.arange(a + 0.5, b) if a < b else [a] for a, b in zip(low, high, strict=True)]
        assert (mesh.topology.locate(np.array(list(itertools.product(*between))))[0] >= 0).all()


@pytest.mark.parametrize("growth", [1, 1.02])
def test_a_ragged_domain_is_solved_in_few_iterations_and_saved(growth, tmp_path):
    edges = np.cumsum(growth ** np.arange(81))
    i, j = np.indices((80, 80))
    active = (np.hypot(i - 38, j - 40) < 41) & ~((i == 30) & (j > 10))
    u = cf.solve(cf.Diffusion(cf.Mesh.grid(edges, edges, active=active), 1, source=1, dirichlet={"left": 0}))
    assert u.iterations <= 20
    assert u.quantity(cf.Flux("left")).mean() == pytest.approx(np.outer(np.diff(edges), np.diff(edges))[active].sum())
    u.save(tmp_path / "u")
    np.testing.assert_equal(cf.load(tmp_path / "u").mean(), u.mean())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"x": 3}, ValueError, "x must be a row of at least two cell edges"),
        ({"y": [2, 1, 0]}, ValueError, "in y must rise, but fall: reverse"),
        ({"x": [0, 1, 1, 2]}, ValueError, "1 is followed by 1"),
        ({"x": [0, np.nan]}, ValueError, "x must be finite"),
        ({"x": [-1e308, 1e308]}, ValueError, "cannot resolve"),
        ({"x": [0, 1e16, 1e16 + 2]}, ValueError, "cannot resolve"),
        ({"active": np.ones((2, 3), bool)}, ValueError, r"shape \(3, 2\).*\[ix, iy\].*transposed"),
        ({"active": np.zeros((3, 2), bool)}, ValueError, "would have no cells"),
        ({"active": -np.ones((3, 2), int)}, ValueError, "holds -1: .* array > 0.*IDOMAIN.*IBOUND"),
        ({"active": "all"}, TypeError, "active must hold"),
        ({"cell_type": "hex"}, ValueError, "2D grid must be one of 'quad', 'triangle'"),
        (dict.fromkeys("xyz", np.arange(10**4)), cf.TooLargeError, "9999 x 9999 x 9999 cells"),
    ],
)
def test_bad_grids_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.Mesh.grid(**{"x": [0, 1, 2, 3], "y": [0, 1, 2]} | arguments)

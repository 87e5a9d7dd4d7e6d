import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._api.facade import unwrap, wrap
from chaosfem._mesh.mesh import Mesh
from support.manufactured import CELL_TYPES, distorted_mesh, unit_mesh
from support.unstructured import (
    delaunay_mesh,
    facet_uses,
    irregular_mesh,
    mapped,
    moved,
    qualities,
    shuffled,
    volumes,
)

SIMPLEX_MESHES = {
    "triangle grid": lambda: unit_mesh("triangle", 3),
    "distorted triangles": lambda: irregular_mesh("triangle", 3),
    "Delaunay triangles": lambda: delaunay_mesh(2, 4),
    "tetrahedron grid": lambda: unit_mesh("tetra", 2),
    "shuffled tetrahedron grid": lambda: shuffled(unit_mesh("tetra", 2)),
    "distorted tetrahedra": lambda: irregular_mesh("tetra", 2),
    "Delaunay tetrahedra": lambda: delaunay_mesh(3, 2),
}
each_simplex_mesh = pytest.mark.parametrize("build", SIMPLEX_MESHES.values(), ids=SIMPLEX_MESHES)
# The share of the worst starting quality that bisection must keep.
KEPT_QUALITY = {2: 0.5, 3: 0.1}


def named(mesh):
    """With a region of scattered cells, and their outline as a boundary that runs through the inside."""
    cells = np.arange(0, len(mesh.cells), 3)
    facets = unwrap(mesh).topology.facets
    outline = unwrap(mesh).topology.facet_vertices(np.flatnonzero(np.bincount(facets.of_cells[cells].ravel()) == 1))
    return cf.Mesh(mesh.points, mesh.cells, regions={"some": cells}, boundaries={**mesh.boundaries, "outline": outline})


def as_sets(rows):
    sets = set(map(frozenset, rows.tolist()))
    assert len(sets) == len(rows)
    return sets


def check_refines(fine, coarse):
    np.testing.assert_array_equal(fine.points[: len(coarse.points)], coarse.points)
    assert volumes(fine).sum() == pytest.approx(1, rel=1e-12)

    # A hanging node would leave a facet of one cell inside the cube.
    uses = facet_uses(fine)
    assert set(uses.values()) <= {1, 2}
    exterior = np.array([list(facet) for facet, count in uses.items() if count == 1])
    corners = fine.points[exterior]
    assert ((corners == 0).all(axis=1) | (corners == 1).all(axis=1)).any(axis=1).all()
    assert as_sets(fine.boundaries["left"]) == as_sets(exterior[(corners[..., 0] == 0).all(axis=1)])
    assert as_sets(fine.boundaries["top"]) == as_sets(exterior[(corners[..., -1] == 1).all(axis=1)])

    region = fine.regions["some"]
    assert volumes(fine)[region].sum() == pytest.approx(volumes(coarse)[coarse.regions["some"]].sum(), rel=1e-12)
    part = wrap(cf.Mesh, Mesh(unwrap(fine).kind, fine.points, fine.cells[region], {}, {}, unwrap(fine).parents))
    assert as_sets(fine.boundaries["outline"]) == {facet for facet, count in facet_uses(part).items() if count == 1}
    cf.Mesh(fine.points, fine.cells, regions=fine.regions, boundaries=fine.boundaries)


def touching(mesh, point):
    nearest = np.linalg.norm(mesh.points - point, axis=1).argmin()
    return np.union1d(np.flatnonzero((mesh.cells == nearest).any(axis=1)), unwrap(mesh).topology.locate(point[None])[0])


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_uniform_refinement_conforms_and_keeps_names(cell_type):
    coarse = named(irregular_mesh(cell_type, 2))
    fine = coarse.refined().refined()
    assert len(fine.cells) == 4**coarse.dim * len(coarse.cells)
    check_refines(fine, coarse)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
@pytest.mark.parametrize("local", [False, True])
def test_children_fill_their_parent_and_keep_its_orientation(cell_type, local):
    coarse = distorted_mesh(cell_type, 2)
    fine, parents = unwrap(coarse).refine((np.arange(len(coarse.cells)) % 4).astype(np.int32) if local else None)
    fine = wrap(cf.Mesh, fine)
    np.testing.assert_allclose(np.bincount(parents, volumes(fine)), volumes(coarse), rtol=1e-12)
    np.testing.assert_array_equal(unwrap(coarse).topology.locate(fine.points[fine.cells].mean(axis=1))[0], parents)
    assert np.linalg.det(mapped(fine, unwrap(fine).kind.vertices)[1]).min() > 0
    for point in range(len(coarse.points), len(fine.points)):
        ends = unwrap(fine).parents[point]
        np.testing.assert_allclose(fine.points[ends[ends >= 0]].mean(axis=0), fine.points[point], atol=1e-15)


@given(st.sampled_from(list(SIMPLEX_MESHES)), st.integers(0, 10**6))
def test_bisection_conforms_keeps_names_and_splits_what_is_marked(name, seed):
    generator = np.random.default_rng(seed)
    mesh = coarse = named(SIMPLEX_MESHES[name]())
    for _ in range(3):
        marked = generator.integers(len(mesh.cells), size=3)
        split, mesh = as_sets(mesh.cells[np.unique(marked)]), mesh.refined(marked)
        assert not split & as_sets(mesh.cells)
    check_refines(mesh, coarse)


@each_simplex_mesh
def test_local_and_uniform_steps_mix(build):
    coarse = named(build())
    check_refines(coarse.refined([0, 5]).refined().refined([1, 2, 30]), coarse)


@each_simplex_mesh
def test_shapes_stay_bounded_under_random_marking(build):
    mesh, generator = build(), np.random.default_rng(0)
    least = KEPT_QUALITY[mesh.dim] * qualities(mesh).min()
    for _ in range(30):
        mesh = mesh.refined(generator.integers(len(mesh.cells), size=10))
        assert qualities(mesh).min() >= least


@each_simplex_mesh
@pytest.mark.parametrize("target", [(0, 0, 0), (0.3141, 0.5926, 0.5358)], ids=["corner", "inside"])
def test_refinement_towards_a_point_keeps_shapes_and_stays_local(build, target):
    mesh = coarse = named(build())
    point, sizes = np.array(target[: mesh.dim], float), []
    for _ in range(36):
        mesh = mesh.refined(touching(mesh, point))
        sizes.append(len(mesh.cells))
    assert qualities(mesh).min() >= KEPT_QUALITY[mesh.dim] * qualities(coarse).min()
    assert volumes(mesh).min() <= 1.001 * 2.0**-36 * volumes(coarse).max()
    assert sizes[35] - sizes[23] <= 2 * (sizes[23] - sizes[11])


def test_uniform_refinement_does_not_flatten_tetrahedra():
    mesh = delaunay_mesh(3, 2)
    once = mesh.refined()
    assert qualities(once.refined().refined()).min() >= 0.99 * qualities(once).min() >= 0.3 * qualities(mesh).min()


@pytest.mark.parametrize("cell_type", ["triangle", "tetra"])
@pytest.mark.parametrize(("scale", "offset"), [(10, 5.4e6), (1e-6, 0)])
def test_bisection_conforms_where_rounding_breaks_ties(cell_type, scale, offset):
    mesh, generator = moved(unit_mesh(cell_type, 3), scale, offset), np.random.default_rng(0)
    for _ in range(12):
        mesh = mesh.refined(generator.integers(len(mesh.cells), size=10))
    assert volumes(mesh).sum() / scale**mesh.dim == pytest.approx(1, rel=1e-8)
    exterior = {facet for facet, count in facet_uses(mesh).items() if count == 1}
    assert as_sets(np.concatenate(list(mesh.boundaries.values()))) == exterior


def test_refinement_beyond_double_precision_is_refused():
    mesh = unit_mesh("triangle", 1)
    with pytest.raises(ValueError, match="too small"):
        for _ in range(120):
            mesh = mesh.refined((mesh.cells == 3).any(axis=1))


def test_marks_may_be_numbers_a_mask_or_nothing():
    mesh = unit_mesh("triangle", 2)
    np.testing.assert_array_equal(mesh.refined([5, 1, 1]).cells, mesh.refined(np.isin(range(8), [1, 5])).cells)
    assert mesh.refined([]) is mesh
    assert mesh.refined(np.zeros(8, bool)) is mesh


@pytest.mark.parametrize("cell_type", ["quad", "hex"])
def test_cubes_refine_uniformly_whatever_is_marked(cell_type):
    mesh = unit_mesh(cell_type, 2)
    np.testing.assert_array_equal(mesh.refined([0]).cells, mesh.refined().cells)


@pytest.mark.parametrize(
    ("marked", "message"),
    [([8], "cell 8, which is out of range"), ([-1], "cell -1"), ([0.5], "whole numbers"), ([True] * 3, "has 8 cells")],
)
def test_bad_marks_are_refused(marked, message):
    with pytest.raises(ValueError, match=message):
        unit_mesh("triangle", 2).refined(marked)

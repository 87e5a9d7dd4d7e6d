"""Any mixture of solids becomes conforming tetrahedra with the same volumes and names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._mesh.blocks import HEX, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE
from support.mesh_samples import face_areas
from support.raw_meshes import block, tidied
from support.unstructured import facet_uses, volumes

FACES = np.array([(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)])
WALLS = ("left", "right", "front", "back")
PRISMS = np.array([(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)])
# Other numberings of the same element: a turn, and a mirror image.
SYMMETRIES = {
    TETRA: ([1, 2, 0, 3], [1, 0, 2, 3]),
    PYRAMID: ([1, 2, 3, 0, 4], [0, 3, 2, 1, 4]),
    PRISM: ([1, 2, 0, 4, 5, 3], [3, 4, 5, 0, 1, 2]),
    HEX: ([1, 5, 6, 2, 0, 4, 7, 3], [1, 0, 3, 2, 5, 4, 7, 6]),
}
AS_HEX = {TETRA: [0, 1, 2, 2, 3, 3, 3, 3], PYRAMID: [0, 1, 2, 3, 4, 4, 4, 4], PRISM: [0, 1, 2, 2, 3, 4, 5, 5]}


def exterior_area(mesh):
    rows = [sorted(facet) for facet, uses in facet_uses(mesh).items() if uses == 1]
    return face_areas(mesh.points[rows]).sum()


def mixed(box, generator, collapse=False):
    """Each brick of a grid stays, or becomes six pyramids. The bricks at x < 1/3 become prisms."""
    centres = box.points[box.cells].mean(axis=1)
    points = np.concatenate([box.points, centres])
    order = generator.permutation(len(points))
    number = np.argsort(order)
    blocks = []
    for index, brick in enumerate(box.cells):
        if index in box.regions["prisms"]:
            shape, rows = PRISM, brick[PRISMS]
        elif generator.random() < 0.5:
            shape, rows = PYRAMID, np.insert(brick[FACES], 4, len(box.points) + index, axis=1)
        else:
            shape, rows = HEX, brick[None]
        for _ in range(3):
            rows = rows[:, SYMMETRIES[shape][generator.integers(2)]]
        if collapse and shape != HEX:
            shape, rows = HEX, rows[:, AS_HEX[shape]]
        blocks.append(block(shape, number[rows], **{name: ... for name in box.regions if index in box.regions[name]}))
    blocks += [block(QUAD, number[box.boundaries[name]], **{name: ...}) for name in WALLS]
    return points[order], blocks


def named_box():
    return cf.Mesh.box(cells=3).with_regions({"prisms": lambda x: x[0] < 1 / 3, "far": lambda x: x[1] > 2 / 3})


@settings(max_examples=10)
@given(st.integers(0, 999), st.booleans())
def test_any_mixture_numbering_and_orientation(seed, collapse):
    box = named_box()
    mesh, notes = tidied(*mixed(box, np.random.default_rng(seed), collapse))
    assert (mesh.cell_type, notes) == ("tetra", [])
    assert exterior_area(mesh) == pytest.approx(6)
    assert [volumes(mesh)[cells].sum() for cells in mesh.regions.values()] == pytest.approx([1 / 3, 1 / 3])
    assert mesh.points[mesh.cells[mesh.regions["far"]], 1].min() == pytest.approx(2 / 3)
    assert [face_areas(mesh.points[rows]).sum() for rows in mesh.boundaries.values()] == pytest.approx([1] * 4)


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_warped_faces_keep_the_volume_of_each_region(seed):
    generator = np.random.default_rng(seed)
    box = named_box()
    points = box.points + generator.uniform(-0.05, 0.05, box.points.shape)
    # The faces that prisms cut in two stay flat.
    points[:, 2] = np.where(box.points[:, 0] < 0.5, box.points[:, 2], points[:, 2])
    warped = cf.Mesh(points, box.cells, regions=box.regions, boundaries=box.boundaries)
    mesh, _ = tidied(*mixed(warped, generator))
    assert volumes(mesh).sum() == pytest.approx(volumes(warped).sum(), rel=1e-7)
    for name, cells in box.regions.items():
        assert volumes(mesh)[mesh.regions[name]].sum() == pytest.approx(volumes(warped)[cells].sum(), rel=1e-7)
    assert all(len(mesh.boundaries[name]) == 4 * len(box.boundaries[name]) for name in WALLS)


def test_layers_of_prisms_need_three_tetrahedra_each_however_thin_and_folded():
    box = cf.Mesh.box((0, 1000), (0, 1000), (0, 3), cells=3)
    x, y, z = box.points.T
    points = np.column_stack([x + 5e5, y + 5e6, z * (1e-3 + x / 1000) + 50 * np.sin(x / 200) * np.cos(y / 300)])
    mesh, _ = tidied(points, [block(PRISM, box.cells[:, PRISMS])])
    assert (len(mesh.cells), len(mesh.points)) == (3 * 54, len(points))


def test_centres_spread_through_a_deep_stack_of_thin_warped_cells():
    box = cf.Mesh.box(z=(0, 0.03), cells=(1, 1, 30))
    x, y, z = box.points.T
    points = np.concatenate([np.column_stack([x, y, z + x * y]), 5 + np.eye(4, 3)])
    mesh, _ = tidied(points, [block(HEX, box.cells), block(TETRA, len(x) + np.arange(4))])
    assert volumes(mesh).sum() == pytest.approx(0.03 + 1 / 6)


@pytest.mark.parametrize("diagonals", range(0, 64, 7))
def test_tetrahedra_on_a_hexahedron_decide_its_diagonals(diagonals):
    cube = cf.Mesh.box(cells=1)
    faces = cube.cells[0][FACES]
    points = np.concatenate([cube.points, 2 * cube.points[faces].mean(axis=1) - 0.5])
    caps = [
        [*np.roll(face, diagonals >> k & 1)[half], 8 + k]
        for k, face in enumerate(faces)
        for half in ([0, 1, 2], [0, 2, 3])
    ]
    mesh, _ = tidied(points, [block(HEX, cube.cells), block(TETRA, caps)])
    assert volumes(mesh).sum() == pytest.approx(2)
    assert sum(uses == 1 for uses in facet_uses(mesh).values()) == 24


@pytest.mark.parametrize("half", [[0, 1, 2], [1, 2, 3]])
def test_a_named_half_of_a_face_decides_its_diagonal(half):
    points = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)]
    mesh, _ = tidied(points, [block(PYRAMID, range(5)), block(TRIANGLE, half, patch=...)])
    assert mesh.boundaries["patch"].tolist() == [half]


def test_hexahedra_alone_stay():
    box = cf.Mesh.box(cells=2)
    np.testing.assert_equal(tidied(box.points, [block(HEX, box.cells)])[0].cells, box.cells)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([block(PRISM, [0, 1, 2, 4, 3, 5])], "element 1, a prism near .* tangled"),
        ([block(HEX, [0, 1, 2, 2, 0, 1, 2, 2])], "element 1, a hexahedron near .* degenerate"),
        ([block(PRISM, range(6)), block(QUAD, [0, 1, 2, 3], cut=...)], "group 'cut' is a .* no side of any cell$"),
    ],
)
def test_refusals(blocks, message):
    with pytest.raises(cf.FileFormatError, match=message):
        tidied([(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (0, 1)]], blocks)

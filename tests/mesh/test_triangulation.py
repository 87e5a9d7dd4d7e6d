"""Triangulated meshes are conforming, fill the same cells, and keep their names."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from support.manufactured import distorted_mesh
from support.mesh_samples import MESHES
from support.unstructured import facet_uses, moved, rotation, shuffled, volumes


def exterior(mesh):
    return {facet for facet, uses in facet_uses(mesh).items() if uses == 1}


def checked(mesh):
    """The simplices and their number for each cell, after the checks that users' meshes get."""
    simplices = mesh.triangulated()
    cf.Mesh(simplices.points, simplices.cells, regions=simplices.regions, boundaries=simplices.boundaries)
    np.testing.assert_equal(simplices.points[: len(mesh.points)], mesh.points)
    count = len(simplices.cells) // len(mesh.cells)
    pieces_of_facet = {2: 1, 6: 2, 24: 4}[count]
    assert len(exterior(simplices)) == pieces_of_facet * len(exterior(mesh))
    assert volumes(simplices).sum() == pytest.approx(volumes(mesh).sum())
    for name, facets in mesh.boundaries.items():
        assert len(simplices.boundaries[name]) == pieces_of_facet * len(facets)
        assert set(np.unique(simplices.boundaries[name])) & set(range(len(mesh.points))) == set(np.unique(facets))
    for name, cells in mesh.regions.items():
        np.testing.assert_equal(
            simplices.regions[name], np.flatnonzero(np.isin(np.arange(len(simplices.cells)) // count, cells))
        )
    return simplices, count


@given(st.sampled_from(["quad", "hex"]), st.floats(0, 0.24), st.integers(0, 99))
def test_any_numbering_and_distortion(cell_type, amount, seed):
    mesh = shuffled(distorted_mesh(cell_type, 3, amount), seed).with_regions({"near": lambda x: x[0] < 0.4})
    simplices, count = checked(moved(mesh, 100, 5e6, rotation(mesh.dim)))
    assert count in ((2,) if cell_type == "quad" else (6, 24))
    assert simplices.triangulated() is simplices


@pytest.mark.parametrize("name", ["plate_quads_22.msh", "bar_hex_41.msh"])
def test_imported_meshes_refine_locally_afterwards(name):
    simplices, count = checked(cf.Mesh.read(MESHES / name))
    assert count == {2: 2, 3: 6}[simplices.dim]
    assert len(simplices.cells) < len(simplices.refined([0]).cells) < 2 * len(simplices.cells)


def test_a_quadrilateral_is_cut_along_its_shorter_diagonal():
    for start in range(4):
        mesh = cf.Mesh([(0, 0), (1, 0), (3, 1), (2, 1)], [np.roll(range(4), start)])
        assert set.intersection(*map(set, mesh.triangulated().cells.tolist())) == {1, 3}


def test_thin_folded_layers_need_only_six_however_they_are_numbered():
    box = cf.Mesh.box((0, 1000), (0, 1000), (0, 3), cells=3)
    x, y, z = box.points.T
    folded = cf.Mesh(np.column_stack([x, y, z + 50 * np.sin(x / 200) * np.cos(y / 300)]), box.cells)
    assert checked(shuffled(folded))[1] == 6


def test_cells_that_six_tetrahedra_cannot_fill_get_twenty_four(tmp_path):
    box = cf.Mesh.box((0, 0.3), cells=2).with_regions({"low": lambda x: x[2] < 0.5})
    x, y, z = box.points.T
    inner = [row for row in box.cells[:, :4] if (z[row] == 0.5).all()]
    points = np.column_stack([x + 0.1 * np.sin(3 * y) * np.cos(3 * z), y + 10 * x * (z - 0.5), z])
    mesh = cf.Mesh(points, box.cells, regions=box.regions, boundaries={**box.boundaries, "inner": inner})
    simplices, count = checked(mesh)
    assert count == 24
    np.testing.assert_allclose(volumes(simplices).reshape(-1, 24).sum(axis=1), volumes(mesh))
    cf.solve(cf.Diffusion(simplices, 1, dirichlet=lambda x: x.sum(axis=0)), order=2).save(tmp_path / "u")
    u = cf.load(tmp_path / "u")
    np.testing.assert_allclose(u.mean(), u.nodes.sum(axis=1), atol=1e-6)

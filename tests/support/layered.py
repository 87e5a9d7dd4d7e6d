"""Checks of meshes whose layers end, and of cells that were split."""

import numpy as np

import chaosfem as cf
from support.mesh_samples import face_areas
from support.unstructured import facet_uses, volumes


def area(mesh, name):
    return face_areas(mesh.points[mesh.boundaries[name]]).sum()


def region_volumes(mesh):
    each = volumes(mesh)
    return {name: each[cells].sum() for name, cells in mesh.regions.items()}


def volumes_by_origin(mesh, count):
    return np.bincount(mesh.origins, volumes(mesh), count)


def assert_fills_its_box(mesh):
    """No facet is left open inside."""
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    outline = mesh.points[[list(facet) for facet, uses in facet_uses(mesh).items() if uses == 1]]
    near = {"rtol": 0, "atol": 1e-7}
    is_on_box = np.isclose(outline, low, **near).all(axis=1) | np.isclose(outline, high, **near).all(axis=1)
    assert is_on_box.any(axis=1).all()
    np.testing.assert_allclose(volumes(mesh).sum(), np.prod(high - low), rtol=1e-8)


def flow(mesh, conductivity=1, axis=0):
    """Between the two ends of an axis, for a unit difference of heads."""
    low, high = mesh.points[:, axis].min(), mesh.points[:, axis].max()
    ends = {"in": lambda x: x[axis] < low + 1e-7, "out": lambda x: x[axis] > high - 1e-7}
    u = cf.solve(cf.Diffusion(mesh.with_boundaries(ends), conductivity, dirichlet={"in": 1, "out": 0}))
    return u.quantity(cf.Flux("out")).mean()

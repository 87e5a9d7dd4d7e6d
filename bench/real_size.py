"""Problems of the size that users have. All but the corner come without a hierarchy, and two need Gmsh."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

import chaosfem as cf

_SIMPLEX_TYPES = {2: 2, 3: 4}
"""Gmsh's numbers for triangles and tetrahedra."""
_HXT = 10
"""Gmsh's fastest algorithm in 3D."""

_LAYER_TOPS = {"lower": 15.0, "aquitard": 30.0, "upper": 45.0}
_LOG_CONDUCTIVITIES = {"lower": 2.0, "aquitard": -6.0, "upper": 0.5}


def _plate_body(occ: Any) -> None:
    holes = [occ.addDisk(x, y, 0, radius, radius) for x, y, radius in ((0.5, 0.4, 0.15), (1.4, 0.6, 0.1))]
    notch = occ.addRectangle(0.95, 0, 0, 0.05, 0.45)
    sheet = occ.addRectangle(0, 0, 0, 2, 1)
    occ.cut([(2, sheet)], [(2, tool) for tool in (*holes, notch)])


def _part_body(occ: Any) -> None:
    bore = occ.addCylinder(0.5, 0.5, -1, 0, 0, 3, 0.2)
    groove = occ.addBox(1.1, -1, 0.3, 0.4, 3, 1)
    block = occ.addBox(0, 0, 0, 2, 1, 0.6)
    occ.cut([(3, block)], [(3, bore), (3, groove)])


@cache
def _simplices(body: Callable[[Any], None], dim: int, size: float) -> tuple[Any, Any]:
    import gmsh

    gmsh.initialize()
    try:
        for option, value in {"General.Terminal": 0, "Mesh.MeshSizeMax": size, "Mesh.Algorithm3D": _HXT}.items():
            gmsh.option.setNumber(option, value)
        body(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(dim)
        corner_tags, coordinates, _ = gmsh.model.mesh.getNodesByElementType(_SIMPLEX_TYPES[dim])
    finally:
        gmsh.finalize()
    _, first_uses, corners = np.unique(corner_tags, return_index=True, return_inverse=True)
    return coordinates.reshape(-1, 3)[first_uses, :dim], corners.reshape(-1, dim + 1)


def _is_on_left(x: Any) -> Any:
    return x[0] < 1e-9


def _heated(points: Any, cells: Any, std: float) -> cf.Diffusion:
    mesh = cf.Mesh(points, cells).with_boundaries({"held": _is_on_left})
    log_conductivity = cf.karhunen_loeve(mesh, cf.Matern(std, 1.0, 2.5), terms=12)
    return cf.Diffusion(mesh, cf.exp(log_conductivity), source=1, dirichlet={"held": 0})


def plate(size: float = 0.006, std: float = 0.7) -> cf.Diffusion:
    """A sheet with two holes and a notch, heated throughout and held at one edge. It has 62,000 nodes."""
    return _heated(*_simplices(_plate_body, 2, size), std)


def part(size: float = 0.028, std: float = 0.7) -> cf.Diffusion:
    """A block with a bore and a groove, heated throughout and held at one face. It has 38,000 nodes."""
    return _heated(*_simplices(_part_body, 3, size), std)


def _is_in_layer(top: float, x: Any) -> Any:
    return (top - _LAYER_TOPS["lower"] < x[2]) & (x[2] < top)


def _is_pumped(x: Any) -> Any:
    return _is_in_layer(_LAYER_TOPS["lower"], x) & (np.abs(x[:2] - 1000).max(axis=0) < 80)


def aquifer(cells: int = 50, std: float = 0.7) -> cf.Diffusion:
    """Two aquifers and an aquitard, each random, with a well field in the lower. It has 26,000 nodes in thin cells."""
    box = cf.Mesh.box((0, 2000), (0, 2000), (0, _LAYER_TOPS["upper"]), cells=(cells, cells, 9))
    layers = {name: partial(_is_in_layer, top) for name, top in _LAYER_TOPS.items()}
    mesh = cf.Mesh(box.points, box.cells, boundaries=box.boundaries).with_regions({**layers, "pumped": _is_pumped})
    shapes = cf.karhunen_loeve(mesh, cf.Matern(std, 1000, 2.5), terms=6).modes
    modes = [{"aquitard": std}, *({name: shape} for name in ("lower", "upper") for shape in shapes)]
    log_conductivity = cf.AffineField(_LOG_CONDUCTIVITIES, modes, cf.Normal())
    return cf.Diffusion(mesh, cf.exp(log_conductivity), source={"pumped": -3e-3}, dirichlet={"left": 0, "right": 0})


def corner() -> cf.Diffusion:
    """The Fichera corner with a lognormal conductivity, on a mesh that is still to be refined."""
    mesh = cf.gallery.fichera().mesh
    log_conductivity = cf.karhunen_loeve(mesh, cf.Matern(0.5, 2.0, 2.5), terms=10)
    return cf.Diffusion(mesh, cf.exp(log_conductivity), source=1)


def scattered_mesh(side: int) -> cf.Mesh:
    """The unit square, unstructured and numbered at random."""
    generator = np.random.default_rng(0)
    points = cf.Mesh.rectangle(cells=side).points
    shifts = generator.uniform(-0.3, 0.3, points.shape) / side
    points = generator.permutation(points + shifts * (points % 1 > 0))
    return cf.Mesh(points, generator.permutation(Delaunay(points).simplices))

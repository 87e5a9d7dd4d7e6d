"""From the members of a saved file to its meshes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Floats, Ints
from .._mesh.cell_types import CELL_TYPES, CellType
from .._mesh.geometry import orientations
from .._mesh.mesh import Mesh
from .container import Container
from .members import field, finite, numbers, require, within

# Three generations halve a cell, and cells measure between 1e-80 and 1e80.
_MOST_GENERATIONS = 2000


def read_mesh(file: Container) -> Mesh:
    """The finest."""
    cell_type = field(file.header, "cell_type", str)
    require(cell_type in CELL_TYPES, f"the cell type {cell_type[:40]!r} is unknown")
    kind = CELL_TYPES[cell_type]
    points = finite(file, "points", None, kind.dim)
    parents = numbers(file, "parents", range(-1, len(points)), len(points), None)
    require(2 <= parents.shape[1] <= 2**kind.dim, f"points have {parents.shape[1]} parents")
    _check_ancestry(parents)
    return _mesh(file, file.header, "", kind, points, parents)


def read_coarse_mesh(file: Container, header: Mapping[str, Any], prefix: str, finest: Mesh) -> Mesh:
    """That of a level. Its points are the first ones of the finest mesh."""
    count = field(header, "points", int)
    require(0 < count <= len(finest.points), f"{prefix}cells has {count} points")
    parents = finest.parents[:count]
    require(within(parents, range(-1, count)), f"{prefix}cells has a point without its parents")
    mesh = _mesh(file, header, prefix, finest.kind, finest.points[:count], parents)
    has_names = mesh.regions.keys() == finest.regions.keys() and mesh.boundaries.keys() == finest.boundaries.keys()
    require(has_names, f"{prefix}cells lacks the names of the finest mesh")
    return mesh


def _mesh(
    file: Container, header: Mapping[str, Any], prefix: str, kind: CellType, points: Floats, parents: Ints
) -> Mesh:
    cells = numbers(file, f"{prefix}cells", range(len(points)), None, len(kind.corners))
    require(len(cells), "the mesh has no cells")
    # Not the stricter test of users' meshes: refinement may go on to cells that it would call flat.
    require(orientations(kind, points, cells).all(), "a cell is flat or tangled")

    regions = _named(file, f"{prefix}regions", _sizes(file, header, "regions"), len(cells))
    for name, rows in regions.items():
        require((np.diff(rows) > 0).all(), f"the cells of the region {name!r} are not in rising order")
    sizes = _sizes(file, header, "boundaries")
    boundaries = _named(file, f"{prefix}boundaries", sizes, len(points), len(kind.facets[0]))
    mesh = Mesh(
        kind, points, cells, {name: rows.astype(np.intp) for name, rows in regions.items()}, boundaries, parents
    )
    require(mesh.topology.facets.uses[:, 2].max() <= 2, "more than two cells share a facet")
    for name, facets in mesh.topology.facets.named.items():
        distinct = (facets >= 0).all() and len(np.unique(facets)) == len(facets)
        require(distinct, f"the boundary {name!r} has a row that is repeated or no facet")
    return mesh


def _sizes(file: Container, header: Mapping[str, Any], key: str) -> dict[str, int]:
    """The names in the order of their rows. Version 1 holds them as the keys of an object."""
    pairs = [list(pair) for pair in field(header, key, dict).items()] if file.version == 1 else field(header, key, list)
    are_pairs = all(type(pair) is list and [type(entry) for entry in pair] == [str, int] for pair in pairs)
    require(are_pairs and all(0 <= size < 2**31 for _, size in pairs), f"its header has no valid {key!r}")
    require(len(dict(pairs)) == len(pairs), f"its header repeats a name in {key!r}")
    return dict(pairs)


def _named(file: Container, name: str, sizes: dict[str, int], limit: int, *row_shape: int) -> dict[str, Ints]:
    rows = numbers(file, name, range(limit), sum(sizes.values()), *row_shape)
    return dict(zip(sizes, np.split(rows, np.cumsum(list(sizes.values()), dtype=int)), strict=False))


def _check_ancestry(parents: Ints) -> None:
    """Parents must be older than their children. Numbers do not tell: a grid's run along its rows."""
    require(not ((parents[:, :-1] < 0) & (parents[:, 1:] >= 0)).any(), "a point's parents have a gap")
    # The last entry answers for the padding, -1.
    dated = np.append(parents[:, 0] < 0, True)
    waiting = np.flatnonzero(~dated)
    for _ in range(_MOST_GENERATIONS):
        rows = parents.take(waiting, axis=0)
        ready = np.ones(len(waiting), bool)
        for column in rows.T:
            ready &= dated[column]
        if not ready.any():
            break
        dated[waiting[ready]] = True
        waiting = waiting[~ready]
    require(not len(waiting), "a point is its own ancestor, or has too many generations of them")

"""What the files of solutions and of ensembles share: the mesh, the outlets, and the checks of members.

Checksums only show that a file is as its writer left it. The core trusts its input, so all that it relies
on is checked when it is read.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import unique
from .._base.types import Floats, Ints
from .._mesh.cell_types import CELL_TYPES, CellType
from .._mesh.geometry import orientations
from .._mesh.mesh import Mesh
from .._solvers.time_steps import FINENESSES
from .._terms.domains import Cells, Seepage, Sink, Store
from .container import Container, damaged

VERSION_WITH_TIME = 4
"""Only files that need it get it, so that earlier releases still read the others."""

# Three generations halve a cell, and cells measure between 1e-80 and 1e80.
_MOST_GENERATIONS = 2000


def mesh_arrays(mesh: Mesh) -> dict[str, NDArray[Any]]:
    return {
        "points": np.asarray(mesh.points, "<f8"),
        "parents": np.asarray(mesh.parents, "<i4"),
        **cell_arrays(mesh, ""),
    }


def mesh_names(mesh: Mesh) -> dict[str, Any]:
    return {
        "regions": [[name, len(cells)] for name, cells in mesh.regions.items()],
        "boundaries": [[name, len(facets)] for name, facets in mesh.boundaries.items()],
    }


def cell_arrays(mesh: Mesh, prefix: str) -> dict[str, NDArray[Any]]:
    return {
        f"{prefix}cells": np.asarray(mesh.cells, "<i4"),
        f"{prefix}regions": joined(mesh.regions.values(), "<i4"),
        f"{prefix}boundaries": joined(mesh.boundaries.values(), "<i4", len(mesh.kind.facets[0])),
    }


def joined(parts: Iterable[Any], dtype: str, *row_shape: int) -> NDArray[Any]:
    return np.concatenate([np.empty((0, *row_shape), dtype), *parts], dtype=dtype)


def outlet_entry(outlet: Sink) -> object:
    if isinstance(outlet, Store):
        return {"storage": next(iter(outlet.cells.regions), None)}
    if isinstance(outlet, Seepage):
        return {"seepage": outlet.boundary}
    return outlet if isinstance(outlet, str) else {"leakage": next(iter(outlet.regions), None)}


def _outlet(entry: object, mesh: Mesh) -> Sink:
    for cells in map(Cells.of, [None, *mesh.regions]):
        for sink in (cells, Store(cells)):
            if entry == outlet_entry(sink):
                return sink
    for seepage in map(Seepage, mesh.boundaries):
        if entry == outlet_entry(seepage):
            return seepage
    require(isinstance(entry, str) and entry in mesh.boundaries, "the fluxes are not those of its boundaries")
    return str(entry)


def read_outlets(header: dict[str, Any], mesh: Mesh) -> list[Sink]:
    outlets = [_outlet(entry, mesh) for entry in header_field(header, "fluxes", list)]
    require(len(set(outlets)) == len(outlets), "the fluxes are not those of its boundaries")
    return outlets


def read_times(file: Container) -> tuple[Floats | None, float]:
    """Any times, and the fineness of the steps. That is zero for a steady result."""
    if "fineness" not in file.header:
        return None, 0.0
    fineness = header_field(file.header, "fineness", float)
    require(FINENESSES[0] <= fineness <= FINENESSES[1], f"the fineness is {fineness}")
    if "times" not in file.header:
        return None, fineness
    times = finite_member(file, "times", header_field(file.header, "times", int))
    require(len(times) and times[0] >= 0 and (np.diff(times) > 0).all(), "its times do not rise from zero or later")
    return times, fineness


def read_mesh(file: Container) -> Mesh:
    """The finest mesh."""
    cell_type = header_field(file.header, "cell_type", str)
    require(cell_type in CELL_TYPES, f"the cell type {cell_type[:40]!r} is unknown")
    kind = CELL_TYPES[cell_type]
    points = finite_member(file, "points", None, kind.dim)
    parents = number_member(file, "parents", range(-1, len(points)), len(points), None)
    require(2 <= parents.shape[1] <= 2**kind.dim, f"points have {parents.shape[1]} parents")
    _check_ancestry(parents)
    return _mesh(file, file.header, "", kind, points, parents)


def read_coarse_mesh(file: Container, header: Mapping[str, Any], prefix: str, finest: Mesh) -> Mesh:
    """The mesh of a coarse level. Its points are the first ones of the finest mesh."""
    count = header_field(header, "points", int)
    require(0 < count <= len(finest.points), f"{prefix}cells has {count} points")
    parents = finest.parents[:count]
    require(are_within(parents, range(-1, count)), f"{prefix}cells has a point without its parents")
    mesh = _mesh(file, header, prefix, finest.kind, finest.points[:count], parents)
    has_names = mesh.regions.keys() == finest.regions.keys() and mesh.boundaries.keys() == finest.boundaries.keys()
    require(has_names, f"{prefix}cells lacks the names of the finest mesh")
    return mesh


def _mesh(
    file: Container, header: Mapping[str, Any], prefix: str, kind: CellType, points: Floats, parents: Ints
) -> Mesh:
    cells = number_member(file, f"{prefix}cells", range(len(points)), None, len(kind.corners))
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
        distinct = (facets >= 0).all() and len(unique(facets)) == len(facets)
        require(distinct, f"the boundary {name!r} has a row that is repeated or no facet")
    return mesh


def _sizes(file: Container, header: Mapping[str, Any], key: str) -> dict[str, int]:
    """The names in the order of their rows. Version 1 holds them as the keys of an object."""
    pairs = (
        [list(pair) for pair in header_field(header, key, dict).items()]
        if file.version == 1
        else header_field(header, key, list)
    )
    are_pairs = all(type(pair) is list and [type(entry) for entry in pair] == [str, int] for pair in pairs)
    require(are_pairs and all(0 <= size < 2**31 for _, size in pairs), f"its header has no valid {key!r}")
    require(len(dict(pairs)) == len(pairs), f"its header repeats a name in {key!r}")
    return dict(pairs)


def _named(file: Container, name: str, sizes: dict[str, int], limit: int, *row_shape: int) -> dict[str, Ints]:
    rows = number_member(file, name, range(limit), sum(sizes.values()), *row_shape)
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


def require(holds: object, cause: str) -> None:
    if not holds:
        raise damaged(cause)


def header_field(header: Mapping[str, Any], name: str, kind: type) -> Any:
    require(type(header.get(name)) is kind, f"its header has no valid {name!r}")
    return header[name]


def finite_member(file: Container, name: str, *shape: int | None) -> Floats:
    return checked_finite(name, file.array(name, "<f8", *shape))


def checked_finite(name: str, values: Floats) -> Floats:
    extremes = values.min(initial=0), values.max(initial=0)
    require(np.isfinite(extremes).all(), f"{name} holds a value that is not finite")
    return values


def number_member(file: Container, name: str, allowed: range, *shape: int | None) -> Ints:
    found = file.array(name, "<i4", *shape)
    require(are_within(found, allowed), f"{name} holds a number out of range")
    return found


def are_within(values: Ints, allowed: range) -> bool:
    return not values.size or (int(values.min()) in allowed and int(values.max()) in allowed)

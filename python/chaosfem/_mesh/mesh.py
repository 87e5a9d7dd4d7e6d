"""The one mesh representation: points, cells of one type, and named cells and facets."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import Immutable, frozen, listed, one_of
from .._base.errors import InputError, InputTypeError
from .._base.runtime import stack_ragged
from .._base.types import Bools, Floats, Ints
from .cell_types import CELL_TYPES, CellType
from .grids import grid
from .refinement import bisect, split_all
from .topology import Topology
from .validation import check_mesh, checked_arrays, checked_cells, checked_facets, checked_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predicate = Callable[[Floats], ArrayLike]


class Mesh(Immutable):
    """A conforming mesh of triangles, quadrilaterals, tetrahedra or hexahedra.

    Parameters
    ----------
    points : array of shape (n, dim)
        A constant third column is dropped.
    cells : array of shape (m, vertices)
        Vertex numbers in VTK order, in either orientation.
    regions : dict, optional
        Cell numbers by name.
    boundaries : dict, optional
        Facets by name, as rows of vertex numbers. They may lie inside the domain.
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        kind, coordinates, vertices = checked_arrays(points, cells)
        named_cells = {
            name: checked_cells(f"region {name!r}", given, len(vertices))
            for name, given in checked_names("regions", regions).items()
        }
        named_facets = {
            name: checked_facets(name, given, kind, len(coordinates))
            for name, given in checked_names("boundaries", boundaries).items()
        }
        self._store(kind, coordinates, vertices, named_cells, named_facets, np.full((len(coordinates), 2), -1))
        check_mesh(self._topology)

    def _store(
        self,
        kind: CellType,
        points: Floats,
        cells: Ints,
        regions: dict[str, Ints],
        boundaries: dict[str, Ints],
        parents: Ints,
    ) -> None:
        self._kind, self._points, self._cells = kind, frozen(points), frozen(np.ascontiguousarray(cells))
        self._regions = {name: frozen(numbers) for name, numbers in regions.items()}
        self._boundaries = {name: frozen(facets) for name, facets in boundaries.items()}
        # The older points that each point lies between, padded with -1: the multigrid hierarchy.
        self._parents = parents

    @classmethod
    def _trusted(cls, *parts: Any) -> Mesh:
        """Build from the arguments of `_store`, unchecked."""
        mesh = cls.__new__(cls)
        mesh._store(*parts)
        return mesh

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh._trusted, (
            self._kind,
            self._points,
            self._cells,
            self._regions,
            self._boundaries,
            self._parents,
        )

    @cached_property
    def _topology(self) -> Topology:
        return Topology(self._kind, self._points, self._cells, self._boundaries)

    @classmethod
    def rectangle(
        cls,
        x: ArrayLike = (0, 1),
        y: ArrayLike = (0, 1),
        *,
        cells: int | Sequence[int],
        cell_type: str = "quad",
    ) -> Mesh:
        """A grid of "quad" or "triangle" cells, with the boundaries left, right, bottom and top."""
        return cls._grid(one_of("cell_type", cell_type, ("quad", "triangle")), {"x": x, "y": y}, cells)

    @classmethod
    def box(
        cls,
        x: ArrayLike = (0, 1),
        y: ArrayLike = (0, 1),
        z: ArrayLike = (0, 1),
        *,
        cells: int | Sequence[int],
        cell_type: str = "hex",
    ) -> Mesh:
        """A grid of "hex" or "tetra" cells, with boundaries left, right (x), front, back (y), bottom, top (z)."""
        return cls._grid(one_of("cell_type", cell_type, ("hex", "tetra")), {"x": x, "y": y, "z": z}, cells)

    @classmethod
    def _grid(cls, cell_type: str, extents: dict[str, Any], counts: Any) -> Mesh:
        points, cells, boundaries, parents = grid(CELL_TYPES[cell_type], extents, counts)
        return cls._trusted(CELL_TYPES[cell_type], points, cells, {}, boundaries, parents)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Mesh:
        """Read a Gmsh file, or any format of meshio. Physical groups become regions and boundaries."""
        from .readers.mesh_reader import read_mesh_data

        data = read_mesh_data(path)
        try:
            return cls(data.points, data.cells, regions=data.regions, boundaries=data.boundaries)
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None

    @property
    def points(self) -> Floats:
        """Coordinates, one point per row."""
        return self._points

    @property
    def cells(self) -> Ints:
        """Vertex numbers, one cell per row."""
        return self._cells

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self._kind.dim

    @property
    def cell_type(self) -> str:
        """One of "triangle", "quad", "tetra" and "hex"."""
        return self._kind.name

    @property
    def regions(self) -> Mapping[str, Ints]:
        """Cell numbers by name."""
        return MappingProxyType(self._regions)

    @property
    def boundaries(self) -> Mapping[str, Ints]:
        """Facets by name, as rows of vertex numbers."""
        return MappingProxyType(self._boundaries)

    def with_boundaries(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """Name the exterior facets whose midpoints, of shape (dim, n), satisfy each predicate."""
        facets = self._topology.facet_vertices(self._topology.facets.exterior)
        chosen = _select("boundary", predicates, self._topology.centres(facets))
        boundaries = self._boundaries | {name: facets[rows] for name, rows in chosen.items()}
        return Mesh._trusted(self._kind, self._points, self._cells, self._regions, boundaries, self._parents)

    def with_regions(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """Name the cells whose midpoints, of shape (dim, n), satisfy each predicate."""
        regions = self._regions | _select("region", predicates, self._topology.centres(self._cells))
        return Mesh._trusted(self._kind, self._points, self._cells, regions, self._boundaries, self._parents)

    def refined(self, marked: ArrayLike | None = None) -> Mesh:
        """Split every cell, or bisect the marked ones (numbers or a mask) and as many more as conformity needs.

        Quadrilaterals and hexahedra always refine uniformly. Points keep their numbers.
        """
        if marked is None:
            return self._refine(None)[0]
        times = np.zeros(len(self._cells), np.int32)
        times[checked_cells("marked", marked, len(times))] = 1
        return self._refine(times)[0] if times.any() else self

    def _refine(self, times: Ints | None) -> tuple[Mesh, Ints]:
        """Bisect each cell so many times, or split all. Also returns each new cell's parent."""
        if times is None or not self._kind.is_simplex:
            new = split_all(self._topology)
        else:
            new = bisect(self._topology, self._boundaries, times)
        regions = {name: np.flatnonzero(self._region_mask(name)[new.parent_cells]) for name in self._regions}
        parents = stack_ragged(self._parents, *new.parent_vertices)
        return Mesh._trusted(self._kind, new.points, new.cells, regions, new.boundaries, parents), new.parent_cells

    def _region_mask(self, name: str) -> Bools:
        if name not in self._regions:
            raise InputError(f"unknown region {name!r}; the mesh has the regions: {listed(self._regions)}")
        mask = np.zeros(len(self._cells), bool)
        mask[self._regions[name]] = True
        return mask

    def _boundary_facets(self, name: str) -> Ints:
        if name not in self._boundaries:
            raise InputError(f"unknown boundary {name!r}; the mesh has the boundaries: {listed(self._boundaries)}")
        return self._topology.facets.named[name]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cells, regions and boundaries. Needs the extra `plot`."""
        from .._output.plots import plot_mesh

        return plot_mesh(self, ax)

    def __repr__(self) -> str:
        names = "".join(
            f", {label} {list(named)}"
            for label, named in (("regions", self._regions), ("boundaries", self._boundaries))
            if named
        )
        return f"<Mesh of {len(self._cells)} {self.cell_type} cells and {len(self._points)} points{names}>"


def _select(what: str, predicates: Mapping[str, Predicate], midpoints: Floats) -> dict[str, Ints]:
    chosen: dict[str, Ints] = {}
    for name, predicate in checked_names("predicates", predicates).items():
        if not callable(predicate):
            raise InputTypeError(f"{what} {name!r} needs a predicate of x, not {type(predicate).__name__}")
        mask = np.asarray(predicate(frozen(midpoints.T)))
        if mask.dtype != bool or mask.shape not in ((), (len(midpoints),)):
            raise InputError(
                f"the predicate of {what} {name!r} must return {len(midpoints)} booleans, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
        if not mask.any():
            raise InputError(f"the predicate of {what} {name!r} holds at no midpoint")
        chosen[name] = np.flatnonzero(np.broadcast_to(mask, len(midpoints)))
    return chosen

"""The one mesh representation: points, cells of one type, and named cells and facets."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import stack_ragged, unique
from .._base.checks import frozen, listed
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from . import cuts
from .cell_types import CellType
from .refinement import bisect, split_all
from .topology import CUT, Topology


class Mesh:
    """A conforming mesh whose arrays have been checked. They are read-only, so meshes can share them.

    `regions` holds cell numbers, and `boundaries` rows of vertex numbers. `parents` is the hierarchy for
    multigrid: for each point, the older points that it lies between, padded with -1.
    """

    def __init__(
        self,
        kind: CellType,
        points: Floats,
        cells: Ints,
        regions: Mapping[str, Ints],
        boundaries: Mapping[str, Ints],
        parents: Ints,
    ) -> None:
        self.kind = kind
        self.points = frozen(points)
        self.cells = frozen(np.ascontiguousarray(cells))
        self.regions = {name: frozen(numbers) for name, numbers in regions.items()}
        self.boundaries = {name: frozen(facets) for name, facets in boundaries.items()}
        self.parents = parents

    def __reduce__(self) -> tuple[Any, ...]:
        # The topology holds objects of the core, and is cheap to build again.
        return Mesh, (self.kind, self.points, self.cells, self.regions, self.boundaries, self.parents)

    @cached_property
    def topology(self) -> Topology:
        return Topology(self.kind, self.points, self.cells, self.boundaries)

    @property
    def dim(self) -> int:
        return self.kind.dim

    @property
    def cell_type(self) -> str:
        return self.kind.name

    def with_names(self, regions: Mapping[str, Ints], boundaries: Mapping[str, Ints]) -> Mesh:
        """The same cells with further names, which replace equal ones."""
        all_regions = {**self.regions, **regions}
        all_boundaries = {**self.boundaries, **boundaries}
        return Mesh(self.kind, self.points, self.cells, all_regions, all_boundaries, self.parents)

    def refine(self, times: Ints | None) -> tuple[Mesh, Ints]:
        """Bisect each cell so many times, or with None split all. Also returns each new cell's parent."""
        whole = cuts.joined(self.topology) if self.is_cut else self.topology
        new = bisect(whole, times) if times is not None and self.kind.is_simplex else split_all(whole)
        if self.is_cut:
            new = cuts.cut_again(self.topology, new)
        regions = {name: np.flatnonzero(self.region_mask(name)[new.parent_cells]) for name in self.regions}
        parents = stack_ragged(self.parents, *new.parent_vertices)
        return Mesh(self.kind, new.points, new.cells, regions, new.boundaries, parents), new.parent_cells

    @property
    def is_cut(self) -> bool:
        return CUT in self.boundaries

    @cached_property
    def opposite_facets(self) -> Ints:
        """The two facets at each place of the cut, as rows."""
        return cuts.opposite_facets(self.topology)

    def cut_along(self, facets: Ints) -> Mesh:
        cells, boundaries, originals = cuts.cut(self.topology, facets)
        points = np.concatenate([self.points, self.points[originals]])
        # The hierarchy would lead across the cut.
        return Mesh(self.kind, points, cells, self.regions, boundaries, np.full((len(points), 2), -1, np.int32))

    def joined(self) -> Mesh:
        """Without its cut."""
        if not self.is_cut:
            return self
        whole = cuts.joined(self.topology)
        used, cells = np.unique(whole.cells, return_inverse=True)
        boundaries = {name: np.searchsorted(used, rows).astype(np.int32) for name, rows in whole.boundaries.items()}
        del boundaries[CUT]
        cells = cells.reshape(self.cells.shape).astype(np.int32)
        return Mesh(
            self.kind, self.points[used], cells, self.regions, boundaries, np.full((len(used), 2), -1, np.int32)
        )

    def diameters(self, cells: Ints | slice = slice(None)) -> Floats:
        corners = [self.points[column] for column in self.cells[cells].T]
        squares = np.zeros(len(corners[0]))
        for number, first in enumerate(corners):
            for second in corners[:number]:
                np.maximum(squares, np.einsum("ca,ca->c", first - second, first - second), out=squares)
        return np.sqrt(squares)

    def region_mask(self, name: str) -> Bools:
        if name not in self.regions:
            raise InputError(f"unknown region {name!r}; the mesh has the regions: {listed(self.regions)}")
        mask = np.zeros(len(self.cells), bool)
        mask[self.regions[name]] = True
        return mask

    def boundary_facets(self, name: str) -> Ints:
        if name not in self.boundaries:
            raise InputError(f"unknown boundary {name!r}; the mesh has the boundaries: {listed(self.boundaries)}")
        return self.topology.facets.named[name]

    def refines(self, coarse: Mesh) -> bool:
        """Whether this is `coarse` or a refinement of it, with the names that they share in the same places."""
        if self.kind is not coarse.kind:
            return False
        if not np.array_equal(self.points[: len(coarse.points)], coarse.points):
            return False
        parent_cells = self._cells_in(coarse)
        if (parent_cells < 0).any() or not np.bincount(parent_cells, minlength=len(coarse.cells)).all():
            return False
        for name in self.regions.keys() & coarse.regions.keys():
            if not np.array_equal(self.region_mask(name), coarse.region_mask(name)[parent_cells]):
                return False
        for name in self.boundaries.keys() & coarse.boundaries.keys():
            old_vertices = np.intersect1d(self.boundaries[name], np.arange(len(coarse.points)))
            if not np.array_equal(old_vertices, unique(coarse.boundaries[name])):
                return False
        return True

    def _cells_in(self, other: Mesh) -> Ints:
        """The cell of `other` that holds each cell's centre, or -1."""
        if np.array_equal(self.cells, other.cells):
            return np.arange(len(self.cells))
        cells, _ = other.topology.locate(self.topology.centres(self.cells))
        return cells

    def __repr__(self) -> str:
        names = ""
        if self.regions:
            names += f", regions {list(self.regions)}"
        if self.boundaries:
            names += f", boundaries {list(self.boundaries)}"
        return f"<Mesh of {len(self.cells)} {self.cell_type} cells and {len(self.points)} points{names}>"

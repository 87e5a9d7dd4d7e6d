"""The public mesh."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import frozen, one_of, plain_array
from .._base.errors import FileFormatError, InputError, InputTypeError, TooLargeError
from .._base.types import Floats, Ints
from .._mesh import mesh as inner
from .._mesh.cell_types import CELL_TYPES
from .._mesh.grids import masked_grid, regular_grid
from .._mesh.triangulation import triangulated
from .._mesh.validation import check_mesh, checked_arrays, checked_cells, checked_facets, checked_names
from .._output.plots import plot_mesh
from .facade import facade, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Predicate = Callable[[NDArray[np.float64]], ArrayLike]


@facade
class Mesh:
    """A conforming mesh of triangles, quadrilaterals, tetrahedra or hexahedra.

    Parameters
    ----------
    points : array of shape (n, dim)
        The coordinates. A constant third column is dropped.
    cells : array of shape (m, vertices)
        Vertex numbers in VTK order, in either orientation.
    regions : dict, optional
        Cell numbers by name.
    boundaries : dict, optional
        Facets by name, as rows of vertex numbers. They may lie inside the domain.

    Examples
    --------
    >>> import chaosfem as cf
    >>> corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
    >>> cf.Mesh(corners, [(0, 1, 2), (0, 2, 3)], boundaries={"inlet": [(0, 3)]})
    <Mesh of 2 triangle cells and 4 points, boundaries ['inlet']>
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
        no_parents = np.full((len(coordinates), 2), -1)
        self._inner = inner.Mesh(kind, coordinates, vertices, named_cells, named_facets, no_parents)
        check_mesh(self._inner.topology)

    @classmethod
    def rectangle(
        cls,
        x: ArrayLike = (0, 1),
        y: ArrayLike = (0, 1),
        *,
        cells: int | Sequence[int],
        cell_type: str = "quad",
    ) -> Mesh:
        """A regular grid on a rectangle, with the boundaries "left", "right", "bottom" and "top".

        Parameters
        ----------
        x, y : pair of numbers
            The ends of the rectangle along each axis.
        cells : int, or one for each axis
            The number of intervals.
        cell_type : "quad" or "triangle"
            Two triangles fill each square of the grid.

        Examples
        --------
        >>> import chaosfem as cf
        >>> cf.Mesh.rectangle((0, 300), (0, 100), cells=(6, 2)).cells.shape
        (12, 4)
        """
        one_of("cell_type", cell_type, ("quad", "triangle"))
        return wrap(Mesh, regular_grid(CELL_TYPES[cell_type], {"x": x, "y": y}, cells))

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
        """A regular grid on a box, with the boundaries "left", "right" (x), "front", "back" (y), "bottom", "top" (z).

        Parameters
        ----------
        x, y, z : pair of numbers
            The ends of the box along each axis.
        cells : int, or one for each axis
            The number of intervals.
        cell_type : "hex" or "tetra"
            Six tetrahedra fill each cube of the grid.
        """
        one_of("cell_type", cell_type, ("hex", "tetra"))
        return wrap(Mesh, regular_grid(CELL_TYPES[cell_type], {"x": x, "y": y, "z": z}, cells))

    @classmethod
    def grid(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        z: ArrayLike | None = None,
        *,
        active: ArrayLike | None = None,
        cell_type: str | None = None,
    ) -> Mesh:
        """A grid from its cell edges, with those sides of `rectangle` or `box` that active cells reach.

        The cells are in the order of `array[active]`, or without a mask of `array.ravel()`. Cells that touch only
        at a corner or an edge are not joined there.

        Parameters
        ----------
        x, y, z : array
            The rising edges along each axis, one more than there are cells. Without z, the grid is 2D.
        active : array of booleans, optional
            The cells to keep, indexed [ix, iy] or [ix, iy, iz].
        cell_type : "quad", "triangle", "hex" or "tetra", optional
            By default "quad" or "hex". Each cell of the grid gives two triangles or six tetrahedra in a row.

        Examples
        --------
        >>> import chaosfem as cf
        >>> cf.Mesh.grid([0, 1, 3], [0, 1, 2], active=[[True, False], [True, False]])
        <Mesh of 2 quad cells and 6 points, boundaries ['left', 'right', 'bottom']>
        """
        edges = {"x": x, "y": y} if z is None else {"x": x, "y": y, "z": z}
        cube, simplex = ("quad", "triangle") if z is None else ("hex", "tetra")
        if cell_type is not None:
            one_of(f"cell_type of a {len(edges)}D grid", cell_type, (cube, simplex))
        mesh = masked_grid(edges, active)
        return wrap(Mesh, triangulated(mesh) if cell_type == simplex else mesh)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Mesh:
        """Read a mesh file. Its named groups and sets become regions and boundaries.

        Prisms, pyramids and mixed cells are split into simplices. A 2D mesh may lie in any coordinate plane, and
        keeps its other two axes. Names that cannot be kept are listed in a warning.

        Parameters
        ----------
        path : str or path
            A file of Gmsh, Abaqus, Exodus, VTK, XDMF, Triangle or TetGen. Nastran, Netgen, MED, SU2 and the other
            formats of meshio are read as far as that is safe.
        """
        from .._readers import read_mesh_data

        data = read_mesh_data(path)
        try:
            return cls(data.points, data.cells, regions=data.regions, boundaries=data.boundaries)
        except TooLargeError:
            raise
        except InputError as error:
            raise FileFormatError(f"{os.fspath(path)}: {data.in_terms_of_the_file(str(error))}") from None

    @property
    def points(self) -> NDArray[np.float64]:
        """The coordinates, one point in each row."""
        return self._inner.points

    @property
    def cells(self) -> NDArray[np.integer[Any]]:
        """The vertex numbers, one cell in each row."""
        return self._inner.cells

    @property
    def dim(self) -> int:
        """The dimension: 2 or 3."""
        return self._inner.dim

    @property
    def cell_type(self) -> str:
        """One of "triangle", "quad", "tetra" and "hex"."""
        return self._inner.cell_type

    @property
    def regions(self) -> Mapping[str, NDArray[np.integer[Any]]]:
        """Cell numbers by name."""
        return MappingProxyType(self._inner.regions)

    @property
    def boundaries(self) -> Mapping[str, NDArray[np.integer[Any]]]:
        """Facets by name, as rows of vertex numbers."""
        return MappingProxyType(self._inner.boundaries)

    def with_boundaries(self, predicates: Mapping[str, Predicate], *, interior: bool = False) -> Mesh:
        """The same mesh with further named boundaries.

        Parameters
        ----------
        predicates : dict
            By name, a function that gets the midpoints of the exterior facets, with shape (dim, n), and
            returns n booleans.
        interior : bool
            Choose among the facets inside the domain instead, for a fault, a river or a section.

        Examples
        --------
        >>> import chaosfem as cf
        >>> mesh = cf.Mesh.rectangle(cells=4).with_boundaries({"dam": lambda x: (x[1] == 1) & (x[0] < 0.5)})
        >>> len(mesh.boundaries["dam"])
        2
        """
        topology = self._inner.topology
        outer = topology.outer_facets
        facets = topology.facet_vertices(
            np.setdiff1d(np.arange(len(topology.facets.uses)), outer) if interior else outer
        )
        chosen = _select("boundary", predicates, topology.centres(facets))
        return wrap(Mesh, self._inner.with_names({}, {name: facets[rows] for name, rows in chosen.items()}))

    def with_regions(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """The same mesh with further named regions.

        Parameters
        ----------
        predicates : dict
            By name, a function that gets the midpoints of the cells, with shape (dim, n), and returns n booleans.
        """
        regions = _select("region", predicates, self._inner.topology.centres(self.cells))
        return wrap(Mesh, self._inner.with_names(regions, {}))

    def refined(self, marked: ArrayLike | None = None) -> Mesh:
        """A finer mesh with the same names. Points keep their numbers.

        Parameters
        ----------
        marked : cell numbers or a mask, optional
            The triangles or tetrahedra to bisect, with as many more as conformity needs. By default every
            cell is split. Quadrilaterals and hexahedra are always all split.

        Examples
        --------
        >>> import chaosfem as cf
        >>> mesh = cf.Mesh.rectangle(cells=2, cell_type="triangle")
        >>> len(mesh.cells), len(mesh.refined().cells), len(mesh.refined([0]).cells)
        (8, 32, 10)
        """
        times = None
        if marked is not None:
            times = np.zeros(len(self.cells), np.int32)
            times[checked_cells("marked", marked, len(times))] = 1
            if not times.any():
                return self
        finer, _ = self._inner.refine(times)
        return wrap(Mesh, finer)

    def triangulated(self) -> Mesh:
        """The same domain and names in triangles or tetrahedra, which refine locally. Points keep their numbers.

        Each quadrilateral gives two triangles in a row, and each hexahedron six tetrahedra. If some hexahedron is
        too warped for that, each gives 24. A mesh of triangles or tetrahedra returns itself.

        Examples
        --------
        >>> import chaosfem as cf
        >>> len(cf.Mesh.box(cells=2).triangulated().cells)
        48
        """
        return wrap(Mesh, triangulated(self._inner))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cells, regions and boundaries. Needs the extra `plot`.

        Parameters
        ----------
        ax : Matplotlib axes, optional
            Where to draw. By default a new figure is made.
        """
        return plot_mesh(self._inner, ax)

    def __repr__(self) -> str:
        return repr(self._inner)


def _select(what: str, predicates: Mapping[str, Predicate], midpoints: Floats) -> dict[str, Ints]:
    """The rows of `midpoints` at which each predicate holds."""
    chosen: dict[str, Ints] = {}
    for name, predicate in checked_names("predicates", predicates).items():
        if not callable(predicate):
            raise InputTypeError(f"{what} {name!r} needs a predicate of x, not {type(predicate).__name__}")
        mask = plain_array(predicate(frozen(midpoints.T)))
        if mask.dtype != bool or mask.shape not in ((), (len(midpoints),)):
            raise InputError(
                f"the predicate of {what} {name!r} must return {len(midpoints)} booleans, "
                f"not {mask.dtype} of shape {mask.shape}"
            )
        if not mask.any():
            raise InputError(f"the predicate of {what} {name!r} holds at no midpoint")
        chosen[name] = np.flatnonzero(np.broadcast_to(mask, len(midpoints)))
    return chosen

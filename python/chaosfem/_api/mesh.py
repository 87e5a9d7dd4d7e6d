"""The public mesh."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite, frozen, instance, integer, is_number, one_of, plain_array
from .._base.errors import FileFormatError, InputError, InputTypeError, TooLargeError, warn
from .._base.types import Floats, Ints
from .._chaos.laws.lookup import is_distribution
from .._mesh import mesh as inner
from .._mesh.blocks import PRISM, Block
from .._mesh.cell_types import CELL_TYPES
from .._mesh.functions import MeshFunction, SpatialFunction
from .._mesh.grids import masked_grid, regular_grid
from .._mesh.layers import Layer, layered
from .._mesh.pinches import has_thin_cells, parted
from .._mesh.triangulation import triangulated
from .._mesh.validation import check_mesh, checked_arrays, checked_cells, checked_facets, checked_names
from .._output.plots import plot_mesh
from .facade import facade, unwrap, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._readers.mesh_data import MeshArguments

Predicate = Callable[[NDArray[np.float64]], ArrayLike]


@facade
class Mesh:
    """A conforming mesh of triangles, quadrilaterals, tetrahedra or hexahedra.

    Parameters
    ----------
    points : array of shape (n, dim)
        The coordinates. A constant third column is dropped.
    cells : array of shape (m, vertices)
        Vertex numbers in VTK order, in either orientation. Where a layer ends, flat cells are dropped. With prisms or
        collapsed cells, all are split into simplices. Names follow, and `origins` tells the row of each new cell.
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
        shape, coordinates, vertices = checked_arrays(points, cells)
        named_cells = {
            name: checked_cells(f"region {name!r}", given, len(vertices))
            for name, given in checked_names("regions", regions).items()
        }
        named_facets = {
            name: checked_facets(name, given, shape, len(coordinates))
            for name, given in checked_names("boundaries", boundaries).items()
        }
        block = Block(shape, vertices, np.arange(len(vertices)), named_cells)
        if shape == PRISM or has_thin_cells(coordinates, block):
            from .._readers.arrays import tidy_arrays

            data = tidy_arrays(coordinates, block, named_facets)
            self._inner = _from_elements(data, "cell")
            self._origins = data.element_numbers
            for what, old, new in (("cells", block.numbers, self._origins), ("points", coordinates, self.points)):
                if len(old) == len(new) and not np.array_equal(old, new):
                    warn(
                        f"the mesh has as many {what} as were given, but not the same: data in the old order do not fit"
                    )
        else:
            self._inner = _checked_mesh(coordinates, vertices, named_cells, named_facets)
            self._origins = block.numbers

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
    def layers(
        cls, mesh: Mesh, surfaces: Sequence[Any], names: Sequence[str] | Mapping[str, int] | None = None
    ) -> Mesh:
        """A 3D mesh of the layers between some surfaces, over a 2D mesh. Layers may thin to nothing.

        It has a region for each layer, and the boundaries "top" and "bottom". The 2D mesh's regions become columns,
        each with a boundary such as "top of lake". Its boundaries become walls, with "front" and "back" for its own
        "bottom" and "top". Quadrilaterals give hexahedra unless a layer ends, and all else gives tetrahedra.

        Parameters
        ----------
        mesh : Mesh
            Triangles or quadrilaterals.
        surfaces : list of spatial functions
            Elevations from the top down, one more than there are layers. They are taken at the points of `mesh`,
            and may touch but not cross.
        names : list of str, or dict, optional
            One for each layer; by default "layer 1", "layer 2" and so on. Layers with one name make one region.
            A dict also gives the number of cells through each layer.

        Examples
        --------
        >>> import chaosfem as cf
        >>> plan = cf.Mesh.rectangle((0, 300), (0, 100), cells=(3, 1))
        >>> mesh = cf.Mesh.layers(plan, [20, lambda x: 15 - x[0] / 100, 0], {"clay": 1, "sand": 4})
        >>> mesh.cell_type, len(mesh.regions["sand"])
        ('hex', 12)
        """
        if instance("mesh", mesh, Mesh).dim != 2:
            raise InputError("layers need a 2D mesh to stand on, not a 3D one")
        if not isinstance(surfaces, Sequence | np.ndarray) or isinstance(surfaces, str) or is_number(surfaces):
            raise InputTypeError(f"surfaces must be a list, from the top down, not {type(surfaces).__name__}")
        if len(surfaces) < 2:
            raise InputError(f"surfaces must hold a top and a bottom at least, but has the length {len(surfaces)}")
        functions = [_surface(f"surfaces[{k}]", surface) for k, surface in enumerate(surfaces)]
        return _traced(*layered(unwrap(mesh), functions, _layers(names, len(functions) - 1)))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Mesh:
        """Read a mesh file. Its named groups and sets become regions and boundaries.

        Prisms, pyramids, polygons, polyhedra and mixed cells are split into simplices, and flat cells where a layer
        ends are dropped. A 2D mesh may lie in any coordinate plane, and keeps its other two axes.
        Names that cannot be kept are listed in a warning.

        Parameters
        ----------
        path : str or path
            A file of Gmsh, Abaqus, Exodus, VTK, XDMF, Triangle or TetGen. Nastran, Netgen, MED, SU2 and the other
            formats of meshio are read as far as that is safe.
        """
        from .._readers import read_mesh_data

        data = read_mesh_data(path)
        try:
            return _traced(_from_elements(data, "element"), data.element_numbers)
        except TooLargeError:
            raise
        except InputError as error:
            raise FileFormatError(f"{os.fspath(path)}: {error}") from None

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

    @property
    def origins(self) -> NDArray[np.integer[Any]] | None:
        """For each cell, the row of the given cells, the file's element or the 2D mesh's cell that it comes from.

        So `CellData(mesh, values[mesh.origins])` takes values by those numbers. It is None for a grid, and for a
        mesh from a saved result.
        """
        origins: Ints | None = getattr(self, "_origins", None)
        return None if origins is None else frozen(origins)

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
        named = {name: facets[rows] for name, rows in chosen.items()}
        return _traced(self._inner.with_names({}, named), self.origins)

    def with_regions(self, predicates: Mapping[str, Predicate]) -> Mesh:
        """The same mesh with further named regions.

        Parameters
        ----------
        predicates : dict
            By name, a function that gets the midpoints of the cells, with shape (dim, n), and returns n booleans.
        """
        regions = _select("region", predicates, self._inner.topology.centres(self.cells))
        return _traced(self._inner.with_names(regions, {}), self.origins)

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
        finer, parents = self._inner.refine(times)
        return _traced(finer, None if self.origins is None else self.origins[parents])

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
        simplices = triangulated(self._inner)
        count = len(simplices.cells) // len(self.cells)
        return _traced(simplices, None if self.origins is None else self.origins.repeat(count))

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


def _traced(mesh: inner.Mesh, origins: Ints | None) -> Mesh:
    public = wrap(Mesh, mesh)
    if origins is not None:
        public._origins = origins  # noqa: SLF001
    return public


def _checked_mesh(
    points: Floats, cells: Ints, regions: dict[str, Ints], boundaries: dict[str, Ints], *, must_match: bool = False
) -> inner.Mesh:
    (kind,) = (kind for kind in CELL_TYPES.values() if kind.vertices.shape == (cells.shape[1], points.shape[1]))
    mesh = inner.Mesh(kind, points, cells, regions, boundaries, np.full((len(points), 2), -1))
    check_mesh(mesh.topology, must_match=must_match)
    return mesh


def _from_elements(data: MeshArguments, noun: str) -> inner.Mesh:
    """Errors call the cells by this noun, and by the numbers of the elements that they come from."""
    try:
        shape, points, cells = checked_arrays(data.points, data.cells)
        regions = {name: checked_cells(name, rows, len(cells)) for name, rows in data.regions.items()}
        boundaries = {name: checked_facets(name, rows, shape, len(points)) for name, rows in data.boundaries.items()}
        mesh = _checked_mesh(points, cells, regions, boundaries, must_match=data.must_match)
    except TooLargeError:
        raise
    except InputError as error:
        raise InputError(data.in_given_terms(str(error), noun)) from None
    return parted(mesh) if data.is_layered else mesh


def _surface(name: str, given: Any) -> SpatialFunction:
    """A spatial function. The general check of those knows results and fields, which themselves need `Mesh`."""
    if is_number(given):
        return finite(name, given)
    if isinstance(given, Mapping):
        return {region: _surface(f"{name}[{region!r}]", part) for region, part in given.items()}
    function = getattr(given, "_inner", given)
    if isinstance(function, MeshFunction) or (function is given and callable(given) and not is_distribution(given)):
        return function
    raise InputTypeError(
        f"{name} must be a number, a function of x, CellData, NodeData or a dict of these by region, not "
        f"{type(given).__name__}. A surface cannot be random, and an array goes into NodeData or CellData"
    )


def _layers(names: Any, count: int) -> list[Layer]:
    if names is None:
        names = [f"layer {k + 1}" for k in range(count)]
    is_listed = isinstance(names, Sequence | Mapping) or np.ndim(names) == 1
    if not is_listed or isinstance(names, str) or not all(isinstance(name, str) for name in names):
        raise InputTypeError("names must be a list of strings, or a dict of the number of cells by name")
    if len(names) != count:
        raise InputError(f"{count + 1} surfaces bound {count} layers, but there are {len(names)} names")
    if isinstance(names, Mapping):
        return [Layer(name, integer(f"names[{name!r}]", parts, 1)) for name, parts in names.items()]
    return [Layer(str(name), 1) for name in names]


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

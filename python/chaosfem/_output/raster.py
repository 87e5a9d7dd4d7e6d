"""Values over a mesh as a GeoTIFF, through rasterio. It knows nothing of what the values mean."""

from __future__ import annotations

import math
import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import positive
from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError, MissingExtraError
from .._base.memory import require_memory
from .._base.types import ROUNDING, Floats, Ints
from .._mesh.cell_types import lagrange
from .._mesh.geometry import outward_normals
from .._mesh.location import Located
from .._mesh.mesh import Mesh
from .atomic import PathArgument, check_writable, replacing
from .plots.sections import Section, bounds_of, chosen_section

_DEFAULT_PIXELS = 40_000
"""The default cell size gives the mesh's box at least so many. Rounding it gives up to six times as many."""
_MOST_PIXELS = 50_000_000
"""More would take minutes, and mostly come from a cell size in the wrong unit."""
_PIXELS_AT_ONCE = 2**18
_MOST_BANDS = 2**16 - 1
"""A limit of TIFF."""
_SNAP = 1e-6
"""A side of the mesh's box that is within this share of a pixel of a pixel's edge lies on it."""


class _Grid(NamedTuple):
    """Square pixels on a section, in rows from the top down. Their edges lie at multiples of their size."""

    section: Section
    size: float
    left: float
    top: float
    rows: int
    columns: int

    def centres(self, first: int, stop: int) -> Floats:
        """Of a range of pixels, which are counted row by row."""
        rows, columns = np.divmod(np.arange(first, min(stop, self.rows * self.columns)), self.columns)
        points = np.tile(self.section.low, (len(rows), 1))
        points[:, self.section.axes[0]] = self.left + (columns + 0.5) * self.size
        points[:, self.section.axes[1]] = self.top - (rows + 0.5) * self.size
        return points

    def within_boxes(self, lows: Floats, highs: Floats, first: int, count: int) -> tuple[Ints, Ints]:
        """The pairs of a box on the map and a pixel whose centre lies in it, of `count` pixels from the `first` on."""

        def between(low: Floats, high: Floats, start: int, stop: int) -> tuple[Ints, Ints]:
            starts = np.ceil(low / self.size - 0.5 - _SNAP).clip(start, stop).astype(int)
            return starts, np.floor(high / self.size + 0.5 + _SNAP).clip(start, stop).astype(int) - starts

        left, widths = between(lows[:, 0] - self.left, highs[:, 0] - self.left, 0, self.columns)
        own_rows = first // self.columns, math.ceil((first + count) / self.columns)
        top, heights = between(self.top - highs[:, 1], self.top - lows[:, 1], *own_rows)
        sizes = widths * heights
        boxes = np.arange(len(sizes)).repeat(sizes)
        rows, columns = np.divmod(np.arange(len(boxes)) - (sizes.cumsum() - sizes)[boxes], widths[boxes])
        pixels = (top[boxes] + rows) * self.columns + left[boxes] + columns - first
        is_own = (pixels >= 0) & (pixels < count)
        return boxes[is_own], pixels[is_own]


def write_raster(
    path: PathArgument,
    mesh: Mesh,
    bands_at: Callable[[Located], Mapping[str, Floats]],
    *,
    cell_size: float | None = None,
    crs: Any = None,
    plane: tuple[str, float] | None = None,
    comm: Communicator = SERIAL,
) -> None:
    """`bands_at` gives named values at some centres of pixels, all in the mesh. The other pixels have no data.

    It checks the user's `cell_size`, `crs` and `plane`. All ranks call it within `running`, and the root writes.
    """
    _require_rasterio()
    top = None
    if plane is None and mesh.dim == 3:
        top = _Top(mesh)
        plane = "z", float(bounds_of(mesh)[1][2])
    grid = _grid_on(chosen_section(mesh, plane), cell_size)
    system = None if crs is None else _checked_crs(crs, grid)
    if comm.is_root:
        check_writable(path)
    names, bands = _bands(mesh, grid, top, bands_at)
    if comm.is_root:
        with _in_memory(grid, system, names, bands) as file, replacing(path) as (stream,):
            shutil.copyfileobj(file, stream)


def _require_rasterio() -> None:
    try:
        import rasterio  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            'GeoTIFF needs rasterio: run `pip install ".[gis]"` in your clone of chaosfem, or write .csv'
        ) from error


class _Top:
    """A solid's surface as it is seen from above."""

    def __init__(self, mesh: Mesh) -> None:
        topology = mesh.topology
        exterior = topology.facets.exterior
        vertices = topology.facet_vertices(exterior)
        cells, _ = topology.facets.sides(exterior)
        rises = outward_normals(mesh.points[vertices], topology.centres(mesh.cells[cells]))[:, 2]
        faces_up = rises > math.sqrt(ROUNDING)
        self._mesh = mesh
        self._cells = cells[faces_up]
        self._corners = mesh.points[vertices[faces_up]]
        assert mesh.kind.facet_type is not None
        points = self._corners[..., :2].reshape(-1, 2)
        facets = np.arange(len(points), dtype=np.int32).reshape(len(self._cells), -1)
        self._plan = Mesh(mesh.kind.facet_type, points, facets, {}, {}, np.full((len(points), 2), -1))

    def locate(self, grid: _Grid, first: int, points: Floats) -> Located:
        """The highest point of the mesh over each centre of a range of pixels."""
        facets, pixels = grid.within_boxes(self._corners.min(axis=1), self._corners.max(axis=1), first, len(points))
        found, reference = self._plan.topology.locate(points[pixels, :2], facets)
        is_hit = found == facets
        facets, pixels = facets[is_hit], pixels[is_hit]
        heights = np.vecdot(lagrange(self._plan.kind, 1).values(reference[is_hit]), self._corners[facets, :, 2])
        rising = heights.argsort()
        points = points.copy()
        hints = np.full(len(points), -1)
        points[pixels[rising], 2] = heights[rising]
        hints[pixels[rising]] = self._cells[facets[rising]]
        return Located(points, *self._mesh.topology.locate(points, hints))


def _grid_on(section: Section, cell_size: float | None) -> _Grid:
    width, height = section.size.tolist()
    size = _round_size(width, height) if cell_size is None else positive("cell_size", cell_size)
    if (count := max(width / size, 1) * max(height / size, 1)) > _MOST_PIXELS:
        raise InputError(
            f"cell_size={size:g} gives {count:.3g} pixels on a mesh of {width:g} by {height:g}, and the limit is "
            f"{_MOST_PIXELS:,}. Give a larger cell_size, in the units of the mesh"
        )
    left, bottom = (math.floor(section.low[axis] / size + _SNAP) for axis in section.axes)
    right, top = (math.ceil(section.high[axis] / size - _SNAP) for axis in section.axes)
    return _Grid(section, size, left * size, top * size, max(top - bottom, 1), max(right - left, 1))


def _round_size(width: float, height: float) -> float:
    """1, 2 or 5 times a power of ten."""
    largest = min(math.sqrt(width) * math.sqrt(height / _DEFAULT_PIXELS), width / 2, height / 2)
    exponent = math.floor(math.log10(largest))
    sizes = (float(f"{digit}e{exponent}") for digit in (5, 2))
    return next((size for size in sizes if size <= largest * (1 + ROUNDING)), float(f"1e{exponent}"))


def _checked_crs(crs: Any, grid: _Grid) -> Any:
    import rasterio

    if grid.section.axes != (0, 1):
        raise InputError("a vertical slice is no map, so it takes no crs")
    try:
        with rasterio.Env():
            system = rasterio.CRS.from_user_input(int(crs) if isinstance(crs, np.integer) else crs)
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"crs={crs!r} is no known coordinate system, such as 'EPSG:32633': {error}") from None
    longitude, latitude = np.maximum(-grid.section.low, grid.section.high)[:2]
    if system.is_geographic and (longitude > 360 or latitude > 90):
        raise InputError(
            f"crs={crs!r} is in degrees, but the mesh reaches ({longitude:.10g}, {latitude:.10g}). "
            "Give the system that the mesh is in, since nothing is reprojected"
        )
    with _in_memory(grid._replace(rows=1, columns=1), system, [""], np.zeros(1)) as file, file.open() as trial:
        if not trial.crs:
            raise InputError(f"crs={crs!r} is no coordinate system that a GeoTIFF can hold")
    return system


def _bands(
    mesh: Mesh, grid: _Grid, top: _Top | None, bands_at: Callable[[Located], Mapping[str, Floats]]
) -> tuple[list[str], Floats]:
    """Their names, and their values as (bands, pixels)."""
    count = grid.rows * grid.columns
    names: list[str] = []
    bands = np.empty((0, count))
    for first in range(0, count, _PIXELS_AT_ONCE):
        points = grid.centres(first, first + _PIXELS_AT_ONCE)
        located = top.locate(grid, first, points) if top else Located(points, *mesh.topology.locate(points))
        points, cells, reference = located
        inside = np.flatnonzero(cells >= 0)
        if not len(inside):
            continue
        found = bands_at(Located(points[inside], cells[inside], reference[inside]))
        if not names:
            names = list(found)
            if len(names) > _MOST_BANDS:
                raise InputError(f"a GeoTIFF holds {_MOST_BANDS:,} bands, and not {len(names):,}")
            require_memory(16 * len(names) * count, f"a raster of {len(names)} bands and {count:,} pixels")
            bands = np.full((len(names), count), np.nan)
        for band, name in zip(bands, names, strict=True):
            band[first + inside] = found[name]
    if not names:
        raise InputError(f"with cell_size={grid.size:g}, no pixel has its centre in the mesh. Give a smaller one")
    return names, bands


@contextmanager
def _in_memory(grid: _Grid, system: Any, names: list[str], bands: Floats) -> Iterator[Any]:
    """Yield the file as a stream. GDAL writes only to files that have a name, which ours lack until they are whole."""
    import rasterio

    profile = {
        "driver": "GTiff",
        "width": grid.columns,
        "height": grid.rows,
        "count": len(names),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": system,
        "transform": rasterio.Affine(grid.size, 0, grid.left, 0, -grid.size, grid.top),
        "interleave": "band",
        "compress": "deflate",
        "predictor": 3,
        "bigtiff": "if_safer",
    }
    # GDAL would put what the format cannot hold into a second file, which we would lose.
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as file, warnings.catch_warnings():
        # Pixels of size one from the origin look to rasterio as if they had no place.
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with file.open(**profile) as raster:
            raster.write(bands.reshape(len(names), grid.rows, grid.columns))
            raster.descriptions = tuple(names)
        yield file

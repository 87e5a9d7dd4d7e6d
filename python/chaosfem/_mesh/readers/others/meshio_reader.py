"""The formats that meshio reads for us. The numbers that they give to cells become the names of groups."""

from pathlib import Path
from typing import Any

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.memory import require_memory
from ...._base.types import Ints
from ..raw_mesh import HEX, LINE, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, RawMesh, rows_by_tag, shape_refusal
from ..vtk.values import real
from .meshio_call import legible_text, load
from .meshio_limits import CHECKS, notes_on_result

# meshio's names for cell types, less the count of nodes. Corners come first in all of them.
_SHAPES = {
    "line": LINE,
    "triangle": TRIANGLE,
    "quad": QUAD,
    "tetra": TETRA,
    "hexahedron": HEX,
    "wedge": PRISM,
    "pyramid": PYRAMID,
}
_BYTES_PER_FILE_BYTE = 4

# Cell data that holds group numbers, in order of preference, and the number that means no group.
TAG_ARRAYS = {
    "gmsh:physical": 0,
    "cell_tags": 0,
    "medit:ref": 0,
    "nastran:ref": 0,
    "netgen:index": 0,
    "su2:tag": 0,
    "ugrid:ref": 0,
    "avsucd:material": None,
    "tetgen:ref": None,
    "CellEntityIds": None,
    "MaterialIDs": None,
    "name_to_read": None,
    "region": None,
    "physical_region": 0,
}


def read_with_meshio(path: Path, file_format: str) -> RawMesh:
    require_memory(_BYTES_PER_FILE_BYTE * path.stat().st_size, f"reading {path}")
    data = legible_text(path)
    notes = CHECKS[file_format](path, data) if file_format in CHECKS else []
    mesh, remarks = load(path, data, file_format)
    if not any(len(cells) for cells in mesh.cells):
        raise FileFormatError("the file holds no cells; it may be truncated")
    points = np.asarray(mesh.points)
    if points.ndim != 2 or points.shape[1] > 3 or points.dtype.kind not in "iuf":
        raise FileFormatError(f"expected 2 or 3 coordinates per node, not an array of shape {points.shape}")
    blocks = []
    first = 0
    for index, cells in enumerate(mesh.cells):
        if cells.type != "vertex" and len(cells):
            blocks.append(_block(mesh, index, first))
        first += len(cells)
    with np.errstate(invalid="ignore"):  # widening a signalling NaN; `tidy` reports it
        notes += remarks + notes_on_result(file_format, data, mesh)
        return RawMesh(real(points, "the points"), np.arange(len(points)), blocks, notes)


def _block(mesh: Any, index: int, first: int) -> Block:
    """Convert block `index`, whose cells we number from `first`."""
    cells = mesh.cells[index]
    kind = cells.type.rstrip("0123456789")
    shape = _SHAPES.get(kind)
    if shape is None:
        raise FileFormatError(shape_refusal(first, kind))
    nodes = np.asarray(cells.data)
    if nodes.ndim != 2 or nodes.shape[1] < shape.corners or not _is_whole(nodes):
        raise FileFormatError(f"element {first}, a {shape.name}, should list {shape.corners} node numbers")
    outside = (nodes < 0) | (nodes >= len(mesh.points))
    if outside.any():
        row, corner = np.argwhere(outside)[0]
        raise FileFormatError(
            f"element {first + row} uses node {nodes[row, corner]}, but the file has "
            f"{len(mesh.points)} nodes (both counted from zero)"
        )
    corners = nodes[:, : shape.corners].astype(np.int64)
    return Block(shape, corners, first + np.arange(len(nodes)), _groups(mesh, index), nodes.shape[1] > shape.corners)


def _is_whole(values: Any) -> bool:
    if values.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            return bool(((np.abs(values) < 2.0**53) & (values == np.floor(values))).all())
    return bool(values.dtype.kind in "iu")


def _groups(mesh: Any, index: int) -> dict[str, Ints]:
    key = next((key for key in TAG_ARRAYS if key in mesh.cell_data), None)
    if key is None:
        return {}
    return groups_of_tags(key, np.asarray(mesh.cell_data[key][index]).ravel(), len(mesh.cells[index]))


def groups_of_tags(key: str, tags: Any, count: int) -> dict[str, Ints]:
    """From the values of one of `TAG_ARRAYS` on so many cells."""
    if len(tags) != count or not _is_whole(tags):
        raise FileFormatError(f"the cell data {key!r} should hold one whole number per cell")
    tags = tags.astype(np.int64)
    if key == "CellEntityIds":
        # Gmsh negates the group of a reversed entity. It also writes -1 for no group, so that stays apart.
        tags = np.where(tags < -1, -tags, tags)
    return {str(tag): rows for tag, rows in rows_by_tag(tags).items() if tag != TAG_ARRAYS[key]}

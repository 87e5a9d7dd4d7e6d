"""The formats that meshio reads for us, such as Medit, UGRID and STL. Their numbers on cells name the groups.

meshio by itself may print, exit or loop for ever on a bad file, and passes over some things in silence. So it is called
behind guards, after a check that refuses a file that it would misread, or notes what will be lost.
"""

import contextlib
import io
import os
import re
import shutil
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError, MissingExtraError
from .._base.memory import require_memory
from .._mesh.blocks import HEX, LINE, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block
from .gmsh import entity_note
from .hdf5 import Hdf5Process
from .pieces import TAG_ARRAYS, groups_of_tags
from .raw_mesh import RawMesh, check_nodes, is_whole, real, shape_refusal
from .text import BYTE_ORDER_MARKS, plain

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
_TAG_ARRAYS = (*TAG_ARRAYS, "physical_region")


def read_with_meshio(path: Path, file_format: str) -> RawMesh:
    require_memory(_BYTES_PER_FILE_BYTE * path.stat().st_size, f"reading {path}")
    data = _legible_text(path)
    notes = _CHECKS[file_format](path, data) if file_format in _CHECKS else []
    mesh, remarks = _load(path, data, file_format)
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
    notes += remarks + _notes_on_result(file_format, data, mesh)
    return RawMesh(real(points, "the points"), np.arange(len(points)), blocks, notes)


def _block(mesh: Any, index: int, first: int) -> Block:
    """Convert block `index`, whose cells we number from `first`."""
    cells = mesh.cells[index]
    kind = cells.type.rstrip("0123456789")
    if kind not in _SHAPES:
        raise shape_refusal(first, kind)
    shape = _SHAPES[kind]
    nodes = np.asarray(cells.data)
    if nodes.ndim != 2 or nodes.shape[1] < shape.corners or not is_whole(nodes):
        raise FileFormatError(f"element {first}, a {shape.name}, should list {shape.corners} node numbers")
    array = next((name for name in _TAG_ARRAYS if name in mesh.cell_data), None)
    groups = groups_of_tags(array, np.ravel(mesh.cell_data[array][index]), len(nodes)) if array else {}
    corners = nodes[:, : shape.corners].astype(np.int64)
    block = Block(shape, corners, first + np.arange(len(nodes)), groups, nodes.shape[1] > shape.corners)
    check_nodes(block, len(mesh.points))
    return block


# Calling meshio

# These readers keep asking for more at the end of a truncated file. Value: whether they want text.
_ENDLESS_READERS = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# meshio cannot read SVG, and its WKT reader takes exponential time on a damaged file.
_REFUSED_FORMATS = {"svg", "wkt"}
# meshio reads these as text, whatever their encoding and line ends. It takes no names from them.
_TEXT_SUFFIXES = {".avs", ".mdpa", ".mesh", ".obj", ".off", ".post", ".dato", ".dat", ".tec"}
_MEDIT_PRECISION = re.compile(rb"(MeshVersionFormatted[ \t]+)[01]\b")
_DOLFIN_COMPANIONS = ("physical_region", "region", "gmsh:physical")
"""meshio takes any file `mesh_NAME.xml` for cell data of `mesh.xml`, and fails on those that are not."""
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")
# Redirections of the standard streams must not interleave.
_REDIRECTION = threading.Lock()


class _FiniteFile(io.FileIO):
    """Raises when it is read again and again at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any, /) -> int | None:
        size = super().readinto(buffer)
        self._empty_reads = 0 if size else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("the file ends too soon")
        return size


def formats_by_suffix() -> dict[str, str]:
    """meshio's names for the formats that it reads."""
    import meshio

    return {
        suffix: "ansys" if suffix == ".msh" else formats[0]
        for suffix, formats in meshio.extension_to_filetypes.items()
        if formats and formats[0] not in _REFUSED_FORMATS
    }


def _load(path: Path, data: bytes, file_format: str) -> tuple[Any, list[str]]:
    """Return a `meshio.Mesh`, and what meshio had to say about it."""
    printed = io.StringIO()
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            _REDIRECTION,
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
        ):
            mesh = _read(_legible(path, data, file_format, Path(folder)), file_format)
    except ImportError as error:
        raise MissingExtraError(f"reading {path} needs {error.name}: pip install {error.name}") from error
    except SystemExit:
        reason = _one_line(printed.getvalue().partition("Error: Couldn't read")[0])
        raise _unreadable(file_format, reason) from None
    except EOFError:
        raise FileFormatError(f"the file ends too soon for one of {file_format}, so it may be truncated") from None
    except Exception as error:  # its parsers fail in every way on what they do not expect
        raise _unreadable(file_format, _one_line(f"{type(error).__name__}: {error}")) from error
    # Such remarks matter: one of them is that cells were skipped.
    remarks = dict.fromkeys(remark.strip() for remark in _one_line(printed.getvalue()).split("Warning:"))
    return mesh, [f"meshio says: {remark}" for remark in remarks if remark]


def _legible_text(path: Path) -> bytes:
    """The file's contents, without what Windows and editors do to a text."""
    data = path.read_bytes()
    if path.suffix.lower() in _TEXT_SUFFIXES:
        return plain(data).replace(b"\r\n", b"\n").decode("ascii", errors="ignore").encode()
    # XML declares its own encoding.
    return plain(data) if data.startswith(BYTE_ORDER_MARKS) and path.suffix.lower() != ".xml" else data


def _legible(path: Path, data: bytes, file_format: str, folder: Path) -> Path:
    """A copy of the file in `folder`, in a form that meshio reads aright."""
    if file_format in ("cgns", "h5m", "hmf"):  # HDF5 files may link to their neighbours
        return path
    if path.suffix.lower() == ".mesh":  # meshio would round the text of these versions to single precision
        data = _MEDIT_PRECISION.sub(rb"\g<1>2", data, count=1)
    if file_format == "dolfin-xml":
        for companion in (path.with_name(f"{path.stem}_{name}.xml") for name in _DOLFIN_COMPANIONS):
            if os.path.isfile(companion):
                shutil.copyfile(companion, folder / companion.name.replace(path.stem, "mesh", 1))
    # UGRID tells the kind of its numbers by the last suffix but one.
    copy = folder / ("mesh" + "".join(path.suffixes[-2 if file_format == "ugrid" else -1 :]).lower())
    copy.write_bytes(data)
    return copy


def _read(path: Path, file_format: str) -> Any:
    import meshio

    if file_format not in _ENDLESS_READERS:
        return meshio.read(path, file_format)
    with io.BufferedReader(_FiniteFile(path)) as stream:
        as_text = _ENDLESS_READERS[file_format]
        return meshio.read(io.TextIOWrapper(stream, "utf-8") if as_text else stream, file_format)


def _one_line(text: str) -> str:
    return " ".join(_COLOUR_CODE.sub("", text).split())


def _unreadable(file_format: str, reason: str) -> FileFormatError:
    """Nothing tells whether the file or meshio is at fault."""
    limit = f"It reads {_READABLE_FORMS[file_format]}" if file_format in _READABLE_FORMS else "It reads only some forms"
    return FileFormatError(
        f"meshio cannot read it as {file_format}{f' ({reason[:300]})' if reason else ''}. {limit}; if the file is "
        "whole and of this format, export the mesh in another one"
    )


# What meshio would misread or drop

_FLAGS = re.IGNORECASE | re.MULTILINE
_MOST_NAMES = 50
_CHANCE_AGREEMENT = 0.1
"""Points, curves and surfaces are numbered apart, so a few corners agree on a foreign number by chance."""
_GMSH_MEDIT = b" MeshVersionFormatted 2\n Dimension\n"
_KRATOS_GEOMETRY = re.compile(r"(Point|Line|Triangle|Quadrilateral|Tetrahedra|Hexahedra|Prism)[23]D")

_READABLE_FORMS = {
    "ansys": "only files that list the nodes of their cells, as it writes them",
    "cgns": "only the single zone of tetrahedra that it writes itself",
    "dolfin-xml": "only DOLFIN's meshes of triangles or tetrahedra",
    "medit": "only elements of first order, with each count on a line of its own",
    "off": "only triangles without colours",
    "permas": "only unpacked files without sets or comments among the data",
    "tecplot": "only text files with a zone of finite elements and the variables X and Y",
}
"""By format, what meshio reads. It explains a failure on a sound file."""


def _found(pattern: str, data: bytes) -> list[str]:
    return [match.decode(errors="replace").strip() for match in re.findall(pattern.encode(), data, _FLAGS)]


def _left_out(what: str, names: list[str]) -> list[str]:
    distinct = list(dict.fromkeys(names))
    rest = f" and {len(distinct) - _MOST_NAMES} more" if len(distinct) > _MOST_NAMES else ""
    return [f"the {what} {listed(distinct[:_MOST_NAMES])}{rest} are left out"] if names else []


def _ansys(_: Path, data: bytes) -> list[str]:
    if _found(r"^[ \t]*\([ \t]*(?:20|30)?13[ \t]*\([ \t]*([1-9a-f])", data):
        raise FileFormatError(
            "this mesh of Fluent describes its cells by their faces, which is not supported; export it as an "
            "Abaqus or Nastran file"
        )
    return []


def _dolfin(path: Path, data: bytes) -> list[str]:
    for holder, entry in (("vertices", "vertex"), ("cells", "(?:triangle|tetrahedron)")):
        sizes = _found(rf"<{holder}\s+size\s*=\s*[\"'](\d{{1,18}})", data)
        indices = set(_found(rf"<{entry}\s[^<>]*?\bindex\s*=\s*[\"'](\d+)", data))
        if sizes and int(sizes[0]) != len(indices):
            raise FileFormatError(f"{sizes[0]} {holder} are declared, but the file holds {len(indices)}")
    facet_file = path.with_name(f"{path.stem}_facet_region.xml")
    markers = [f"of dimension {dim}" for dim in _found(r"<mesh_value_collection\s[^<>]*?dim=\"(\d)", data)]
    return _left_out("markers", [f"in {facet_file.name}", *markers] if facet_file.exists() else markers)


def _hdf5_tree(path: Path) -> dict[str, dict[str, Any]]:
    with Hdf5Process("h5py") as process:
        return dict(process.ask("it as HDF5", "tree", str(path)))


def _cgns(path: Path, _: bytes) -> list[str]:
    depth_of_zone_parts = 2
    read = ("Base/Zone1/GridCoordinates", "Base/Zone1/GridElements", "Base/Zone1/ZoneType")
    parts = [name for name in _hdf5_tree(path) if name.count("/") == depth_of_zone_parts and name not in read]
    return _left_out("parts", [name for name in parts if not name.endswith("/ data")])


def _h5m(path: Path, _: bytes) -> list[str]:
    tree = _hdf5_tree(path)
    if not np.array_equal(tree.get("tstt/nodes/coordinates", {}).get("start_id", 1), 1):
        raise FileFormatError("meshio needs the nodes numbered from 1")
    return ["the sets of MOAB, with its materials and boundaries, are left out"] if "tstt/sets/list" in tree else []


def _hmf(path: Path, _: bytes) -> list[str]:
    """Nothing is lost, but a file that would crash the library fails here, in another process."""
    _hdf5_tree(path)
    return []


def _mdpa(_: Path, data: bytes) -> list[str]:
    sections = re.split(rb"(?m)^[ \t]*Begin Nodes.*", data)[1:]
    numbers = _found(r"^[ \t]*(\d+)\s", sections[0].partition(b"End Nodes")[0]) if sections else []
    if len(sections) > 1 or numbers != [str(k + 1) for k in range(len(numbers))]:
        raise FileFormatError("meshio needs the nodes in one section, numbered from 1 in order")
    kinds = _found(r"^[ \t]*Begin Elements(.*)", data)
    unknown = [name for name in kinds if not _KRATOS_GEOMETRY.search(name)]
    if unknown and unknown == kinds:
        raise FileFormatError(f"meshio cannot tell the shape of the elements {listed(unknown[:_MOST_NAMES])}")
    properties = _found(r"^[ \t]*Begin Properties[ \t]+(\d+)", data)
    return (
        _left_out("elements", unknown)
        + _left_out("parts", _found(r"^[ \t]*Begin SubModelPart[ \t]+(\S+)", data))
        + _left_out("geometries", _found(r"^[ \t]*Begin Geometries[ \t]+(\S+)", data))
        + _left_out("properties", properties if len(properties) > 1 else [])
    )


def _obj(_: Path, data: bytes) -> list[str]:
    return _left_out("groups and materials", _found(r"^[ \t]*(?:g|o|usemtl)[ \t]+(\S.*)", data))


def _permas(_: Path, data: bytes) -> list[str]:
    options = _found(r"^[ \t]*\$COOR(.*)", data)
    if len(options) > 1:
        raise FileFormatError("there are several $COOR sections, of which meshio keeps only the last")
    if options and options[0].partition("!")[0].strip().upper() not in ("", "CART"):
        raise FileFormatError(f"meshio would ignore the coordinate system in '$COOR {options[0][:40]}'")
    if _found(r"^[ \t]+(\$ELEMENT)", data):
        raise FileFormatError("meshio would skip the $ELEMENT sections that are indented")
    return _left_out("sets", _found(r"^[ \t]*\$(?:[EN]SET|SFSET)\b[^=\n]*=[ \t]*(\S+)", data))


def _ply(_: Path, data: bytes) -> list[str]:
    header = data.partition(b"end_header")[0]
    properties = _found(r"^property[ \t].*[ \t](\S+)", header.partition(b"element face")[2])
    if b"format binary" in header and len(properties) > 1:
        raise FileFormatError(f"meshio misreads binary faces with the properties {listed(properties)}; save as text")
    return []


def _stl(_: Path, data: bytes) -> list[str]:
    solids = _found(r"^[ \t]*solid[ \t]+(\S.*)", data)
    return _left_out("names of the solids", solids if len(solids) > 1 else [])


def _tecplot(_: Path, data: bytes) -> list[str]:
    count = len(_found(r"^[ \t]*(ZONE)\b", data))
    titles = _found(r"\bT[ \t]*=[ \t]*\"([^\"\n]*)\"", data)[:_MOST_NAMES]
    return [f"only the first of {count} zones is read; their titles are {listed(titles)}"] if count > 1 else []


def _ugrid(path: Path, _: bytes) -> list[str]:
    names = path.name.partition(".")[0] + ".mapbc"
    return [f"the names in {names} are left out, so boundaries have numbers"] if (path.parent / names).is_file() else []


_CHECKS: dict[str, Callable[[Path, bytes], list[str]]] = {
    "ansys": _ansys,
    "cgns": _cgns,
    "dolfin-xml": _dolfin,
    "h5m": _h5m,
    "hmf": _hmf,
    "mdpa": _mdpa,
    "obj": _obj,
    "permas": _permas,
    "ply": _ply,
    "stl": _stl,
    "tecplot": _tecplot,
    "ugrid": _ugrid,
}
"""By format. They get the file and its contents before meshio does."""


def _notes_on_result(file_format: str, data: bytes, mesh: Any) -> list[str]:
    """What only the mesh that meshio made can show."""
    if file_format != "medit" or not data.startswith(_GMSH_MEDIT):
        return []
    notes = [entity_note("Medit")] if _may_hold_entities(mesh) else []
    solids = [cells for cells in mesh.cells if cells.dim == 3]
    if solids and (len(solids) > 1 or len(np.unique(solids[0].data)) < len(mesh.points)):
        notes.append("Gmsh writes no prisms or pyramids to a Medit file; if the mesh had any, save it as MSH")
    return notes


def _may_hold_entities(mesh: Any) -> bool:
    """Gmsh gives each vertex its entity. An element whose corners agree on one lies in it, and would name it."""
    for cells, numbers in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        of_corners = mesh.point_data["medit:ref"][cells.data]
        do_agree = (of_corners == of_corners[:, :1]).all(axis=1)
        if (numbers != of_corners[:, 0])[do_agree].sum() > _CHANCE_AGREEMENT * do_agree.sum():
            return False
    return True

"""What meshio's readers pass over in silence. A check refuses a file that would be misread, or notes what is lost."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...._base.checks import listed
from ...._base.errors import FileFormatError
from ..xdmf.hdf5 import Hdf5Process

_FLAGS = re.IGNORECASE | re.MULTILINE
_MOST_NAMES = 50
_SHARE_OF_STRANGERS = 0.1
"""Points, curves and surfaces are numbered apart, so a few corners agree on a foreign number by chance."""
_GMSH_MEDIT = b" MeshVersionFormatted 2\n Dimension\n"
_KRATOS_GEOMETRY = re.compile(r"(Point|Line|Triangle|Quadrilateral|Tetrahedra|Hexahedra|Prism)[23]D")

READABLE_FORMS = {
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


CHECKS: dict[str, Callable[[Path, bytes], list[str]]] = {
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


def notes_on_result(file_format: str, data: bytes, mesh: Any) -> list[str]:
    """What only the mesh that meshio made can show."""
    points = mesh.points
    if file_format != "medit" or not data.startswith(_GMSH_MEDIT):
        return []
    notes = [entity_note("Medit")] if _may_hold_entities(mesh) else []
    solids = [cells for cells in mesh.cells if cells.dim == 3]
    if solids and (len(solids) > 1 or len(np.unique(solids[0].data)) < len(points)):
        notes.append("Gmsh writes no prisms or pyramids to a Medit file; if the mesh had any, save it as MSH")
    return notes


def entity_note(format_name: str) -> str:
    return (
        f"Gmsh's {format_name} files hold the numbers of curves, surfaces and volumes, and not physical groups, "
        "unless Mesh.SaveElementTagType = 2. Save as MSH to keep the groups and their names"
    )


def _may_hold_entities(mesh: Any) -> bool:
    """Gmsh gives each vertex its entity. An element whose corners agree on one lies in it, and would name it."""
    for cells, numbers in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        of_corners = mesh.point_data["medit:ref"][cells.data]
        do_agree = (of_corners == of_corners[:, :1]).all(axis=1)
        if (numbers != of_corners[:, 0])[do_agree].sum() > _SHARE_OF_STRANGERS * do_agree.sum():
            return False
    return True

"""Mesh files, read into plain arrays.

`read_mesh_data` picks a format's reader, which returns a `RawMesh`: the nodes, elements and groups as the file lists
them. `polytopes` splits its polygons and polyhedra, and `mesh_data` makes a mesh of one cell type from that. The
readers share `text` for words and numbers, `pieces` for VTK's model of cells with arrays, and `hdf5` for the formats
that are stored in HDF5.
"""

import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .._base.errors import FileFormatError, InputTypeError, warn
from .abaqus import read_abaqus
from .exodus import read_exodus
from .flac3d import read_flac3d
from .gmsh import read_gmsh
from .med import read_med
from .mesh_data import MeshArguments, drop_loose_groups, tidy
from .meshio_formats import formats_by_suffix, read_with_meshio
from .nastran import read_nastran
from .netgen import read_netgen
from .polytopes import without_polytopes
from .raw_mesh import RawMesh
from .su2 import read_su2
from .text import plain
from .triangle import read_triangle
from .vtk import read_vtk
from .xdmf import read_xdmf

_SUFFIXES = {
    read_abaqus: ".inp",
    read_exodus: ".e .exo .ex2 .exii .exoii .exodus .gen .g",
    read_flac3d: ".f3grid",
    read_med: ".med",
    read_nastran: ".bdf .fem .nas",
    read_netgen: ".vol .vol.gz",
    read_su2: ".su2",
    read_triangle: ".node .ele .face .edge .poly",
    read_vtk: ".vtk .vtu .vtp .vts .vtr .vti .pvtu .pvtp .pvts .pvtr .pvti",
    read_xdmf: ".xdmf .xmf .xdmf2 .xmf2 .xdmf3 .xmf3",
}
_READERS = {suffix: reader for reader, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
# A piece of a decomposed mesh is called mesh.e.4.0, and the output of a restarted run mesh.e-s002.
_NUMBERED_EXODUS = re.compile(r"\.(?:e|exo|ex2|g|gen|par)(?:-s\.?\d+|\.\d+\.\d+)+$")


def read_mesh_data(path: str | os.PathLike[str]) -> MeshArguments:
    """Read the cells of the highest dimension in a file, with their named regions and boundaries.

    Raises a `FileFormatError` if the file is damaged or foreign, or holds no mesh that we can solve on.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"path must be a string or a Path, not {type(path).__name__}")
    file = Path(path)
    try:
        raw = without_polytopes(_reader_of(file)(file))
        # Gmsh lists a side only to name it. In other formats a beam or a shell has a material like any element.
        if not raw.is_from_gmsh:
            drop_loose_groups(raw)
        data = tidy(raw)
    except FileFormatError as error:
        raise FileFormatError(f"{file}: {error}") from error.__cause__
    for note in dict.fromkeys(raw.notes):
        warn(f"{file}: {note}")
    return data


def _reader_of(path: Path) -> Callable[[Path], RawMesh]:
    with path.open("rb") as stream:
        head = stream.read(1024)
    if not head:
        raise FileFormatError("the file is empty")
    start = plain(head).lstrip()
    name = path.name.lower()
    # Fluent's files have the same extension, and begin with a parenthesis.
    if start.startswith(b"$MeshFormat") or (name.endswith(".msh") and not start.startswith(b"(")):
        return read_gmsh
    for suffix, reader in _READERS.items():
        if name.endswith(suffix):
            return reader
    if _NUMBERED_EXODUS.search(name):
        return read_exodus
    of_meshio = formats_by_suffix()
    for suffix, file_format in of_meshio.items():
        if name.endswith(suffix):
            return partial(read_with_meshio, file_format=file_format)
    if name.endswith(".geo"):
        raise FileFormatError("this is a geometry, not a mesh; run `gmsh -2` or `gmsh -3` on it first")
    known = ", ".join(sorted({*_READERS, *of_meshio}))
    raise FileFormatError(f"not a Gmsh mesh, and the extension {path.suffix!r} is none of {known}")

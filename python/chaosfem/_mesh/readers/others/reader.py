"""The entry point for the formats that are not promised."""

from collections.abc import Iterable
from pathlib import Path

from ...._base.errors import FileFormatError
from ..raw_mesh import RawMesh
from ..vtk.loose_groups import drop_loose_groups
from .flac3d import read_flac3d
from .med import read_med
from .meshio_call import formats_by_suffix
from .meshio_reader import read_with_meshio
from .nastran import read_nastran
from .netgen import read_netgen
from .su2 import read_su2

_READERS = {
    **dict.fromkeys((".bdf", ".fem", ".nas"), read_nastran),
    **dict.fromkeys((".vol", ".vol.gz"), read_netgen),
    ".f3grid": read_flac3d,
    ".med": read_med,
    ".su2": read_su2,
}


def read_other(path: Path, promised_suffixes: Iterable[str]) -> RawMesh:
    raw = _read(path, promised_suffixes)
    drop_loose_groups(raw.blocks, len(raw.points), raw.notes)
    return raw


def _read(path: Path, promised_suffixes: Iterable[str]) -> RawMesh:
    name = path.name.lower()
    for suffix, reader in _READERS.items():
        if name.endswith(suffix):
            return reader(path)
    formats = formats_by_suffix()
    for suffix, file_format in formats.items():
        if name.endswith(suffix):
            return read_with_meshio(path, file_format)
    if name.endswith(".geo"):
        raise FileFormatError("this is a geometry, not a mesh; run `gmsh -2` or `gmsh -3` on it first")
    known = ", ".join(sorted({*promised_suffixes, *_READERS, *formats}))
    raise FileFormatError(f"not a Gmsh mesh, and the extension {path.suffix!r} is none of {known}")

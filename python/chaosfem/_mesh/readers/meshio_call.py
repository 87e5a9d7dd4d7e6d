"""Calling meshio so that a bad file raises, where meshio by itself would print, exit or loop for ever."""

import contextlib
import io
import re
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.errors import FileFormatError, MissingExtraError
from .mesh_text import BYTE_ORDER_MARKS, decoded, plain

# These readers keep asking for more at the end of a truncated file. Value: whether they want text.
_ENDLESS_READERS = {"ansys": False, "mdpa": False, "ply": False, "off": True, "tecplot": True}
# meshio cannot read SVG, and its WKT reader takes exponential time on a damaged file.
_REFUSED_FORMATS = {"svg", "wkt"}
# XML parsers take byte-order marks, and a copy of one TetGen file would lose sight of the other.
_NEVER_COPIED = {"vtu", "xdmf", "dolfin-xml", "tetgen"}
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


class _NamedText(io.StringIO):
    """meshio looks for included files beside `name`."""

    name: str


def text_of(path: Path, notes: list[str]) -> str:
    return decoded(plain(path.read_bytes()), notes).replace("\r\n", "\n")


def format_of(path: Path) -> str:
    """meshio's name for the format that the extension stands for."""
    import meshio

    known = {
        extension: formats[0]
        for extension, formats in meshio.extension_to_filetypes.items()
        if formats and formats[0] not in _REFUSED_FORMATS
    }
    for extension, name in known.items():
        if path.name.lower().endswith(extension):
            return "ansys" if extension == ".msh" else str(name)
    if path.suffix.lower() == ".geo":
        raise FileFormatError("this is a geometry, not a mesh; run `gmsh -2` or `gmsh -3` on it first")
    raise FileFormatError(f"not a Gmsh mesh, and the extension {path.suffix!r} is none of {', '.join(sorted(known))}")


def load(path: Path, file_format: str) -> tuple[Any, list[str]]:
    """Return a `meshio.Mesh`, and what meshio had to say about it."""
    printed = io.StringIO()
    notes: list[str] = []
    try:
        with (
            _REDIRECTION,
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
        ):
            mesh = _read(path, file_format, notes)
    except ImportError as error:
        raise MissingExtraError(f"reading {path} needs {error.name}: pip install {error.name}") from error
    except SystemExit:
        reason = _one_line(printed.getvalue().partition("Error: Couldn't read")[0])
        raise _unreadable(file_format, reason) from None
    except Exception as error:  # its parsers fail in every way on damaged files
        raise _unreadable(file_format, f"{type(error).__name__}: {error}") from error
    # Such remarks matter: one of them is that cells were skipped.
    remarks = _one_line(printed.getvalue()).split("Warning:")
    return mesh, notes + [f"meshio says: {remark.strip()}" for remark in remarks if remark.strip()]


def _read(path: Path, file_format: str, notes: list[str]) -> Any:
    import meshio

    if file_format == "abaqus":  # meshio would decode the names of sets by the locale
        text = _NamedText(text_of(path, notes))
        text.name = str(path)
        return meshio.read(text, file_format)
    with path.open("rb") as file:
        marked = file.read(4).startswith(BYTE_ORDER_MARKS)
    if marked and file_format not in _NEVER_COPIED:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(plain(path.read_bytes()))
            return _read_unmarked(copy, file_format)
    return _read_unmarked(path, file_format)


def _read_unmarked(path: Path, file_format: str) -> Any:
    import meshio

    if file_format == "tetgen":
        for part in (path.with_suffix(".node"), path.with_suffix(".ele")):
            if not re.search(rb"^[ \t]*\d", part.read_bytes(), re.MULTILINE):
                raise EOFError(f"{part.name} holds no data")
    if file_format not in _ENDLESS_READERS:
        return meshio.read(path, file_format)
    with io.BufferedReader(_FiniteFile(path)) as stream:
        as_text = _ENDLESS_READERS[file_format]
        return meshio.read(io.TextIOWrapper(stream, "utf-8") if as_text else stream, file_format)


def _one_line(text: str) -> str:
    return " ".join(_COLOUR_CODE.sub("", text).split())


def _unreadable(file_format: str, reason: str) -> FileFormatError:
    return FileFormatError(
        f"meshio cannot read it as {file_format}: the file is truncated, damaged or of another format"
        + (f" ({reason[:300]})" if reason else "")
    )

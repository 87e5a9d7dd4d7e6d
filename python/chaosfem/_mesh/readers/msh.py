"""Gmsh's MSH files: the sections, and those of them that versions 2.2 and 4.1 share."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..._base.errors import FileFormatError
from . import msh2, msh4
from .mesh_text import decoded, plain
from .msh_contents import ANY_DIMENSION, Contents
from .msh_cursor import BinaryCursor, Cursor, Section, TextCursor, excerpt
from .raw_mesh import RawMesh

_SECTION_START = re.compile(rb"^[ \t]*\$(\w{1,100})[^\n]*\n?", re.MULTILINE)
_FORMAT_LINE = re.compile(rb"\s*(\d{1,3}(?:\.\d{1,9})?)[ \t]+([01])[ \t]+(\d{1,3})[ \t\r]*\n")
# Version 2.0 gives no dimension. Gmsh passes over any words after the name.
_NAME_LINE = re.compile(rb'(?:([0-3])\s+)?-?(\d{1,10})(?:\s*"(.*)"[^"]*|\s+([^"\s]+)(?:\s[^"]*)?)')
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_SAVE_AGAIN = "open the file in Gmsh and save it as version 4.1 or 2.2"


class _Format(NamedTuple):
    major: int
    byte_order: str | None  # None for text
    size_bytes: int

    def cursor(self, section: Section) -> Cursor:
        if self.byte_order is None:
            return TextCursor(section)
        return BinaryCursor(section, self.byte_order, self.size_bytes)


def is_msh(head: bytes, suffix: str) -> bool:
    """Whether a file that begins with `head` is for this reader."""
    start = plain(head).lstrip()
    # Fluent's files have the same extension, and begin with a parenthesis.
    return start.startswith(b"$MeshFormat") or (suffix.lower() == ".msh" and not start.startswith(b"("))


def read_msh(data: bytes) -> RawMesh:
    data = plain(data)
    if b"$MeshFormat" not in data:
        if data.lstrip().startswith(b"$NOD"):
            raise FileFormatError(f"MSH version 1 is not supported; {_SAVE_AGAIN}")
        raise FileFormatError(f"not a Gmsh mesh: it has no $MeshFormat, and begins with {excerpt(data)}")
    contents = Contents()
    version4 = msh4.Sections(contents)
    form = None
    seen = set()
    for section in _sections(data):
        seen.add(section.name)
        if section.name == "MeshFormat":
            form = _read_format(section)
        elif section.name == "PhysicalNames":
            _read_names(section, contents)
        elif section.name in msh2.SECTIONS + msh4.SECTIONS:
            if form is None:
                raise section.error("this section must come after $MeshFormat", -1)
            if section.name not in (msh2.SECTIONS if form.major == 2 else msh4.SECTIONS):
                raise section.error(f"version {form.major} of the format has no such section", -1)
            cursor = form.cursor(section)
            if form.major == 2:
                msh2.read_section(section.name, cursor, contents)
            else:
                version4.read(section.name, cursor)
            cursor.finish()
    if "Elements" not in seen:
        raise FileFormatError("there is no $Elements section: the file is truncated, or holds no mesh")
    version4.close()
    return contents.raw_mesh()


def _sections(data: bytes) -> Iterator[Section]:
    """Like Gmsh, pass over any text between sections."""
    position = 0
    while opening := _SECTION_START.search(data, position):
        name = opening[1].decode()
        closing = re.compile(rb"\$End" + opening[1] + rb"\b").search(data, opening.end())
        if closing is None:
            line = data.count(b"\n", 0, opening.start()) + 1
            problem = "closes no section" if name.startswith("End") else f"has no $End{name}"
            raise FileFormatError(f"line {line}: ${name} {problem}; the file is truncated or damaged")
        yield Section(name, data, opening.end(), closing.start())
        position = closing.end()


def _read_format(section: Section) -> _Format:
    body = section.body
    line = _FORMAT_LINE.match(body)
    if line is None:
        raise section.error(f"expected a version, 0 or 1, and a size, not {excerpt(body.strip())}")
    version = float(line[1])
    size_bytes = int(line[3])
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise section.error(f"MSH version {version} is not supported; {_SAVE_AGAIN}")
    if line[2] == b"0":
        return _Format(int(version), None, size_bytes)
    one = body[line.end() : line.end() + 4]
    if one not in _BYTE_ORDERS:
        raise section.error("the file claims to be binary, but the mark of its byte order is missing")
    # This is the size of a double in version 2, and of a size_t in version 4.
    if size_bytes not in ((8,) if version < 4 else (4, 8)):
        raise section.error(f"numbers of {size_bytes} bytes are not supported")
    return _Format(int(version), _BYTE_ORDERS[one], size_bytes)


def _read_names(section: Section, contents: Contents) -> None:
    """This section is text even in a binary file."""
    lines = [(at, line.strip()) for at, line in enumerate(section.body.split(b"\n")) if line.strip()]
    at, count = lines.pop(0) if lines else (0, b"")
    if not count.isdigit() or len(count) > 20:
        raise section.error(f"expected the count of names, not {excerpt(count)}", at)
    if int(count) != len(lines):
        raise section.error(f"{int(count)} names are declared, but the section holds {len(lines)}", at)
    for at, line in lines:
        fields = _NAME_LINE.fullmatch(line)
        if fields is None:
            raise section.error(f'expected a dimension, a number and a "name", not {excerpt(line)}', at)
        name = decoded(fields[3] or fields[4] or b"", contents.notes)
        key = int(fields[1] or ANY_DIMENSION), int(fields[2])
        if name.strip() and contents.names.setdefault(key, name) != name:
            raise section.error(f"group {key[1]} is named both {contents.names[key]!r} and {name!r}", at)

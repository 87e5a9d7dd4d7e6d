"""XDMF: a description in XML, and the arrays in an HDF5 file beside it."""

import hashlib
import io
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError, MissingExtraError
from .._base.types import Floats
from .atomic import check_writable, replacing, target_of
from .display import printable


def write_xdmf(
    grid: Any, names: list[str], columns: Iterator[Floats], path: str, scratch: Path, times: Sequence[float] = ()
) -> None:
    """Write a `meshio.Mesh` with one more nodal array for each of the `names`, using the folder `scratch`.

    Those `columns` may be too many to be in memory together. With `times`, an array whose name starts with "3/" belongs
    to the fourth time alone.
    """
    target = target_of(path)
    heavy = target.with_suffix(".h5")
    prefix = f"chaosfem-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"
    interim = target.with_name(f"{prefix}{os.urandom(4).hex()}.h5")
    # Two files cannot be replaced at once. So an earlier description first turns to a second copy of the
    # new arrays, and at no moment refers to arrays that are not its own.
    stages = [interim, heavy] if target.exists() else [heavy]
    references = [_reference(stage, path) for stage in stages]
    check_writable(heavy, "the .h5 file of path")
    description, image, offsets = _contents(grid, names, scratch)
    with replacing(*(file for stage in stages for file in (stage, target))) as streams:
        for reference, arrays, text in zip(references, streams[::2], streams[1::2], strict=True):
            for number, item in enumerate(description.iter("DataItem")):
                item.set("Format", "HDF")
                item.text = f"{reference}:/data{number}"
            image.copy_to(arrays)
            text.write(
                ElementTree.tostring(_in_time(description, times) if times else description, xml_declaration=True)
            )
        for offset, values in zip(offsets, columns, strict=True):
            for arrays in streams[::2]:
                arrays.seek(offset)
                arrays.write(values.tobytes())
    # This includes those that killed exports to the same file have left.
    for copy in list(target.parent.glob(f"{prefix}*.h5")):
        copy.unlink(missing_ok=True)


def _in_time(description: ElementTree.Element, times: Sequence[float]) -> ElementTree.Element:
    """A collection with a grid for each time. All refer to the same points and cells."""
    root = ElementTree.Element(description.tag, description.attrib)
    domain = ElementTree.SubElement(root, "Domain")
    collection = ElementTree.SubElement(domain, "Grid", Name="times", GridType="Collection", CollectionType="Temporal")
    grids = [ElementTree.SubElement(collection, "Grid", Name="u", GridType="Uniform") for _ in times]
    for grid, time in zip(grids, times, strict=True):
        ElementTree.SubElement(grid, "Time", Value=repr(time))
    for part in description.iterfind("Domain/Grid/*"):
        number, _, name = part.get("Name", "").partition("/")
        if number.isdigit():
            ElementTree.SubElement(grids[int(number)], part.tag, part.attrib, Name=name).extend(part)
        else:
            for grid in grids:
                grid.append(part)
    return root


def _reference(heavy: Path, path: str) -> str:
    """Readers look for the arrays beside the path that they were given, which may be a link to elsewhere."""
    name = heavy.name if Path(os.path.realpath(Path(path).parent)) == heavy.parent else str(heavy)
    if ":" in name or name != printable(name):
        raise InputError(f"XDMF cannot refer to {name!r}, which has a colon or a control character")
    # VTK strips leading spaces, and takes all that is not ASCII for a space.
    return name if "!" <= name[0] <= "~" else f"./{name}"


def _contents(grid: Any, names: list[str], scratch: Path) -> tuple[ElementTree.Element, "_Image", list[int]]:
    """meshio's description, an HDF5 file of its arrays, and where that leaves room for the arrays of these `names`.

    That file is built in memory: on a full disk h5py may ignore the error, or crash.
    """
    try:
        import h5py
    except ImportError as error:
        raise MissingExtraError(
            'XDMF needs h5py: run `pip install ".[xdmf]"` in your clone of chaosfem, or write .vtu'
        ) from error
    from meshio.xdmf.main import XdmfWriter

    arrays: list[NDArray[Any]] = []

    class Collector(XdmfWriter):  # type: ignore[misc]
        def numpy_to_xml_string(self, data: NDArray[Any]) -> str:
            arrays.append(data)
            return ""

    to_come = np.broadcast_to(0.0, len(grid.points))
    grid.point_data |= dict.fromkeys(names, to_come)
    Collector(scratch / "grid.xdmf", grid, data_format="XML")
    with_room = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    with_room.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with_room.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    image = _Image()
    offsets = []
    with h5py.File(image, "w") as file:
        for number, array in enumerate(arrays):
            if array is to_come:
                shape = h5py.h5s.create_simple(array.shape)
                room = h5py.h5d.create(file.id, f"data{number}".encode(), h5py.h5t.NATIVE_DOUBLE, shape, with_room)
                offsets.append(room.get_offset())
            else:
                file[f"data{number}"] = array
    arrays.clear()
    return ElementTree.parse(scratch / "grid.xdmf").getroot(), image, offsets


class _Image(io.RawIOBase):
    """A file in memory that takes no room for what is never written."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._position = 0
        self._size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def write(self, data: Any) -> int:
        piece = bytes(data)
        self._pieces.append((self._position, piece))
        self._position += len(piece)
        self._size = max(self._size, self._position)
        return len(piece)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        view[:] = bytes(len(view))
        for offset, piece in self._pieces:
            first = max(offset, self._position)
            last = min(offset + len(piece), self._position + len(view))
            if first < last:
                view[first - self._position : last - self._position] = piece[first - offset : last - offset]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def copy_to(self, stream: BinaryIO) -> None:
        for offset, piece in self._pieces:
            stream.seek(offset)
            stream.write(piece)
        stream.truncate(self._size)

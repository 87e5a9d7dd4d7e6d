"""VTU: meshio's file of a grid, with further arrays put in as it is copied."""

import base64
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np

from .._base.types import Floats
from .atomic import replacing

_BLOCK_BYTES = 2**15


def write_vtu(grid: Any, names: list[str], columns: Iterator[Floats], path: str, scratch: Path) -> None:
    """Write a `meshio.Mesh` with one more nodal array for each of the `names`, using the folder `scratch`.

    Those `columns` may be too many to be in memory together.
    """
    import meshio

    meshio.vtu.write(scratch / "grid.vtu", grid, header_type="UInt64", compression="zlib")
    with (scratch / "grid.vtu").open("rb") as written, replacing(path) as (stream,):
        for line in written:
            if line.strip() == b"</PointData>":
                for name, values in zip(names, columns, strict=True):
                    _write_array(stream, name, values)
            stream.write(line)


def write_pvd(times: list[float], names: list[str], path: Path) -> None:
    """ParaView's list of the files of a series, which lie beside it."""
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in zip(times, names, strict=True):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=name)
    with replacing(path) as (stream,):
        stream.write(ElementTree.tostring(root, xml_declaration=True))


def _write_array(stream: BinaryIO, name: str, values: Floats) -> None:
    """VTK compresses in blocks. A header gives their count, their usual and last size, and each packed size."""
    data = values.tobytes()
    starts = range(0, len(data), _BLOCK_BYTES)
    blocks = [zlib.compress(data[start : start + _BLOCK_BYTES]) for start in starts]
    header = np.array([len(blocks), _BLOCK_BYTES, len(data) - starts[-1], *map(len, blocks)], np.uint64)
    stream.write(f'<DataArray type="Float64" Name="{name}" format="binary">\n'.encode())
    stream.write(base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks)))
    stream.write(b"\n</DataArray>\n")

"""XDMF: a description in XML, and the arrays in an HDF5 file beside it."""

import hashlib
import io
import os
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from numpy.typing import NDArray

from .._base.errors import InputError, MissingExtraError
from .._base.memory import require_memory
from .atomic import check_writable, replacing, target_of
from .display import printable


def write_xdmf(grid: Any, path: str, scratch: Path) -> None:
    """Write a `meshio.Mesh`, using the folder `scratch`."""
    target = target_of(path)
    heavy = target.with_suffix(".h5")
    prefix = f"chaosfem-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"
    interim = target.with_name(f"{prefix}{os.urandom(4).hex()}.h5")
    # Two files cannot be replaced at once. So an earlier description first turns to a second copy of the
    # new arrays, and at no moment refers to arrays that are not its own.
    stages = [interim, heavy] if target.exists() else [heavy]
    references = [_reference(stage, path) for stage in stages]
    check_writable(heavy, "the .h5 file of path")
    description, image = _contents(grid, scratch)
    with replacing(*(file for stage in stages for file in (stage, target))) as streams:
        for reference, arrays, text in zip(references, streams[::2], streams[1::2], strict=True):
            for number, item in enumerate(description.iter("DataItem")):
                item.set("Format", "HDF")
                item.text = f"{reference}:/data{number}"
            arrays.write(image)
            text.write(ElementTree.tostring(description, xml_declaration=True))
    # This includes those that killed exports to the same file have left.
    for copy in list(target.parent.glob(f"{prefix}*.h5")):
        copy.unlink(missing_ok=True)


def _reference(heavy: Path, path: str) -> str:
    """Readers look for the arrays beside the path that they were given, which may be a link to elsewhere."""
    name = heavy.name if Path(os.path.realpath(Path(path).parent)) == heavy.parent else str(heavy)
    if ":" in name or name != printable(name):
        raise InputError(f"XDMF cannot refer to {name!r}, which has a colon or a control character")
    # VTK strips leading spaces, and takes all that is not ASCII for a space.
    return name if "!" <= name[0] <= "~" else f"./{name}"


def _contents(grid: Any, scratch: Path) -> tuple[ElementTree.Element, memoryview]:
    """meshio's description, and the bytes of an HDF5 file of its arrays.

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

    Collector(scratch / "grid.xdmf", grid, data_format="XML")
    require_memory(2 * sum(array.nbytes for array in arrays), "writing XDMF")
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        for number, array in enumerate(arrays):
            file[f"data{number}"] = array
    arrays.clear()
    return ElementTree.parse(scratch / "grid.xdmf").getroot(), image.getbuffer()

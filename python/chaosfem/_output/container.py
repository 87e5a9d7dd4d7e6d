"""The shell of a saved file: an uncompressed zip of a JSON header and .npy arrays."""

import contextlib
import errno
import json
import math
import os
import re
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .atomic import PathArgument, checked_path

NEWEST_VERSION = 6
_FORMAT = "chaosfem solution"
_HEADER = "chaosfem.json"
_CHUNK = 2**22
_LONGEST_HEADER = 1024
# Matched rather than left to NumPy, whose reader evaluates the text and allocates whatever it claims.
_NPY_HEADER = re.compile(
    rb"\x93NUMPY\x01\x00(..)\{'descr': '(<[fi][48])', 'fortran_order': False, "
    rb"'shape': \(((?:\d{1,18}(?:, |,|(?=\)))){1,3})\),? ?\} *\n",
    re.DOTALL,
)
# What zipfile raises, depending on the field that is damaged.
_ZIP_ERRORS = (zipfile.BadZipFile, EOFError, OSError, OverflowError, RuntimeError, ValueError, struct.error)


def damaged(cause: str) -> FileFormatError:
    return FileFormatError(f"the file is damaged: {cause}")


class RowBatches(NamedTuple):
    """An array of doubles that is never whole in memory."""

    shape: tuple[int, int]
    batches: Iterable[NDArray[Any]]


Member = NDArray[Any] | RowBatches


def write_container(stream: BinaryIO, header: Mapping[str, Any], arrays: Mapping[str, Member], version: int) -> None:
    text = json.dumps({"format": _FORMAT, "version": version, **header}, allow_nan=False)
    with zipfile.ZipFile(stream, "w") as archive:
        # A bare ZipInfo has a fixed date, so equal solutions give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                if isinstance(array, RowBatches):
                    _write_batches(member, array)
                else:
                    np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), allow_pickle=False)


def _write_batches(member: IO[bytes], array: RowBatches) -> None:
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": array.shape})
    for batch in array.batches:
        member.write(np.ascontiguousarray(batch, "<f8").data.cast("B"))


class Container:
    """Reads members whose checksums hold, and allocates no more for one than the file's size."""

    def __init__(self, stream: BinaryIO) -> None:
        start = stream.read(30 + len(_HEADER))
        if not start:
            raise FileFormatError("the file is empty")
        self._size = stream.seek(0, os.SEEK_END)
        foreign = FileFormatError("this is not a file written by chaosfem's `save` or `checkpoint`")
        # The first member's name follows 30 bytes of zip header, and survives a truncation.
        ours = start.startswith(b"PK") and _HEADER.encode().startswith(start[30:])
        with _failing_as(FileFormatError("the file is truncated, or its end is damaged") if ours else foreign):
            self._archive = zipfile.ZipFile(stream)
        if not ours and _HEADER not in self._archive.namelist():
            raise foreign
        text = self._read(_HEADER).tobytes()
        try:
            self.header = json.loads(text)
        except (ValueError, RecursionError):
            raise damaged(f"{_HEADER} is not valid JSON") from None
        if not isinstance(self.header, dict) or self.header.get("format") != _FORMAT:
            raise foreign
        if type(version := self.header.get("version")) is not int or version < 1:
            raise damaged("it has no valid format version")
        self.version: int = version
        if version > NEWEST_VERSION:
            raise FileFormatError(
                f"the file has format version {version}, which is newer than this release of chaosfem "
                f"reads ({NEWEST_VERSION}): upgrade chaosfem"
            )

    def array(self, name: str, dtype: str, *shape: int | None) -> NDArray[Any]:
        """The array of this type and shape, in which None stands for any length."""
        data = self._read(f"{name}.npy")
        found, start = _array_header(name, data[:_LONGEST_HEADER].tobytes(), len(data), dtype, shape)
        return np.require(data[start:].view(dtype).reshape(found), np.dtype(dtype).newbyteorder("="), "A")

    def columns(self, name: str, chosen: NDArray[Any], rows: int | None, width: int) -> NDArray[np.float64]:
        """Some columns of an array of doubles. The others pass through memory a few rows at a time."""
        entry = self._entry(f"{name}.npy")
        with self._opened(entry) as member:
            head = member.read(_LONGEST_HEADER)
        (count, _), start = _array_header(name, head, entry.file_size, "<f8", (rows, width))
        require_memory(8 * count * len(chosen), f"loading {name}")
        values = np.empty((count, len(chosen)))
        step = max(_CHUNK // (8 * width), 1)
        with self._opened(entry) as member:
            member.read(start)
            for first in range(0, count, step):
                part = values[first : first + step]
                part[:] = np.frombuffer(member.read(8 * width * len(part)), "<f8").reshape(len(part), width)[:, chosen]
        return values

    def _read(self, name: str) -> NDArray[np.uint8]:
        entry = self._entry(name)
        require_memory(entry.file_size, f"loading {name}")
        data = np.empty(entry.file_size, np.uint8)
        with self._opened(entry) as member:
            for first in range(0, len(data), _CHUNK):
                part = data[first : first + _CHUNK]
                part.data[:] = member.read(len(part))
        return data

    def _entry(self, name: str) -> zipfile.ZipInfo:
        try:
            entry = self._archive.getinfo(name)
        except KeyError:
            raise damaged(f"{name} is missing") from None
        if entry.compress_type != zipfile.ZIP_STORED:
            raise FileFormatError(f"{name} is compressed, so the file is damaged or was packed anew")
        if entry.file_size != entry.compress_size or entry.file_size > self._size:
            raise damaged(f"the size of {name} is wrong")
        return entry

    @contextlib.contextmanager
    def _opened(self, entry: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        refusal = damaged(f"{entry.filename} is cut short or fails its checksum")
        with _failing_as(refusal), self._archive.open(entry) as member:
            yield member


@contextlib.contextmanager
def opened(path: PathArgument) -> Iterator[Container]:
    """A refusal of the file within this context gets its name."""
    with open(checked_path("path", path), "rb") as stream:
        try:
            yield Container(stream)
        except FileFormatError as error:
            raise FileFormatError(f"{os.fspath(path)}: {error}") from None


def holds_ensemble(file: Container) -> bool:
    return bool(file.header.get("kind") == "ensemble")


def _array_header(
    name: str, head: bytes, size: int, dtype: str, shape: tuple[int | None, ...]
) -> tuple[tuple[int, ...], int]:
    """The shape of the array in a member of this `size`, and where its values start."""
    match = _NPY_HEADER.match(head)
    if not match or int.from_bytes(match[1], "little") + 10 != match.end():
        raise damaged(f"{name} has no valid array header")
    found = tuple(int(length) for length in re.findall(rb"\d+", match[3]))
    if match[2].decode() != dtype:
        raise damaged(f"{name} has the type {match[2].decode()}, not {dtype}")
    if len(found) != len(shape) or any(n not in (None, m) for n, m in zip(shape, found, strict=True)):
        raise damaged(f"{name} has the shape {found}, not {str(shape).replace('None', 'n')}")
    value_bytes = size - match.end()
    if math.prod(found) * np.dtype(dtype).itemsize != value_bytes or max(found) > 2**40:
        raise damaged(f"the {value_bytes} bytes of {name} do not fit its shape {found}")
    return found, match.end()


@contextlib.contextmanager
def _failing_as(refusal: FileFormatError) -> Iterator[None]:
    try:
        yield
    except _ZIP_ERRORS as error:
        # A damaged offset makes a seek invalid; any other failure of the system is not the file's fault.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise refusal from None

"""Reads HDF5 and netCDF-4 files. `hdf5.py` runs this file as a script, so it imports nothing of chaosfem."""

import contextlib
import faulthandler
import importlib
import math
import os
import pickle
import sys
from collections.abc import Callable
from typing import Any

READY = b"ready to read\n"

# Reading is taken for an endless loop if it is slower than this, beyond the patience that every request gets.
_SLOWEST_BYTES_PER_SECOND = 1e6


class Reader:
    """Its public methods are the requests. `expect` hears of the bytes that are about to be read."""

    def __init__(self, library: str, most_bytes: int, expect: Callable[[int], None]) -> None:
        self._library = importlib.import_module(library)
        self._most_bytes = most_bytes
        self._expect = expect
        self._files: dict[str, Any] = {}

    def dataset(self, path: str, name: str, selection: tuple[slice, ...] | None) -> Any:
        """The values of an HDF5 dataset, or of a part of it."""
        dataset = self._hdf5(path)[name]
        if dataset.dtype.base.kind not in "iufb":
            raise TypeError("it holds no numbers")
        if selection is None:
            self._announce(dataset.size * dataset.dtype.itemsize)
        elif len(selection) != dataset.ndim:
            raise ValueError(f"it has rank {dataset.ndim}, but the selection from it has rank {len(selection)}")
        else:
            lengths = [len(range(length)[part]) for length, part in zip(dataset.shape, selection, strict=True)]
            self._announce(math.prod(lengths) * dataset.dtype.itemsize)
        # HDF5 gives zeros for what was never written.
        if dataset.size and not dataset.is_virtual and dataset.id.get_storage_size() == 0:
            raise ValueError("it was never written")
        if selection is None and dataset.chunks:
            counts = [-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
            if dataset.id.get_num_chunks() < math.prod(counts):
                raise ValueError("parts of it were never written")
        return dataset[selection or ()]

    def tree(self, path: str) -> dict[str, dict[str, Any]]:
        """The groups and datasets of an HDF5 file, with those of their attributes that are whole numbers."""
        found: dict[str, dict[str, Any]] = {}

        def visit(name: str, item: Any) -> None:
            self._expect(0)
            found[str(name)] = {key: item.attrs[key] for key in item.attrs if item.attrs.get_id(key).dtype.kind in "iu"}

        self._hdf5(path).visititems(visit)
        return found

    def outline(self, path: str) -> tuple[dict[str, int], dict[str, dict[str, Any]]]:
        """The dimensions of a netCDF file, and the attributes of each variable."""
        file = self._netcdf(path)
        dimensions = {name: len(dimension) for name, dimension in file.dimensions.items()}
        return dimensions, {name: variable.__dict__ for name, variable in file.variables.items()}

    def variable(self, path: str, name: str) -> Any:
        variable = self._netcdf(path).variables[name]
        self._announce(math.prod(variable.shape) * getattr(variable.dtype, "itemsize", 1))
        return variable[...]

    def close(self) -> None:
        for file in self._files.values():
            with contextlib.suppress(Exception):
                file.close()

    def _hdf5(self, path: str) -> Any:
        if path not in self._files:
            self._files[path] = self._library.File(path, "r")
        return self._files[path]

    def _netcdf(self, path: str) -> Any:
        if path not in self._files:
            self._files[path] = self._library.Dataset(path)
            self._files[path].set_auto_mask(False)
            self._files[path].set_auto_chartostring(False)
        return self._files[path]

    def _announce(self, size: int) -> None:
        if size > self._most_bytes:
            raise MemoryError(size)
        self._expect(size)


def answer(reader: Reader, request: str, arguments: tuple[Any, ...]) -> tuple[str, Any]:
    """The outcome, and the value or the reason."""
    try:
        return "done", getattr(reader, request)(*arguments)
    except MemoryError as error:
        return "too large", error.args[0] if error.args and isinstance(error.args[0], int) else None
    except Exception as error:  # these libraries fail in every way on damaged files
        return "failed", str(error)


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not mix with the replies
    library, most_bytes, patience, sys.path[:] = pickle.load(sys.stdin.buffer)

    def expect(size: int) -> None:
        # This timer has a thread of its own, which needs nothing of the interpreter.
        faulthandler.dump_traceback_later(patience + size / _SLOWEST_BYTES_PER_SECOND, exit=True)

    reader = Reader(library, most_bytes, expect)
    replies.write(b"\n" + READY)
    replies.flush()
    while True:
        request, arguments = pickle.load(sys.stdin.buffer)
        expect(0)
        reply = answer(reader, request, arguments)
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()


if __name__ == "__main__":
    _serve()

"""Statistics as a CSV table with a row for each value, for spreadsheets and pandas."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats
from .._results.nodal import OnMesh
from .._results.over_time import OverTime, SampledOverTime
from .._results.values import Uncertain
from .atomic import PathArgument, replacing

_ROWS_AT_ONCE = 2**14
_FORMULA = re.compile(r"\s*[-+=@]")
_NUMBER = re.compile(r"[\d\s.,:/%()eE+-]*|nan|inf|infinity|true|false|na|null|none", re.IGNORECASE)
"""What a spreadsheet or pandas would take for a number, a date, a truth value or a gap."""


def write_table(path: PathArgument, columns: Mapping[str, NDArray[Any]]) -> None:
    """The columns have one length. They hold numbers, or strings as objects. Under MPI, only the root calls this."""
    texts = {text for column in columns.values() if column.dtype == object for text in column}
    guarded = {text: _as_text(text) for text in texts}
    # Excel reads UTF-8 only after a byte order mark, which some other programs would take for a letter.
    encoding = "utf-8" if all(text.isascii() for text in (*columns, *texts)) else "utf-8-sig"
    with replacing(path) as (stream,):
        for first in range(0, max(*map(len, columns.values()), 1), _ROWS_AT_ONCE):
            lines = io.StringIO()
            writer = csv.writer(lines, quoting=csv.QUOTE_NONNUMERIC)
            if not first:
                writer.writerow(map(_as_text, columns))
            parts = [column[first : first + _ROWS_AT_ONCE] for column in columns.values()]
            cells = [map(guarded.get, part) if part.dtype == object else part.tolist() for part in parts]
            writer.writerows(zip(*cells, strict=True))
            stream.write(lines.getvalue().encode("utf-8" if first else encoding))


def _as_text(text: str) -> str:
    """Readers convert a field whatever its CSV quotes. So one that they would convert gets quotes of its own."""
    return repr(text) if _FORMULA.match(text) or _NUMBER.fullmatch(text) else text


def key_columns(values: Uncertain, names: Sequence[str] | None = None) -> dict[str, NDArray[Any]]:
    """What tells the values apart, in the order of their rows. `names` are those of the last axis."""
    count = math.prod(values.shape)
    axes = list(np.indices(values.shape).reshape(len(values.shape), count))
    columns: dict[str, NDArray[Any]] = {}
    if names is not None:
        columns["name"] = np.array(names, object)[axes.pop()]
    elif not isinstance(values, OnMesh | OverTime | SampledOverTime):
        columns["name"] = np.full(count, values.label, object)
    if (times := values.instants) is not None:
        columns["time"] = times[axes.pop(0)]

    points, has_vectors = _points_of(values)
    if points is not None:
        rows = points[axes.pop(0)] if points.ndim == 2 else np.tile(points, (count, 1))
        columns |= dict(zip("xyz", rows.T, strict=False))
    if has_vectors and axes:
        columns["component"] = np.array(list("xyz"), object)[axes.pop()]
    for number, axis in enumerate(axes):
        columns["index" if len(axes) == 1 else f"index_{number}"] = axis
    return columns


def _points_of(values: Uncertain) -> tuple[Floats | None, bool]:
    """Those of the first axis after any times, and whether a further axis is that of a vector."""
    if isinstance(values, OverTime | SampledOverTime):
        return values.nodes, False
    if values.sites is not None:
        return values.sites, True
    places = values.places
    return (places.points, places.has_vectors) if places and not places.are_times else (None, False)

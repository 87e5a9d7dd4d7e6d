"""The members of a saved file, each checked for its type and range."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.types import Floats, Ints
from .._fem.cyclic_distribution import CyclicDistribution
from .container import Container, damaged


def require(holds: object, cause: str) -> None:
    if not holds:
        raise damaged(cause)


def field(header: Mapping[str, Any], name: str, kind: type) -> Any:
    require(type(header.get(name)) is kind, f"its header has no valid {name!r}")
    return header[name]


def finite(file: Container, name: str, *shape: int | None) -> Floats:
    return _checked_finite(name, file.array(name, "<f8", *shape))


def own_modes(file: Container, name: str, nodes: int | None, cyclic: CyclicDistribution) -> Floats:
    """The rank's own columns."""
    if cyclic.comm.is_serial:
        return finite(file, name, nodes, cyclic.count)
    return _checked_finite(name, file.columns(name, cyclic.own, nodes, cyclic.count))


def _checked_finite(name: str, values: Floats) -> Floats:
    extremes = values.min(initial=0), values.max(initial=0)
    require(np.isfinite(extremes).all(), f"{name} holds a value that is not finite")
    return values


def numbers(file: Container, name: str, allowed: range, *shape: int | None) -> Ints:
    found = file.array(name, "<i4", *shape)
    require(within(found, allowed), f"{name} holds a number out of range")
    return found


def within(values: Ints, allowed: range) -> bool:
    return not values.size or (int(values.min()) in allowed and int(values.max()) in allowed)

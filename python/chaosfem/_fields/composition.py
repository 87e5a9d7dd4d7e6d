"""What a field or a coefficient is put together from."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TypeVar

from .._mesh.directions import Axes, Directions
from .._mesh.functions import MeshFunction
from .affine import Field, Group
from .coefficient import Coefficient
from .data import Data
from .modes import Modes

T = TypeVar("T")

_COMPOSITES = (MeshFunction, Modes, Group, Field, Coefficient, Data, Directions, Axes)


def parts_of(whole: object, kind: type[T]) -> Iterator[T]:
    """Those of one kind, at any depth. What a user's function calls is not seen."""
    if isinstance(whole, kind):
        yield whole
    elif isinstance(whole, _COMPOSITES):
        yield from parts_of(vars(whole), kind)
    elif isinstance(whole, partial):
        # A single mode is a method of its family.
        yield from parts_of(getattr(whole.func, "__self__", None), kind)
    elif isinstance(whole, Mapping | tuple | list):
        for part in whole.values() if isinstance(whole, Mapping) else whole:
            yield from parts_of(part, kind)

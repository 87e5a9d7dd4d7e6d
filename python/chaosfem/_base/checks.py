"""Validation of users' arguments."""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, InputTypeError
from .types import Floats, Ints

T = TypeVar("T")
ArrayT = TypeVar("ArrayT", bound=NDArray[Any])


def frozen(array: ArrayT) -> ArrayT:
    """Return a read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def is_number(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite(name: str, value: Any) -> float:
    if not is_number(value):
        raise InputTypeError(f"{name} must be a number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return number


def fraction(name: str, value: Any, *, allow_one: bool = False) -> float:
    number = finite(name, value)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise InputError(f"{name} must lie in (0, 1{']' if allow_one else ')'}, not {value}")
    return number


def integer(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise InputTypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value}")
    if maximum is not None and int(value) > maximum:
        raise InputError(f"{name} must be at most {maximum}, not {value}")
    return int(value)


def one_of(name: str, value: T, options: Collection[T]) -> T:
    if not isinstance(value, str | numbers.Integral) or value not in options:
        raise InputError(f"{name} must be one of {listed(options)}, not {value!r}")
    return value


def instance(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise InputTypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")
    return value


def _numeric_array(name: str, value: Any) -> NDArray[Any]:
    if np.any(getattr(value, "_mask", False)):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"the rows of {name} differ in length") from None
    if array.dtype.kind not in "biuf":
        raise InputTypeError(f"{name} must hold real numbers, not {array.dtype} ({type(value).__name__})")
    return array


def finite_array(name: str, value: Any) -> Floats:
    """Return a fresh C-ordered array of doubles."""
    array = np.array(_numeric_array(name, value), dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        position = f" at position {list(where)}" if where else ""
        raise InputError(f"{name} must be finite, but holds {array[where]}{position}")
    return array


def integer_array(name: str, value: Any) -> Ints:
    """Return a fresh array of 64-bit integers; whole floats pass."""
    array = _numeric_array(name, value)
    is_whole = array.dtype.kind in "iu"
    if array.dtype.kind == "f":
        is_whole = bool(((array == np.round(array)) & (np.abs(array) < 2**62)).all())
    if not is_whole:
        raise InputError(f"{name} must hold whole numbers")
    return np.array(array, dtype=np.int64, order="C")


def listed(names: Iterable[object]) -> str:
    return ", ".join(repr(name) for name in names) or "none"


def point_text(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{float(coordinate):.10g}" for coordinate in point) + ")"

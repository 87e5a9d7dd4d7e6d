"""Validation of users' arguments."""

import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, InputTypeError
from .types import Floats, Ints

LARGEST = 1e150
"""The square of a larger number is near to overflow."""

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


def is_array(value: object) -> bool:
    """Whether it is meant as several numbers: a list, a tuple, or an array of NumPy, pandas or the like."""
    return isinstance(value, list | tuple) or bool(getattr(value, "ndim", 0))


def number(name: str, value: Any) -> float:
    if not is_number(value):
        raise InputTypeError(f"{name} must be a number, not {type(value).__name__}")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} is too large for double precision")
    return float(value)


def finite(name: str, value: Any) -> float:
    if not math.isfinite(number(name, value)):
        raise InputError(f"{name} must be finite, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value}")
    return float(value)


def fraction(name: str, value: Any, *, allow_one: bool = False) -> float:
    if not (0 < finite(name, value) < 1 or (allow_one and value == 1)):
        raise InputError(f"{name} must lie in (0, 1{']' if allow_one else ')'}, not {value}")
    return float(value)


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


def checked_seed(seed: T) -> T:
    try:
        np.random.default_rng(seed)  # type: ignore[arg-type]
    except (TypeError, ValueError) as error:
        kind = InputTypeError if isinstance(error, TypeError) else InputError
        raise kind(f"seed must be None, an integer of at least 0 or a NumPy generator, not {seed!r}") from None
    return seed


def plain_array(value: Any) -> NDArray[Any]:
    """As `np.asarray`, but numbers that are held as objects, as in a row of a pandas table, get their own type."""
    array = np.asarray(value)
    return np.array(array.tolist()) if array.dtype == object else array


def _numeric_array(name: str, value: Any) -> NDArray[Any]:
    if np.any(getattr(value, "_mask", False)):
        raise InputError(f"{name} has masked values; fill them first")
    try:
        array = plain_array(value)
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

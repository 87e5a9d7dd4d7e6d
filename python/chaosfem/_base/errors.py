"""The library's exceptions and warnings."""

import inspect
import os
import warnings
from types import FrameType


class Error(Exception):
    """Base of every exception that chaosfem defines."""


class InputError(Error, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(Error, TypeError):
    """An argument is the wrong kind of object."""


class FileFormatError(InputError):
    """A file is damaged, foreign, or newer than this release."""


class TooLargeError(InputError, MemoryError):
    """A request needs more memory than the machine has."""


class PrecisionError(InputError):
    """A degree or an exponent is beyond what a distribution, or double precision, can give."""


class ConvergenceError(Error, RuntimeError):
    """An iteration stopped short of its tolerance."""


class RankError(Error, RuntimeError):
    """The ranks of a communicator are not doing the same thing."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed."""


class Warning(UserWarning):
    """Category of every warning that chaosfem gives."""


def warn(message: str) -> None:
    """Warn at the first frame outside the package, which is the line that the user wrote."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_ours(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, Warning, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    """Cached properties and context managers put frames of the standard library between ours."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    is_helper = frame.f_globals.get("__name__") in ("functools", "contextlib")
    return is_helper or frame.f_code.co_filename.startswith(package)

"""The library's exceptions and warnings."""

import inspect
import os
import warnings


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


class ConvergenceError(Error, RuntimeError):
    """An iteration stopped short of its tolerance."""


class MissingExtraError(Error, ImportError):
    """An optional dependency is not installed."""


class Warning(UserWarning):
    """Category of every warning that chaosfem gives."""


def warn(message: str) -> None:
    """Warn at the first frame outside the package, which is the line that the user wrote."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package) or frame.f_globals.get("__name__") in ("functools", "contextlib")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, Warning, stacklevel=level)

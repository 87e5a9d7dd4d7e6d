"""What the results of arithmetic and of indexing are called, in reprs and on axes."""

import numbers
import re
from typing import Any

from .._base.checks import point_text
from .._base.types import Floats

_LONGEST = 100
_TOO_LONG = "a combination"


def as_term(label: str) -> str:
    """In brackets, if it is a sum."""
    return f"({label})" if re.search(" [-+] ", _outermost(label)) else label


def as_factor(label: str) -> str:
    """In brackets, if it has any operator."""
    return f"({label})" if re.search("^-| [-+*/] ", _outermost(label)) else label


def of_operation(left: str, operator: str, right: str) -> str:
    if operator in "*/":
        left = as_term(left)
    if operator != "+":
        right = as_term(right)
    label = f"{left} {operator} {right}"
    return label if len(label) <= _LONGEST else _TOO_LONG


def of_numbers(values: Floats) -> str:
    return "array" if values.ndim else f"{float(values):.10g}"


def of_entries(label: str, key: Any) -> str:
    parts = key if isinstance(key, tuple) else (key,)
    return f"{as_factor(label)}[{', '.join(map(_key_text, parts))}]"


def _key_text(part: Any) -> str:
    if isinstance(part, slice):
        ends = ["" if end is None else str(end) for end in (part.start, part.stop, part.step)]
        return ":".join(ends if ends[2] else ends[:2])
    return str(part) if part is None or isinstance(part, numbers.Integral) else "..."


def _outermost(label: str) -> str:
    """Without what stands in brackets."""
    count = 1
    while count:
        label, count = re.subn(r"\([^()]*\)", "x", label)
    return label


def of_flux(points: Floats) -> str:
    return f"the flux at {point_text(points)}" if points.ndim == 1 else "the flux"

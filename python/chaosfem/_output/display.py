"""How names and overlapping regions are shown, in pictures and in exported files alike."""

import unicodedata
from collections.abc import Iterable

import numpy as np

from .._base.types import Ints


def printable(name: str) -> str:
    """Spell out, as Python does, the control characters and others that neither XML nor a font can hold."""
    return "".join(
        ascii(letter)[1:-1] if unicodedata.category(letter) in ("Cc", "Cs") or letter in "\ufffe\uffff" else letter
        for letter in name
    )


def smallest_group(count: int, groups: Iterable[Ints]) -> Ints:
    """For each of `count` items, the number of the first of the smallest groups that hold it, or -1."""
    numbers = np.full(count, -1, np.int32)
    for number, members in sorted(enumerate(groups), key=lambda group: (-len(group[1]), -group[0])):
        numbers[members] = number
    return numbers

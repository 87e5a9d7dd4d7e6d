"""Numbers and XML from the text of a file."""

import re
from typing import Any, TypeAlias
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ...._base.errors import FileFormatError
from ...._base.types import Floats, Ints
from ..mesh_text import BYTE_ORDER_MARKS, decoded, plain

Values: TypeAlias = NDArray[Any]

# Text is split into words in portions of this many bytes, which bounds the memory that they take.
_PORTION = 2**20
_USUAL_WORD_LENGTH = 32
_SPACE = re.compile(rb"\s|\Z")
_COUNT = re.compile(r"\+?[0-9]{1,18}")


def is_whole(values: Values) -> bool:
    if values.dtype.kind != "f":
        return values.dtype.kind in "iub"
    with np.errstate(invalid="ignore"):
        return bool(((np.abs(values) < 2.0**53) & (values == np.floor(values))).all())


def whole(values: Values, what: str) -> Ints:
    if not is_whole(values):
        raise FileFormatError(f"{what} should hold whole numbers")
    return values.astype(np.int64, copy=False)


def real(values: Values, what: str) -> Floats:
    """Single precision stays as it is, so that `tidy` can tell how far coordinates were rounded."""
    if values.dtype.kind not in "iuf":
        raise FileFormatError(f"{what} should hold numbers")
    with np.errstate(invalid="ignore", over="ignore"):
        return values.astype(np.float32 if values.dtype.str[1:] == "f4" else np.float64, copy=False)


def sized(values: Values, size: int, what: str) -> Values:
    """The values in one row, provided that there are `size` of them."""
    if values.size != size:
        raise FileFormatError(f"{what} should hold {size} values, not {values.size}")
    return values.ravel()


def count_of(word: str | None, what: str) -> int:
    if word is None or not _COUNT.fullmatch(word.strip()):
        raise FileFormatError(f"{what} should be a count, not {word and word[:40]!r}")
    return int(word)


def next_words(text: bytes, start: int, most: int) -> tuple[list[bytes], int]:
    """A portion of at most `most` words, and the position after them."""
    space = _SPACE.search(text, min(start + min(_USUAL_WORD_LENGTH * most, _PORTION), len(text)))
    assert space
    words = text[start : space.start()].split(None, most)
    rest = words.pop() if len(words) > most else b""
    return words, space.start() - len(rest)


def parsed(words: list[bytes], what: str) -> Floats:
    try:
        return np.array(words, dtype=np.float64)
    except ValueError:
        culprit = next((word for word in words if not _is_number(word)), b"")
        raise FileFormatError(f"{what} has {culprit[:40].decode(errors='replace')!r} in place of a number") from None


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def numbers_in(text: str, what: str) -> Floats:
    data = text.encode()
    portions = [np.empty(0)]
    position = 0
    while position < len(data):
        words, position = next_words(data, position, _PORTION)
        portions.append(parsed(words, what))
    return np.concatenate(portions)


def as_declared(values: Floats, dtype: np.dtype[Any]) -> Values:
    """Numbers from text, as a binary file would hold them. Fractions in an array of integers stay as they are."""
    if dtype.kind != "f":
        return values.astype(np.int64) if is_whole(values) else values
    with np.errstate(over="ignore"):
        return values.astype(dtype.newbyteorder("="), copy=False)


def parse_xml(data: bytes, notes: list[str]) -> ElementTree.Element:
    """The root element. A byte-order mark overrules the declared encoding, which editors leave as it was."""
    trusts_declaration = not data.startswith(BYTE_ORDER_MARKS) and re.match(rb"\s*<\?xml[^>]*encoding", data)
    try:
        return ElementTree.fromstring(data.lstrip() if trusts_declaration else decoded(plain(data), notes).lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise FileFormatError(f"the file is truncated, damaged or not XML ({error})") from None


def own_text(element: ElementTree.Element) -> str:
    """The text of an element, without that of its children."""
    return " ".join([element.text or "", *(child.tail or "" for child in element)])

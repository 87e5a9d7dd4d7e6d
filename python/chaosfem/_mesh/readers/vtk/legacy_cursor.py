"""Lines and arrays from a legacy VTK file, in text or binary."""

import re
from urllib.parse import unquote_to_bytes

import numpy as np

from ...._base.errors import FileFormatError
from ..mesh_text import decoded
from .values import Values, as_declared, next_words, parsed

_TYPES = {
    "bit": "u1",
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": ">i2",
    "unsigned_short": ">u2",
    "int": ">i4",
    "unsigned_int": ">u4",
    "long": ">i8",
    "unsigned_long": ">u8",
    "long_long": ">i8",
    "unsigned_long_long": ">u8",
    "vtkidtype": ">i4",
    "float": ">f4",
    "double": ">f8",
    "vtktypefloat32": ">f4",
    "vtktypefloat64": ">f8",
    **{f"vtktypeint{8 * size}": f">i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f">u{size}" for size in (1, 2, 4, 8)},
}
# The two highest bits of a binary string say how many bytes give its length.
_LENGTH_BYTES = (8, 4, 2, 1)
_BLANK = re.compile(rb"\s*")
_WORD = re.compile(rb"\s*\S*")
_REST_OF_LINE = re.compile(rb"[^\n]*\n?")
_END_OF_HEADER = re.compile(rb"[ \t\r]*\n?")
_COUNT_ON_LINE = re.compile(rb"(?:[ \t]+\+?[0-9])?")


class Cursor:
    def __init__(self, data: bytes, notes: list[str], *, by_words: bool) -> None:
        self.by_words = by_words
        self.data = data
        self.notes = notes
        self.position = 0
        self.is_binary = False

    def place(self) -> str:
        if self.is_binary:
            return f"byte {self.position}"
        return f"line {self.data.count(10, 0, max(self.position - 1, 0)) + 1}"

    def at_end(self) -> bool:
        return self._after(_BLANK) == len(self.data)

    def line(self) -> bytes:
        if self.position >= len(self.data):
            raise FileFormatError("the file ends too soon; it is truncated")
        start = self.position
        self.position = self.data.find(b"\n", start) + 1 or len(self.data)
        return self.data[start : self.position].strip()

    def word(self) -> str:
        """With a character for each byte."""
        start = self._after(_BLANK)
        self.position = self._after(_WORD)
        if self.position == start:
            raise FileFormatError("the file ends too soon; it is truncated")
        return self.data[start : self.position].decode("latin-1")

    def arguments(self, count: int) -> list[str]:
        """The last words of a header. Unless the file is read by words, the rest of their line is passed over."""
        words = [self.word() for _ in range(count)]
        self.position = self._after(_END_OF_HEADER if self.by_words and not self.is_binary else _REST_OF_LINE)
        return words

    def optional_count(self) -> str:
        """A number that follows on the same line, or else 1."""
        return self.word() if self._after(_COUNT_ON_LINE) > self.position else "1"

    def comes(self, keyword: str) -> bool:
        start = self._after(_BLANK)
        return self.data[start : start + len(keyword)].upper() == keyword.encode()

    def name(self, word: str) -> str:
        return decoded(unquote_to_bytes(word.encode("latin-1")), self.notes)

    def array(self, count: int, kind: str, what: str, components: int = 1, *, wanted: bool = True) -> Values:
        """`count` tuples in one row. Text that is not `wanted` is passed over, and gives no values."""
        kind = kind.lower()
        size = count * components
        if kind in ("string", "utf8_string", "variant"):
            values: Values = np.array([self._string(kind, what) for _ in range(size)], dtype=object)
        elif kind not in _TYPES:
            raise FileFormatError(f"{what} has the unknown type {kind[:40]!r}")
        elif not self.is_binary:
            values = as_declared(self._text(size, what, wanted), np.dtype(_TYPES[kind]))
        elif kind == "bit":
            values = np.unpackbits(np.frombuffer(self._bytes((size + 7) // 8, what), np.uint8))[:size]
        else:
            dtype = np.dtype(_TYPES[kind])
            values = np.frombuffer(self._bytes(size * dtype.itemsize, what), dtype)
        self.skip_metadata(components)
        return values

    def skip_metadata(self, components: int = 0) -> None:
        if not self.comes("METADATA"):
            return
        self.word()
        self.line()
        while not self.at_end() and (line := self.line()):
            if line.upper() == b"COMPONENT_NAMES":
                # A component without a name has a blank line, which does not end the section.
                for _ in range(components):
                    self.line()

    def _after(self, pattern: re.Pattern[bytes]) -> int:
        match = pattern.match(self.data, self.position)
        assert match
        return match.end()

    def _bytes(self, size: int, what: str) -> memoryview:
        if self.position + size > len(self.data):
            raise _cut_short(what)
        self.position += size
        return memoryview(self.data)[self.position - size : self.position]

    def _text(self, size: int, what: str, wanted: bool) -> Values:
        portions = [np.empty(0)]
        while size:
            if self.position >= len(self.data):
                raise _cut_short(what)
            words, self.position = next_words(self.data, self.position, size)
            size -= len(words)
            if wanted:
                portions.append(parsed(words, what))
        return np.concatenate(portions)

    def _string(self, kind: str, what: str) -> str:
        if kind == "variant" or not self.is_binary:
            return self.name(self.line().decode("latin-1"))
        (first,) = self._bytes(1, what)
        rest = self._bytes(_LENGTH_BYTES[first >> 6] - 1, what)
        length = int.from_bytes(bytes([first & 0b111111, *rest]), "big")
        return decoded(bytes(self._bytes(length, what)), self.notes)


def _cut_short(what: str) -> FileFormatError:
    return FileFormatError(f"the file ends within {what}; it is truncated, or the count is wrong")

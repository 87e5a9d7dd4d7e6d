"""A keyword line with its data lines, and the rules for the names in them."""

import re
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ...._base.errors import FileFormatError
from ..mesh_text import decoded

_SHORTEST_ABBREVIATION = 3
_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_QUOTED_LENGTH = 80


class Name(NamedTuple):
    text: str
    key: str
    """Equal for all spellings of a name. Letter case and blanks count only within quotes."""


def name_of(spelling: str) -> Name:
    pieces = spelling.strip().split('"')
    kept = [piece if index % 2 else "".join(piece.split()).upper() for index, piece in enumerate(pieces)]
    return Name("".join(pieces), "".join(kept))


class Namespace(dict[str, Name]):
    """The names of one kind of thing, by their keys. Each keeps its first spelling."""

    def __init__(self) -> None:
        self._by_text: dict[str, str] = {}
        self._by_capitals: dict[str, str] = {}

    def define(self, name: Name) -> Name:
        """Enter the name unless it is there, and return its first spelling."""
        key = self._by_text.setdefault(name.text, name.key)
        self._by_capitals.setdefault(key.upper(), key)
        return self.setdefault(key, name)

    def key_of(self, name: Name) -> str | None:
        """A reference that fits no name exactly may differ from one in letter case, as CalculiX allows."""
        if name.text in self._by_text:
            return self._by_text[name.text]
        return name.key if name.key in self else self._by_capitals.get(name.key.upper())


def fields_of(line: str) -> list[str]:
    """Split at the commas outside quotes."""
    return [text.strip() for text in (_FIELD.findall(line) if '"' in line else line.split(","))]


def text_of(data: bytes, notes: list[str]) -> str:
    """Decode, with one remark on the encoding for the whole deck."""
    is_remarked = not data.isascii() and any("not UTF-8" in note for note in notes)
    return decoded(data, [] if is_remarked else notes)


def _stands_for(given: str, option: str) -> bool:
    return given == option or (len(given) >= _SHORTEST_ABBREVIATION and option.startswith(given))


class Place(NamedTuple):
    file: str  # empty for the main file
    line: int

    def __str__(self) -> str:
        return f"line {self.line} of {self.file}" if self.file else f"line {self.line}"


@dataclass
class Card:
    """The keyword and the names of the options are in capitals, without blanks."""

    keyword: str
    options: dict[str, str]
    place: Place
    notes: list[str]
    pieces: list[tuple[Place, bytes]] = field(default_factory=list)
    """Runs of whole data lines. Comments and the ends of files cut them apart."""

    def option(self, name: str) -> str | None:
        """An option's value, which is empty for a mere flag. The deck may abbreviate the name."""
        for given, value in self.options.items():
            if _stands_for(given, name):
                return value
        return None

    def has_other_options(self, *known: str) -> bool:
        return not all(any(_stands_for(given, name) for name in known) for given in self.options)

    def has(self, name: str) -> bool:
        return self.option(name) is not None

    def word(self, option: str) -> str:
        """A value from a fixed list, spelled like a keyword."""
        return name_of(self.option(option) or "").key.upper()

    def name(self, option: str) -> Name | None:
        name = name_of(self.option(option) or "")
        return name if name.key else None

    def required_name(self, option: str) -> Name:
        name = self.name(option)
        if name is None:
            raise self.error(f"the option {option}= is missing")
        return name

    @cached_property
    def data(self) -> bytes:
        return b"".join(text for _, text in self.pieces)

    def lines(self) -> Iterator[list[str]]:
        """The fields of each data line that is not blank."""
        return (fields_of(line) for line in text_of(self.data, self.notes).split("\n") if line.strip())

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"{self.place}, *{self.keyword}: {cause}")

    def data_error(self, line: int, cause: str) -> FileFormatError:
        """`line` counts the lines of `data` from zero."""
        firsts = [0]
        for _, text in self.pieces:
            firsts.append(firsts[-1] + text.count(b"\n"))
        index = bisect_right(firsts, line) - 1
        start, text = self.pieces[index]
        within = line - firsts[index]
        quoted = text.split(b"\n", within + 1)[within].strip()[:_QUOTED_LENGTH].decode(errors="replace")
        return FileFormatError(f"{Place(start.file, start.line + within)}, under *{self.keyword}: {cause}: {quoted!r}")

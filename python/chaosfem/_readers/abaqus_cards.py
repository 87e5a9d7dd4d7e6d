"""The syntax of Abaqus's input decks.

A *card* is a keyword line such as `*ELEMENT, TYPE=CPS4, ELSET=rock`, with the lines of data that follow it. `**`
begins a comment. Keywords and options may be abbreviated, and `*INCLUDE` puts another file in its place.
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import FileFormatError
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import ranges
from .text import Words, decoded, find_file, plain, require_text_memory

_SHORTEST_OPTION = 3
_SHORTEST_KEYWORD = 4
_FIELD = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_STAR_LINE = re.compile(rb"\n[^\S\n]*(\*.*)")
# A line that carries on a keyword line. Many decks end that line with a comma, and go on with data.
_MORE_OPTIONS = re.compile(rb"(?:[^,\n]*=|[^\S\n]*(?:gen(?:erate)?|internal|unsorted)[^\S\n]*(?:,|$)).*\n", re.I | re.M)
_KEYWORDS_WITH_INPUT = ("NODE", "ELEMENT", "NSET", "ELSET")
# Files that include each other several times over would otherwise take for ever.
_MOST_INCLUDES = 20_000
_DEEPEST_INCLUDE = 50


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


def _fields_of(line: str) -> list[str]:
    """Split at the commas outside quotes."""
    return [text.strip() for text in (_FIELD.findall(line) if '"' in line else line.split(","))]


def _stands_for(given: str, option: str) -> bool:
    return given == option or (len(given) >= _SHORTEST_OPTION and option.startswith(given))


class _Place(NamedTuple):
    file: str  # empty for the main file
    line: int

    def __str__(self) -> str:
        return f"line {self.line} of {self.file}" if self.file else f"line {self.line}"


@dataclass
class Card:
    """The keyword and the names of the options are in capitals, without blanks."""

    keyword: str
    options: dict[str, str]
    place: _Place
    notes: list[str]
    pieces: list[tuple[_Place, bytes]] = field(default_factory=list)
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
        return (_fields_of(line) for line in decoded(self.data, self.notes).split("\n") if line.strip())

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"{self.place}, *{self.keyword}: {cause}")

    def place_of_data(self, line: int) -> str:
        """`line` counts the lines of `data` from zero."""
        place = self.place
        for start, text in self.pieces:
            if line >= 0:
                place = _Place(start.file, start.line + line)
            line -= text.count(b"\n")
        return f"{place}, under *{self.keyword}"


def read_cards(path: Path, keywords: Collection[str], notes: list[str]) -> list[Card]:
    """All cards in order. Abbreviations of `keywords` are spelled out."""
    reader = _CardReader(path, keywords, notes)
    reader.read((path.resolve(),), "")
    return reader.cards


def _segments(data: bytes) -> list[tuple[int, bytes, bytes]]:
    """Cut a file at its keywords and comments: the number of a line, and either a keyword's text or lines of data."""
    segments: list[tuple[int, bytes, bytes]] = []
    line = 1
    for index, part in enumerate(_STAR_LINE.split(b"\n" + data)):
        is_star_line = index % 2 == 1
        if is_star_line and not part.startswith(b"**"):
            segments.append((line, part.rstrip(), b""))
        elif part and not is_star_line:
            text = part[1:] + b"\n"
            start = 0
            while segments and segments[-1][1].endswith(b",") and (more := _MORE_OPTIONS.match(text, start)):
                first_line, keyword, _ = segments.pop()
                segments.append((first_line, keyword + more[0].rstrip(), b""))
                start = more.end()
            if start < len(text):
                segments.append((line + text.count(b"\n", 0, start), b"", text[start:]))
        line += 1 if is_star_line else part.count(b"\n")
    return segments


class _CardReader:
    def __init__(self, path: Path, keywords: Collection[str], notes: list[str]) -> None:
        self.cards: list[Card] = []
        self._folder = path.parent
        self._keywords = keywords
        self._notes = notes
        self._size = 0
        self._includes = 0
        self._has_steps = False

    def read(self, chain: tuple[Path, ...], label: str) -> None:
        """Read the last of `chain`, in which each file includes the next. Its data may belong to an earlier card."""
        self._size += chain[-1].stat().st_size
        require_text_memory(self._size, chain[0])
        # Old DOS editors end a file with Ctrl-Z.
        data = plain(chain[-1].read_bytes()).removesuffix(b"\x1a")
        for line, keyword, text in _segments(data):
            if keyword:
                self._start(self._card(keyword[1:], _Place(label, line)), chain)
            elif self.cards:
                self.cards[-1].pieces.append((_Place(label, line), text))

    def _card(self, text: bytes, place: _Place) -> Card:
        first, *others = _fields_of(decoded(text, self._notes))
        keyword = name_of(first).key
        if keyword not in self._keywords and len(keyword) >= _SHORTEST_KEYWORD:
            keyword = next((known for known in ("INCLUDE", *self._keywords) if known.startswith(keyword)), keyword)
        pairs = [option.partition("=") for option in others if option]
        return Card(keyword, {name_of(name).key: value.strip() for name, _, value in pairs}, place, self._notes)

    def _start(self, card: Card, chain: tuple[Path, ...]) -> None:
        self._has_steps |= card.keyword == "STEP"
        if card.keyword != "INCLUDE":
            self.cards.append(card)
        if card.keyword == "INCLUDE" or (card.keyword in _KEYWORDS_WITH_INPUT and card.has("INPUT")):
            self._include(card, chain)

    def _include(self, card: Card, chain: tuple[Path, ...]) -> None:
        name = (card.name("INPUT") or card.name("FILE") or card.required_name("INPUT")).text
        path = find_file(name, [self._folder, chain[-1].parent, Path()])
        if path is None and self._has_steps and card.keyword == "INCLUDE":
            self._notes.append(f"the file {name!r}, which the steps of the analysis include, is missing")
            return
        if path is None:
            raise card.error(f"there is no file {name!r} beside the deck")
        path = path.resolve()
        if path in chain:
            circle = " -> ".join(file.name for file in (*chain[chain.index(path) :], path))
            raise card.error(f"the files include each other in a circle: {circle}")
        self._includes += 1
        if self._includes > _MOST_INCLUDES or len(chain) > _DEEPEST_INCLUDE:
            raise card.error(f"files are included more than {_MOST_INCLUDES} times, or {_DEEPEST_INCLUDE} deep")
        self.read((*chain, path), name)


class DataLines(Words):
    """The numbers in a card's data. Commas separate the fields. Blanks do so only in a card without any comma."""

    def __init__(self, card: Card) -> None:
        if b"<" in card.data and (found := re.search(rb"<[A-Za-z_]\w*>", card.data)):
            raise card.error(f"{found[0].decode()} stands for a *PARAMETER, which is not evaluated; write its value")
        super().__init__(card.data, card.place_of_data, separators=b",")
        self.is_number &= np.isfinite(self.values)
        self.ends: Ints = self.firsts + self.counts
        commas = np.flatnonzero(np.frombuffer(card.data, np.uint8) == ord(","))
        commas_before = np.searchsorted(commas, self.offsets)
        at_starts, at_ends = np.searchsorted(commas, self.spans).T
        self.is_open: Bools = at_ends > commas_before[self.ends - 1]
        """Whether each line ends with a comma."""
        self._fields = ranges(np.zeros_like(self.counts), self.counts)
        """The place of each word in its line."""
        if len(commas):
            lacks_comma = (np.diff(commas_before, prepend=-1) == 0) & (self._fields > 0)
            self.require(slice(None), ~lacks_comma, "expected commas between the numbers")
            self._fields = commas_before - np.repeat(at_starts, self.counts)

    def table(self, defaults: list[float], whole_fields: int = 0) -> Floats:
        """A row for each line, with a default for each field. NaN marks a field that is required."""
        self.require(slice(None), self._fields < len(defaults), f"expected at most {len(defaults)} numbers")
        table = np.tile(np.array(defaults, np.float64), (len(self.counts), 1))
        table[np.repeat(np.arange(len(table)), self.counts), self._fields] = self.reals()
        is_short = np.isnan(table).any(axis=1)
        if is_short.any():
            raise self.error(np.argmax(is_short), "a number is missing")
        self.whole(np.flatnonzero(self._fields < whole_fields))
        return table

    def integer_rows(self, defaults: list[float], count: int) -> list[list[int]]:
        """The first `count` columns of the table, which must be whole."""
        return list(self.table(defaults, count)[:, :count].astype(np.int64).tolist())

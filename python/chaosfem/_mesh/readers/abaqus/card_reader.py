"""From the text of a deck, and of the files that it includes, to its cards."""

import contextlib
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ...._base.memory import require_memory
from ..mesh_text import plain
from .card import Card, Place, fields_of, name_of, text_of

# The first field of a line that carries on a keyword line. Many decks put a comma there and go on with data.
_MORE_OPTIONS = re.compile(rb"[^,\n]*=|\s*(?:gen(?:erate)?|internal|unsorted)\s*(?:,|$)", re.IGNORECASE)
_SHORTEST_KEYWORD = 4
_KEYWORDS_WITH_INPUT = ("NODE", "ELEMENT", "NSET", "ELSET")
_MEMORY_PER_BYTE = 5
# Files that include each other several times over would otherwise take for ever.
_MOST_INCLUDES = 20_000
_DEEPEST_INCLUDE = 50


def read_cards(path: Path, keywords: Collection[str], notes: list[str]) -> list[Card]:
    """All cards in order. Abbreviations of `keywords` are spelled out."""
    reader = _CardReader(path, keywords, notes)
    reader.read((path.resolve(),), "")
    return reader.cards


def _segments(data: bytes) -> Iterator[tuple[int, bool, bytes]]:
    """Yield each keyword line and each run of data lines: its line number, whether it is a keyword, and its text."""
    line = 1
    position = 0
    star = data.find(b"*")
    while star >= 0:
        start = data.rfind(b"\n", 0, star) + 1
        end = data.index(b"\n", star) + 1
        if not data[start:star].strip():
            if start > position:
                yield line, False, data[position:start]
                line += data.count(b"\n", position, start)
            if not data.startswith(b"**", star):
                yield line, True, data[star + 1 : end]
            line += 1
            position = end
        star = data.find(b"*", end)
    if position < len(data):
        yield line, False, data[position:]


def _joined_segments(data: bytes) -> list[tuple[int, bool, bytes]]:
    """The segments, with each keyword line joined to the lines that continue it."""
    joined: list[tuple[int, bool, bytes]] = []
    for line, is_keyword, text in _segments(data):
        start = 0
        while not is_keyword and joined and joined[-1][1] and joined[-1][2].rstrip().endswith(b","):
            more = text[start : text.find(b"\n", start) + 1]
            if not _MORE_OPTIONS.match(more):
                break
            joined[-1] = (joined[-1][0], True, joined[-1][2].rstrip() + more)
            start += len(more)
            line += 1
        if start < len(text):
            joined.append((line, is_keyword, text[start:]))
    return joined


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
        require_memory(_MEMORY_PER_BYTE * self._size, f"reading {chain[0]}")
        # Old DOS editors end a file with Ctrl-Z.
        data = plain(chain[-1].read_bytes()).removesuffix(b"\x1a")
        for line, is_keyword, text in _joined_segments(data if data.endswith(b"\n") else data + b"\n"):
            if is_keyword:
                self._start(self._card(text, Place(label, line)), chain)
            elif self.cards:
                self.cards[-1].pieces.append((Place(label, line), text))

    def _card(self, text: bytes, place: Place) -> Card:
        first, *others = fields_of(text_of(text, self._notes))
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
        path = _find(name, [self._folder, chain[-1].parent, Path()])
        if path is None and self._has_steps and card.keyword == "INCLUDE":
            self._notes.append(f"the file {name!r}, which the steps of the analysis include, is missing")
            return
        if path is None:
            raise card.error(f"there is no file {name!r} beside the deck")
        if path in chain:
            circle = " -> ".join(file.name for file in (*chain[chain.index(path) :], path))
            raise card.error(f"the files include each other in a circle: {circle}")
        self._includes += 1
        if self._includes > _MOST_INCLUDES or len(chain) > _DEEPEST_INCLUDE:
            raise card.error(f"files are included more than {_MOST_INCLUDES} times, or {_DEEPEST_INCLUDE} deep")
        self.read((*chain, path), name)


def _find(name: str, folders: list[Path]) -> Path | None:
    """A deck from Windows may use backslashes, and another letter case than the file has."""
    paths = [folder / name.replace("\\", "/") for folder in folders]
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            if path.is_file():
                return path.resolve()
    for path in paths:
        with contextlib.suppress(OSError, ValueError):
            (match,) = [other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()]
            if match.is_file():
                return match.resolve()
    return None

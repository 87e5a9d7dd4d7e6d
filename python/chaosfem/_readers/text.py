"""Text files: their encodings, their words and numbers, their XML, and the files that they name."""

import codecs
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from lxml import etree
from lxml.etree import _Element as Element

from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .raw_mesh import Index, are_whole

BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)

_BYTES_PER_FILE_BYTE = 10
"""The least memory that text takes until it has become a mesh."""
_CHUNK_BYTES = 2**18
"""Text is parsed in pieces of this size, which bounds the memory that its words take."""
_USUAL_WORD_BYTES = 32
_QUOTED_LENGTH = 80
_BLANK = re.compile(rb"\s|\Z")
_IS_BLANK = bytes(bytes([byte]).isspace() for byte in range(256))
# Fortran writes the exponents of doubles with a D.
_FOR_NUMPY = bytes.maketrans(b"\t\n\r\f\vDd", b"     ee")
_NO_BREAK_SPACE = re.compile(rb"\xc2?\xa0")
_URL = re.compile(r"[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_XML_VERSION = re.compile(rb"""\A\s*(<\?xml\s+version\s*=\s*)(?:"[^"]*"|'[^']*')""")
_NAMESPACE = re.compile(rb"""(xmlns:\w+\s*=\s*)(?:"[^"]*"|'[^']*')""")


def read_text(path: Path) -> bytes:
    require_text_memory(path.stat().st_size, path)
    return plain(path.read_bytes())


def require_text_memory(size: int, path: Path) -> None:
    require_memory(_BYTES_PER_FILE_BYTE * size, f"reading {path}")


def plain(data: bytes) -> bytes:
    """Remove a byte-order mark, turn wide text into UTF-8, and bare carriage returns into line ends."""
    data = data.removeprefix(codecs.BOM_UTF8)
    if data.startswith(BYTE_ORDER_MARKS):
        data = data.decode(json.detect_encoding(data), errors="replace").encode()
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def decoded(text: bytes, notes: list[str]) -> str:
    """UTF-8 whatever the locale, or else Windows-1252, with one note for the whole file."""
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        western = text.decode("cp1252", errors="replace")
        if not any("not UTF-8" in note for note in notes):
            around = western[max(error.start - 40, 0) : error.start + 40]
            notes.append(f"some text is not UTF-8; taken as Windows-1252, it reads {around!r}")
        return western


def quoted(text: bytes) -> str:
    """The beginning of some text, for a message."""
    return repr(text.strip()[:_QUOTED_LENGTH].decode(errors="replace"))


def _parse_numbers(text: bytes) -> tuple[Floats, Bools]:
    """The value of each word, and whether it is a number at all."""
    values = [np.empty(0)]
    are_numbers = [np.empty(0, bool)]
    start = 0
    while start < len(text):
        stop = _next_blank(text, start + _CHUNK_BYTES)
        chunk = text[start:stop].translate(_FOR_NUMPY)
        try:
            values.append(_all_numbers(chunk))
            are_numbers.append(np.ones(len(values[-1]), bool))
        except ValueError:
            numbers = [_number(word) for word in chunk.split()]
            values.append(np.array(numbers, np.float64))
            are_numbers.append(np.array([number is not None for number in numbers], bool))
        start = stop
    return np.concatenate(values), np.concatenate(are_numbers)


def _all_numbers(line: bytes) -> Floats:
    others = line.translate(None, b"0123456789 ")
    if line.isspace() or others.translate(None, b"+-.eE"):
        raise ValueError
    # Integers are parsed several times faster.
    return np.loadtxt([line.decode()], np.float64 if others else np.int64, ndmin=1).astype(np.float64, copy=False)


def _number(word: bytes) -> float | None:
    try:
        return None if b"_" in word else float(word)  # Python would read 1_0 as 10
    except ValueError:
        return None


def numbers_in(text: str | bytes, what: str) -> Floats:
    """All words must be numbers."""
    data = text.encode() if isinstance(text, str) else text
    values, is_number = _parse_numbers(data)
    if not is_number.all():
        start = _word_starts(data)[np.argmin(is_number)]
        raise FileFormatError(f"{what} has {quoted(data[start : _next_blank(data, start)])} in place of a number")
    return values


def count_of(word: str | None, what: str) -> int:
    if word is None or not re.fullmatch(r"\+?[0-9]{1,18}", word.strip()):
        raise FileFormatError(f"{what} should be a count, not {word and word[:40]!r}")
    return int(word)


def end_of_words(text: bytes, start: int, count: int) -> int:
    """Where the next `count` words end, or -1 if the text has fewer."""
    while count and start < len(text):
        stop = _next_blank(text, start + min(_USUAL_WORD_BYTES * count, _CHUNK_BYTES))
        starts = _word_starts(text[start:stop])
        if len(starts) >= count:
            return _next_blank(text, start + int(starts[count - 1]))
        count -= len(starts)
        start = stop
    return -1 if count else start


def _next_blank(text: bytes, start: int) -> int:
    blank = _BLANK.search(text, min(start, len(text)))
    assert blank
    return blank.start()


def _word_starts(text: bytes) -> Ints:
    is_blank = np.frombuffer((b" " + text).translate(_IS_BLANK), bool)
    return np.flatnonzero(is_blank[:-1] > is_blank[1:])


class Words:
    """A text, cut into lines and words and parsed at once. Both are counted from zero, and blank lines not at all.

    `place` turns the count of line ends before a line into its place, for messages. Any of the `separators`
    counts as a blank. Lines can be taken in turn, or words be picked by their numbers.
    """

    def __init__(self, text: bytes, place: Callable[[int], str] | None = None, separators: bytes = b"") -> None:
        self._text = text
        self._place = place or (lambda line: f"line {line + 1}")
        spaced = text if text.isascii() else _NO_BREAK_SPACE.sub(lambda space: b" " * len(space[0]), text)
        self._spaced = spaced.translate(bytes.maketrans(separators, b" " * len(separators))) if separators else spaced
        self.values, self.is_number = _parse_numbers(self._spaced)
        self.offsets = _word_starts(self._spaced)
        """The byte at which each word begins."""
        line_ends = np.flatnonzero(np.frombuffer(text, np.uint8) == ord("\n"))
        bounds = np.concatenate([[0], line_ends + 1, [len(text)]])
        counts = np.diff(np.searchsorted(self.offsets, bounds))
        self._places = np.flatnonzero(counts)
        self.spans: Ints = np.column_stack([bounds[self._places], bounds[self._places + 1]])
        """The bytes at which each line begins and ends."""
        self.counts: Ints = counts[self._places]
        """The words in each line."""
        self.firsts: Ints = np.cumsum(self.counts) - self.counts
        """The first word of each line."""
        self.next_line = 0

    def line(self, line: Index) -> bytes:
        start, stop = self.spans[line]
        return self._text[start:stop].strip()

    def word(self, word: Index) -> bytes:
        start = int(self.offsets[word])
        return self._spaced[start : _next_blank(self._spaced, start)]

    def error(self, line: Index, cause: str) -> FileFormatError:
        if not len(self.counts):
            return FileFormatError(f"{self._place(0)}: {cause}")
        return FileFormatError(f"{self._place(int(self._places[line]))}: {cause}: {quoted(self.line(line))}")

    def error_at_word(self, word: Index, cause: str) -> FileFormatError:
        return self.error(np.searchsorted(self.firsts, max(int(word), 0), side="right") - 1, cause)

    def reals(self, words: Ints | slice = slice(None)) -> Floats:
        self.require(words, self.is_number[words], "{} is not a number")
        return self.values[words]

    def whole(self, words: Ints | slice = slice(None)) -> Ints:
        self.require(words, are_whole(self.values[words]), "expected a whole number, not {}")
        return self.values[words].astype(np.int64)

    def require(self, words: Ints | slice, are_right: Bools, cause: str) -> None:
        """Raise at the first of these words that is not right. Braces in `cause` stand for it."""
        if not are_right.all():
            word = np.arange(len(self.values))[words][~are_right][0]
            raise self.error_at_word(word, cause.format(quoted(self.word(word))))

    def columns(self, lines: Ints, columns: Sequence[int]) -> Ints:
        """(lines, columns): the words in these places, which rise, of each line."""
        is_short = self.counts[lines] <= columns[-1]
        if is_short.any():
            raise self.error(lines[np.argmax(is_short)], f"expected at least {columns[-1] + 1} numbers")
        return np.asarray(self.firsts[lines, None] + np.array(columns))

    @property
    def lines_left(self) -> int:
        return len(self.counts) - self.next_line

    def __iter__(self) -> Iterator[int]:
        """The lines that are left. `take` may be called in between."""
        while self.lines_left:
            self.next_line += 1
            yield self.next_line - 1

    def take(self, count: int, what: str) -> Ints:
        """The next lines."""
        if not 0 <= count <= self.lines_left:
            raise FileFormatError(
                f"{count} lines of {what} are declared, but {self.lines_left} follow: the file is truncated"
            )
        self.next_line += count
        return np.arange(self.next_line - count, self.next_line)

    def notes_on_skipped(self, lines: list[int]) -> list[str]:
        cause = f"{len(lines)} lines are not understood and are left out, from this one on"
        return [str(self.error(lines[0], cause))] if lines else []


def without_comments(text: bytes, mark: bytes) -> bytes:
    """Blank the lines that begin with `mark`."""
    return re.sub(rb"\n[ \t]*" + re.escape(mark) + rb".*", b"\n", b"\n" + text)[1:]


def parse_xml(data: bytes, notes: list[str]) -> Element:
    """The root element. Nothing outside the text is loaded."""
    # Editors add a byte-order mark, and leave the declared encoding as it was.
    is_declared = re.match(rb"\s*<\?xml[^>]*encoding", data)
    text = data if is_declared else decoded(plain(data), notes).encode()
    # libxml2 refuses a version such as 2.0, and a namespace in brackets, as XDMF files have. Neither matters here.
    text = _NAMESPACE.sub(rb'\1"urn:any"', _XML_VERSION.sub(rb'\1"1.0"', text))
    parser = etree.XMLParser(
        encoding=None if is_declared else "utf-8", huge_tree=True, remove_comments=True, remove_pis=True
    )
    try:
        return etree.fromstring(text.lstrip(), parser)
    except etree.XMLSyntaxError as error:
        raise FileFormatError(f"the file is truncated, damaged or not XML ({error.msg})") from None


def own_text(element: Element) -> str:
    """The text of an element, without that of its children."""
    return " ".join([element.text or "", *(child.tail or "" for child in element)])


def find_file(name: str, folders: list[Path]) -> Path | None:
    """An ordinary, readable file. A name from Windows may have backslashes, and another letter case."""
    paths = [folder / spelling for folder in folders for spelling in (name, name.replace("\\", "/"))]
    for path in itertools.chain(paths, filter(None, map(_in_other_case, paths))):
        if os.path.isfile(path) and os.access(path, os.R_OK):
            return path
    return None


def _in_other_case(path: Path) -> Path | None:
    try:
        (match,) = [other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()]
    except (OSError, ValueError):
        return None
    return match


def linked_file(name: str, parent: Path) -> Path:
    """The file that `parent` refers to as `name`."""
    if _URL.match(name):
        raise FileFormatError(f"it refers to the URL {name[:200]!r}, which is not fetched; name a local copy")
    # A symbolic link to `parent` may lie in another folder than the file itself.
    path = find_file(name, [parent.resolve().parent, parent.absolute().parent])
    if path is None:
        raise FileFormatError(f"it refers to the file {name[:200]!r}, which is missing or may not be read")
    return path

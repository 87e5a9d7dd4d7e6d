"""Reading the numbers in one section of an MSH file, as text or binary, never past its end."""

import struct
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._base.errors import FileFormatError
from ..._base.types import Floats, Ints

# Text is parsed to doubles, which hold every integer below this.
_LARGEST_INTEGER = 2**53
# Splitting text makes a Python object per word, so it is done in pieces.
_CHUNK_BYTES = 1 << 18


class Section(NamedTuple):
    """The bytes between the lines `$name` and `$Endname`."""

    name: str
    data: bytes  # the whole file
    start: int
    stop: int

    @property
    def body(self) -> bytes:
        return self.data[self.start : self.stop]

    def error(self, message: str, line: int = 0) -> FileFormatError:
        """An error at a line of the body, counted from zero."""
        number = self.data.count(b"\n", 0, self.start) + 1 + line
        return FileFormatError(f"line {number}, in ${self.name}: {message}")


def excerpt(text: bytes) -> str:
    return repr(text[:40].decode(errors="replace") + ("..." if len(text) > 40 else ""))


class Cursor(ABC):
    """A position in a section. The format's types `int`, `size_t` and `double` have a method each."""

    @abstractmethod
    def integer(self) -> int: ...

    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def sizes(self, rows: int, width: int) -> Ints: ...

    @abstractmethod
    def reals(self, rows: int, width: int) -> Floats: ...

    @abstractmethod
    def skip_reals(self, count: int) -> None: ...

    @abstractmethod
    def room(self) -> int:
        """An upper bound on the count of numbers left."""

    @abstractmethod
    def error(self, message: str) -> FileFormatError:
        """An error at the number that was read last."""

    @abstractmethod
    def finish(self) -> None:
        """Raise unless all of the section has been read."""

    def count(self, what: str, numbers_each: int = 1) -> int:
        """Read the count of the items that follow, and refuse one that the section cannot hold."""
        count = self.size()
        if not 0 <= count * numbers_each <= self.room():
            raise self.error(f"{count} {what} are declared, which the rest of the section cannot hold")
        return count

    def integer_list(self, what: str) -> list[int]:
        return [self.integer() for _ in range(self.count(what))]


class TextCursor(Cursor):
    """Parses the whole section at once, and remembers where its lines begin."""

    def __init__(self, section: Section) -> None:
        self._section = section
        self._position = 0
        values: list[Floats] = [np.empty(0)]
        line_starts: list[Ints] = [np.zeros(1, dtype=np.int64)]
        start = section.start
        words = 0
        while start < section.stop:
            stop = section.data.find(b"\n", start + _CHUNK_BYTES, section.stop) + 1 or section.stop
            chunk = section.data[start:stop]
            values.append(self._parse(chunk, start))
            line_starts.append(words + _words_before_line_ends(chunk))
            start = stop
            words = words + len(values[-1])
        self.values: Floats = np.concatenate(values)
        # Per line, the index of its first value; a blank line repeats that of the next.
        self._line_starts = np.concatenate(line_starts)
        self._begins_line = np.zeros(words + 1, dtype=bool)
        self._begins_line[self._line_starts] = self._begins_line[words] = True

    def _parse(self, chunk: bytes, offset: int) -> Floats:
        try:
            return _numbers(chunk)
        except ValueError:
            pass
        lines_before = self._section.data.count(b"\n", self._section.start, offset)
        line, word = next(
            (line, word)
            for line, text in enumerate(chunk.split(b"\n"), lines_before)
            for word in text.split()
            if not _is_number(word)
        )
        raise self._section.error(f"{excerpt(word)} is not a number", line)

    def error_at(self, index: int | np.integer[Any], message: str) -> FileFormatError:
        """An error on the line of `values[index]`."""
        line = int(np.searchsorted(self._line_starts, index, side="right")) - 1
        return self._section.error(message, max(line, 0))

    def error(self, message: str) -> FileFormatError:
        return self.error_at(self._position - 1, message)

    def room(self) -> int:
        return len(self.values) - self._position

    def _advance(self, count: int) -> int:
        if count > self.room():
            raise self.error("the section ends before all that it declares")
        self._position += count
        return self._position - count

    def integer(self) -> int:
        value = self.values.item(self._advance(1))
        if not (abs(value) < _LARGEST_INTEGER and value.is_integer()):
            raise self.error(_not_whole(value))
        return int(value)

    def size(self) -> int:
        return self.integer()

    def skip_reals(self, count: int) -> None:
        self._advance(count)

    def reals(self, rows: int, width: int) -> Floats:
        start = self._position
        # A missing or extra number would shift all that follows, so rows must end where lines do.
        ends_line = self._begins_line[start + width : start + rows * width + 1 : width]
        if width > 1 and not ends_line.all():
            raise self.error_at(start + width * np.argmin(ends_line), f"expected {width} numbers on this line")
        self._advance(rows * width)
        return self.values[start : self._position].reshape(rows, width)

    def sizes(self, rows: int, width: int) -> Ints:
        self.reals(rows, width)
        return self.whole(slice(self._position - rows * width, self._position)).reshape(rows, width)

    def whole(self, where: slice | Ints) -> Ints:
        """Return `values[where]` as integers."""
        values = self.values[where]
        is_whole = (np.abs(values) < _LARGEST_INTEGER) & (values == np.floor(values))
        if not is_whole.all():
            index = np.arange(len(self.values))[where][np.argmin(is_whole)]
            raise self.error_at(index, _not_whole(self.values[index]))
        return values.astype(np.int64)

    def lines(self, what: str, least_width: int) -> tuple[Ints, Ints]:
        """Read a count and that many lines, to the end. Return their starts in `values`, and lengths."""
        count = self.size()
        bounds = self._position + np.flatnonzero(self._begins_line[self._position :])
        if bounds[0] != self._position:
            raise self.error(f"expected only the count of {what} on this line")
        if count != len(bounds) - 1:
            raise self.error(f"{count} {what} are declared, but the section holds {len(bounds) - 1}")
        starts = bounds[:-1]
        widths = np.diff(bounds)
        if (widths < least_width).any():
            short = starts[np.argmax(widths < least_width)]
            raise self.error_at(short, f"expected at least {least_width} numbers on this line")
        self._position = len(self.values)
        return starts, widths

    def finish(self) -> None:
        if self.room():
            raise self.error_at(self._position, "the section holds more than it declares")


def _numbers(text: bytes) -> Floats:
    if b"_" in text:  # Python would read 1_0 as 10.
        raise ValueError(text)
    words = text.split()
    return np.fromiter(map(float, words), dtype=np.float64, count=len(words))


def _is_number(word: bytes) -> bool:
    try:
        _numbers(word)
    except ValueError:
        return False
    return True


def _not_whole(value: float) -> str:
    return f"expected a whole number below 2^53, not {value}"


def _words_before_line_ends(text: bytes) -> Ints:
    """For each line end in `text`, which holds only numbers and white space, the words before it."""
    characters = np.frombuffer(b" " + text, dtype=np.uint8)
    blank = characters <= ord(" ")
    word_starts = np.flatnonzero(blank[:-1] & ~blank[1:])
    return np.searchsorted(word_starts, np.flatnonzero(characters[1:] == ord("\n")))


class BinaryCursor(Cursor):
    """Takes numbers straight from the file's bytes."""

    def __init__(self, section: Section, byte_order: str, size_bytes: int) -> None:
        self._section = section
        self._position = self._last = section.start
        self.byte_order = byte_order
        self._integer = struct.Struct(byte_order + "i")
        self._size = struct.Struct(byte_order + ("Q" if size_bytes == 8 else "I"))

    def error(self, message: str) -> FileFormatError:
        return FileFormatError(f"byte {self._last}, in ${self._section.name}: {message}")

    def error_ahead(self, message: str) -> FileFormatError:
        """An error at the number that comes next."""
        self._last = self._position
        return self.error(message)

    def room(self) -> int:
        return (self._section.stop - self._position) // 4

    def _advance(self, size: int) -> int:
        if size > self._section.stop - self._position:
            raise self.error("the section ends before all that it declares")
        self._last = self._position
        self._position = self._position + size
        return self._last

    def integer(self) -> int:
        return int(self._integer.unpack_from(self._section.data, self._advance(4))[0])

    def size(self) -> int:
        return int(self._size.unpack_from(self._section.data, self._advance(self._size.size))[0])

    def text_count(self, what: str, numbers_each: int) -> int:
        """Read a count that has a line of text to itself, as in MSH 2.2."""
        data = self._section.data
        stop = self._section.stop
        line = data[self._position : data.find(b"\n", self._position, stop) + 1 or stop]
        self._advance(len(line))
        if not line.strip().isdigit() or len(line) > 100:
            raise self.error(f"expected the count of {what}, not {excerpt(line)}")
        if int(line) * numbers_each > self.room():
            raise self.error(f"{int(line)} {what} are declared, which the rest of the section cannot hold")
        return int(line)

    def records(self, count: int, dtype: np.dtype[Any]) -> NDArray[Any]:
        return np.frombuffer(self._section.data, dtype, count, self._advance(count * dtype.itemsize))

    def peek_integers(self) -> NDArray[np.int32]:
        """All that is left, as native `int`s, without moving on."""
        words = np.frombuffer(self._section.data, self._integer.format, self.room(), self._position)
        return words.astype(np.int32)

    def skip_integers(self, count: int) -> None:
        self._advance(4 * count)

    def skip_reals(self, count: int) -> None:
        self._advance(8 * count)

    def sizes(self, rows: int, width: int) -> Ints:
        return self.records(rows * width, np.dtype(self._size.format)).astype(np.int64).reshape(rows, width)

    def reals(self, rows: int, width: int) -> Floats:
        values = self.records(rows * width, np.dtype(self.byte_order + "f8"))
        return values.astype(np.float64).reshape(rows, width)

    def finish(self) -> None:
        if self._section.data[self._position : self._section.stop].strip():
            raise self.error_ahead("the section holds more than it declares")

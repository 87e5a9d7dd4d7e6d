"""The tokeniser that all text formats share, against Python's own splitting and parsing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._readers import text

NUMBERS = st.integers(-(10**20), 10**20) | st.floats(allow_nan=False)
WORDS = NUMBERS.map(str) | st.sampled_from(["NODE", "1.2.3", "-", "1_0", "é"])
LINES = st.lists(st.lists(WORDS, max_size=5), max_size=8)


@given(LINES, st.sampled_from([" ", "\t ", ", "]), st.sampled_from(["\n", " \r\n"]), st.sampled_from([3, 1000]))
def test_words_are_those_that_python_finds(lines, gap, line_end, chunk):
    data = line_end.join(gap.join(line) for line in lines).encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK_BYTES", chunk)
        words = text.Words(data, separators=b",")
        flat = [word for line in lines for word in line]
        assert text.end_of_words(data, 0, len(flat)) == len(data.rstrip())
        assert text.end_of_words(data, 0, len(flat) + 1) == -1
    assert words.counts.tolist() == [len(line) for line in lines if line]
    assert [words.word(index).decode() for index in range(len(flat))] == flat
    numbers = [word for word in flat if word not in ("NODE", "1.2.3", "-", "1_0", "é")]
    assert words.values[words.is_number].tolist() == [float(word) for word in numbers]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_no_break_space_separates_words(encoding):
    assert text.Words("1\xa02 \xa03".encode(encoding)).whole().tolist() == [1, 2, 3]


def test_exponents_of_fortran():
    assert text.numbers_in("1.5D+02 -2d-1", "a list").tolist() == [150, -0.2]


def test_an_error_counts_blank_lines_and_quotes_its_own():
    words = text.Words(b"\n1 2\n\n3 4.5\n")
    assert words.whole(words.columns(np.arange(2), [0])).tolist() == [[1], [3]]
    with pytest.raises(cf.FileFormatError, match=r"^line 4: expected a whole number, not '4.5': '3 4.5'$"):
        words.whole()

import itertools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem import IndexSet
from chaosfem._api.facade import unwrap


def row_lists(count):
    def of_length(terms):
        return st.tuples(*[st.lists(st.tuples(*[st.integers(0, 3)] * terms), max_size=7, unique=True)] * count)

    return st.integers(1, 4).flatmap(of_length)


@given(row_lists(2))
def test_operations_agree_with_python_sets_and_keep_the_order(pair):
    a, b = pair
    first, second = IndexSet(a), IndexSet(b)
    assert (list(first), len(first)) == (a, len(a))
    assert list(first - second) == list(first - b) == [row for row in a if row not in b]
    assert list(first | second) == list(first | b) == a + [row for row in b if row not in a]
    assert (first == second) == (set(a) == set(b))
    assert [row in first for row in b] == [row in a for row in b]
    assert first | second == second | first
    assert hash(first | second) == hash(second | first)
    assert [first[k] for k in range(-len(a), len(a))] == a + a
    assert list(map(tuple, np.asarray(first).tolist())) == list(pickle.loads(pickle.dumps(first))) == a


@given(row_lists(2))
def test_neighbours_agree_with_their_definition(pair):
    expected = {
        gamma
        for alpha, beta in itertools.product(*pair)
        for gamma in itertools.product(*(range(abs(i - j), i + j + 1) for i, j in zip(alpha, beta, strict=True)))
    }
    found = list(IndexSet(pair[0]).neighbours(pair[1]))
    assert sorted(found) == sorted(expected)
    assert list(map(sum, found)) == sorted(map(sum, found))


@given(row_lists(1))
def test_the_closure_holds_the_members_first_and_all_below_them(single):
    (rows,) = single
    closure = list(unwrap(IndexSet(rows)).closure())
    assert closure[: len(rows)] == rows
    assert sorted(closure) == sorted({low for row in rows for low in itertools.product(*(range(k + 1) for k in row))})


@pytest.mark.parametrize(("terms", "degree"), [(0, 0), (0, 3), (1, 0), (1, 6), (3, 0), (3, 4), (5, 3)])
def test_total_degree_sets_are_complete_and_graded(terms, degree):
    expected = [row for row in itertools.product(range(degree + 1), repeat=terms) if sum(row) <= degree]
    assert list(IndexSet.total_degree(terms, degree)) == sorted(expected, key=lambda row: (sum(row), [-k for k in row]))


def test_the_published_detail_set_has_its_size():
    linear = IndexSet.total_degree(100, 1)
    assert len(linear.neighbours(linear.neighbours(linear)) - linear) == math.comb(103, 3) - 101 == 176_750


def test_many_parameters_and_the_highest_degree():
    row = np.zeros(100_000, int)
    row[[0, -1]] = 1, cf._core.MAX_DEGREE
    wide = IndexSet.total_degree(100_000, 1) | [row]
    assert len(wide) == 100_002
    assert wide[-1] == tuple(row)
    assert "100002 indices" in repr(wide)


def test_neighbours_beyond_the_highest_degree_are_refused():
    high = IndexSet([[cf._core.MAX_DEGREE, 0]])
    with pytest.raises(ValueError, match="degree above"):
        high.neighbours(high)


def test_any_collection_of_rows_is_accepted():
    rows = [(0, 0), (2, 1)]
    for given_rows in (set(rows), iter(rows), np.array(rows, float), np.array(rows, np.uint8), IndexSet(rows)):
        assert IndexSet(given_rows) == IndexSet(rows)
    assert repr(IndexSet(rows)) == "IndexSet([(0, 0), (2, 1)])"


def test_what_is_no_index_is_no_member():
    indices = IndexSet.total_degree(2, 1)
    assert np.array([0, 1]) in indices
    assert not any(other in indices for other in [(0,), (0, 0, 0), (-1, 0), (0.5, 0), (0, 1000), "ab", None, 0])
    assert indices != IndexSet.total_degree(3, 1)


def test_bad_positions_are_refused():
    indices = IndexSet.total_degree(2, 2)
    with pytest.raises(IndexError):
        indices[6]
    for position in (0.5, slice(3)):
        with pytest.raises(TypeError, match="integer"):
            indices[position]


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: IndexSet([[0, 0], [1, -1]]), ValueError, r"\(1, -1\) is negative"),
        (lambda: IndexSet([[0, 0], [1, 0], [0, 0], [2, 2]]), ValueError, r"\(0, 0\) is repeated"),
        (lambda: IndexSet([[0, 0], [1]]), ValueError, "differ in length"),
        (lambda: IndexSet([0, 1]), ValueError, "one row of degrees per index"),
        (lambda: IndexSet([[0.5]]), ValueError, "whole numbers"),
        (lambda: IndexSet([[10**6]]), ValueError, "has a degree above"),
        (lambda: IndexSet("01"), TypeError, "real numbers"),
        (lambda: IndexSet([[0]]) | [[0, 1]], ValueError, "length 1 and 2"),
        (lambda: IndexSet([[0]]) - [[0, 1]], ValueError, "length 1 and 2"),
        (lambda: IndexSet([[0]]).neighbours([[0, 1]]), ValueError, "length 1 and 2"),
        (lambda: IndexSet.total_degree(2, -1), ValueError, "degree must be at least 0"),
        (lambda: IndexSet.total_degree(2.0, 1), TypeError, "terms must be an integer"),
        (lambda: IndexSet.total_degree(100, 10), cf.TooLargeError, r"4\.69e\+13 indices needs about \S+ GB"),
        (lambda: IndexSet.total_degree(10**6, 200), cf.TooLargeError, "GB"),
    ],
)
def test_bad_sets_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()

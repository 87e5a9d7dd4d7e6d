import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chaosfem._adapt.marking import merit_threshold
from chaosfem._paper.algorithm import doerfler

SQUARES = st.lists(st.integers(0, 50), min_size=1, max_size=8).map(lambda values: np.array(values, float))


@given(SQUARES, st.floats(0.01, 1))
def test_doerfler_marks_a_smallest_sufficient_set(squares, theta):
    marked, wanted = doerfler(squares, theta), theta * squares.sum()
    assert squares[marked].sum() >= wanted
    assert not len(marked) or all(sum(fewer) < wanted for fewer in itertools.combinations(squares, len(marked) - 1))


@given(st.integers(0, 1000), st.integers(1, 60), st.floats(0.01, 0.99))
def test_the_threshold_is_that_of_a_full_sort(seed, count, share):
    merits, gains = np.random.default_rng(seed).random((2, count))
    order = np.argsort(-merits)
    last = np.searchsorted(np.cumsum(gains[order]), share * gains.sum())
    assert merit_threshold(merits, gains, share * gains.sum()) == merits[order[last]]

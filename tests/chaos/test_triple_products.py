import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chaosfem import IndexSet, _core
from chaosfem._api.facade import unwrap
from chaosfem._chaos import indices as inner
from chaosfem._chaos.laws.lookup import law_of
from support import chaos

MEASURES = [chaos.uniform(2, 5), chaos.beta(2, 5), chaos.normal(10, 0.1), chaos.gamma(3)]
SYMMETRIC = [True, False, True, False]
index_sets = st.lists(st.tuples(*[st.integers(0, 3)] * 4), min_size=1, max_size=5, unique=True)


def computed(rows, columns, parameters=4, degree=100, members=None, limit=10**6):
    """{(α, β, γ): value}"""
    laws = [law_of(measure.distribution) for measure in MEASURES[:parameters]]
    tables = {m: (law.triple_products(3, 3, 6), law.symmetric) for m, law in enumerate(laws)}
    codes = None if members is None else unwrap(IndexSet(members)).codes
    products = _core.TripleProducts(
        unwrap(IndexSet(rows)).codes, unwrap(IndexSet(columns)).codes, tables, parameters, degree, codes, limit
    )
    gammas, (places, values) = list(inner.IndexSet(products.gammas(), 4)), products.entries()
    found = {(rows[i], columns[j], gammas[k]): value for (i, j, k), value in zip(places.T, values, strict=True)}
    assert len(found) == len(products)
    assert {gamma for _, _, gamma in found} == set(gammas)
    return found


def brute_force(rows, columns, allowed):
    rules = [measure.rule(8, 6) for measure in MEASURES]
    tables = [np.einsum("q,qi,qj,qk->ijk", weights, p, p, p) for _, weights, p in rules]
    expected = {}
    for alpha, beta in itertools.product(rows, columns):
        lines = [table[i, j] for table, i, j in zip(tables, alpha, beta, strict=True)]
        for gamma in filter(allowed, itertools.product(*(np.flatnonzero(np.abs(line) > 1e-9) for line in lines))):
            expected[alpha, beta, gamma] = math.prod(line[k] for line, k in zip(lines, gamma, strict=True))
    return expected


@given(index_sets, index_sets)
def test_exactly_the_non_zero_products_are_found(rows, columns):
    assert computed(rows, columns) == pytest.approx(brute_force(rows, columns, lambda gamma: True), rel=1e-11)


@given(index_sets, st.integers(0, 4), st.integers(0, 3))
def test_the_degree_and_the_parameters_of_the_coefficient_limit_the_terms(rows, parameters, degree):
    rows = list(IndexSet(rows) | IndexSet.total_degree(4, 1))
    expected = brute_force(rows, rows, lambda gamma: sum(gamma) <= degree and not any(gamma[parameters:]))
    assert computed(rows, rows, parameters, degree) == pytest.approx(expected, rel=1e-11)


@given(index_sets)
def test_a_list_of_members_limits_the_terms(seeds):
    rows, members = list(IndexSet.total_degree(4, 2)), list(unwrap(IndexSet(seeds)).closure())
    expected = brute_force(rows, rows, set(members).__contains__)
    assert computed(rows, rows, members=members) == pytest.approx(expected, rel=1e-11)


def test_the_limit_stops_the_enumeration():
    rows = list(IndexSet.total_degree(4, 3))
    with pytest.raises(_core.LimitExceeded):
        computed(rows, rows, limit=100)


def test_hermite_products_match_their_closed_form_at_high_degree():
    table = law_of(chaos.normal().distribution).triple_products(20, 20, 40)
    for i, j in itertools.product(range(0, 21, 4), range(1, 21, 3)):
        for k in range(abs(i - j), i + j + 1, 2):
            half = (i + j + k) // 2
            root = math.sqrt(math.prod(map(math.factorial, (i, j, k))))
            exact = root / math.prod(math.factorial(half - n) for n in (i, j, k))
            assert table[i, j, k] == pytest.approx(exact, rel=1e-10)

"""The moments of a domain in the cells of a grid, against the exact integral of a polynomial over a simplex."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._fields.kl.domain import Domain
from chaosfem._fields.kl.splines import Grid, grid_moments, outline_of

DEGREE = 6


def mean_power_over_simplex(corner_values):
    """The mean of f^DEGREE for a linear f. It is the mean of all products of DEGREE of its values at the corners."""
    choices = itertools.combinations_with_replacement(corner_values, DEGREE)
    return np.mean([math.prod(choice) for choice in choices])


def integral_from_moments(moments, intervals, direction):
    """The integral of (direction · x)^DEGREE, from its multinomial expansion about each cell's centre."""
    centres = np.moveaxis(np.indices(intervals), 0, -1) + 0.5
    centre_values = centres @ direction
    total = 0
    for powers in itertools.product(range(DEGREE + 1), repeat=len(intervals)):
        centre_power = DEGREE - sum(powers)
        if centre_power < 0:
            continue
        multinomial = math.factorial(DEGREE) / math.prod(map(math.factorial, (*powers, centre_power)))
        over_cells = (centre_values**centre_power * moments[(..., *powers)]).sum()
        total += multinomial * np.prod(direction**powers) * over_cells
    return total


@given(st.integers(2, 3), st.integers(0, 10**6), st.booleans())
def test_moments_of_a_simplex_add_up_over_the_grid(dim, seed, on_knots):
    generator = np.random.default_rng(seed)
    corners = generator.random((dim + 1, dim))
    if on_knots:
        # The corners follow the unit cube's edges from 0 to 1, along the axes in a random order.
        staircase = np.tril(np.ones((dim, dim)))
        corners = np.vstack([np.zeros(dim), generator.permutation(staircase, axis=1)])
    outline = outline_of(Domain(unwrap(cf.Mesh(corners, np.arange(dim + 1)[None]))))
    intervals = tuple(generator.integers(2, 7, dim))
    moments = grid_moments(Grid(outline, intervals))
    volumes = moments[(..., *[0] * dim)]
    assert volumes.min() >= 0
    assert volumes.max() <= 1 + 1e-12

    direction = generator.random(dim)
    grid_corners = (corners - outline.low) / outline.extent * intervals
    volume = outline.fill * math.prod(intervals)
    expected = volume * mean_power_over_simplex(grid_corners @ direction)
    assert integral_from_moments(moments, intervals, direction) == pytest.approx(expected, rel=1e-9)

"""Contours are at round levels, and spread over the picture."""

from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chaosfem._output.plots.fields import colour_scale


@given(st.sampled_from([0, 293, -1e5, 3e-9]), st.floats(-5, 2))
def test_levels_are_round_and_neither_few_nor_many(centre, exponent):
    reach = (abs(centre) or 1) * 10**exponent
    scale = colour_scale(centre + reach * np.linspace(-1, 1, 50))
    assert (scale.low, scale.high, scale.extension) == (centre - reach, centre + reach, "neither")
    assert 4 <= len(scale.levels) <= 12
    levels = [Decimal(f"{level:.12g}") for level in scale.levels]
    (step,) = set(np.diff(levels))
    assert step.normalize().as_tuple().digits in [(1,), (2,), (5,)]
    assert not any(level % step for level in levels)
    assert scale.low < scale.levels[0] and scale.levels[-1] < scale.high


@pytest.mark.parametrize(("cone", "end"), [(np.log, "min"), (np.reciprocal, "max")])
def test_the_tip_of_a_cone_leaves_the_contours_to_the_rest(cone, end):
    radii = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 500)] * 2)).ravel()
    values = cone(radii)
    scale = colour_scale(values)
    assert scale.extension == end
    outside = values[radii > 0.07]
    assert ((outside.min() < scale.levels) & (scale.levels < outside.max())).mean() > 0.7


def test_a_lone_spike_does_not_magnify_noise():
    scale = colour_scale(np.append(1e-12 * np.sin(np.arange(1000)), 1))
    assert scale.high == pytest.approx(0.05)


@pytest.mark.parametrize(("value", "size"), [(293, 0), (0, 293)])
def test_noise_on_a_constant_gets_no_contours(value, size):
    scale = colour_scale(value + 1e-10 * np.sin(np.arange(100)), size)
    assert scale.is_constant
    assert scale.levels.tolist() == [value]

"""A few problems of the benchmark, whose answers come from B-splines and eigenmodes."""

import pytest
from bench.in_time.trust import trial


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 1, 2, 10, 23, 33])
def test_a_run_is_within_its_tolerance(number):
    outcome = trial(0, number)
    assert outcome.is_converged
    assert outcome.error < 1.25

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from chaosfem._adapt.marking import bisections
from chaosfem._adapt.stage import Budget

errors = st.lists(st.floats(-25, 0), min_size=1, max_size=30).map(np.exp)


@given(errors, st.floats(1e-4, 0.99), st.sampled_from([2 / 3, 1.0, 2.0]))
def test_the_growths_spend_the_budget_and_follow_the_errors(errors, share, rate):
    budget = Budget(errors, share * errors.sum(), rate)
    np.testing.assert_allclose((errors * budget.growths**-rate).sum(), budget.allowed, rtol=0.02)
    goes_on = budget.modes_for_next_mesh(4, 4)
    assert goes_on[errors.argmax()]
    assert errors[~goes_on].sum() <= budget.allowed
    assert errors[~goes_on].max(initial=0) <= errors[goes_on].min()


def test_rounding_does_not_decide_whether_a_weak_mode_is_refined():
    for allowed in np.linspace(0.3, 0.35, 40):
        budget = Budget(np.array([0.4, 0.001]), allowed, 4 / 3)
        assert budget.modes_for_next_mesh(budget.first_growth(4), 4).tolist() == [True, False]


@given(errors, st.floats(0.2, 0.95), st.sampled_from([2, 3]), st.sampled_from([1, 2]))
def test_bisections_reach_their_aim_and_follow_the_errors(errors, remaining, dim, order):
    times = bisections(errors, dim, order, remaining)
    assert (errors * 4.0 ** (-order / dim * times)).sum() <= remaining * errors.sum() * (1 + 1e-12)
    assert (np.diff(times[np.argsort(errors)]) >= 0).all()

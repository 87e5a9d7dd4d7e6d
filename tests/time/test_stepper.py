"""The stepper alone, on decoupled equations whose solutions are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chaosfem._base.schedules import Function, Table
from chaosfem._solvers.time_stepping import TABLEAU, Stepper
from chaosfem._solvers.time_steps import Plan, Timetable


class Decays:
    """u' + rate u = rate g(t) from zero, for each rate. It counts its solves and their set-ups."""

    takes_guesses = False

    def __init__(self, rates):
        self.rates = np.repeat(np.array(rates, float)[:, None], 8, axis=1)
        self.free = len(rates)
        self.solves = self.set_ups = 0

    def stiffness(self, block):
        return self.rates * block

    def mass(self, block):
        return block.copy()

    def load(self, factors):
        return factors[1] * self.rates

    def fixed_values(self, factors):
        return np.empty((0, 8))

    def steady_state(self, factors):
        return None

    def initial_state(self, factors, shift):
        return np.zeros_like(self.rates)

    def solver(self, shift):
        self.set_ups += 1

        def solve(load, block):
            self.solves += 1
            block[:] = load / (self.rates + shift)

        return solve


def steps_of(times, values):
    return Table(np.array(times, float), np.array(values, float), 0.0, False)


def run(model, schedule, times, fineness):
    stepper = Stepper(Plan(Timetable([schedule], np.array(times, float)), fineness))
    return np.array([instant.u[:, 0] for instant in stepper.outputs(model)])


def test_the_tableau_has_order_four_and_is_l_stable():
    a, b, c = TABLEAU, TABLEAU[-1], TABLEAU.sum(axis=1)
    conditions = [b.sum(), b @ c, b @ c**2, b @ a @ c, b @ c**3, b * c @ a @ c, b @ a @ c**2, b @ a @ a @ c]
    np.testing.assert_allclose(conditions, 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]), rtol=1e-13)

    def growth(z):
        return abs(np.linalg.solve(np.eye(6) - z * a, np.ones(6))[-1])

    assert max(growth(1j * y) for y in np.geomspace(1e-3, 1e6, 200)) < 1 + 1e-12
    assert growth(-1e7) < 1e-5


def test_four_decades_take_under_100_solves_for_every_rate():
    rates = np.geomspace(1e-3, 1e9, 73)
    times = np.geomspace(1e-4, 1, 21)
    model = Decays(rates)
    errors = run(model, steps_of([0], [1]), times, 1.0) + np.expm1(-np.outer(times, rates))
    assert np.sqrt(np.square(errors).mean(axis=1)).max() < 1e-3
    assert model.solves <= 100
    assert model.set_ups <= model.solves / 5


def test_the_error_falls_at_order_four_with_a_smooth_load():
    rate, time = 3.0, 2.0
    exact = (rate * (np.exp(5j * time) - np.exp(-rate * time)) / (rate + 5j)).imag
    models = [Decays([rate]), Decays([rate])]
    sine = Function(lambda t: np.sin(5 * t), 0.0)
    coarse = abs(run(models[0], sine, [time], 0.4)[0, 0] - exact)
    fine = abs(run(models[1], sine, [time], 0.05)[0, 0] - exact)
    assert np.log(coarse / fine) / np.log(models[1].solves / models[0].solves) > 3.5


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    jumps=st.lists(st.floats(0, 10), min_size=1, max_size=6, unique=True).map(sorted),
    times=st.lists(st.floats(1e-3, 10), min_size=1, max_size=5, unique=True).map(sorted),
    seed=st.integers(0, 100),
)
def test_any_schedule_of_steps_is_followed(jumps, times, seed):
    values = np.random.default_rng(seed).uniform(-1, 1, len(jumps))
    rates = np.geomspace(1e-2, 1e5, 22)
    since = (np.array(times)[:, None] - jumps).clip(0)
    exact = -np.einsum("j,tjr->tr", np.diff(values, prepend=0), np.expm1(-since[..., None] * rates))
    assert run(Decays(rates), steps_of(jumps, values), times, 0.25) == pytest.approx(exact, abs=3e-4)


def test_a_short_pulse_in_a_function_is_not_stepped_over():
    pulse = Function(lambda t: 1.0 * (41.3 < t < 42.1), 0.0)
    exact = np.exp(-0.01 * (100 - 42.1)) - np.exp(-0.01 * (100 - 41.3))
    assert run(Decays([0.01]), pulse, [100], 0.5)[0, 0] == pytest.approx(exact, rel=1e-5)

"""The answer to a drawn problem by other means: B-splines in space, eigenmodes in time, and a Gauss rule in y.

With the eigenvectors of M against A + M / unit, each coordinate obeys μ z' + μ λ z = b s - m s', for a schedule s. Here
m comes from the fixed values. For s = exp(p t) from t = 0,

    μ z = (b - m p) (exp(p t) - exp(-λ t)) / (p + λ) - m exp(-λ t).
"""

import itertools

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from ..measure import Floats
from .drawn import Drawn, Schedule

_LEAST_MASS = 1e-13


class Axis:
    """Its splines are only continuous at the middle, where the materials meet."""

    def __init__(self, breaks: Floats, degree: int, is_split: bool) -> None:
        knots = np.sort(np.concatenate([breaks, [0, 1] * degree, [0.5] * (degree - 1) * is_split]))
        self.splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
        self.points, self.weights = gauss_points(breaks, degree + 2)
        self.values = self.splines(self.points)
        slopes = self.splines(self.points, 1)
        self.masses = np.einsum("q,qa,qb->qab", self.weights, self.values, self.values)
        self.stiffnesses = np.einsum("q,qa,qb->qab", self.weights, slopes, slopes)


def gauss_points(breaks: Floats, count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    widths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights / 2).ravel()


def parameter_rule(drawn: Drawn, counts: tuple[int, int, int]) -> tuple[Floats, Floats]:
    rules = []
    for count in counts:
        nodes, weights = (np.polynomial.hermite_e.hermegauss if drawn.is_normal else np.polynomial.legendre.leggauss)(
            count
        )
        rules.append(zip(nodes * (1 if drawn.is_normal else 3**0.5), weights / weights.sum(), strict=True))
    y, weights = np.array(list(itertools.product(*rules))).transpose(2, 0, 1)
    return y, weights.prod(axis=1)


class SplineModel:
    def __init__(self, drawn: Drawn, degree: int) -> None:
        self._drawn = drawn
        breaks = np.array([0, 0.002, 0.01, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5])
        breaks = np.append(breaks, 1 - breaks[-2::-1])
        self.axes = Axis(breaks, degree, is_split=True), Axis(breaks, degree, is_split=False)
        self._x = np.array(np.meshgrid(*(axis.points for axis in self.axes), indexing="ij"))
        self._shape = tuple(axis.values.shape[1] for axis in self.axes)

    def _matrix(self, first: Floats, coefficient: Floats, second: Floats) -> Floats:
        entries = np.einsum("qab,qr,rcd->acbd", first, coefficient, second, optimize=True)
        return np.asarray(entries.reshape(np.prod(self._shape), -1))

    def coefficients(self, y: Floats) -> Floats:
        """Of u minus the datum, at time zero and the outputs, as (times, splines in x, splines in y)."""
        drawn = self._drawn
        across, up = self.axes
        conductivity = drawn.conductivity(self._x, y)
        top = np.kron(across.masses.sum(axis=0), np.diag(np.eye(self._shape[1])[-1]))
        a = self._matrix(across.stiffnesses, conductivity, up.masses)
        a += self._matrix(across.masses, conductivity, up.stiffnesses)
        a += drawn.transfer * top + drawn.leakance * np.kron(across.masses.sum(axis=0), up.masses.sum(axis=0))
        m = self._matrix(across.masses, drawn.storage(self._x, y), up.masses)

        columns = np.arange(len(a)) // self._shape[1]
        sides = {side: 1.0 * (columns == (0 if side == "left" else columns[-1])) for side in drawn.fixed}
        free = np.flatnonzero(sum(sides.values(), np.zeros(len(a))) == 0)
        masses, vectors = eigh(m[np.ix_(free, free)], (a + m / drawn.unit)[np.ix_(free, free)], check_finite=False)
        stiffnesses = (1 - masses / drawn.unit).clip(_LEAST_MASS)
        masses = masses.clip(_LEAST_MASS * drawn.unit)

        source = (across.weights * across.values.T) @ drawn.bump(self._x) @ (up.weights * up.values.T).T
        none = np.zeros(len(a))
        forcings = [(drawn.source, source.ravel(), none), (drawn.ambient, drawn.transfer * top.sum(axis=1), none)]
        forcings += [(drawn.fixed[side], -a @ lift, lift) for side, lift in sides.items()]
        total = np.zeros((1 + len(drawn.times), len(a)))
        for schedule, load, lift in forcings:
            if schedule:
                values, z = self._response(
                    schedule, load[free] @ vectors, (m @ lift)[free] @ vectors, masses, stiffnesses
                )
                total += values[:, None] * lift
                total[:, free] += z @ vectors.T
        return total.reshape(-1, *self._shape)

    def _response(
        self, schedule: Schedule, b: Floats, m: Floats, masses: Floats, stiffnesses: Floats
    ) -> tuple[Floats, Floats]:
        """The schedule's values, and z."""
        times = np.append(0, self._drawn.times)
        rates = stiffnesses / masses
        before = schedule.before * self._drawn.starts_steady
        values = np.full(len(times), before)
        z = np.tile(before * b / stiffnesses, (len(times), 1))
        for start, weight, p in [(0, schedule.before - before, 0), *schedule.parts]:
            t = times[times > start, None] - start
            grown = np.exp(p * t) * -np.expm1(-(p + rates) * t) / (p + rates)
            z[times > start] += (weight * ((b - m * p) * grown - m * np.exp(-rates * t)) / masses).real
            values[times > start] += (weight * np.exp(p * t[:, 0])).real
        return values, z

    def on_grid(self, coefficients: Floats, x: Floats, y: Floats, derivatives: tuple[int, int] = (0, 0)) -> Floats:
        across, up = (axis.splines(*each) for axis, *each in zip(self.axes, (x, y), derivatives, strict=True))
        return np.asarray(across @ coefficients @ up.T)

"""Recurrences and quadrature for a density that is known only by its values.

This is the discretised Stieltjes procedure (Gautschi, Orthogonal Polynomials: Computation and Approximation, 2004).
A quadrature rule stands in for the density, and with its inner product

    a_k = (x p_k, p_k),    b_k p_{k+1} = (x - a_k) p_k - b_{k-1} p_{k-1},    b_k such that |p_{k+1}| = 1.

The rule is adaptive:

1. The support is cut into panels at some quantiles. Further panels shrink geometrically towards each pole, and grow
   into each tail until the mass underflows.
2. Each panel has a Gauss rule that carries the measure, and a Lobatto rule that checks it.
3. Panels are halved until the two agree on every p_k². That finds kinks and jumps, and puts nodes where high degrees
   need them.
4. A degree is trusted if they agree, and p_k² has died out where a tail is cut.

The density's own variable is z. The rules are in x = (z - median) / spread.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._base.arrays import unique
from ..._base.errors import InputError
from ..._base.types import ROUNDING, Bools, Floats

_NODES = 24
"""Of each panel's Gauss rule."""
_GRADING = 4.0
_DEPTH = 700.0
"""Weights below exp(-_DEPTH) underflow."""
_ACCEPTED_ERROR = 1e-6
"""Of quadrature, from densities that are themselves inexact."""
_ACCEPTED_LEAK = 1e-8
"""The share of a polynomial's norm that may lie beyond the cut of a tail."""
_AIM = 1e-14
"""The error that halving aims at, for each degree. It is below `ROUNDING`, since the degrees' errors add up."""
_STALLED_ROUNDS = 4
"""An error that is small, and has not halved in so many rounds, is the density's own."""
_LEAST_LOG_DROP = 18
"""A tail whose mass has not fallen by exp of this at its cut does not decay."""
_ASYMMETRY = 1e-9
"""A centre of symmetry lies within this share of the standard deviation from the mean."""

# Limits on the work of a fit. Past them, it keeps the degrees that it can trust.
_EXTRA_PANELS = 2000
_TAIL_PANELS = 250
_MOST_HALVINGS = 400
_MOST_TILTS = 1000
_PEAK_SEARCHES = 5


@dataclass
class _Pole:
    """The innermost panel at a point where the density is infinite. Its mass sits at one point, the `centre`."""

    left: float
    right: float
    centre: float
    log_mass: float


class _Panels(NamedTuple):
    """Arrays have a row for each panel, with the Gauss nodes and then the Lobatto nodes."""

    edges: Floats
    x: Floats
    log_weights: Floats
    noise: Floats
    """The relative rounding error of the density's formula, which no halving removes."""
    is_cut: tuple[bool, bool]
    """Whether the density goes on beyond the first panel, and beyond the last."""


class _Fit(NamedTuple):
    """Panels, and as much of their measure's recurrence in x as can be trusted."""

    panels: _Panels
    a: Floats
    b: Floats
    used: Bools
    """The panels on which some polynomial is not negligible."""


class Density:
    """The density exp(log_pdf(z)) on its support.

    `quantiles` are a few ascending values around the median that show where the mass is, and `breaks`
    are known jumps. Every result is a function of these alone, so racing threads store equal values.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, name: str, log_pdf: Callable[..., Floats], support: tuple[float, float], quantiles: Floats, breaks: Floats
    ) -> None:
        self._log_pdf = log_pdf
        self._low, self._high = support
        self._median = quantiles[len(quantiles) // 2]
        self._spread = (quantiles[-1] - quantiles[0]) / 4
        if not (np.isfinite(quantiles).all() and self._spread > 0):
            raise InputError(f"the quantiles of {name} are not finite and distinct in double precision")
        self._poles: list[_Pole] = []
        self._inner_edges = self._graded_to_poles(np.concatenate([quantiles, breaks]))
        first = self._first_fit(name)
        self._fits = {1: first}
        self.mean = float(self._median + self._spread * first.a[0])
        self.std = float(self._spread * first.b[0])
        centre = self._centre_of_symmetry(first.panels)
        self.symmetric = centre is not None
        if centre is not None:
            self.mean = centre

    @np.errstate(all="ignore")
    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        """Return `count` coefficients in the standardised variable, or as many as there are."""
        first = fit = self._fits[1]
        a, b = first.a, first.b
        size = 1
        # Each coefficient comes from a fit of fixed size, so its digits do not depend on `count`.
        while len(a) == size < count:
            size = max(8, 2 * size)
            if size not in self._fits:
                self._fits[size] = self._fit(fit.panels, size)
            fit = self._fits[size]
            a = np.append(a, fit.a[len(a) :])
            b = np.append(b, fit.b[len(b) :])
        a = np.zeros_like(a) if self.symmetric else (a - first.a[0]) / first.b[0]
        return a[:count], b[:count] / first.b[0]

    @np.errstate(all="ignore")
    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats] | None:
        """Do as `Law.exponential_rule`, or return None where the integrals diverge or leave double precision."""
        first = self._fits[1]
        degree = max(degree, 1)
        lowest = lowest / first.b[0]
        highest = highest / first.b[0]
        panels = self._with_tails(first.panels.edges[1:-1], lowest, highest)
        if panels is None:
            return None
        fits: list[_Fit] = []
        pending = [highest, lowest]
        done = lowest
        while pending:
            fit = self._fit(panels, degree, pending[-1])
            panels = fit.panels
            if len(fit.a) < degree or len(fits) + len(pending) > _MOST_TILTS:
                return None
            # Neighbouring weighted measures must overlap, or those between them could go unresolved.
            if fits and (pending[-1] - done) * np.abs(fit.a - fits[-1].a).max() > 8 + 2 * degree:
                pending.append((done + pending[-1]) / 2)
            else:
                fits.append(fit)
                done = pending.pop()
        used = np.zeros(len(panels.x), bool)
        for fit in fits:
            ancestors = np.searchsorted(fit.panels.edges, panels.edges[:-1], "right") - 1
            used |= fit.used[ancestors]
        log_weights = panels.log_weights[:, :_NODES] - np.log(_mass(panels))
        keep = used[:, None] & np.isfinite(log_weights)
        return (panels.x[:, :_NODES][keep] - first.a[0]) / first.b[0], log_weights[keep]

    def quantile_table(self) -> tuple[Floats, Floats]:
        """Return probabilities and values of z, between which the distribution function is nearly linear."""
        panels = self._fits[1].panels
        nodes, unit_weights = (array[:_NODES] for array in _gauss_and_lobatto())
        weights = np.exp(panels.log_weights[:, :_NODES])
        heights = weights / unit_weights
        # Each panel's distribution function is the integral of the density's interpolant.
        interpolants = np.linalg.solve(legendre.legvander(2 * nodes - 1, _NODES - 1), heights.T)
        integrals = legendre.legint(interpolants, lbnd=-1) / 2
        masses = weights.sum(axis=1)
        below = np.cumsum(masses) - masses
        probabilities, values = [], []
        for row in np.flatnonzero(masses > 1e-17):
            # The more the density varies, the more steps it gets.
            steps = np.linspace(0, 1, 2 + int(384 * np.ptp(heights[row]) ** 0.25))
            within = np.clip(legendre.legval(2 * steps - 1, integrals[:, row]), 0, masses[row])
            probabilities.append(below[row] + within)
            values.append(panels.edges[row] * (1 - steps) + panels.edges[row + 1] * steps)
        rising = np.maximum.accumulate(np.concatenate(probabilities))
        return rising / rising[-1], np.concatenate(values)

    def _log_density(self, z: Floats) -> Floats:
        return log_density(self._log_pdf, z.ravel()).reshape(z.shape)

    def _graded_to_poles(self, edges: Floats) -> Floats:
        """Record the poles at the support's ends and at zero, and add edges that close in on them.

        At the distance d from a pole the density is c d^q, with -1 < q < 0. So the innermost panel, of width d, has
        the mass c d^(q + 1) / (q + 1), centred at d (q + 1) / (q + 2).
        """
        sides = [(self._low, 1), (self._high, -1)]
        if self._low < 0 < self._high:
            sides += [(0.0, 1), (0.0, -1)]
        for end, inward in sides:
            room = self._high - end if inward > 0 else end - self._low
            farthest = min(self._spread, room) / _GRADING
            # Closer in, the distance from the pole has too few digits.
            closest = max(abs(end) * 2.0**-30, farthest * 1e-280, 1e-300)
            if not _GRADING**2 * closest < farthest:
                continue
            points = end + inward * np.exp(np.arange(math.log(farthest), math.log(closest), -math.log(_GRADING)))
            distances = np.abs(points - end)
            logs = self._log_density(points)
            has_mass = logs + np.log(distances) > -40
            last = min(np.flatnonzero(has_mass).max(initial=0) + 1, len(points) - 1)
            q = (logs[last] - logs[last - 1]) / math.log(distances[last] / distances[last - 1])
            if -1 < q < -1e-3:
                left, right = sorted((end, float(points[last])))
                centre = end + inward * distances[last] * (q + 1) / (q + 2)
                self._poles.append(_Pole(left, right, centre, logs[last] + math.log(distances[last] / (q + 1))))
                edges = np.concatenate([edges, points[: last + 1], [end]])
        for pole in self._poles:
            edges = edges[(edges <= pole.left) | (edges >= pole.right)]
        return unique(edges[(edges >= self._low) & (edges <= self._high)])

    def _with_tails(self, edges: Floats, lowest: float, highest: float) -> _Panels | None:
        """Panels that cover exp(s x) times the density for s in a range. None if that does not decay."""
        lower = self._tail(self._inner_edges[0], self._low, -1, max(-lowest, 0))
        upper = self._tail(self._inner_edges[-1], self._high, 1, max(highest, 0))
        if lower is None or upper is None:
            return None
        edges = unique(np.concatenate([lower[0], self._inner_edges, edges, upper[0]]))
        return _Panels(edges, *self._rules(edges[:-1], edges[1:]), (lower[1], upper[1]))

    def _tail(self, start: float, end: float, outward: int, rate: float) -> tuple[Floats, bool] | None:
        """Edges from `start` on that cover exp(rate |x|) times the density, and whether it goes on beyond them."""

        def points(distances: Floats) -> Floats:
            return np.asarray(self._median + outward * self._spread * distances)

        def log_masses(distances: Floats) -> Floats:
            unweighted: Floats = self._log_density(points(distances)) + np.log(self._spread * distances)
            return unweighted + rate * distances

        distances: Floats = np.asarray(_GRADING ** np.arange(_TAIL_PANELS), dtype=np.float64)
        distances = distances[distances > outward * (start - self._median) / self._spread]
        edges = points(distances)
        if math.isfinite(end):
            return np.append(edges[outward * edges < outward * end], end), False

        # Formulas may be slow far out, so stop early. But exp(rate |x|) can overtake a density long after it is small.
        logs = np.full(len(distances), -np.inf)
        for first in range(0, len(distances), 4):
            some = slice(first, first + 4)
            logs[some] = log_masses(distances[some])
            if not (logs[some] > (-np.inf if rate > 0 else -_DEPTH)).any():
                break
        peak = np.nanmax(logs, initial=0.0)
        count = int(np.flatnonzero(logs >= peak - _DEPTH).max(initial=-1)) + 1
        if count == len(distances):
            return (edges, True) if count and not logs[-1] >= peak - _LEAST_LOG_DROP else None

        # The cut lies within the last three octaves.
        per_octave = 32
        fine = distances[count] * np.geomspace(1 / 8, 1, 3 * per_octave + 1)
        logs = log_masses(fine)
        last = int(np.flatnonzero(logs >= peak - _DEPTH).max(initial=0))
        # A density that falls from sizeable to nothing has ended, whatever support it declares.
        last_octave = (logs - rate * fine)[max(last - per_octave, 0) : last + 1]
        if last_octave.max() > -14 or not np.isfinite(logs).any():
            return edges[: count + 1], False
        if logs[last] >= max(peak, logs.max()) - _LEAST_LOG_DROP:
            return None
        return np.append(edges[distances < fine[last]], points(fine[last])), True

    def _rules(self, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        """The `x`, `log_weights` and `noise` of these panels."""
        nodes, weights = _gauss_and_lobatto()
        start = left[:, None]
        width = (right - left)[:, None]
        # Ends are read from inside, since a jump may lie exactly on them.
        margin = np.maximum(np.spacing(np.maximum(np.abs(start), np.abs(start + width))), 1e-307)
        z = np.clip(start + width * nodes, start + margin, right[:, None] - margin)
        x = (start - self._median + width * nodes) / self._spread
        log_weights = self._log_density(z) + np.log(width) + np.log(weights)
        for pole in self._poles:
            x[left == pole.left] = (pole.centre - self._median) / self._spread
            log_weights[left == pole.left] = pole.log_mass + np.log(weights)
        # Over so short a stretch, fourth differences hold nothing but rounding.
        stencil = self._log_density(start + width * (math.sqrt(0.2) + 1e-6 * np.arange(8)))
        noise = np.abs(np.diff(stencil, 4)).max(axis=1) / 8
        return x, log_weights, np.where(np.isfinite(noise), np.minimum(noise, _ACCEPTED_ERROR), 0.0)

    def _halved(self, panels: _Panels, marked: Bools) -> _Panels:
        left = panels.edges[:-1]
        middle = (left + panels.edges[1:]) / 2
        is_wide = np.diff(panels.edges) > 8 * np.spacing(np.abs(middle))
        marked = marked & is_wide & ~np.isin(left, [pole.left for pole in self._poles])
        if not marked.any():
            return panels
        edges = np.sort(np.append(panels.edges, middle[marked]))
        parents = np.repeat(np.arange(len(marked)), 1 + marked)
        x, log_weights, noise = panels.x[parents], panels.log_weights[parents], panels.noise[parents]
        new = marked[parents]
        x[new], log_weights[new], noise[new] = self._rules(edges[:-1][new], edges[1:][new])
        return _Panels(edges, x, log_weights, noise, panels.is_cut)

    def _first_fit(self, name: str) -> _Fit:
        """The mean and the variance, on panels that hold all of the mass."""
        panels = self._with_tails(self._inner_edges, 0.0, 0.0)
        if panels is None:
            raise no_variance(name)
        # If mass is missing, a narrow peak may lie between the nodes.
        for _ in range(_PEAK_SEARCHES):
            fit = self._fit(panels, 1)
            missing = 1 - _mass(fit.panels)
            if missing < 1e-9 or not len(fit.a) or len(fit.used) > _EXTRA_PANELS:
                break
            panels = self._halved(fit.panels, fit.used)

        # Or it belongs to poles away from zero, which the panels cannot come close to.
        rough = [pole for pole in self._poles if pole.left != 0 and pole.right != 0]
        guessed = sum(math.exp(pole.log_mass) for pole in rough)
        if abs(missing) < guessed / 2:
            for pole in rough:
                pole.log_mass += math.log1p(missing / guessed)
            edges = fit.panels.edges
            fit = self._fit(_Panels(edges, *self._rules(edges[:-1], edges[1:]), panels.is_cut), 1)
        elif not abs(missing) <= 10 * _ACCEPTED_ERROR:
            raise InputError(f"the density of {name} integrates to {1 - missing:.7g}, not to 1")
        if not len(fit.a):
            raise no_variance(name)
        return fit

    def _fit(self, panels: _Panels, degree: int, rate: float = 0.0) -> _Fit:
        """Halve panels until they resolve the polynomials of exp(rate x) times the density."""
        limit = len(panels.x) + _EXTRA_PANELS
        recent = np.full((_STALLED_ROUNDS, degree + 1), np.inf)
        for step in range(_MOST_HALVINGS):
            fitted = panels
            a, b, shares, errors = _stieltjes(fitted, degree, rate)
            totals = errors.sum(axis=1)
            reached = len(totals)
            is_stalled = (totals < _ACCEPTED_ERROR / 10) & (totals > recent[:, :reached].max(axis=0) / 2)
            recent[step % _STALLED_ROUNDS, :reached] = totals
            errors[errors <= fitted.noise * shares] = 0.0
            is_open = (errors.sum(axis=1) > _AIM * np.arange(1, reached + 1)) & ~is_stalled
            # For each degree, mark the panels whose errors come near the largest.
            marked = (errors >= errors.max(axis=1, keepdims=True) / 30)[is_open].any(axis=0)
            if len(fitted.x) > limit or (panels := self._halved(fitted, marked)) is fitted:
                break
        accurate_degrees = int(np.cumprod(totals[: len(a)] <= _ACCEPTED_ERROR).sum())
        trusted = max(accurate_degrees - 1, 0)
        return _Fit(fitted, a[:trusted], b[:trusted], used=shares.max(axis=0) > 1e-20)

    def _centre_of_symmetry(self, panels: _Panels) -> float | None:
        """The point about which the density at the nodes equals its mirror image, if there is one."""
        is_bounded = math.isfinite(self._low)
        centre = self._low / 2 + self._high / 2 if is_bounded else self.mean
        if is_bounded != math.isfinite(self._high) or abs(centre - self.mean) > _ASYMMETRY * self.std:
            return None
        if not is_bounded:
            centre = round(centre, 12 - math.ceil(math.log10(self.std))) + 0.0
        # Panels that have shrunk onto a jump would be mirrored to its wrong side.
        is_wide = np.diff(panels.edges) > _ASYMMETRY * self.std
        distances = np.abs(self._median - centre + self._spread * panels.x[is_wide, :_NODES])
        # The side away from zero is rounded more coarsely, so its points have exact mirror images.
        outer = centre + math.copysign(1, centre) * distances
        one = self._log_density(outer)
        other = self._log_density(centre - (outer - centre))
        larger = np.maximum(one, other)
        is_equal = (np.abs(one - other) <= ROUNDING * (1 + np.abs(larger))) | (larger < -_DEPTH)
        if is_bounded:
            is_equal |= np.abs(np.exp(one) - np.exp(other)) * self.std <= _AIM
        return centre if is_equal.all() else None


def _stieltjes(panels: _Panels, degree: int, rate: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a and b, and by degree and panel the Gauss rule's integral of p_k² and its gap to the Lobatto rule's.

    It stops at a polynomial that the panels miss or that leaks through a cut. That one has integrals, but no a_k.
    """
    x = panels.x
    exponents = panels.log_weights + rate * x
    # The polynomials are held times the roots of the weights.
    previous = np.zeros_like(x)
    current = np.exp((exponents - exponents[:, :_NODES].max()) / 2)
    a, norms, shares, errors = [], [], [], []
    for _ in range(degree + 1):
        norms.append(np.sqrt(np.square(current[:, :_NODES]).sum()))
        current /= norms[-1]
        squares = np.square(current)
        shares.append(squares[:, :_NODES].sum(axis=1))
        errors.append(np.fmin(np.abs(shares[-1] - squares[:, _NODES:].sum(axis=1)), 1.0))
        if not (errors[-1].sum() < 0.5 and _leak(panels, squares) <= _ACCEPTED_LEAK):
            break
        a.append((x[:, :_NODES] * squares[:, :_NODES]).sum())
        previous, current = current, (x - a[-1]) * current - norms[-1] * previous
    return np.array(a), np.array(norms[1:]), np.array(shares), np.array(errors)


def _leak(panels: _Panels, squares: Floats) -> float:
    """The integrand at each cut, as if it went on for as far again as the cut lies from the median."""
    total = 0.0
    for (panel, node), is_cut in zip(((0, _NODES), (-1, -1)), panels.is_cut, strict=True):
        if is_cut:
            widths_from_median = abs(panels.x[panel, node] / np.ptp(panels.x[panel]))
            total += widths_from_median * squares[panel, node]
    _, weights = _gauss_and_lobatto()
    return float(total / weights[-1])


def _mass(panels: _Panels) -> float:
    return float(np.exp(panels.log_weights[:, :_NODES]).sum())


@cache
def _gauss_and_lobatto() -> tuple[Floats, Floats]:
    """Return the nodes and weights on [0, 1] of a Gauss rule, then of the Lobatto rule of equal degree."""
    from scipy.special import roots_jacobi

    gauss, gauss_weights = legendre.leggauss(_NODES)
    lobatto = np.concatenate([[-1.0], roots_jacobi(_NODES - 1, 1, 1)[0], [1.0]])
    lobatto_weights = 1 / legendre.legvander(lobatto, _NODES)[:, -1] ** 2
    weights = np.append(gauss_weights / gauss_weights.sum(), lobatto_weights / lobatto_weights.sum())
    return (np.append(gauss, lobatto) + 1) / 2, weights


def log_density(log_pdf: Callable[[Floats], Floats], z: Floats) -> Floats:
    """Evaluate, with zero density where the formula breaks down. The total mass shows if that mattered."""
    try:
        values = np.asarray(log_pdf(z), dtype=np.float64)
    except ArithmeticError:
        if len(z) == 1:
            return np.full(1, -np.inf)
        return np.concatenate([log_density(log_pdf, half) for half in np.array_split(z, 2)])
    return np.where(np.isfinite(values), values, -np.inf)


def no_variance(name: str) -> InputError:
    return InputError(
        f"{name} has no finite variance, or none that its density gives in double precision, so it has no "
        "polynomial chaos. Cut its tails, or write it as a function of a uniform or normal parameter"
    )

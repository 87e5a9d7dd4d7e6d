"""Recurrences and quadrature for a density that is known only by its values.

The support is cut into panels, each with a Gauss rule that carries the measure and a Lobatto rule
that checks it. Panels are halved until the two agree on the squares of the measure's own orthonormal
polynomials. That finds kinks and jumps, and puts nodes where high degrees need them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Bools, Floats

_NODES = 24
_EXTRA_PANELS = 2000
# Weights below exp(-_DEPTH) underflow.
_DEPTH = 700.0
# The largest quadrature error that is accepted, from densities that are themselves inexact.
_ACCEPTED_ERROR = 1e-6
# The largest share of a polynomial's norm that may lie beyond the cut of an infinite tail.
_ACCEPTED_LEAK = 1e-8


@dataclass(frozen=True)
class _Panels:
    """One row per panel, from left to right. A row holds the Gauss nodes, then the Lobatto nodes."""

    left: Floats
    right: Floats
    offsets: Floats
    """(z - median) / spread."""
    log_weights: Floats
    noise: Floats
    """The relative rounding error of the density's formula, which no halving removes."""
    cut: tuple[bool, bool]
    """Whether the density goes on beyond the first panel, and beyond the last."""


@dataclass(frozen=True)
class _Fit:
    """Panels, and as much of their measure's recurrence in the offsets as can be trusted."""

    panels: _Panels
    a: Floats
    b: Floats
    used: Bools
    """The panels on which some polynomial is not negligible."""


class Density:
    """The density exp(log_pdf(z)) on [low, high].

    `quantiles` are a few ascending values around the median that show where the mass is, and `breaks`
    are known jumps. Every result is a function of these alone, so racing threads store equal values.
    """

    def __init__(
        self,
        name: str,
        log_pdf: Callable[[Floats], Floats],
        support: tuple[float, float],
        quantiles: Floats,
        breaks: Floats,
    ) -> None:
        self._name, self._log_pdf, (self._low, self._high) = name, log_pdf, support
        self._median, self._spread = quantiles[len(quantiles) // 2], (quantiles[-1] - quantiles[0]) / 4
        if not (np.isfinite(quantiles).all() and self._spread > 0):
            raise InputError(f"the quantiles of {name} are not finite and distinct in double precision")
        # Each pole's innermost panel, by its left end: its right end, its centre of mass and its log mass.
        self._poles: dict[float, tuple[float, float, float]] = {}
        with np.errstate(all="ignore"):
            self._edges = self._grade_poles(np.concatenate([quantiles, breaks]))
            fit = self._first_fit()
            self._fits = {1: fit}
            self.mean = float(self._median + self._spread * fit.a[0])
            self.std = float(self._spread * fit.b[0])
            centre = self._centre_of_symmetry(fit.panels)
        self.symmetric = centre is not None
        if centre is not None:
            self.mean = centre

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        """Return `count` coefficients in the standardised variable, or as many as there are."""
        first = fit = self._fits[1]
        a, b, size = fit.a, fit.b, 1
        # Each coefficient comes from a fit of fixed size, so its digits do not depend on `count`.
        while len(a) == size < count:
            size = max(8, 2 * size)
            if size not in self._fits:
                with np.errstate(all="ignore"):
                    self._fits[size] = self._fit(fit.panels, size, 0.0)
            fit = self._fits[size]
            a, b = np.append(a, fit.a[len(a) :]), np.append(b, fit.b[len(b) :])
        a = np.zeros_like(a) if self.symmetric else (a - first.a[0]) / first.b[0]
        return a[:count], b[:count] / first.b[0]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats] | None:
        """Do as `Law.tilted_rule`, or return None where the integrals diverge or leave double precision."""
        first, degree = self._fits[1], max(degree, 1)
        lowest, highest = lowest / first.b[0], highest / first.b[0]
        with np.errstate(all="ignore"):
            panels = self._cover(first.panels.left[1:], lowest, highest)
            if panels is None:
                return None
            fits: list[_Fit] = []
            tilts, done = [highest, lowest], lowest
            while tilts:
                fit = self._fit(panels, degree, tilts[-1])
                panels = fit.panels
                if len(fit.a) < degree or len(fits) + len(tilts) > 1000:
                    return None
                # Neighbouring tilted measures must overlap, or those between them could go unresolved.
                if fits and (tilts[-1] - done) * np.abs(fit.a - fits[-1].a).max() > 8 + 2 * degree:
                    tilts.append((done + tilts[-1]) / 2)
                else:
                    fits.append(fit)
                    done = tilts.pop()
        used = np.any([fit.used[np.searchsorted(fit.panels.left, panels.left, "right") - 1] for fit in fits], 0)
        log_weights = panels.log_weights[:, :_NODES]
        log_weights = log_weights - np.log(np.exp(log_weights).sum())
        keep = used[:, None] & np.isfinite(log_weights)
        return (panels.offsets[:, :_NODES][keep] - first.a[0]) / first.b[0], log_weights[keep]

    def quantile_table(self) -> tuple[Floats, Floats]:
        """Return probabilities and values of z, between which the distribution function is nearly linear."""
        panels = self._fits[1].panels
        units, unit_weights = (array[:_NODES] for array in _unit_rule())
        weights = np.exp(panels.log_weights[:, :_NODES])
        heights = weights / unit_weights
        # Each panel's distribution function is the integral of the density's interpolant.
        legendre = np.polynomial.legendre
        series = legendre.legint(np.linalg.solve(legendre.legvander(2 * units - 1, _NODES - 1), heights.T), lbnd=-1)
        masses = weights.sum(axis=1)
        below = np.cumsum(masses) - masses
        probabilities, values = [], []
        for row in np.flatnonzero(masses > 1e-17):
            steps = np.linspace(0, 1, 2 + int(384 * np.ptp(heights[row]) ** 0.25))
            within = np.clip(legendre.legval(2 * steps - 1, series[:, row]) / 2, 0, masses[row])
            probabilities.append(below[row] + within)
            values.append(panels.left[row] * (1 - steps) + panels.right[row] * steps)
        levels = np.maximum.accumulate(np.concatenate(probabilities))
        return levels / levels[-1], np.concatenate(values)

    def _log_density(self, z: Floats) -> Floats:
        return log_density(self._log_pdf, z.ravel()).reshape(z.shape)

    def _grade_poles(self, edges: Floats) -> Floats:
        """Add edges that close in on the support's ends, and on zero, where the density is infinite."""
        sides = [(self._low, 1.0), (self._high, -1.0)]
        if self._low < 0 < self._high:
            sides += [(0.0, 1.0), (0.0, -1.0)]
        for end, inward in sides:
            if math.isinf(end):
                continue
            room = min(self._spread, self._high - end if inward > 0 else end - self._low) / 4
            # Closer than this, the distance from the end has too few digits.
            closest = max(abs(end) * 2.0**-30, room * 1e-280, 1e-300)
            if not 16 * closest < room:
                continue
            points = end + inward * np.exp(np.arange(math.log(room), math.log(closest), -math.log(4)))
            distances, values = np.abs(points - end), self._log_density(points)
            # Go no closer than the mass requires; from there on, the density is taken to be a power.
            last = min(np.flatnonzero(values + np.log(distances) > -40).max(initial=0) + 1, len(points) - 1)
            power = (values[last] - values[last - 1]) / math.log(distances[last] / distances[last - 1])
            if -1 < power < -1e-3:
                left, right = sorted((end, float(points[last])))
                centre = end + inward * distances[last] * (power + 1) / (power + 2)
                self._poles[left] = right, centre, values[last] + math.log(distances[last] / (power + 1))
                edges = np.concatenate([edges, points[: last + 1], [end]])
        for left, (right, _, _) in self._poles.items():
            edges = edges[(edges <= left) | (edges >= right)]
        return np.unique(edges[(edges >= self._low) & (edges <= self._high)])

    def _tail(self, start: float, sign: float, tilt: float) -> tuple[Floats, bool] | None:
        """Return edges beyond `start` that cover exp(tilt |offset|) times the density, and if they cut it."""
        end = self._high if sign > 0 else self._low
        offsets = 4.0 ** np.arange(250)
        offsets = offsets[offsets > sign * (start - self._median) / self._spread]

        def points(offsets: Floats) -> Floats:
            return np.asarray(self._median + sign * self._spread * offsets)

        def log_mass(offsets: Floats) -> Floats:
            levels: Floats = self._log_density(points(offsets)) + np.log(self._spread * offsets)
            return levels + tilt * offsets

        if math.isfinite(end):
            return np.append(points(offsets)[sign * points(offsets) < sign * end], end), False
        levels = np.full(len(offsets), -np.inf)
        for first in range(0, len(offsets), 4):
            levels[first : first + 4] = log_mass(offsets[first : first + 4])
            # A tilt can overtake the density long after the product has become negligible.
            if not (levels[first : first + 4] > (-np.inf if tilt > 0 else -_DEPTH)).any():
                break
        peak = max(np.nanmax(levels, initial=0.0), 0.0)
        count = int(np.flatnonzero(levels >= peak - _DEPTH).max(initial=-1)) + 1
        if count == len(offsets):
            return None if count == 0 or levels[-1] >= peak - 18 else (points(offsets), True)
        fine = offsets[count] * np.geomspace(1 / 8, 1, 97)
        levels = log_mass(fine)
        last = int(np.flatnonzero(levels >= peak - _DEPTH).max(initial=0))
        # A density that falls from sizeable to nothing has ended, whatever support it declares.
        if (levels - tilt * fine)[max(last - 32, 0) : last + 1].max() > -14 or not np.isfinite(levels).any():
            return points(offsets[: count + 1]), False
        if levels[last] >= max(peak, levels.max()) - 18:
            return None
        return points(np.append(offsets[offsets < fine[last]], fine[last])), True

    def _cover(self, edges: Floats, lowest: float, highest: float) -> _Panels | None:
        """Extend `edges` into the tails. Return None if the density, so tilted, does not decay."""
        lower, upper = (
            self._tail(self._edges[0], -1.0, max(-lowest, 0)),
            self._tail(self._edges[-1], 1.0, max(highest, 0)),
        )
        if lower is None or upper is None:
            return None
        edges = np.unique(np.concatenate([lower[0], self._edges, edges, upper[0]]))
        return _Panels(edges[:-1], edges[1:], *self._rules(edges[:-1], edges[1:]), (lower[1], upper[1]))

    def _rules(self, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        units, weights = _unit_rule()
        start, width = left[:, None], (right - left)[:, None]
        # Ends are read from inside, since a jump may lie exactly on them.
        margin = np.maximum(np.spacing(np.maximum(np.abs(start), np.abs(start + width))), 1e-307)
        z = np.clip(start + width * units, start + margin, right[:, None] - margin)
        offsets = (start - self._median + width * units) / self._spread
        log_weights = self._log_density(z) + np.log(width) + np.log(weights)
        for pole, (_, centre, log_mass) in self._poles.items():
            offsets[left == pole] = (centre - self._median) / self._spread
            log_weights[left == pole] = log_mass + np.log(weights)
        # Over so short a stretch, fourth differences hold nothing but rounding.
        stencil = self._log_density(start + width * (math.sqrt(0.2) + 1e-6 * np.arange(8)))
        noise = np.abs(np.diff(stencil, 4)).max(axis=1) / 8
        return offsets, log_weights, np.where(np.isfinite(noise), np.minimum(noise, _ACCEPTED_ERROR), 0.0)

    def _halved(self, panels: _Panels, marked: Bools) -> _Panels:
        middle = (panels.left + panels.right) / 2
        wide = panels.right - panels.left > 8 * np.spacing(np.abs(middle))
        marked = marked & wide & ~np.isin(panels.left, list(self._poles))
        if not marked.any():
            return panels
        rows = np.repeat(np.arange(len(marked)), 1 + marked)
        left = np.sort(np.append(panels.left, middle[marked]))
        right, new = np.append(left[1:], panels.right[-1]), marked[rows]
        offsets, log_weights, noise = panels.offsets[rows], panels.log_weights[rows], panels.noise[rows]
        offsets[new], log_weights[new], noise[new] = self._rules(left[new], right[new])
        return _Panels(left, right, offsets, log_weights, noise, panels.cut)

    def _first_fit(self) -> _Fit:
        panels = self._cover(self._edges, 0.0, 0.0)
        if panels is not None:
            for _ in range(5):
                fit = self._fit(panels, 1, 0.0)
                mass = np.exp(fit.panels.log_weights[:, :_NODES]).sum()
                if mass > 1 - 1e-9 or len(fit.a) == 0 or len(fit.panels.left) > _EXTRA_PANELS:
                    break
                # A narrow peak may lie between the nodes.
                panels = self._halved(fit.panels, fit.used)
            if self._give_poles(1 - mass):
                left, right = fit.panels.left, fit.panels.right
                fit, mass = (
                    self._fit(_Panels(left, right, *self._rules(left, right), panels.cut), 1, 0.0),
                    1.0,
                )
            if not abs(mass - 1) <= 10 * _ACCEPTED_ERROR:
                raise InputError(f"the density of {self._name} integrates to {mass:.7g}, not to 1")
            if len(fit.a):
                return fit
        raise no_variance(self._name)

    def _give_poles(self, missing: float) -> bool:
        """Add the missing mass to the poles away from zero, whose mass is a guess, if it can be theirs."""
        rough = {left: pole for left, pole in self._poles.items() if left != 0 and pole[0] != 0}
        guessed = sum(math.exp(log_mass) for _, _, log_mass in rough.values())
        if not abs(missing) < guessed / 2:
            return False
        for left, (right, centre, log_mass) in rough.items():
            self._poles[left] = right, centre, log_mass + math.log1p(missing / guessed)
        return True

    def _fit(self, panels: _Panels, degree: int, tilt: float) -> _Fit:
        limit = len(panels.left) + _EXTRA_PANELS
        recent = np.full((4, degree + 1), np.inf)
        for step in range(400):
            a, b, errors, shares, leaks = _lanczos(panels, degree, tilt)
            totals = errors.sum(axis=1)
            fit_panels, reached = panels, len(totals)
            # An error that is small and has stopped falling is the density's own.
            stalled = (totals < _ACCEPTED_ERROR / 10) & (totals > recent[:, :reached].max(axis=0) / 2)
            recent[step % 4, :reached] = totals
            errors[errors <= panels.noise * shares] = 0.0
            open_errors = errors[(errors.sum(axis=1) > 1e-14 * np.arange(1, reached + 1)) & ~stalled]
            marked = (open_errors >= open_errors.max(axis=1, keepdims=True) / 30).any(axis=0)
            if len(panels.left) > limit or (panels := self._halved(panels, marked)) is fit_panels:
                break
        trusted = max(int(np.cumprod((totals <= _ACCEPTED_ERROR) & (leaks <= _ACCEPTED_LEAK)).sum()) - 1, 0)
        return _Fit(fit_panels, a[:trusted], b[:trusted], shares.max(axis=0) > 1e-20)

    def _centre_of_symmetry(self, panels: _Panels) -> float | None:
        if math.isinf(self._low) != math.isinf(self._high):
            return None
        centre = self.mean if math.isinf(self._low) else self._low / 2 + self._high / 2
        if abs(centre - self.mean) > 1e-9 * self.std:
            return None
        if math.isinf(self._low):
            centre = round(centre, 12 - math.ceil(math.log10(self.std))) + 0.0
        # Panels that have shrunk onto a jump would be mirrored to its wrong side.
        wide = panels.right - panels.left > 1e-9 * self.std
        distances = np.abs(self._median - centre + self._spread * panels.offsets[wide, :_NODES])
        outer = centre + math.copysign(1, centre) * distances
        one, other = self._log_density(outer), self._log_density(centre - (outer - centre))
        larger = np.maximum(one, other)
        equal = (np.abs(one - other) <= 1e-12 * (1 + np.abs(larger))) | (larger < -_DEPTH)
        if math.isfinite(self._low):
            equal |= np.abs(np.exp(one) - np.exp(other)) * self.std <= 1e-14
        return centre if equal.all() else None


def no_variance(name: str) -> InputError:
    return InputError(
        f"{name} has no finite variance, or none that its density gives in double precision, so it has no "
        "polynomial chaos. Cut its tails, or write it as a function of a uniform or normal parameter"
    )


def log_density(log_pdf: Callable[[Floats], Floats], z: Floats) -> Floats:
    """Evaluate, with zero density where the formula breaks down. The total mass shows if that mattered."""
    try:
        values = np.asarray(log_pdf(z), dtype=np.float64)
    except ArithmeticError:
        if len(z) == 1:
            return np.full(1, -np.inf)
        return np.concatenate([log_density(log_pdf, half) for half in np.array_split(z, 2)])
    return np.where(np.isfinite(values), values, -np.inf)


def _lanczos(panels: _Panels, degree: int, tilt: float) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Run Stieltjes's procedure on the Gauss nodes, up to `degree` or the first polynomial that they miss.

    Returns a and b; by degree and panel, the two rules' disagreement on p_k² and the Gauss rule's value;
    and by degree, an estimate of what lies beyond the panels.
    """
    offsets = panels.offsets
    exponents = panels.log_weights + tilt * offsets
    previous, current = np.zeros_like(offsets), np.exp((exponents - exponents[:, :_NODES].max()) / 2)
    ends = [(row, column) for row, column, cut in zip((0, -1), (_NODES, -1), panels.cut, strict=True) if cut]
    a: list[float] = []
    norms, errors, leaks, shares = [], [], [], []
    for _ in range(degree + 1):
        norms.append(np.sqrt(np.square(current[:, :_NODES]).sum()))
        current /= norms[-1]
        squares = np.square(current)
        gauss = squares[:, :_NODES].sum(axis=1)
        errors.append(np.fmin(np.abs(gauss - squares[:, _NODES:].sum(axis=1)), 1.0))
        shares.append(gauss)
        stretches = [abs(offsets[end] / np.ptp(offsets[end[0]])) * squares[end] for end in ends]
        leaks.append(sum(stretches) / _unit_rule()[1][-1])
        if not (errors[-1].sum() < 0.5 and leaks[-1] <= _ACCEPTED_LEAK):
            break
        a.append((offsets[:, :_NODES] * squares[:, :_NODES]).sum())
        previous, current = current, (offsets - a[-1]) * current - norms[-1] * previous
    return np.array(a), np.array(norms[1:]), np.array(errors), np.array(shares), np.array(leaks)


@cache
def _unit_rule() -> tuple[Floats, Floats]:
    """Return the nodes and weights on [0, 1] of a Gauss rule, then of the Lobatto rule of equal degree."""
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(_NODES)
    k = np.arange(1.0, _NODES - 1)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))
    lobatto = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    lobatto_weights = 1 / legendre.legvander(lobatto, _NODES)[:, -1] ** 2
    weights = np.append(gauss_weights / gauss_weights.sum(), lobatto_weights / lobatto_weights.sum())
    return (np.append(gauss, lobatto) + 1) / 2, weights

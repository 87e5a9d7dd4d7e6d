"""Recurrences and quadrature for a density that is known only by its values.

The support is cut into panels, each with a Gauss rule that carries the measure and a Lobatto rule
that checks it. Panels are halved until the two agree on the squares of the measure's own orthonormal
polynomials. That finds kinks and jumps, and puts nodes where high degrees need them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Bools, Floats
from .ends import Ends
from .panels import ACCEPTED_ERROR, ACCEPTED_LEAK, DEPTH, NODES, Panels, log_density, tilted_recurrence, unit_rule

# Limits on the work of a fit. Past them, it keeps the degrees that it can trust.
_EXTRA_PANELS = 2000
_MOST_HALVINGS = 400
_MOST_TILTS = 1000

_ROUNDING = 1e-14
"""The error that rounding leaves in the norm of a polynomial, for each degree."""
_MARKED_RANGE = 30
"""A round halves the panels whose errors lie within this factor of the largest."""
_STALLED_ROUNDS = 4
"""An error that is small, and has not halved in so many rounds, is the density's own."""
_PEAK_SEARCHES = 5
_MISSED_MASS = 1e-9
"""If more mass than this is missing, a narrow peak may lie between the nodes."""
_NEGLIGIBLE_SHARE = 1e-20
_NEGLIGIBLE_MASS = 1e-17
_QUANTILES_PER_PANEL = 384
_ASYMMETRY = 1e-9
"""A centre of symmetry lies within this share of the standard deviation from the mean."""


@dataclass(frozen=True)
class _Fit:
    """Panels, and as much of their measure's recurrence in the offsets as can be trusted."""

    panels: Panels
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
        self._name = name
        self._log_pdf = log_pdf
        self._low, self._high = support
        self._median = quantiles[len(quantiles) // 2]
        self._spread = (quantiles[-1] - quantiles[0]) / 4
        if not (np.isfinite(quantiles).all() and self._spread > 0):
            raise InputError(f"the quantiles of {name} are not finite and distinct in double precision")
        self._ends = Ends(self._log_density, self._low, self._high, self._median, self._spread)
        with np.errstate(all="ignore"):
            self._edges, self._poles = self._ends.graded(np.concatenate([quantiles, breaks]))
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
        a = fit.a
        b = fit.b
        size = 1
        # Each coefficient comes from a fit of fixed size, so its digits do not depend on `count`.
        while len(a) == size < count:
            size = max(8, 2 * size)
            if size not in self._fits:
                with np.errstate(all="ignore"):
                    self._fits[size] = self._fit(fit.panels, size, 0.0)
            fit = self._fits[size]
            a = np.append(a, fit.a[len(a) :])
            b = np.append(b, fit.b[len(b) :])
        a = np.zeros_like(a) if self.symmetric else (a - first.a[0]) / first.b[0]
        return a[:count], b[:count] / first.b[0]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats] | None:
        """Do as `Law.tilted_rule`, or return None where the integrals diverge or leave double precision."""
        first = self._fits[1]
        degree = max(degree, 1)
        lowest = lowest / first.b[0]
        highest = highest / first.b[0]
        with np.errstate(all="ignore"):
            panels = self._cover(first.panels.left[1:], lowest, highest)
            if panels is None:
                return None
            fits: list[_Fit] = []
            tilts = [highest, lowest]
            done = lowest
            while tilts:
                fit = self._fit(panels, degree, tilts[-1])
                panels = fit.panels
                if len(fit.a) < degree or len(fits) + len(tilts) > _MOST_TILTS:
                    return None
                # Neighbouring tilted measures must overlap, or those between them could go unresolved.
                if fits and (tilts[-1] - done) * np.abs(fit.a - fits[-1].a).max() > 8 + 2 * degree:
                    tilts.append((done + tilts[-1]) / 2)
                else:
                    fits.append(fit)
                    done = tilts.pop()
        used = np.zeros(len(panels.left), bool)
        for fit in fits:
            ancestors = np.searchsorted(fit.panels.left, panels.left, "right") - 1
            used |= fit.used[ancestors]
        log_weights = panels.log_weights[:, :NODES]
        log_weights = log_weights - np.log(np.exp(log_weights).sum())
        keep = used[:, None] & np.isfinite(log_weights)
        return (panels.offsets[:, :NODES][keep] - first.a[0]) / first.b[0], log_weights[keep]

    def quantile_table(self) -> tuple[Floats, Floats]:
        """Return probabilities and values of z, between which the distribution function is nearly linear."""
        panels = self._fits[1].panels
        units, unit_weights = (array[:NODES] for array in unit_rule())
        weights = np.exp(panels.log_weights[:, :NODES])
        heights = weights / unit_weights
        # Each panel's distribution function is the integral of the density's interpolant.
        legendre = np.polynomial.legendre
        series = legendre.legint(np.linalg.solve(legendre.legvander(2 * units - 1, NODES - 1), heights.T), lbnd=-1)
        masses = weights.sum(axis=1)
        below = np.cumsum(masses) - masses
        probabilities = []
        values = []
        for row in np.flatnonzero(masses > _NEGLIGIBLE_MASS):
            steps = np.linspace(0, 1, 2 + int(_QUANTILES_PER_PANEL * np.ptp(heights[row]) ** 0.25))
            within = np.clip(legendre.legval(2 * steps - 1, series[:, row]) / 2, 0, masses[row])
            probabilities.append(below[row] + within)
            values.append(panels.left[row] * (1 - steps) + panels.right[row] * steps)
        levels = np.maximum.accumulate(np.concatenate(probabilities))
        return levels / levels[-1], np.concatenate(values)

    def _log_density(self, z: Floats) -> Floats:
        return log_density(self._log_pdf, z.ravel()).reshape(z.shape)

    def _cover(self, edges: Floats, lowest: float, highest: float) -> Panels | None:
        """Extend `edges` into the tails. Return None if the density, so tilted, does not decay."""
        lower = self._ends.tail(self._edges[0], -1.0, max(-lowest, 0))
        upper = self._ends.tail(self._edges[-1], 1.0, max(highest, 0))
        if lower is None or upper is None:
            return None
        edges = np.unique(np.concatenate([lower.edges, self._edges, edges, upper.edges]))
        return Panels(edges[:-1], edges[1:], *self._rules(edges[:-1], edges[1:]), (lower.is_cut, upper.is_cut))

    def _rules(self, left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
        """The offsets, log weights and noise of these panels."""
        units, weights = unit_rule()
        start = left[:, None]
        width = (right - left)[:, None]
        # Ends are read from inside, since a jump may lie exactly on them.
        margin = np.maximum(np.spacing(np.maximum(np.abs(start), np.abs(start + width))), 1e-307)
        z = np.clip(start + width * units, start + margin, right[:, None] - margin)
        offsets = (start - self._median + width * units) / self._spread
        log_weights = self._log_density(z) + np.log(width) + np.log(weights)
        for pole in self._poles:
            offsets[left == pole.left] = (pole.centre - self._median) / self._spread
            log_weights[left == pole.left] = pole.log_mass + np.log(weights)
        # Over so short a stretch, fourth differences hold nothing but rounding.
        stencil = self._log_density(start + width * (math.sqrt(0.2) + 1e-6 * np.arange(8)))
        noise = np.abs(np.diff(stencil, 4)).max(axis=1) / 8
        return offsets, log_weights, np.where(np.isfinite(noise), np.minimum(noise, ACCEPTED_ERROR), 0.0)

    def _halved(self, panels: Panels, marked: Bools) -> Panels:
        middle = (panels.left + panels.right) / 2
        wide = panels.right - panels.left > 8 * np.spacing(np.abs(middle))
        marked = marked & wide & ~np.isin(panels.left, [pole.left for pole in self._poles])
        if not marked.any():
            return panels
        rows = np.repeat(np.arange(len(marked)), 1 + marked)
        left = np.sort(np.append(panels.left, middle[marked]))
        right = np.append(left[1:], panels.right[-1])
        new = marked[rows]
        offsets = panels.offsets[rows]
        log_weights = panels.log_weights[rows]
        noise = panels.noise[rows]
        offsets[new], log_weights[new], noise[new] = self._rules(left[new], right[new])
        return Panels(left, right, offsets, log_weights, noise, panels.cut)

    def _first_fit(self) -> _Fit:
        panels = self._cover(self._edges, 0.0, 0.0)
        if panels is not None:
            for _ in range(_PEAK_SEARCHES):
                fit = self._fit(panels, 1, 0.0)
                mass = np.exp(fit.panels.log_weights[:, :NODES]).sum()
                if mass > 1 - _MISSED_MASS or len(fit.a) == 0 or len(fit.panels.left) > _EXTRA_PANELS:
                    break
                panels = self._halved(fit.panels, fit.used)
            if self._give_poles(1 - mass):
                left = fit.panels.left
                right = fit.panels.right
                fit = self._fit(Panels(left, right, *self._rules(left, right), panels.cut), 1, 0.0)
                mass = 1.0
            if not abs(mass - 1) <= 10 * ACCEPTED_ERROR:
                raise InputError(f"the density of {self._name} integrates to {mass:.7g}, not to 1")
            if len(fit.a):
                return fit
        raise no_variance(self._name)

    def _give_poles(self, missing: float) -> bool:
        """Add the missing mass to the poles away from zero, whose mass is a guess, if it can be theirs."""
        rough = [pole for pole in self._poles if pole.left != 0 and pole.right != 0]
        guessed = sum(math.exp(pole.log_mass) for pole in rough)
        if not abs(missing) < guessed / 2:
            return False
        for pole in rough:
            log_mass = pole.log_mass + math.log1p(missing / guessed)
            self._poles[self._poles.index(pole)] = pole._replace(log_mass=log_mass)
        return True

    def _fit(self, panels: Panels, degree: int, tilt: float) -> _Fit:
        """Halve panels until they resolve the tilted measure's polynomials."""
        limit = len(panels.left) + _EXTRA_PANELS
        recent = np.full((_STALLED_ROUNDS, degree + 1), np.inf)
        for step in range(_MOST_HALVINGS):
            fitted = panels
            a, b, errors, shares, leaks = tilted_recurrence(fitted, degree, tilt)
            totals = errors.sum(axis=1)
            reached = len(totals)
            stalled = (totals < ACCEPTED_ERROR / 10) & (totals > recent[:, :reached].max(axis=0) / 2)
            recent[step % _STALLED_ROUNDS, :reached] = totals

            errors[errors <= fitted.noise * shares] = 0.0
            above_rounding = errors.sum(axis=1) > _ROUNDING * np.arange(1, reached + 1)
            open_errors = errors[above_rounding & ~stalled]
            marked = (open_errors >= open_errors.max(axis=1, keepdims=True) / _MARKED_RANGE).any(axis=0)
            if len(fitted.left) > limit:
                break
            panels = self._halved(fitted, marked)
            if panels is fitted:
                break

        is_accurate = (totals <= ACCEPTED_ERROR) & (leaks <= ACCEPTED_LEAK)
        accurate_degrees = int(np.cumprod(is_accurate).sum())
        trusted = max(accurate_degrees - 1, 0)
        return _Fit(fitted, a[:trusted], b[:trusted], used=shares.max(axis=0) > _NEGLIGIBLE_SHARE)

    def _centre_of_symmetry(self, panels: Panels) -> float | None:
        if math.isinf(self._low) != math.isinf(self._high):
            return None
        centre = self.mean if math.isinf(self._low) else self._low / 2 + self._high / 2
        if abs(centre - self.mean) > _ASYMMETRY * self.std:
            return None
        if math.isinf(self._low):
            centre = round(centre, 12 - math.ceil(math.log10(self.std))) + 0.0
        # Panels that have shrunk onto a jump would be mirrored to its wrong side.
        wide = panels.right - panels.left > _ASYMMETRY * self.std
        distances = np.abs(self._median - centre + self._spread * panels.offsets[wide, :NODES])
        outer = centre + math.copysign(1, centre) * distances
        one = self._log_density(outer)
        other = self._log_density(centre - (outer - centre))
        larger = np.maximum(one, other)
        equal = (np.abs(one - other) <= 1e-12 * (1 + np.abs(larger))) | (larger < -DEPTH)
        if math.isfinite(self._low):
            equal |= np.abs(np.exp(one) - np.exp(other)) * self.std <= 1e-14
        return centre if equal.all() else None


def no_variance(name: str) -> InputError:
    return InputError(
        f"{name} has no finite variance, or none that its density gives in double precision, so it has no "
        "polynomial chaos. Cut its tails, or write it as a function of a uniform or normal parameter"
    )

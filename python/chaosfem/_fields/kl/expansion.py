"""From a covariance and any measurements to the mean and the modes of a field.

The field is its mean plus Σ_m √λ_m φ_m(x) y_m, with the leading eigenpairs of ∫ C(x, x') φ(x') dx' = λ φ(x). They are
known for the separable exponential on a box, and are else computed as splines.
"""

import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError, warn
from ..._base.types import Floats, Ints
from ..._mesh.functions import SpatialFunction, combination
from ..._mesh.quadrature_points import QuadraturePoints
from ..modes import ConstantModes, Modes, SplineModes, WaveModes, check_dimension
from .covariance import SeparableExponential, axis_lengths, is_built_in
from .domain import Domain, RegionModes
from .eigenproblem import Budget, Eigenproblem, fix_basis
from .kriging import NEGLIGIBLE_VARIANCE, Kriging, Measurements
from .prior import Frame, Prior, check_covariance, in_frame, variances
from .refinement import SEARCH_WORK, refined_spectrum
from .splines import outline_of, row_batches

MOST_TERMS = 100_000

# The variance is compared at so many points. More find the size of a part more exactly, and take longer.
_PROBES = 2048
# The warning of lost variance needs this share of the domain to be depleted. A rough field always is, right beside
# an exact measurement, so a smaller share would warn of every such field.
_NOTABLE_PART = 0.03
# A point with less than this share of the prior's variance has nothing to lose.
_NOTHING_TO_LOSE = 1e-6
# So many modes are evaluated at a time, which bounds the memory.
_MODES_AT_ONCE = 512


class Eigenmodes(NamedTuple):
    """The leading eigenfunctions of a covariance operator, normalised in L²."""

    modes: Modes
    eigenvalues: Floats
    variance_fraction: float
    """The share of the variance, integrated over the domain, that they keep."""


def expanded(
    domain: Domain,
    prior: Prior,
    mean: SpatialFunction,
    measurements: Measurements | None,
    terms: int | None,
    fraction: float | None,
) -> tuple[SpatialFunction, Eigenmodes]:
    """The mean, and so many `terms` or as many as keep the `fraction`. Both are conditional on the measurements."""
    budget = Budget() if fraction is None else Budget(SEARCH_WORK)
    q_points = domain.spread_q_points(_PROBES)
    points = in_frame(prior.frame, q_points.x.T)
    full = before = variances(prior.covariance, points)
    kriging = None
    if measurements is not None:
        if not is_built_in(prior.covariance):
            # Kriging would blame the measurements for a function that is no covariance.
            check_covariance(prior.covariance, points)
        count = len(measurements.points)
        budget.spend(count**2 * (60 + 0.03 * count), f"variance_fraction is out of reach: kriging {count} measurements")
        kriging = Kriging(prior, measurements)
        mean = combination("mean", [(1.0, mean), (1.0, kriging.shift)])
        full = kriging.variances(points)

    if kriging and full.sum() < NEGLIGIBLE_VARIANCE * before.sum():
        # The measurements have fixed the field.
        found = Eigenmodes(ConstantModes(terms or 1, 0.0), np.zeros(terms or 1), variance_fraction=1.0)
    else:
        found = _eigenmodes(domain, prior, kriging, budget, terms, fraction)
        _warn_of_lost_variance(found, q_points, full, before, fraction)
    if domain.region is not None:
        found = found._replace(modes=RegionModes(found.modes, domain))
    return mean, found


def _eigenmodes(
    domain: Domain, prior: Prior, kriging: Kriging | None, budget: Budget, terms: int | None, fraction: float | None
) -> Eigenmodes:
    if isinstance(prior.covariance, SeparableExponential) and kriging is None:
        box = np.stack([domain.mesh.points.min(axis=0), domain.mesh.points.max(axis=0)], axis=1)
        # The formula stays accurate on a box whose points were written with fewer digits than ROUNDING asks for.
        if math.isclose(domain.volume, np.prod(np.diff(box)), rel_tol=1e-9):
            return _separable_modes(box, prior.covariance, terms, fraction)
    problem = Eigenproblem(outline_of(domain, prior.frame), prior.covariance, kriging, budget)
    return spline_modes(problem, terms, fraction, prior.frame)


def spline_modes(problem: Eigenproblem, terms: int | None, fraction: float | None, frame: Frame | None) -> Eigenmodes:
    """The numerical eigenpairs in the mesh's units. An eigenvalue that is lost in rounding is 0, and so is its mode."""
    spectrum, terms = refined_spectrum(problem, terms, fraction)
    fix_basis(spectrum)
    grid = spectrum.grid
    found = min(terms, len(spectrum.values))
    cell_volume = math.prod(grid.spacing.tolist())

    unit = spectrum.scale * cell_volume
    if not 1e-305 < unit * float(spectrum.values[0]) < math.inf:
        raise InputError("the variance times the mesh's volume is out of range; choose other units")
    eigenvalues = np.zeros(terms)
    eigenvalues[:found] = unit * spectrum.values[:found]
    coefficients = np.zeros((grid.size, terms))
    for batch in row_batches(grid.size, found):
        coefficients[batch, :found] = spectrum.modes[:found, batch].T / math.sqrt(cell_volume)

    splines = grid.outline.low, grid.spacing, coefficients.reshape(*grid.shape, terms)
    modes = SplineModes(*splines) if frame is None else RotatedSplineModes(frame, *splines)
    return Eigenmodes(modes, eigenvalues, float(spectrum.variance_fractions()[found - 1]))


class RotatedSplineModes(SplineModes):
    """Splines on a grid that is aligned with a frame."""

    def __init__(self, frame: Frame, origin: Floats, spacing: Floats, coefficients: Floats) -> None:
        super().__init__(origin, spacing, coefficients)
        self._frame = frame

    def _evaluator(self, which: Ints, factors: Floats) -> Callable[[Floats], Floats]:
        plain = super()._evaluator(which, factors)

        def at(x: Floats) -> Floats:
            check_dimension(len(self._box), len(x))
            rotated = in_frame(self._frame, x[: len(self._box)].T)
            try:
                return plain(np.ascontiguousarray(rotated.T))
            except InputError:
                # The message must name the point in the user's coordinates.
                offsets = np.abs(rotated - self._box.mean(axis=1)) / np.ptp(self._box, axis=1)
                point = point_text(x[:, offsets.max(axis=1).argmax()])
                raise InputError(f"x = {point} is outside the mesh that the Karhunen-Loève field was made on") from None

        return at


def _separable_modes(
    box: Floats, covariance: SeparableExponential, terms: int | None, variance_fraction: float | None
) -> Eigenmodes:
    """The eigenpairs are products of those on a line, and a heap yields them in order."""
    halves = (box[:, 1] - box[:, 0]) / 2
    most = terms or MOST_TERMS
    ratios = (halves / axis_lengths(covariance, len(box)))[:, None]
    frequencies = np.array([_line_frequencies(ratio, most + 1) for ratio in ratios[:, 0]])
    shares = (ratios / (frequencies**2 + ratios**2)).tolist()

    # By falling eigenvalue, and in a tie by falling index along x. Sorted factors make ties exact.
    def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return -math.prod(sorted(shares[axis][k] for axis, k in enumerate(index))), tuple(-k for k in index)

    chosen: list[tuple[int, ...]] = []
    queue = [entry((0,) * len(box))]
    kept = []
    total = 0.0
    while len(chosen) < most and total < (variance_fraction or math.inf):
        share, negated = heapq.heappop(queue)
        index = tuple(-k for k in negated)
        chosen.append(index)
        kept.append(-share)
        total -= share
        for axis in range(len(box)):
            if not any(index[axis + 1 :]):
                heapq.heappush(queue, entry((*index[:axis], index[axis] + 1, *index[axis + 1 :])))
    if variance_fraction is not None and total < variance_fraction:
        raise InputError(f"variance_fraction={variance_fraction} needs over {most} terms, which keep {total:.6f}")

    odd = np.array(chosen) % 2
    w = frequencies[np.arange(len(box)), np.array(chosen)]
    squared_norms = halves * (1 + (1 - 2 * odd) * np.sin(2 * w) / (2 * w))
    modes = WaveModes(squared_norms.prod(axis=1) ** -0.5, w / (np.pi * halves), -0.5 * odd, box)
    return Eigenmodes(modes, np.array(kept) * covariance.std**2 * np.prod(2 * halves), total)


def _line_frequencies(ratio: float, count: int) -> Floats:
    """For exp(-ratio |s - t|) on (-1, 1), mode k is cos(w s - k π/2) with w = k π/2 + arctan(ratio / w)."""
    shifts = np.arange(count) * np.pi / 2
    # The equation is concave and rising in w, so Newton's steps from below never overshoot.
    w = shifts + np.arctan(ratio / (shifts + min(math.sqrt(ratio), np.pi / 2)))
    for _ in range(60):
        step = (w - shifts - np.arctan(ratio / w)) / (1 + ratio / (w * w + ratio * ratio))
        w -= step
        if (np.abs(step) <= 1e-15 * w).all():
            break
    return w


def _warn_of_lost_variance(
    found: Eigenmodes, q_points: QuadraturePoints, full: Floats, prior: Floats, asked: float | None
) -> None:
    """Compare with the `full` variance at evenly spread points.

    Let f be the fraction that was `asked` for, or else 1. The field must keep 2f / 3 of its variance in all, and
    (f - 1/2) / 2 of it nearly everywhere; a place with less is depleted. The second test is needed because the
    leading modes go where the variance is largest. They can keep nearly all of its integral, and nearly none of the
    little that there is between dense measurements.
    """
    expected = asked or 1.0
    terms = len(found.eigenvalues)
    kept = np.zeros(q_points.size)
    for which in np.split(np.arange(terms), range(_MODES_AT_ONCE, terms, _MODES_AT_ONCE)):
        kept += found.modes.sum_of_squares(which, np.sqrt(found.eigenvalues[which]), q_points)
    shares = np.divide(kept, full, out=np.ones(q_points.size), where=full > _NOTHING_TO_LOSE * prior)
    depleted = np.flatnonzero(shares < (expected - 0.5) / 2)

    if len(depleted) >= _NOTABLE_PART * q_points.size:
        worst, place = _worst_place(q_points.x.T, shares, depleted)
        loss = (
            f"and has removed most of the variance in {len(depleted) / q_points.size:.0%} of the domain: near {place} "
            f"the field's std is {np.sqrt(kept[worst]):.2g}, and should be {np.sqrt(full[worst]):.2g}"
        )
    elif found.variance_fraction < 2 / 3 * expected:
        loss = f"so the field's std is about {np.sqrt(found.variance_fraction):.0%} of what it should be"
    else:
        return
    warn(
        f"truncation to {terms} term{'s' * (terms > 1)} keeps {100 * found.variance_fraction:.3g}% of the variance, "
        f"{loss}. Results will look too certain; raise {'terms' if asked is None else 'variance_fraction'}"
    )


def _worst_place(points: Floats, shares: Floats, depleted: Ints) -> tuple[int, str]:
    """The depleted point whose neighbours keep the least, and its text to about a hundredth of the domain's size."""
    from scipy.spatial import KDTree

    extent = np.ptp(points, axis=0)
    unit_points = (points - points.min(axis=0)) / extent
    _, neighbours = KDTree(unit_points).query(unit_points[depleted], round(_NOTABLE_PART * len(points)))
    worst = int(depleted[shares[neighbours].mean(axis=1).argmin()])
    digits = 1 - np.floor(np.log10(extent)).astype(int)
    return worst, point_text(map(round, points[worst].tolist(), digits.tolist()))

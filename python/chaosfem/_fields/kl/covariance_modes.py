"""Eigenfunctions of a covariance on a meshed domain, as cubic splines on a grid over its bounding box.

Only the domain's shape enters, so every mesh of one domain gives the same functions. This file chooses the
grid and the number of terms.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import ConvergenceError, InputError, InputTypeError, TooLargeError, warn
from ..._base.types import Floats, Ints
from .covariance import Exponential, Stationary
from .grid_spectrum import GridSpectrum, batches, grid_spectrum, is_built_in, require_room
from .mesh_outline import Outline, mesh_outline
from .mode_basis import fix_basis
from .projected_covariance import relative_lengths
from .sampled_covariance import Covariance
from .spline_grid import Intervals, grid_text

# Radians per grid interval of the fastest mode: the aim, and the most that passes. See GridSpectrum.phases.
_PHASE = 1.0
_MAX_PHASE = 1.2
_MIN_INTERVALS = 4
# Grids are made for at least this many terms, which costs next to nothing.
_FEW_TERMS = 16
# The most terms that a variance_fraction may ask for.
_MAX_TERMS = 2_000
# Where two grids are compared, refinement goes on until the eigenvalues' estimated relative error is good,
# or up to this many samples of a user's function, or else entries in the modes and the mass matrix.
_AFFORDABLE_SAMPLES = 10_000
_AFFORDABLE_ENTRIES = 15_000_000
# We warn about an error that is doubtful, and refuse one that is useless.
_GOOD, _DOUBTFUL, _USELESS = 0.008, 0.03, 0.3


@dataclass(frozen=True, eq=False)
class CovarianceModes:
    """Eigenvalues, falling, and eigenfunctions that are orthonormal over the domain.

    With t = (x - origin) / spacing, i = clip(floor(t), 0, intervals - 1) and s = t - i, mode m at x is the
    sum over four taps k per axis of coefficients[i + k, ..., m] B_k(s), B being the uniform cubic B-splines.
    An eigenvalue that is lost in rounding is 0, and so is its mode.
    """

    eigenvalues: Floats
    variance_fraction: float
    origin: Floats
    spacing: Floats
    coefficients: Floats


def covariance_modes(
    points: Floats,
    cells: Ints,
    covariance: Covariance,
    *,
    terms: int | None = None,
    variance_fraction: float | None = None,
) -> CovarianceModes:
    """Return `terms` modes, or the fewest that keep `variance_fraction` of the variance."""
    if isinstance(covariance, type) or not callable(covariance):
        raise InputTypeError(
            "covariance must be an object such as Matern(std, length, nu), or a function "
            f"(points, points) -> matrix, not {covariance!r}"
        )
    outline = mesh_outline(np.asarray(points, dtype=np.float64), np.asarray(cells))
    if terms is not None:
        spectrum, error = _accurate_spectrum(outline, covariance, terms)
    else:
        assert variance_fraction is not None
        spectrum, error, terms = _spectrum_for_fraction(outline, covariance, variance_fraction)
    if error > _DOUBTFUL:
        warn(_too_rough(spectrum, error))

    fix_basis(spectrum.values, spectrum.modes, spectrum.mass)
    values, modes = spectrum.values[:terms], spectrum.modes[:terms]
    spacing = outline.extent / spectrum.intervals
    cell_volume = math.prod(spacing.tolist())
    unit = spectrum.scale * cell_volume
    if not 1e-305 < unit * float(values[0]) < math.inf:
        raise InputError("the variance times the mesh's volume is out of range; choose other units")
    eigenvalues, coefficients = np.zeros(terms), np.zeros((spectrum.mass.size, terms))
    eigenvalues[: len(values)] = unit * values
    for batch in batches(modes.T):
        coefficients[batch, : len(values)] = modes.T[batch] / math.sqrt(cell_volume)
    fraction = float(_fractions(spectrum)[len(values) - 1])
    return CovarianceModes(
        eigenvalues, fraction, outline.low, spacing, coefficients.reshape(*spectrum.mass.shape, terms)
    )


def _fractions(spectrum: GridSpectrum) -> Floats:
    return np.minimum(np.cumsum(spectrum.values) / spectrum.trace, 1.0)


def _spectrum_for_fraction(outline: Outline, covariance: Covariance, target: float) -> tuple[GridSpectrum, float, int]:
    terms, progress = _FEW_TERMS, ""
    while True:
        try:
            spectrum, error = _accurate_spectrum(outline, covariance, terms)
        except TooLargeError as cause:
            raise TooLargeError(f"variance_fraction={target} is out of reach: {progress}{cause}") from None
        fractions = _fractions(spectrum)
        if fractions[-1] >= target:
            return spectrum, error, int(np.searchsorted(fractions, target)) + 1
        needed = _extrapolated_terms(fractions[:terms], target)
        progress = f"{terms} terms keep {fractions[terms - 1]:.6g} of the variance, and "
        if terms == _MAX_TERMS or (terms >= 200 and needed > 1.5 * _MAX_TERMS):
            raise TooLargeError(
                f"variance_fraction={target} is out of reach: {progress}at this rate it takes more than "
                f"{_MAX_TERMS}; ask for a smaller fraction, or give terms"
            )
        terms = min(math.ceil(min(max(1.1 * needed, 1.25 * terms), 4 * terms)), _MAX_TERMS)


def _extrapolated_terms(fractions: Floats, target: float) -> float:
    """Guess the terms needed from the last two doublings, letting the decay speed up as it did there."""
    count = len(fractions)
    missing = 1 - np.append(fractions[[count // 4 - 1, count // 2 - 1, count - 1]], target)
    earlier, latest, to_go = -np.diff(np.log(np.maximum(missing, 1e-13)))
    if min(earlier, latest) <= 0:
        return 2.0 * count
    speed_up = min(max(latest / earlier, 1.001), 4.0)
    doublings = math.log1p(to_go / latest * (1 - 1 / speed_up)) / math.log(speed_up)
    return float(count * 2 ** min(doublings, 30.0))


def _accurate_spectrum(outline: Outline, covariance: Covariance, terms: int) -> tuple[GridSpectrum, float]:
    """Return the spectrum, and its eigenvalues' relative error where that may be noticeable."""
    spectrum = _resolved_spectrum(outline, covariance, terms)
    # Smooth modes imply accurate eigenvalues, but for two cases that only a second grid reveals. Samples of
    # a rough function overstate them, and in a domain thinner than a grid cell projection understates them.
    if not spectrum.samples and spectrum.mass.integrals.max() > 0.7:
        return spectrum, 0.0
    other = grid_spectrum(outline, covariance, _scaled(spectrum.intervals, 0.8, math.floor), terms)
    while (error := _eigenvalue_error(other, spectrum)) > _GOOD:
        if spectrum.samples:
            room = _AFFORDABLE_SAMPLES / spectrum.samples
        else:
            room = _AFFORDABLE_ENTRIES / (spectrum.mass.size * (terms + 7 ** len(spectrum.intervals)))
        affordable = room ** (1 / len(spectrum.intervals))
        if affordable < 1.15:
            break
        factor = min(max(1.1 * math.sqrt(error / _GOOD), 1.25), 2.0, affordable)
        finer = _scaled(spectrum.intervals, factor, math.ceil)
        other, spectrum = spectrum, grid_spectrum(outline, covariance, finer, terms)
    if error > _USELESS:
        raise TooLargeError(_too_rough(spectrum, error))
    return spectrum, error


def _eigenvalue_error(coarse: GridSpectrum, fine: GridSpectrum) -> float:
    """Richardson's estimate, for the second order that a kink in the covariance allows."""
    count = min(len(coarse.values), len(fine.values))
    ratios = np.divide(fine.intervals, coarse.intervals)
    changes = coarse.values[:count] * (coarse.scale / fine.scale * ratios.prod()) - fine.values[:count]
    # No grid helps eigenvalues that are as small as the rounding in a single-precision function.
    relative = np.abs(changes) / (fine.values[:count] + 1e-7 * fine.values[0])
    return float(relative.max() / (ratios.min() ** 2 - 1))


def _too_rough(spectrum: GridSpectrum, error: float) -> str:
    advice = ", or use a built-in covariance" if spectrum.samples else ""
    return (
        f"covariance is too rough or too short in range for a grid of {grid_text(spectrum.intervals)}: "
        f"the eigenvalues may be off by {error:.0%}; ask for fewer terms{advice}"
    )


def _scaled(intervals: Intervals, factor: float, rounding: Callable[[float], int]) -> Intervals:
    return tuple(rounding(factor * count) for count in intervals)


def _resolved_spectrum(outline: Outline, covariance: Covariance, terms: int) -> GridSpectrum:
    """Refine each axis until every mode is smooth on the scale of the grid."""
    # There are at least three splines for each mode.
    require_room(48 * terms**2, f"an expansion with {terms} terms")
    intervals = _first_grid(outline, covariance, terms)
    for attempt in range(30):
        spectrum = grid_spectrum(outline, covariance, intervals, terms)
        phases = spectrum.phases()
        if phases.max() <= _MAX_PHASE:
            return spectrum
        # The first grid may have had the wrong proportions. Later no axis shrinks, so that this ends.
        growth = np.maximum(phases / _PHASE, 0.5 if attempt == 0 else 1.0)
        intervals = _rounded_up(growth * intervals)
        del spectrum
    raise ConvergenceError(f"no grid resolves {terms} terms of this covariance")


def _first_grid(outline: Outline, covariance: Covariance, terms: int) -> Intervals:
    """Guess the grid from the waves on the bounding box that have the largest spectral density."""
    stand_in = Exponential(1.0, float(outline.extent.max()))
    model = covariance if isinstance(covariance, Stationary) and is_built_in(covariance) else stand_in
    lengths = relative_lengths(model, outline.extent)
    if lengths.min() < 1e-9:
        raise InputError(
            f"the length of {model!r} is less than 1e-9 of the mesh's extent, {point_text(outline.extent)}; "
            "are they in the same units?"
        )
    count = round(max(terms, _FEW_TERMS) / max(outline.fill, 0.1) + 0.01)
    waves = [_wave_numbers(length, count) for length in lengths]
    axis_costs = [model._frequency_cost(k * length) for k, length in zip(waves, lengths, strict=True)]
    axis_costs = [axis - axis[0] for axis in axis_costs]
    costs = axis_costs[0]
    for other in axis_costs[1:]:
        # The sum of entries i and j can be among the smallest only if (i + 1) (j + 1) <= count.
        costs = np.sort(np.concatenate([costs[: count // (j + 1)] + other[j] for j in range(count)]))[:count]
    fastest = [k[axis <= costs[-1] * (1 + 1e-6)][-1] for k, axis in zip(waves, axis_costs, strict=True)]
    # The true modes bend near the boundary, and vary a little more slowly than these.
    return _rounded_up(0.92 * np.array(fastest) / _PHASE)


def _wave_numbers(length: float, count: int) -> Floats:
    """Roughly those of exp(-|x - y| / length) on [0, 1], which solve k = n π + 2 arctan(1 / (k length))."""
    lowest = (length / 2 + np.pi**-2) ** -0.5
    whole = np.pi * np.arange(1, count)
    return np.append(lowest, whole + 2 * np.arctan(1 / ((whole + lowest / 2) * length)))


def _rounded_up(counts: Floats) -> Intervals:
    # The offset keeps whole numbers from going either way with rounding.
    return tuple(max(math.ceil(count - 1e-3), _MIN_INTERVALS) for count in counts)

"""Refinement of the spline grid until the modes are smooth on it and the eigenvalues are accurate."""

import math

import numpy as np

from ..._base.errors import ConvergenceError, TooLargeError, warn
from .budget import Budget
from .first_grid import TARGET_PHASE, first_grid, whole_intervals
from .grid_spectrum import GridSpectrum, grid_spectrum
from .memory_limits import BYTES_PER_FLOAT, require_room
from .mesh_outline import Outline
from .spline_grid import BAND_WIDTH, grid_text
from .user_covariance import Covariance

# A grid passes with up to this many radians of the fastest mode per interval. The slack over TARGET_PHASE saves
# solving again for a near miss.
_MAX_PHASE = 1.2
# The search for a grid that passes gives up after this many.
_MAX_GRIDS = 30
# The first grid may have the wrong proportions, so the second may shrink an axis by up to this factor.
# Later no axis shrinks, so that the search cannot go round in circles.
_FIRST_SHRINKAGE = 0.5
# A grid that passes has at least this many splines per mode. It serves to refuse absurd requests early.
_MIN_SPLINES_PER_MODE = 3

# A spline that lies wholly in the domain has the integral 1. If none reaches this, the domain counts as thin.
_THICK_DOMAIN_INTEGRAL = 0.7
# The first error estimate compares with a grid that has this share of the intervals.
_COARSER = 0.8

# The eigenvalues' relative error at which refinement stops, above which it is reported, and above which the
# result is refused.
_GOOD_ERROR = 0.008
_DOUBTFUL_ERROR = 0.03
_USELESS_ERROR = 0.3
# Errors are relative to an eigenvalue plus this share of the largest, since no grid helps eigenvalues that are as
# small as the rounding in a single-precision function.
_SINGLE_PRECISION = 1e-7

# Refinement also stops at this many samples of a user's function, or for a built-in covariance at this many
# entries in the modes and the mass matrix. Both trade accuracy for time and memory.
_AFFORDABLE_SAMPLES = 10_000
_AFFORDABLE_ENTRIES = 15_000_000
# If the budget allows less growth per axis than this, another solve is not worth its cost.
_WORTHWHILE_GROWTH = 1.15
# A refinement takes this multiple of the growth that the error predicts, since falling short costs another solve.
_OVERSHOOT = 1.1
# Bounds on the growth per axis. The lower keeps two grids far enough apart to estimate the error, and the upper
# limits the cost of an estimate that is too high.
_MIN_GROWTH = 1.25
_MAX_GROWTH = 2.0


def accurate_spectrum(
    outline: Outline, covariance: Covariance, terms: int, budget: Budget
) -> tuple[GridSpectrum, float]:
    """Return the spectrum on a grid that is fine enough for `terms` modes, and its eigenvalues' relative error.

    The error is given as 0 where the smoothness of the modes shows that it is small.
    """
    spectrum = _resolved_spectrum(outline, covariance, terms, budget)
    # Smooth modes imply accurate eigenvalues, except in three cases that only a second grid reveals. Samples of
    # a rough function overstate the eigenvalues. In a domain thinner than a grid cell, projection understates them.
    # Measurements put cusps into the modes of a rough field.
    is_thick = spectrum.mass.integrals.max() > _THICK_DOMAIN_INTEGRAL
    if is_thick and not spectrum.samples and not spectrum.conditioned:
        return spectrum, 0.0

    coarser = tuple(math.floor(_COARSER * count) for count in spectrum.intervals)
    previous = grid_spectrum(outline, covariance, coarser, terms, budget)
    error = _eigenvalue_error(previous, spectrum)
    while error > _GOOD_ERROR:
        affordable = _affordable_growth(spectrum, terms)
        if affordable < _WORTHWHILE_GROWTH:
            break
        # The error falls with the square of the spacing.
        wanted = max(_OVERSHOOT * math.sqrt(error / _GOOD_ERROR), _MIN_GROWTH)
        growth = min(wanted, _MAX_GROWTH, affordable)
        finer = tuple(math.ceil(growth * count) for count in spectrum.intervals)
        previous = spectrum
        spectrum = grid_spectrum(outline, covariance, finer, terms, budget)
        error = _eigenvalue_error(previous, spectrum)
    if error > _USELESS_ERROR:
        raise TooLargeError(_too_rough_text(spectrum, error))
    return spectrum, error


def warn_if_inaccurate(spectrum: GridSpectrum, error: float) -> None:
    """Tell the user if refinement had to stop at a noticeable error."""
    if error > _DOUBTFUL_ERROR:
        warn(_too_rough_text(spectrum, error))


def _resolved_spectrum(outline: Outline, covariance: Covariance, terms: int, budget: Budget) -> GridSpectrum:
    """Refine each axis until every mode is smooth on the scale of the grid."""
    # The coefficients are held twice: in the spectrum and in the result.
    fewest_coefficients = _MIN_SPLINES_PER_MODE * terms**2
    require_room(2 * BYTES_PER_FLOAT * fewest_coefficients, f"an expansion with {terms} terms")

    intervals = first_grid(outline, covariance, terms)
    least_growth = _FIRST_SHRINKAGE
    for _ in range(_MAX_GRIDS):
        spectrum = grid_spectrum(outline, covariance, intervals, terms, budget)
        phases = spectrum.phases()
        if phases.max() <= _MAX_PHASE:
            return spectrum
        growth = np.maximum(phases / TARGET_PHASE, least_growth)
        intervals = whole_intervals(growth * intervals)
        least_growth = 1.0
        # Free these modes before the next grid's are computed.
        del spectrum
    raise ConvergenceError(f"no grid resolves {terms} terms of this covariance")


def _affordable_growth(spectrum: GridSpectrum, terms: int) -> float:
    """The factor by which every axis can grow within the budget."""
    dim = len(spectrum.intervals)
    if spectrum.samples:
        room = _AFFORDABLE_SAMPLES / spectrum.samples
    else:
        entries = spectrum.mass.size * (terms + BAND_WIDTH**dim)
        room = _AFFORDABLE_ENTRIES / entries
    return float(room ** (1 / dim))


def _eigenvalue_error(coarse: GridSpectrum, fine: GridSpectrum) -> float:
    """Richardson's estimate of the largest relative error in the eigenvalues of `fine`.

    It assumes convergence of second order, which is what a covariance with a kink allows.
    """
    count = min(len(coarse.values), len(fine.values))
    refinement = np.divide(fine.intervals, coarse.intervals)
    to_fine_units = coarse.scale / fine.scale * refinement.prod()
    coarse_values = coarse.values[:count] * to_fine_units
    fine_values = fine.values[:count]
    relative_changes = np.abs(coarse_values - fine_values) / (fine_values + _SINGLE_PRECISION * fine_values[0])
    return float(relative_changes.max() / (refinement.min() ** 2 - 1))


def _too_rough_text(spectrum: GridSpectrum, error: float) -> str:
    advice = ", or use a built-in covariance" if spectrum.samples else ""
    return (
        f"covariance is too rough or too short in range for a grid of {grid_text(spectrum.intervals)}: "
        f"the eigenvalues may be off by {error:.0%}; ask for fewer terms{advice}"
    )

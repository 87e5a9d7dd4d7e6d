"""The choice of the spline grid, and of the number of terms that keeps a share of the variance.

A first grid is guessed from the spectral density, and each axis is refined until the modes are smooth on it. Where
that does not imply accurate eigenvalues, Richardson's estimate from two grids drives further refinement. Only the
domain's shape enters, so every mesh of one domain gives the same grid.
"""

import math

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import ConvergenceError, InputError, TooLargeError, warn
from ..._base.types import ROUNDING, Floats
from .covariance import Exponential, MaternCorrelation, correlation_of, is_built_in
from .eigenproblem import Eigenproblem, Spectrum, require_room, solve_on_grid
from .kernel import relative_lengths
from .lanczos import cluster_ends
from .prior import SINGLE_ROUNDING, covariances
from .splines import BAND_WIDTH, Intervals, row_batches

# These four set how fine the grid is.
# It aims at this many radians of the fastest mode per interval. Fewer give more accurate modes on larger grids.
TARGET_PHASE = 1.0
# It passes with up to this many. The slack saves solving again for a near miss.
MAX_PHASE = 1.2
# The fewest intervals along an axis, however little the modes vary along it.
MIN_INTERVALS = 4
# The eigenvalues' relative error at which refinement stops.
TARGET_ERROR = 0.008

# The error above which a result is reported, and above which it is refused.
_DOUBTFUL_ERROR = 0.03
_USELESS_ERROR = 0.3
# Refinement also stops at this many samples of a user's function, or for a built-in covariance at this many
# entries in the modes and the mass matrix. Both trade accuracy for time and memory.
_AFFORDABLE_SAMPLES = 10_000
_AFFORDABLE_ENTRIES = 15_000_000
# If those allow less growth per axis than this, another solve is not worth its cost.
_WORTHWHILE_GROWTH = 1.15
# The search for a grid that passes gives up after this many.
_MAX_GRIDS = 30
# A spline that lies wholly in the domain has the integral 1. If none reaches this, the domain counts as thin.
_THICK_DOMAIN_INTEGRAL = 0.7

# The next grid or number of terms has this multiple of the predicted size, since falling short costs another solve.
_OVERSHOOT = 1.1
# It grows by at least this factor, which ensures progress. The upper bounds limit the cost of a wrong prediction.
_MIN_GROWTH = 1.25
_MAX_GRID_GROWTH = 2.0
_MAX_TERM_GROWTH = 4

# Grids are made for at least this many terms, which costs next to nothing.
_FEW_TERMS = 16
# The most terms that a variance_fraction may ask for, and the most work, in the units of `Budget`.
_MAX_TERMS = 2_000
SEARCH_WORK = 14e9
# The search gives up early if at least _TRUSTED_TERMS terms predict a need for more than _HOPELESS_TERMS.
_TRUSTED_TERMS = 200
_HOPELESS_TERMS = 1.5 * _MAX_TERMS

# Rounding errors differ between meshes of one domain, and must not change the grid. These offsets move the
# decisions away from the values that simple domains hit exactly: a half-integer count of waves, equal costs, and
# a whole number of intervals.
_WAVE_COUNT_OFFSET = 0.01
_COST_OFFSET = 1e-6
_INTERVAL_OFFSET = 1e-3


def refined_spectrum(problem: Eigenproblem, terms: int | None, fraction: float | None) -> tuple[Spectrum, int]:
    """An accurate spectrum and how many of its modes to use: `terms`, or the fewest that keep the `fraction`."""
    if terms is not None:
        spectrum, error = _accurate_spectrum(problem, terms)
    else:
        assert fraction is not None
        spectrum, error = _spectrum_for_fraction(problem, fraction)
        terms = int(np.searchsorted(spectrum.variance_fractions(), fraction)) + 1
    if error > _DOUBTFUL_ERROR:
        warn(_too_rough_text(spectrum, error))
    return spectrum, terms


def _accurate_spectrum(problem: Eigenproblem, terms: int) -> tuple[Spectrum, float]:
    """The spectrum and its eigenvalues' relative error, which is given as 0 where smooth modes show it to be small."""
    spectrum = _resolved_spectrum(problem, terms)
    # Smooth modes imply accurate eigenvalues, except in three cases that only a second grid reveals. Samples of
    # a rough function overstate the eigenvalues. In a domain thinner than a grid cell, projection understates them.
    # Measurements put cusps into the modes of a rough field.
    is_thick = spectrum.mass.integrals.max() > _THICK_DOMAIN_INTEGRAL
    if is_thick and not spectrum.samples and not problem.kriging:
        return spectrum, 0.0

    coarser = tuple(math.floor(0.8 * count) for count in spectrum.grid.intervals)
    error = _eigenvalue_error(solve_on_grid(problem, coarser, terms), spectrum)
    while error > TARGET_ERROR:
        grid = spectrum.grid
        entries = grid.size * (terms + BAND_WIDTH**grid.dim)
        room = _AFFORDABLE_SAMPLES / spectrum.samples if spectrum.samples else _AFFORDABLE_ENTRIES / entries
        affordable = room ** (1 / grid.dim)
        if affordable < _WORTHWHILE_GROWTH:
            break
        wanted = max(_OVERSHOOT * math.sqrt(error / TARGET_ERROR), _MIN_GROWTH)
        growth = min(wanted, _MAX_GRID_GROWTH, affordable)
        previous = spectrum
        spectrum = solve_on_grid(problem, tuple(math.ceil(growth * count) for count in grid.intervals), terms)
        error = _eigenvalue_error(previous, spectrum)
    if error > _USELESS_ERROR:
        raise TooLargeError(_too_rough_text(spectrum, error))
    return spectrum, error


def _eigenvalue_error(coarse: Spectrum, fine: Spectrum) -> float:
    """Richardson's estimate of the largest relative error in the eigenvalues of `fine`.

    It assumes convergence of second order, which is what a covariance with a kink allows.
    """
    count = min(len(coarse.values), len(fine.values))
    refinement = np.divide(fine.grid.intervals, coarse.grid.intervals)
    to_fine_units = coarse.scale / fine.scale * refinement.prod()
    changes = np.abs(coarse.values[:count] * to_fine_units - fine.values[:count])
    # No grid helps an eigenvalue that is as small as the last bit of a function in single precision.
    relative_changes = changes / (fine.values[:count] + 1e-7 * fine.values[0])
    return float(relative_changes.max() / (refinement.min() ** 2 - 1))


def _too_rough_text(spectrum: Spectrum, error: float) -> str:
    advice = ", or use a built-in covariance" if spectrum.samples else ""
    return (
        f"covariance is too rough or too short in range for {spectrum.grid}: "
        f"the eigenvalues may be off by {error:.0%}; ask for fewer terms{advice}"
    )


def _resolved_spectrum(problem: Eigenproblem, terms: int) -> Spectrum:
    """Refine each axis until every mode is smooth on the scale of the grid."""
    # A grid that passes has at least three splines per mode, and the modes are held twice.
    require_room(2 * 3 * terms**2, f"an expansion with {terms} terms")
    intervals = _first_grid(problem, terms)
    # The first grid may have the wrong proportions. Later no axis shrinks, so that the search cannot go in circles.
    least_growth = 0.5
    for _ in range(_MAX_GRIDS):
        spectrum = solve_on_grid(problem, intervals, terms)
        phases = _phases(spectrum)
        if phases.max() <= MAX_PHASE:
            return spectrum
        intervals = _whole_intervals(np.maximum(phases / TARGET_PHASE, least_growth) * intervals)
        least_growth = 1.0
        # Free these modes before the next grid's are computed.
        del spectrum
    raise ConvergenceError(f"no grid resolves {terms} terms of this covariance")


def _phases(spectrum: Spectrum) -> Floats:
    """Per axis, the largest angle by which any mode advances over one grid interval.

    A wave that advances by θ has fourth differences θ⁴ in its coefficients, and the splines represent it with
    a relative error near θ⁴ / 800.
    """
    shape = spectrum.grid.shape
    integrals = spectrum.mass.integrals_on_grid()
    squares = np.empty((len(shape), len(spectrum.modes)))
    for axis, size in enumerate(shape):
        # No fourth difference is centred at the two outer splines of each end. The others make up their weight.
        weights = integrals.take(np.arange(2, size - 2), axis).ravel()
        weights = weights * (integrals.sum() / weights.sum())
        for batch in row_batches(*spectrum.modes.shape):
            differences = np.diff(spectrum.modes[batch].reshape(-1, *shape), n=4, axis=axis + 1)
            squares[axis, batch] = np.square(differences).reshape(-1, len(weights)) @ weights
    # The modes of a repeated eigenvalue can be rotated at will, but the mean over them stays the same.
    bounds = np.append(0, cluster_ends(spectrum.values))
    cluster_means = np.add.reduceat(squares, bounds[:-1], axis=1) / np.diff(bounds)
    return np.asarray(np.maximum(cluster_means.max(axis=1), 0) ** (1 / 8))


def _first_grid(problem: Eigenproblem, terms: int) -> Intervals:
    """The modes resemble the waves on the bounding box that have the most spectral density. Resolve the fastest."""
    extent = problem.outline.extent
    # The spectral density of a user's function is unknown, so an exponential as long as the box stands in.
    model = problem.covariance if is_built_in(problem.covariance) else Exponential(1.0, float(extent.max()))
    lengths = relative_lengths(model, extent)
    if lengths.min() < 1e-9:
        raise InputError(
            f"the length of {model!r} is less than 1e-9 of the mesh's extent, {point_text(extent)}; "
            "are they in the same units?"
        )
    if problem.kriging:
        # Each measurement takes away one of the prior's slow modes, so the leading ones that remain are faster.
        terms += problem.kriging.effective_count()
    # The box has more waves than the domain. The first grid of a thin domain stays small, and is left to refinement.
    count = round(max(terms, _FEW_TERMS) / max(problem.outline.fill, 0.1) + _WAVE_COUNT_OFFSET)

    waves = np.array([_wave_numbers(length, count) for length in lengths])
    costs = correlation_of(model).frequency_cost(waves * lengths[:, None])
    costs = costs - costs[:, :1]
    cheapest_sums = costs[0]
    for axis_costs in costs[1:]:
        # Both rise, so the sum of entries i and j can be among the cheapest only if (i + 1) (j + 1) <= count.
        candidates = [cheapest_sums[: count // (j + 1)] + axis_costs[j] for j in range(count)]
        cheapest_sums = np.sort(np.concatenate(candidates))[:count]
    # The slowest wave on each axis costs nothing, so an axis has every wave whose own cost is low enough.
    fastest = waves.max(axis=1, where=costs <= cheapest_sums[-1] * (1 + _COST_OFFSET), initial=0)
    # The true modes bend near the boundary, and are a little slower than the waves.
    return _whole_intervals(0.92 * fastest / TARGET_PHASE)


def _wave_numbers(length: float, count: int) -> Floats:
    """Roughly the first `count` wave numbers of exp(-|x - y| / length) on [0, 1].

    The exact ones solve k = n π + 2 arctan(1 / (k length)) for n = 0, 1, ...
    """
    # This has the right limits: π for short lengths, and √(2 / length) for long ones.
    lowest = (length / 2 + np.pi**-2) ** -0.5
    # The others take one step of the fixed-point iteration.
    multiples_of_pi = np.pi * np.arange(1, count)
    guesses = multiples_of_pi + lowest / 2
    others = multiples_of_pi + 2 * np.arctan(1 / (guesses * length))
    return np.append(lowest, others)


def _whole_intervals(counts: Floats) -> Intervals:
    return tuple(max(math.ceil(count - _INTERVAL_OFFSET), MIN_INTERVALS) for count in counts)


def _spectrum_for_fraction(problem: Eigenproblem, target: float) -> tuple[Spectrum, float]:
    """Solve for more and more terms, until they keep the share `target` of the variance."""
    refusal = f"variance_fraction={target} is out of reach:"
    nugget = _nugget_share(problem)
    if target > 1 - nugget:
        raise TooLargeError(
            f"{refusal} {nugget:.1%} of the variance is a nugget, which is uncorrelated in space and has no "
            "expansion; take it out of the covariance, or give terms"
        )
    terms = _FEW_TERMS
    progress = ""
    advice = "Give terms in its place, which have no limit on time"
    while True:
        try:
            spectrum, error = _accurate_spectrum(problem, terms)
        except TooLargeError as cause:
            # The other causes bring their own advice.
            ending = f". {advice}" if problem.budget.left < 0 else ""
            raise TooLargeError(f"{refusal} {progress}{cause}{ending}") from None
        fractions = spectrum.variance_fractions()
        if fractions[-1] >= target:
            return spectrum, error

        predicted = _predicted_terms(fractions[:terms], target)
        progress = f"{terms} terms keep {fractions[terms - 1]:.6g} of the variance, and "
        advice = f"Ask for a smaller fraction, or give roughly {predicted:.0f} terms, which have no limit on time"
        hopeless = terms >= _TRUSTED_TERMS and predicted > _HOPELESS_TERMS
        if hopeless or terms == _MAX_TERMS or target > _highest_fraction(problem, spectrum):
            raise TooLargeError(
                f"{refusal} {progress}at this rate it takes more than {_MAX_TERMS}; "
                "ask for a smaller fraction, or give terms"
            )
        wanted = max(_OVERSHOOT * predicted, _MIN_GROWTH * terms)
        terms = math.ceil(min(wanted, _MAX_TERM_GROWTH * terms, _MAX_TERMS))


def _predicted_terms(fractions: Floats, target: float) -> float:
    """Extrapolate how many terms reach `target`, where `fractions[n - 1]` is the share that n terms keep.

    The gain of a doubling of the terms is the drop in the logarithm of the missing variance. The last two
    doublings show the ratio s by which the gains grow, and later gains are taken to continue that geometric series.
    """
    count = len(fractions)
    quarter_half_and_all = fractions[[count // 4 - 1, count // 2 - 1, count - 1]]
    missing = 1 - np.append(quarter_half_and_all, target)
    earlier_gain, latest_gain, needed_gain = -np.diff(np.log(np.maximum(missing, ROUNDING)))
    if min(earlier_gain, latest_gain) <= 0:
        return 2.0 * count
    # This solves latest_gain (s + s² + ... + s^doublings) = needed_gain, for which s must exceed 1.
    ratio = float(np.clip(latest_gain / earlier_gain, 1.001, 4))
    doublings = math.log1p(needed_gain / latest_gain * (1 - 1 / ratio)) / math.log(ratio)
    # Thirty doublings are far beyond any limit, and far from overflow.
    return float(count * 2 ** min(doublings, 30))


def _highest_fraction(problem: Eigenproblem, spectrum: Spectrum) -> float:
    """An upper bound on the share of a Matérn field's variance that the most terms keep.

    By Bessel's inequality, orthonormal functions put at most volume / (2π)^dim on any one frequency. So at best
    they fill a ball of frequencies, and leave the spectral density's mass beyond it.
    """
    prior = problem.covariance
    if not is_built_in(prior) or not isinstance(correlation := correlation_of(prior), MaternCorrelation):
        return 1.0
    from scipy.special import chdtrc, fdtrc

    outline = problem.outline
    dim = spectrum.grid.dim
    # What measurements and terms leave together is at least what as many terms leave of the prior.
    functions = _MAX_TERMS + (len(problem.kriging.informative_points) if problem.kriging else 0)
    volume = outline.fill / relative_lengths(prior, outline.extent).prod()
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    radius = 2 * math.pi * (functions / (volume * unit_ball)) ** (1 / dim)
    # The density is Student's, with 2ν degrees of freedom. Taking a huge ν as infinite only loosens the bound.
    missing = chdtrc(dim, radius**2) if correlation.nu > 1e6 else fdtrc(dim, 2 * correlation.nu, radius**2 / dim)
    prior_trace = prior.std**2 * outline.fill * math.prod(spectrum.grid.intervals)
    return float(1 - missing * prior_trace / (spectrum.trace * spectrum.scale))


def _nugget_share(problem: Eigenproblem) -> float:
    """The share of a function's variance that is uncorrelated between the nearest of points. No term keeps any."""
    if is_built_in(problem.covariance):
        return 0.0
    outline = problem.outline
    unit_points = np.random.default_rng(0).random((32, len(outline.extent)))
    points = outline.low + outline.extent * unit_points
    # A longer step would take a rough covariance for a nugget, and a shorter one is lost in map coordinates.
    neighbours = points + 1e-7 * outline.extent * (0.5 - unit_points)
    own, other, shared = (
        covariances(problem.kriging or problem.covariance, first, second).trace()
        for first, second in ((points, points), (neighbours, neighbours), (points, neighbours))
    )
    share = 1 - 2 * shared / (own + other) if own > 0 else 0.0
    return float(share) if share > 10 * SINGLE_ROUNDING else 0.0

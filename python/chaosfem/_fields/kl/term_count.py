"""The search for the fewest terms that keep a given share of the variance."""

import math

import numpy as np

from ..._base.errors import TooLargeError
from ..._base.types import Floats
from .budget import SEARCH_WORK, Budget
from .covariance import is_built_in
from .first_grid import FEW_TERMS
from .fraction_limit import least_missing_share, nugget_share
from .grid_refinement import accurate_spectrum
from .grid_spectrum import GridSpectrum
from .kriging import Kriging
from .mesh_outline import Outline
from .user_covariance import Covariance

# The most terms that a variance_fraction may ask for.
_MAX_TERMS = 2_000
# The search gives up early if at least _TRUSTED_TERMS terms predict a need for more than _HOPELESS_TERMS.
# That spares the costliest attempts, at the risk of refusing a fraction that was just within reach.
_TRUSTED_TERMS = 200
_HOPELESS_TERMS = 1.5 * _MAX_TERMS

# An attempt asks for this multiple of the predicted terms, since falling just short costs another attempt.
_OVERSHOOT = 1.1
# Bounds on the growth of the terms between attempts. The lower ensures progress, and the upper limits the cost of
# a prediction that is too high.
_MIN_GROWTH = 1.25
_MAX_GROWTH = 4

# A missing share of the variance below this is rounding. The floor keeps its logarithm finite.
_SMALLEST_MISSING_SHARE = 1e-13
# Bounds on how much more each doubling of the terms is predicted to gain than the one before. The prediction
# divides by the logarithm of this factor, so it must exceed 1.
_MIN_SPEED_UP = 1.001
_MAX_SPEED_UP = 4.0
# This many doublings are far beyond _MAX_TERMS. The bound keeps the prediction from overflowing.
_MAX_DOUBLINGS = 30.0


def spectrum_for_fraction(outline: Outline, covariance: Covariance, target: float) -> tuple[GridSpectrum, float, int]:
    """Solve for more and more terms until they keep the share `target` of the variance.

    Returns the spectrum and its error, as `accurate_spectrum` does, and the fewest of its terms that suffice.
    """
    _check_nugget(outline, covariance, target)
    budget = Budget(SEARCH_WORK)
    terms = FEW_TERMS
    progress = ""
    advice = ""
    while True:
        try:
            spectrum, error = accurate_spectrum(outline, covariance, terms, budget)
        except TooLargeError as cause:
            raise TooLargeError(f"variance_fraction={target} is out of reach: {progress}{cause}{advice}") from None
        fractions = spectrum.variance_fractions()
        if fractions[-1] >= target:
            fewest_terms = int(np.searchsorted(fractions, target)) + 1
            return spectrum, error, fewest_terms

        predicted = _predicted_terms(fractions[:terms], target)
        progress = f"{terms} terms keep {fractions[terms - 1]:.6g} of the variance, and "
        hopeless = terms >= _TRUSTED_TERMS and predicted > _HOPELESS_TERMS
        if hopeless or terms == _MAX_TERMS or target > _highest_fraction(outline, covariance, spectrum):
            raise TooLargeError(
                f"variance_fraction={target} is out of reach: {progress}at this rate it takes more than "
                f"{_MAX_TERMS}; ask for a smaller fraction, or give terms"
            )
        advice = f". It takes roughly {predicted:.0f} terms: ask for a smaller fraction, or give terms and wait"
        terms = _next_attempt(terms, predicted)


def _check_nugget(outline: Outline, covariance: Covariance, target: float) -> None:
    """No term keeps any of a nugget, so the search would run through its costliest attempts in vain."""
    if is_built_in(covariance.prior if isinstance(covariance, Kriging) else covariance):
        return
    nugget = nugget_share(covariance, outline)
    if target > 1 - nugget:
        raise TooLargeError(
            f"variance_fraction={target} is out of reach: {nugget:.1%} of the variance is a nugget, which is "
            "uncorrelated in space and has no expansion; take it out of the covariance, or give terms"
        )


def _highest_fraction(outline: Outline, covariance: Covariance, spectrum: GridSpectrum) -> float:
    """An upper bound on the share that the most terms keep. A function has none below 1."""
    prior = covariance.prior if isinstance(covariance, Kriging) else covariance
    if not is_built_in(prior):
        return 1.0
    # What measurements and terms leave together is at least what as many terms leave of the prior.
    measured = len(covariance.informative_points) if isinstance(covariance, Kriging) else 0
    prior_trace = prior.std**2 * outline.fill * math.prod(spectrum.intervals)
    missing = prior_trace * least_missing_share(prior, outline, _MAX_TERMS + measured)
    return 1 - missing / (spectrum.trace * spectrum.scale)


def _next_attempt(terms: int, predicted: float) -> int:
    """How many terms to try after `terms` fell short."""
    wanted = max(_OVERSHOOT * predicted, _MIN_GROWTH * terms)
    allowed = min(_MAX_GROWTH * terms, _MAX_TERMS)
    return math.ceil(min(wanted, allowed))


def _predicted_terms(fractions: Floats, target: float) -> float:
    """Extrapolate how many terms reach `target`, where `fractions[n - 1]` is the share that n terms keep.

    The gain of a doubling of the terms is the drop in the logarithm of the missing variance. The last two
    doublings show how fast the gains grow, and later gains are taken to continue that geometric series.
    """
    count = len(fractions)
    quarter_half_and_all = fractions[[count // 4 - 1, count // 2 - 1, count - 1]]
    missing = 1 - np.append(quarter_half_and_all, target)
    log_missing = np.log(np.maximum(missing, _SMALLEST_MISSING_SHARE))
    earlier_gain, latest_gain, needed_gain = -np.diff(log_missing)
    if min(earlier_gain, latest_gain) <= 0:
        return 2.0 * count

    speed_up = float(np.clip(latest_gain / earlier_gain, _MIN_SPEED_UP, _MAX_SPEED_UP))
    # This solves latest_gain (s + s² + ... + s^doublings) = needed_gain, with s the speed-up.
    doublings = math.log1p(needed_gain / latest_gain * (1 - 1 / speed_up)) / math.log(speed_up)
    return float(count * 2 ** min(doublings, _MAX_DOUBLINGS))

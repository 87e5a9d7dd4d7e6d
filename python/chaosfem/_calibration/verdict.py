"""The warnings at the end of a calibration."""

import numpy as np

from .._base.checks import listed
from .._base.errors import warn
from .._results.fit import Fit
from .diagnostics import LARGEST_R_HAT

_UNLIKELY = 1e-4
"""A misfit is warned of if a right model gives a larger one so rarely."""
_PRIORS_FAULT = 0.1
"""The priors are named if the misses make up less than this share of it."""


def warn_of_doubts(fit: Fit, wanted: int, potential: float | None) -> None:
    """The `potential` is that of the most probable point. For a linear model, twice it is χ² in the measurements."""
    from scipy.special import chdtri

    squares = np.square(fit.residuals).sum(axis=1).min() if potential is None else 2 * potential
    if squares > chdtri(len(fit.values), _UNLIKELY):
        means = fit.residuals.mean(axis=0)
        worst = int(np.abs(means).argmax())
        when = "" if fit.times is None else f" at time {fit.times[worst]:g}"
        cause = f"The worst is {fit.labels[fit.which[worst]]}{when}, which it misses by {abs(means[worst]):.2g} noises"
        hint = "See `plot_fit`, and widen a prior or a noise"
        if means @ means < _PRIORS_FAULT * squares:
            cause, hint = "It meets them only with inputs far out in their priors", "See `plot_inputs`, and widen one"
        warn(
            f"the model cannot fit the measurements within their noise and its priors: χ² is {squares:.3g} for "
            f"{len(means)} of them. {cause}. {hint}"
        )
    if fit.converged:
        return
    apart = [each.name for each in fit.diagnoses if each.r_hat > LARGEST_R_HAT]
    slow = [each.name for each in fit.diagnoses if each.effective < wanted]
    cause = f"the chains disagree on {listed(apart)}" if apart else f"the chains move too slowly in {listed(slow)}"
    remedy = "The posterior may have several modes" if fit.progress.has_gradient else "An input has jumps, as facies do"
    worth = min(each.effective for each in fit.diagnoses)
    warn(
        f"calibrate has not converged: {cause}. Its draws are worth {worth:.0f} of {wanted}, "
        f"so do not trust their statistics. {remedy}. Narrower priors or a larger noise make it easier"
    )

"""Whether chains agree, and how many independent draws they are worth. ArviZ computes both.

Source: A. Vehtari, A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner, Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC, 2021.
"""

import numpy as np

from .._base.types import Floats
from .._results.fit import Diagnosis

LARGEST_R_HAT = 1.1
"""Many short chains that agree have about 1 + chains / effective draws."""
FEWEST_ITERATIONS = 8
"""Of each chain. Fewer tell nothing."""

_MOST_ENTRIES = 128
_WORST_SHARE = 0.1
"""An input with many entries is judged by this quantile. The very worst of many is mostly noise."""


def diagnosed(name: str, draws: Floats) -> Diagnosis:
    """For (iterations, chains, entries). Entries that never vary do not count."""
    from arviz_stats.base import array_stats

    if len(draws) < FEWEST_ITERATIONS:
        return Diagnosis(name, 0.0, np.inf)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    if not len(varying):
        return Diagnosis(name, float(draws.shape[0] * draws.shape[1]), 1.0)
    entries = draws[..., varying[:: -(-len(varying) // _MOST_ENTRIES)]].T
    with np.errstate(all="ignore"):
        # A chain that never moves gives NaN.
        effective = np.nan_to_num(array_stats.ess(entries))
        r_hats = np.nan_to_num(array_stats.rhat(entries), nan=np.inf, posinf=np.inf)
    worst = float(np.quantile(r_hats, 1 - _WORST_SHARE, method="higher"))
    # Draws that alternate are worth more than their number for a mean, but for nothing else.
    return Diagnosis(
        name, min(float(np.quantile(effective, _WORST_SHARE, method="lower")), float(entries[0].size)), worst
    )

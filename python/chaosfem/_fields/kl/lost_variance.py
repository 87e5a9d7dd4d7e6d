"""The warning that truncation has removed most of the variance somewhere.

The leading modes go where the variance is largest. So they can keep nearly all of its integral, and nearly none
of the little that there is between dense measurements.
"""

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import warn
from ..._base.types import Floats
from ..._mesh.sites import Sites
from .karhunen_loeve import Eigenmodes

# The variance is compared at so many sites. More find the size of a part more exactly, and take longer.
PROBES = 2048
# A site is starved if it keeps less than this share of its variance, which is half of its standard deviation.
_STARVED = 0.25
# The warning needs this share of the domain to be starved. A rough field always is, right beside an exact
# measurement, so a smaller share would warn of every such field.
_NOTABLE_PART = 0.03
# A site with less than this share of the prior's variance has nothing to lose.
_NEGLIGIBLE = 1e-6
# Without measurements, a fraction between these tells the user what there is to know. Below, the field is hardly
# random at all. Above, a starved part comes as a surprise.
_TELLING_FRACTIONS = (0.1, 0.85)
# So many modes are evaluated at a time, which bounds the memory.
_MODES_AT_ONCE = 512


def may_mislead(variance_fraction: float, is_requested: bool) -> bool:
    """Whether a field without measurements needs the check. A user who asked for a tiny fraction knows of it."""
    low, high = _TELLING_FRACTIONS
    return variance_fraction > high or (variance_fraction < low and not is_requested)


def warn_if_starved(found: Eigenmodes, sites: Sites, full: Floats, prior: Floats, argument: str) -> None:
    """Compare with the `full` variance at evenly spread sites. `argument` is what set the number of terms."""
    kept = _kept_variances(found, sites)
    shares = np.divide(kept, full, out=np.ones(sites.size), where=full > _NEGLIGIBLE * prior)
    part = (shares < _STARVED).mean()
    if part < _NOTABLE_PART:
        return
    points = sites.x.T
    worst = _heart_of_part(points, shares)
    terms = len(found.eigenvalues)
    warn(
        f"truncation to {terms} term{'s' * (terms > 1)} has removed most of the variance in {part:.0%} of the "
        f"domain: near {_place_text(points[worst], points)} the field's std is {np.sqrt(kept[worst]):.2g}, "
        f"and should be {np.sqrt(full[worst]):.2g}. Results there will look too certain; raise {argument}"
    )


def _kept_variances(found: Eigenmodes, sites: Sites) -> Floats:
    terms = len(found.eigenvalues)
    kept = np.zeros(sites.size)
    for first in range(0, terms, _MODES_AT_ONCE):
        which = np.arange(first, min(first + _MODES_AT_ONCE, terms))
        kept += found.modes.sum_of_squares(which, np.sqrt(found.eigenvalues[which]), sites)
    return kept


def _heart_of_part(points: Floats, shares: Floats) -> int:
    """The starved point whose neighbours keep the least of their variance."""
    from scipy.spatial import KDTree

    unit_points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    starved = np.flatnonzero(shares < _STARVED)
    _, neighbours = KDTree(unit_points).query(unit_points[starved], round(_NOTABLE_PART * len(points)))
    return int(starved[shares[neighbours].mean(axis=1).argmin()])


def _place_text(point: Floats, points: Floats) -> str:
    """To about a hundredth of the domain's size."""
    digits = 1 - np.floor(np.log10(np.ptp(points, axis=0))).astype(int)
    return point_text(round(float(coordinate), int(count)) for coordinate, count in zip(point, digits, strict=True))

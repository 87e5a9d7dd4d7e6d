"""The warning that truncation has removed much of the variance.

Let f be the share that the user expects: the `variance_fraction`, or 1 if `terms` is given. The field must keep
2f / 3 of its variance in all, and (f - 1/2) / 2 of it nearly everywhere; a place with less is starved. The second
test is needed because the leading modes go where the variance is largest. They can keep nearly all of its integral,
and nearly none of the little that there is between dense measurements.
"""

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import warn
from ..._base.types import Floats, Ints
from ..._mesh.quadrature_points import QuadraturePoints
from .karhunen_loeve import Eigenmodes

# The variance is compared at so many points. More find the size of a part more exactly, and take longer.
PROBES = 2048
# With less than this share of the expected variance, the field's std is a fifth too small.
_LEAST_KEPT = 2 / 3
# The warning needs this share of the domain to be starved. A rough field always is, right beside an exact
# measurement, so a smaller share would warn of every such field.
_NOTABLE_PART = 0.03
# A point with less than this share of the prior's variance has nothing to lose.
_NEGLIGIBLE = 1e-6
# So many modes are evaluated at a time, which bounds the memory.
_MODES_AT_ONCE = 512


def warn_of_lost_variance(
    found: Eigenmodes, q_points: QuadraturePoints, full: Floats, prior: Floats, asked: float | None
) -> None:
    """Compare with the `full` variance at evenly spread points. `asked` is the user's `variance_fraction`."""
    expected = asked or 1.0
    terms = len(found.eigenvalues)
    truncation = (
        f"truncation to {terms} term{'s' * (terms > 1)} keeps {100 * found.variance_fraction:.3g}% of the variance"
    )
    advice = f"Results will look too certain; raise {'terms' if asked is None else 'variance_fraction'}"

    kept = _kept_variances(found, q_points)
    shares = np.divide(kept, full, out=np.ones(q_points.size), where=full > _NEGLIGIBLE * prior)
    starved = np.flatnonzero(shares < (expected - 0.5) / 2)
    if len(starved) >= _NOTABLE_PART * q_points.size:
        points = q_points.x.T
        worst = _heart_of_part(points, shares, starved)
        warn(
            f"{truncation}, and has removed most of the variance in {len(starved) / q_points.size:.0%} of the domain: "
            f"near {_place_text(points[worst], points)} the field's std is {np.sqrt(kept[worst]):.2g}, "
            f"and should be {np.sqrt(full[worst]):.2g}. {advice}"
        )
    elif found.variance_fraction < _LEAST_KEPT * expected:
        std_share = np.sqrt(found.variance_fraction)
        warn(f"{truncation}, so the field's std is about {std_share:.0%} of what it should be. {advice}")


def _kept_variances(found: Eigenmodes, q_points: QuadraturePoints) -> Floats:
    terms = len(found.eigenvalues)
    kept = np.zeros(q_points.size)
    for first in range(0, terms, _MODES_AT_ONCE):
        which = np.arange(first, min(first + _MODES_AT_ONCE, terms))
        kept += found.modes.sum_of_squares(which, np.sqrt(found.eigenvalues[which]), q_points)
    return kept


def _heart_of_part(points: Floats, shares: Floats, starved: Ints) -> int:
    """The starved point whose neighbours keep the least of their variance."""
    from scipy.spatial import KDTree

    unit_points = (points - points.min(axis=0)) / np.ptp(points, axis=0)
    _, neighbours = KDTree(unit_points).query(unit_points[starved], round(_NOTABLE_PART * len(points)))
    return int(starved[shares[neighbours].mean(axis=1).argmin()])


def _place_text(point: Floats, points: Floats) -> str:
    """To about a hundredth of the domain's size."""
    digits = 1 - np.floor(np.log10(np.ptp(points, axis=0))).astype(int)
    return point_text(round(float(coordinate), int(count)) for coordinate, count in zip(point, digits, strict=True))

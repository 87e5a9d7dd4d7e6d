"""Quick upper bounds on the share of the variance that an expansion can keep."""

import math

import numpy as np

from .correlation import MaternCorrelation
from .covariance import Stationary, correlation_of
from .fast_covariance import covariances
from .mesh_outline import Outline
from .projected_covariance import relative_lengths
from .user_covariance import Covariance

# A larger ν counts as infinite, which only loosens the bound.
_LARGEST_NU = 1e6
# A nugget is the variance that is gone after this share of the way to the centre of the box. A longer step would
# take a rough covariance for one, and a shorter one is lost in the rounding of map coordinates.
_NUGGET_STEP = 1e-7
_NUGGET_PROBES = 32
# A function in single precision shows a nugget of up to this share where it has none.
_ROUNDING_SHARE = 1e-5


def least_missing_share(covariance: Stationary, outline: Outline, terms: int) -> float:
    """No `terms` functions leave out less of the variance than this.

    By Bessel's inequality, orthonormal functions put at most volume / (2π)^dim on any one frequency. So at best
    they fill a ball of frequencies, and leave the spectral density's mass beyond it.
    """
    from scipy.special import chdtrc, fdtrc

    correlation = correlation_of(covariance)
    if not isinstance(correlation, MaternCorrelation):
        return 0.0
    dim = len(outline.extent)
    volume = outline.fill / relative_lengths(covariance, outline.extent).prod()
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    radius = 2 * math.pi * (terms / (volume * unit_ball)) ** (1 / dim)
    if correlation.nu > _LARGEST_NU:
        return float(chdtrc(dim, radius**2))
    # The Matérn spectral density is Student's, with 2ν degrees of freedom.
    return float(fdtrc(dim, 2 * correlation.nu, radius**2 / dim))


def nugget_share(covariance: Covariance, outline: Outline) -> float:
    """The share of a function's variance that is uncorrelated between the nearest of points."""
    unit_points = np.random.default_rng(0).random((_NUGGET_PROBES, len(outline.extent)))
    points = outline.low + outline.extent * unit_points
    neighbours = points + _NUGGET_STEP * outline.extent * (0.5 - unit_points)
    own, other, shared = (
        covariances(covariance, first, second).trace()
        for first, second in ((points, points), (neighbours, neighbours), (points, neighbours))
    )
    share = 1 - 2 * shared / (own + other) if own > 0 else 0.0
    return float(share) if share > _ROUNDING_SHARE else 0.0

"""From a covariance and any measurements to the mean and the modes of a field."""

from typing import Any

import numpy as np

from ..._mesh.functions import SpatialFunction, combination
from ..modes import ConstantModes
from .covariance import is_built_in
from .domain import Domain
from .fast_covariance import variances
from .frame import in_frame
from .gstools_model import gstools_prior, is_gstools_model
from .karhunen_loeve import Eigenmodes, eigenmodes
from .kriging import Kriging
from .lost_variance import PROBES, warn_of_lost_variance
from .measurements import Measurements
from .prior import Prior
from .region_modes import RegionModes
from .user_covariance import check_covariance, check_is_function

# Measurements that leave less than this share of the variance have fixed the field, to rounding.
_FIXED = 1e-10


def prior_of(covariance: Any, domain: Domain) -> Prior:
    if is_gstools_model(covariance):
        return gstools_prior(covariance, domain.mesh)
    check_is_function(covariance)
    return Prior(covariance)


def expanded(
    domain: Domain,
    prior: Prior,
    mean: SpatialFunction,
    measurements: Measurements | None,
    terms: int | None,
    variance_fraction: float | None,
) -> tuple[SpatialFunction, Eigenmodes]:
    """The mean and the modes, both conditional on the measurements."""
    if measurements is None:
        found = _prior_modes(domain, prior, terms, variance_fraction)
    else:
        shift, found = _conditional_modes(domain, prior, measurements, terms, variance_fraction)
        mean = combination("mean", [(1.0, mean), (1.0, shift)])
    if domain.region is not None:
        found = found._replace(modes=RegionModes(found.modes, domain))
    return mean, found


def _prior_modes(domain: Domain, prior: Prior, terms: int | None, variance_fraction: float | None) -> Eigenmodes:
    found = eigenmodes(domain.mesh, prior.covariance, terms, variance_fraction, prior.frame)
    q_points = domain.spread_q_points(PROBES)
    full = variances(prior.covariance, in_frame(prior.frame, q_points.x.T))
    warn_of_lost_variance(found, q_points, full, full, variance_fraction)
    return found


def _conditional_modes(
    domain: Domain, prior: Prior, measurements: Measurements, terms: int | None, variance_fraction: float | None
) -> tuple[SpatialFunction, Eigenmodes]:
    """The shift of the mean, and the modes."""
    q_points = domain.spread_q_points(PROBES)
    points = in_frame(prior.frame, q_points.x.T)
    if not is_built_in(prior.covariance):
        # Kriging would blame the measurements for a function that is no covariance.
        check_covariance(prior.covariance, points)
    kriging = Kriging(prior, measurements)
    before = variances(prior.covariance, points)
    after = kriging.variances(points)
    if after.sum() < _FIXED * before.sum():
        count = terms or 1
        return kriging.shift, Eigenmodes(ConstantModes(count, 0.0), np.zeros(count), variance_fraction=1.0)
    found = eigenmodes(domain.mesh, kriging, terms, variance_fraction, prior.frame)
    warn_of_lost_variance(found, q_points, after, before, variance_fraction)
    return kriging.shift, found

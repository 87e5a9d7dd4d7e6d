"""What a covariance looks like on a domain: whether it is stationary, its principal axes and its lengths.

The variogram γ(lag) is half the variance of the difference between two points, here as a share of the field's
variance. All of this comes from values of the covariance, so that a user's function is served like a built-in one.
"""

import itertools

import numpy as np

from ..._base.errors import InputError
from ..._base.types import ROUNDING, Floats
from ..kl.covariance import is_built_in
from ..kl.prior import SINGLE_ROUNDING, Frame, Prior, check_covariance, covariances, in_frame, variances

# The share of its greatest value that a variogram has at one correlation length.
RISEN = 1 - np.exp(-1)
# A search for a length tries these multiples of the domain's extent, and then narrows down its interval in rounds.
_LADDER = 2.0 ** np.arange(-30, 24.5, 0.5)
_ROUNDS = 4
_STEPS_PER_ROUND = 64
# Stationarity is tried at so many lags, from each of so many points.
_TRIED_LAGS = 256
_TRIED_POINTS = 24
# A function is checked for being a covariance at so many points, twice.
_CHECKED_POINTS = 250
# Principal axes are turned if the lengths would else be wrong by this share.
_LEAST_SHEAR = 1e-4


class Variogram:
    """A covariance on the box around some `vertices`. The `probes` are points that are spread over the domain.

    Attributes
    ----------
    frame
        That of the principal axes, in which all lags and boxes are given.
    box, extents
        Of the vertices. The box has the shape (axes, 2).
    variance
        The field's greatest.
    across
        The greatest value of γ on the domain, up to 1.
    lengths
        The lag along each axis at which γ has risen to 63% of that.
    """

    def __init__(self, prior: Prior, vertices: Floats, probes: Floats) -> None:
        self._prior = prior
        self._set_frame(prior.frame, vertices)
        points = in_frame(prior.frame, probes)
        self._centre = self.box.mean(axis=1)
        at_probes = variances(prior.covariance, points)
        is_known = is_built_in(prior.covariance)
        if not is_known:
            check_covariance(prior.covariance, points[:: max(len(points) // _CHECKED_POINTS, 1)])
        self.variance = float(at_probes.max())
        if self.variance <= 0:
            raise InputError("covariance is zero throughout the domain, so the field would not be random")
        self.is_stationary = is_known or (np.ptp(at_probes) <= SINGLE_ROUNDING * self.variance and self._is_uniform())
        self._measure()
        if is_known:
            return
        # Points that lie far apart cannot show the faults of a short covariance.
        cluster = np.random.default_rng(0).uniform(-0.5, 0.5, (_CHECKED_POINTS, len(self.box)))
        check_covariance(prior.covariance, self._centre + cluster * np.minimum(4 * self.lengths, self.extents))
        if self.is_stationary and prior.frame is None:
            self._turn_to_principal_axes(vertices)

    def __call__(self, lags: Floats) -> Floats:
        """γ at the rows of `lags`. If the covariance is not stationary, they start at the box's centre."""
        if self.is_stationary:
            return 1 - self.correlations(lags)
        ends = self._centre + np.clip(lags, -self.extents / 2, self.extents / 2)
        own = variances(self._prior.covariance, np.vstack([self._centre, ends]))
        between = covariances(self._prior.covariance, self._centre[None], ends)[0]
        return np.asarray(((own[0] + own[1:]) / 2 - between) / self.variance)

    def correlations(self, lags: Floats) -> Floats:
        """1 - γ of a stationary covariance."""
        centre = self.box.mean(axis=1)
        if is_built_in(self._prior.covariance):
            centre = np.zeros_like(centre)
        return np.asarray(self.matrix(centre[None], centre + lags)[0])

    def matrix(self, first: Floats, second: Floats) -> Floats:
        """The covariances between the rows of two arrays, over the variance."""
        if self.frame is not None and self._prior.frame is None:
            first, second = (self.frame.origin + points @ self.frame.axes for points in (first, second))
        return covariances(self._prior.covariance, first, second) / self.variance

    def along(self, axis: int, lags: Floats) -> Floats:
        """γ at lags along one axis."""
        return self(np.outer(lags, np.eye(len(self.box))[axis]))

    def spread_points(self, count: int) -> Floats:
        """Fixed random points of the box."""
        return np.random.default_rng(0).uniform(self.box[:, 0], self.box[:, 1], (count, len(self.box)))

    def spread_lags(self) -> Floats:
        """Fixed lags within the domain's box, of all directions and many sizes, with its edges and its diagonal."""
        dim = len(self.box)
        generator = np.random.default_rng(0)
        shrunk = generator.uniform(-1, 1, (_TRIED_LAGS, dim)) * np.geomspace(1e-3, 1, _TRIED_LAGS)[:, None]
        return np.asarray(np.vstack([shrunk, np.eye(dim), np.ones(dim)]) * self.extents)

    def correlation_lengths(self) -> Floats:
        """The lag along each axis at which the correlation has fallen to 1 / e. It is huge if it never does."""
        lengths = self._lengths_at(RISEN)
        return lengths if self.is_stationary else np.where(lengths < self.extents, lengths, np.inf)

    def _lengths_at(self, level: float) -> Floats:
        """The lag along each axis at which γ first exceeds the level. It is huge if γ never does."""
        return np.array([self._crossing(edge, level) * edge.max() for edge in np.diag(self.extents)])

    def _crossing(self, lag: Floats, level: float) -> float:
        """The least multiple of the lag at which γ exceeds the level."""
        multiples = _LADDER if self.is_stationary else _LADDER[_LADDER <= 1]
        for _ in range(_ROUNDS + 1):
            is_above = self(np.outer(multiples, lag)) > level
            first = int(is_above.argmax())
            if not first:
                return float(multiples[0 if is_above[0] else -1])
            multiples = np.linspace(multiples[first - 1], multiples[first], _STEPS_PER_ROUND)
        return float(multiples.mean())

    def _measure(self) -> None:
        self.across = float(np.clip(self(self.spread_lags()).max(), ROUNDING, 1))
        self.lengths = self._lengths_at(RISEN * self.across)

    def _set_frame(self, frame: Frame | None, vertices: Floats) -> None:
        self.frame = frame
        points = in_frame(frame, vertices)
        self.box: Floats = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
        self.extents: Floats = self.box[:, 1] - self.box[:, 0]

    def _is_uniform(self) -> bool:
        """Whether the covariance at a lag is the same from everywhere."""
        lags = self.spread_lags()[:_TRIED_LAGS] / 2
        central = self.correlations(lags)
        for start in self.spread_points(_TRIED_POINTS):
            ends = start + lags
            is_inside = ((ends >= self.box[:, 0]) & (ends <= self.box[:, 1])).all(axis=1)
            if np.abs(self.matrix(start[None], ends[is_inside])[0] - central[is_inside]).max() > SINGLE_ROUNDING:
                return False
        return True

    def _turn_to_principal_axes(self, vertices: Floats) -> None:
        """Take the lags at which γ has risen for an ellipsoid, lagᵀ M lag = 1. The axes are the eigenvectors of M."""
        level = RISEN * self.across
        edges = np.diag(self.lengths)
        shears = np.eye(len(edges))
        for a, b in itertools.combinations(range(len(edges)), 2):
            rising, falling = (self._crossing(edges[a] + sign * edges[b], level) for sign in (1, -1))
            shears[a, b] = shears[b, a] = (rising**-2 - falling**-2) / 4
        if np.abs(shears - np.eye(len(edges))).max() < _LEAST_SHEAR:
            return
        _, axes = np.linalg.eigh(shears / np.outer(self.lengths, self.lengths))
        axes *= np.where(axes.sum(axis=0) < 0, -1, 1)
        self._set_frame(Frame(self._centre, axes.T), vertices)
        self._measure()

"""A normal field with all of its variance: its kriged mean, plus an amplitude times a spline with random coefficients.

The coefficients are the sum of some parts, each linear in white noise, and are then conditioned. Let w be the strongest
entries of that noise, and let the orthonormal columns of Q be the directions of w that move the field most. Then

    w + Q (leading - Qᵀ w)

is white noise too, for any standard normal `leading`, which so steers the field's leading eigenmodes.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._base.errors import InputError, TooLargeError, warn
from ..._base.memory import require_memory
from ..._base.threads import usable_processors
from ..._base.types import Floats
from ..._mesh.functions import SpatialFunction, combination
from ..._mesh.mesh import Mesh
from ..kl.domain import Domain
from ..kl.kriging import Kriging, Measurements
from ..kl.prior import Prior, in_frame
from ..modes import BOX_MARGIN
from ..whole import GridProcess
from .conditioning import Conditioning
from .grid import Amplitude, Grid
from .parts import covariance_times, unit_blocks
from .spacing import Resolution, default_spacing
from .split import split, with_fixed_signs
from .variogram import Variogram

_MOST_LEADING = 64
# The leading modes are found at so many points, among so many entries of the noise. More find them more exactly, which
# only lets quasi-random numbers gain a little more.
_PROBES = 384
_STRONGEST = 640
# A mode with less than this share of the first one's variance is not worth a quasi-random number.
_WEAKEST_MODE = 1e-9
# A covariance whose error is above these shares of the variogram across the domain is warned of, and refused.
_NOTABLE_ERROR = 0.02
_LARGEST_ERROR = 0.3
# The default grid is refined until the kriging variance has this relative error, but not beyond so many splines.
_KRIGING_ERROR = 0.02
_MOST_REFINED = 2**18
# It is warned of if it stays above this.
_NOTABLE_KRIGING_ERROR = 0.1
# A kriging variance below this share of the variogram across the domain counts as none.
_FIXED = 1e-4
# What a thread holds while it draws, for each entry of noise or spline: eight lanes of about three doubles.
_BYTES_PER_ENTRY = 200


class GaussianProcess(GridProcess):
    """The `probes` are spread over the domain, one for each row."""

    def __init__(
        self, variogram: Variogram, grid: Grid, measurements: Measurements | None, probes: Floats, region: str | None
    ) -> None:
        _reserve(grid, 0)
        self.grid = grid
        self.shape = grid.shape
        self.parts, self.error = split(variogram, grid, partial(_reserve, grid))
        if self.error > _LARGEST_ERROR:
            raise InputError(_inaccuracy(variogram, self.error))
        self.amplitude = Amplitude.levelling(grid, math.sqrt(variogram.variance), self._near(variogram))
        self._is_stationary = variogram.is_stationary
        self._resolution = Resolution(variogram.frame, variogram.correlation_lengths(), grid.spacing, region)

        self.conditioning = None
        self.probes = grid.coordinates(probes.T)
        if measurements is not None:
            self._t_measured = grid.coordinates(measurements.points.T)
            observe, probe = (
                grid.evaluation(t).multiply(self.amplitude.relative(t)[:, None]).tocsr()
                for t in (self._t_measured, self.probes)
            )
            errors = np.minimum(measurements.error_variances, 1e30 * variogram.variance) / variogram.variance
            self.conditioning = Conditioning(self.parts, grid.shape, observe, errors, probe)
        self._starts = np.cumsum([0, *(part.size for part in self.parts)])

    def _near(self, variogram: Variogram) -> Floats:
        """The coefficients' covariance at the lags -2 .. 2. Without stationarity, ones leave the variance alone."""
        if not variogram.is_stationary:
            return np.ones((5,) * len(self.shape))
        centre = [size // 2 for size in self.shape]
        unit = np.zeros((*self.shape, 4))
        unit[tuple(centre)] = 1
        return covariance_times(self.parts, unit)[tuple(slice(j - 2, j + 3) for j in centre)][..., 0]

    def find_leading_modes(self) -> None:
        """Q is the right singular vectors of the map from w to the conditioned field at the probes."""
        strengths = np.concatenate([part.strengths() for part in self.parts])
        count = min(_STRONGEST, self.grid.size, len(strengths))
        # Of equal entries, such as mirrored waves, rounding must not choose.
        self._steered = np.sort(np.argpartition(-strengths * np.linspace(1.001, 1, len(strengths)), count - 1)[:count])
        effects = self.effects(self.probes, self._steered)
        if self.conditioning is not None:
            whitened = self.conditioning.whitened(self.effects(self._t_measured, self._steered))
            effects -= self.conditioning.explained.T @ whitened

        values, left = np.linalg.eigh(effects @ effects.T)
        self.leading = min(_MOST_LEADING, int((values > _WEAKEST_MODE * values[-1]).sum()))
        directions, _ = np.linalg.qr(effects.T @ left[:, ::-1][:, : self.leading])
        self._directions = np.ascontiguousarray(with_fixed_signs(directions))

    def effects(self, t: Floats, which: NDArray[Any]) -> Floats:
        """The unconditioned field at the rows of t, over its std, for some sorted entries of the noise."""
        own = np.split(which, np.searchsorted(which, self._starts[1:-1]))
        each = [part.values(t, own[k] - self._starts[k]) for k, part in enumerate(self.parts)]
        return np.hstack(each) * self.amplitude.relative(t)[:, None]

    def grid_coordinates(self, x: Floats) -> Floats:
        return self.grid.coordinates(x)

    def draw(self, leading: Floats, generator: np.random.Generator) -> Floats:
        noise = _white_noise(generator, int(self._starts[-1]))
        if self.conditioning is not None and self.conditioning.needs_double:
            noise = noise.astype(np.float64)
        if self.leading:
            steered = noise[self._steered].astype(np.float64)
            changes = leading - _core.dense_product(self._directions.T, steered)
            noise[self._steered] = steered + _core.dense_product(self._directions, changes)

        coefficients = self._unconditioned(noise)
        if conditioning := self.conditioning:
            conditioning.apply(coefficients, generator.standard_normal((conditioning.count, noise.shape[1])))
        return coefficients

    def _unconditioned(self, noise: NDArray[Any]) -> Floats:
        pieces = np.split(noise, self._starts[1:-1])
        *others, last = (part.colour(piece) for part, piece in zip(self.parts, pieces, strict=True))
        coefficients = np.ascontiguousarray(last, np.float64)
        for other in others:
            coefficients += other
        return coefficients

    @property
    def noise_size(self) -> int:
        """The errors of any measurements come last."""
        return int(self._starts[-1]) + (self.conditioning.count if self.conditioning else 0)

    def coloured(self, noise: Floats) -> Floats:
        coefficients = self._unconditioned(noise[: self._starts[-1]])
        if self.conditioning:
            self.conditioning.apply(coefficients, noise[self._starts[-1] :])
        return coefficients

    def pulled(self, slopes: Floats) -> Floats:
        slopes, of_errors = self.conditioning.pulled(slopes) if self.conditioning else (slopes, slopes[:0])
        return np.concatenate([*(part.pulled(slopes.reshape(*self.shape, -1)) for part in self.parts), of_errors])

    def variances(self, t: Floats) -> Floats:
        evaluation = self.grid.evaluation(t)

        def squares(block: Floats) -> Floats:
            values = evaluation @ block.reshape(self.grid.size, -1)
            return np.asarray(np.einsum("sk,sk->s", values, values))

        if self._is_stationary:
            prior = self.amplitude.relative(t) ** -2
        else:
            columns = (part.colour(units) for part in self.parts for units in unit_blocks(part.size))
            prior = sum(map(squares, columns), np.zeros(len(t)))
        if self.conditioning is None:
            return prior
        return np.asarray(np.maximum(prior - sum(map(squares, self.conditioning.losses())), 0))

    def warn_if_unresolved(self, mesh: Mesh, order: int, name: str) -> None:
        self._resolution.warn_if_coarse(mesh, order, name)


def _white_noise(generator: np.random.Generator, rows: int) -> NDArray[Any]:
    """Standard normal numbers for each lane, in single precision."""
    return _core.white_noise(generator.integers(2**64, size=_core.NOISE_SEEDS, dtype=np.uint64), rows)[:rows]


def _reserve(grid: Grid, noise: float) -> None:
    """Refuse a grid that cannot be drawn on every processor at once."""
    what = f"drawing the field on a grid of {' x '.join(f'{size:.6g}' for size in grid.shape)} points"
    try:
        require_memory(_BYTES_PER_ENTRY * len(usable_processors()) * (grid.size + int(min(noise, 1e30))), what)
    except TooLargeError as error:
        remedy = f"Give a larger spacing= than {_steps_text(grid)}; no variance is lost by it"
        raise TooLargeError(f"{error}. {remedy}") from None


def _steps_text(grid: Grid) -> str:
    return f"({', '.join(f'{step:.3g}' for step in grid.spacing)})"


def _inaccuracy(variogram: Variogram, error: float) -> str:
    cause = (
        "Is it valid in this dimension? If it is a sum of covariances with different axes, make a field for each of "
        "them and add those"
        if variogram.is_stationary
        else "It is not stationary, so it is held on a grid of only a few thousand points, which misses its small "
        "scales. For a std that varies in space, multiply a stationary field by a function of x"
    )
    return f"the field's covariance is off by up to {min(error, 1):.0%} of its variogram across the domain. {cause}"


def whole_field(
    domain: Domain, prior: Prior, mean: SpatialFunction, measurements: Measurements | None, spacing: Floats | None
) -> tuple[SpatialFunction, GaussianProcess]:
    """The mean and the process, both conditional on the measurements. Without a spacing, one is chosen."""
    mesh = domain.mesh
    probes = domain.spread_q_points(_PROBES).x.T
    vertices = mesh.points if measurements is None else np.vstack([mesh.points, measurements.points])
    variogram = Variogram(prior, vertices, probes)
    box = variogram.box + np.outer(variogram.extents, [-BOX_MARGIN, BOX_MARGIN])
    grid = Grid(variogram.frame, box, default_spacing(mesh, variogram) if spacing is None else spacing)
    kriging = None if measurements is None else Kriging(prior, measurements)
    process = GaussianProcess(variogram, grid, measurements, probes, domain.region)

    if kriging is not None:
        mean = combination("mean", [(1.0, mean), (1.0, kriging.shift)])
        # Measurements that share grid cells tell more about a spline than about the field.
        explained = np.square(kriging.explained(in_frame(prior.frame, probes))).sum(axis=0) / variogram.variance
        left = kriging.variances(in_frame(prior.frame, probes)).mean() / variogram.variance
        may_refine = spacing is None and variogram.is_stationary
        while True:
            assert process.conditioning is not None
            misses = np.square(process.conditioning.explained).sum(axis=0) - explained
            error = np.abs(misses).mean() / (left + _FIXED * variogram.across)
            finer = Grid(grid.frame, box, process.grid.spacing / 2 ** (2 / 3))
            if error <= _KRIGING_ERROR or not may_refine or finer.size > _MOST_REFINED:
                break
            process = GaussianProcess(variogram, finer, measurements, probes, domain.region)
        if error > _NOTABLE_KRIGING_ERROR:
            warn(
                f"the field's variance is off the kriging variance by {error:.0%} on average, since the measurements "
                f"lie too close for its grid. Give a smaller spacing= than {_steps_text(process.grid)}, "
                "or raise their noise"
            )
    if process.error > _NOTABLE_ERROR:
        warn(_inaccuracy(variogram, process.error))
    process.find_leading_modes()
    return mean, process

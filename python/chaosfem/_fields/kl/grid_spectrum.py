"""The Karhunen-Loève eigenproblem on one spline grid.

Write the covariance as Σ_ij B_i(x) G_ij B_j(y) and a mode as Σ_i c_i B_i(x), with B the grid's cubic splines. The
integral equation of the modes then reads G M c = λ c with cᵀ M c = 1, where M is the splines' mass matrix over the
domain. Everything is in grid units, in which a grid cell is a unit cube.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.errors import TooLargeError
from ..._base.types import Floats
from .budget import Budget
from .clusters import cluster_ends
from .conditioned_covariance import ConditionedCovariance, grid_places, kriging_variance_integral, spline_values
from .covariance import is_built_in
from .grid_eigenpairs import iterated_eigenpairs, separated_eigenpairs
from .kriging import Kriging
from .lanczos import Announce, Operator, basis_size, block_size
from .memory_limits import BYTES_PER_FLOAT, require_room, row_batches
from .mesh_outline import Outline
from .projected_covariance import ProjectedCovariance
from .projected_points import projected_points
from .sampled_covariance import SampledCovariance, sampled_q_points
from .spline_grid import BAND_WIDTH, DEGREE, TAPS, Intervals, grid_text, spline_shape
from .spline_mass import SplineMass
from .user_covariance import Covariance

# A user's function is evaluated between all pairs of at most this many points, a matrix of 2.6 GB.
_MAX_SAMPLES = 18_000
# Separating the axes takes a dense eigenproblem on each, whose cost is cubic in the intervals. Longer axes than
# this are left to the Lanczos iteration.
_LONGEST_SEPARATED_AXIS = 2_000
# The Lanczos iteration gives up after this many restarts. A user's function gets few, since samples that are dense
# enough converge at once, and products with them are costly.
_PROJECTED_RESTARTS = 300
_SAMPLED_RESTARTS = 12
# Conditioning subtracts from the prior, so eigenvalues below this share of the prior's trace are rounding.
_CANCELLATION = 1e-13
# Conditioning holds about this many arrays with a row of spline coefficients for each measurement.
_ROWS_PER_MEASUREMENT = 4
# The splines are pinned to measurements up to this many intervals beyond the grid, which takes in its boundary.
_GRID_MARGIN = 0.01

# The work for one coefficient of a mode, one entry of the mass matrix, one entry of a padded Fourier transform,
# one value of a covariance, and one measurement's projection along one axis.
_MODE_WORK = 35.0
_ASSEMBLY_WORK = 80.0
_FFT_WORK = 14.0
_SAMPLE_WORK = 24.0
_PROJECTION_WORK = 1e6


@dataclass(frozen=True)
class GridSpectrum:
    """The leading non-zero eigenpairs of the covariance over `scale`, in grid units."""

    intervals: Intervals
    mass: SplineMass
    # The eigenvalues in falling order, (count,).
    values: Floats
    # One row of spline coefficients per mode, (count, mass.size).
    modes: Floats
    # The integral of the variance over the domain, which is the sum of all eigenvalues.
    trace: float
    # What the covariance was divided by to be of size 1.
    scale: float
    # The number of points at which a user's function was evaluated; 0 for a built-in covariance.
    samples: int = 0
    # Whether the covariance is conditional on measurements.
    conditioned: bool = False

    def variance_fractions(self) -> Floats:
        """The share of the variance that the first 1, 2, ... terms keep."""
        return np.minimum(np.cumsum(self.values) / self.trace, 1.0)

    def phases(self) -> Floats:
        """Per axis, the largest angle by which any mode advances over one grid interval, (dim,).

        A wave that advances by θ has fourth differences θ⁴ in its coefficients, and the splines represent it with
        a relative error near θ⁴ / 800.
        """
        squares = self._squared_fourth_differences()
        # The modes of a repeated eigenvalue can be rotated at will, but the mean over them stays the same.
        bounds = np.append(0, cluster_ends(self.values))
        cluster_means = np.add.reduceat(squares, bounds[:-1], axis=1) / np.diff(bounds)
        eighth_powers = np.maximum(cluster_means.max(axis=1), 0)
        return np.asarray(eighth_powers ** (1 / 8))

    def _squared_fourth_differences(self) -> Floats:
        """The integral over the domain of each mode's squared fourth difference along each axis, (dim, count)."""
        shape = self.mass.shape
        spline_integrals = self.mass.extend(self.mass.integrals[None]).reshape(shape)
        squares = np.empty((len(shape), len(self.modes)))
        for axis, spline_count in enumerate(shape):
            # No fourth difference is centred at the two outer splines of each end. The others make up their weight.
            centres = np.arange(2, spline_count - 2)
            weights = spline_integrals.take(centres, axis).ravel()
            weights = weights * (spline_integrals.sum() / weights.sum())
            for batch in row_batches(self.modes):
                differences = np.diff(self.modes[batch].reshape(-1, *shape), n=4, axis=axis + 1)
                squares[axis, batch] = np.square(differences).reshape(-1, len(weights)) @ weights
        return squares


def grid_spectrum(
    outline: Outline, covariance: Covariance, intervals: Intervals, terms: int, budget: Budget
) -> GridSpectrum:
    """Solve for `terms` eigenpairs: more to complete a repeated eigenvalue, or fewer if the rest are zero."""
    what = f"resolving {terms} terms of this covariance on a grid of {grid_text(intervals)}"
    grid_bytes = _grid_bytes(intervals, terms)
    require_room(grid_bytes, what)
    spend = partial(budget.spend, what=what)
    spend(_grid_work(outline, intervals, terms))
    mass = SplineMass(outline, intervals)
    bytes_with_lanczos = grid_bytes + _lanczos_bytes(len(mass.active), terms)

    if isinstance(covariance, Kriging):
        return _conditioned_spectrum(outline, covariance, intervals, mass, terms, bytes_with_lanczos, what, spend)
    if is_built_in(covariance):
        projected = ProjectedCovariance(covariance, outline.extent, intervals)
        if projected.separable and outline.is_box and max(intervals) <= _LONGEST_SEPARATED_AXIS:
            values, modes = separated_eigenpairs(projected, terms)
        else:
            require_room(bytes_with_lanczos, what)
            announce = _lanczos_spender(spend, mass, terms, samples=0, measurements=0)
            values, modes = iterated_eigenpairs(projected, mass, terms, _PROJECTED_RESTARTS, announce)
        values = projected.scale * values
        # The correlation has the variance 1 everywhere.
        volume = outline.fill * math.prod(intervals)
        return GridSpectrum(intervals, mass, values, modes, _trace(volume, values, terms), scale=covariance.std**2)

    sampled = _sampled(covariance, outline, intervals, mass, bytes_with_lanczos, what, spend)
    announce = _lanczos_spender(spend, mass, terms, len(sampled.points), measurements=0)
    values, modes = iterated_eigenpairs(sampled, mass, terms, _SAMPLED_RESTARTS, announce)
    trace = _trace(sampled.variance_integral(mass), values, terms)
    return GridSpectrum(intervals, mass, values, modes, trace, scale=sampled.scale, samples=len(sampled.points))


def _conditioned_spectrum(
    outline: Outline,
    kriging: Kriging,
    intervals: Intervals,
    mass: SplineMass,
    terms: int,
    other_bytes: int,
    what: str,
    spend: Callable[[float], None],
) -> GridSpectrum:
    spend(_conditioning_work(kriging, intervals))
    held_bytes = other_bytes + BYTES_PER_FLOAT * _ROWS_PER_MEASUREMENT * len(kriging.points) * mass.size
    prior: Operator
    if is_built_in(kriging.prior):
        require_room(held_bytes, what)
        prior = projected = ProjectedCovariance(kriging.prior, outline.extent, intervals)
        variance = kriging.prior.std**2
        scale = variance * projected.scale
        places = grid_places(outline, intervals, kriging.informative_points)
        explained = kriging.whitened(variance * projected_points(kriging.prior, outline.extent, intervals, places))
        samples = 0
    else:
        prior = sampled = _sampled(kriging.prior, outline, intervals, mass, held_bytes, what, spend)
        scale = sampled.scale
        explained = sampled.interpolate(kriging.explained(sampled.points))
        samples = len(sampled.points)

    explained /= math.sqrt(scale)
    places = grid_places(outline, intervals, kriging.points)
    on_grid = ((places > -_GRID_MARGIN) & (places < np.add(intervals, _GRID_MARGIN))).all(axis=1)
    at_measurements = spline_values(intervals, places[on_grid])
    kernel = ConditionedCovariance(prior, explained, at_measurements, kriging.own_variances()[on_grid] / scale)
    restarts = _SAMPLED_RESTARTS if samples else _PROJECTED_RESTARTS
    announce = _lanczos_spender(spend, mass, terms, samples, len(kriging.points))
    values, modes = iterated_eigenpairs(
        kernel, mass, terms, restarts, announce, noise=_CANCELLATION * mass.integrals.sum()
    )
    trace = _trace(kriging_variance_integral(kriging, outline, intervals, mass) / scale, values, terms)
    return GridSpectrum(intervals, mass, values, modes, trace, scale, samples, conditioned=True)


def _sampled(
    covariance: Covariance,
    outline: Outline,
    intervals: Intervals,
    mass: SplineMass,
    other_bytes: int,
    what: str,
    spend: Callable[[float], None],
) -> SampledCovariance:
    q_points = sampled_q_points(mass)
    if len(q_points) > _MAX_SAMPLES:
        raise TooLargeError(
            f"{what} needs its values between {len(q_points):,} points, beyond the limit of {_MAX_SAMPLES:,} "
            "for a function; ask for fewer terms, or use a smoother or a built-in covariance"
        )
    require_room(other_bytes + BYTES_PER_FLOAT * len(q_points) ** 2, what)
    spend(_SAMPLE_WORK * len(q_points) ** 2)
    return SampledCovariance(covariance, outline, intervals, q_points)


def _trace(variance_integral: float, values: Floats, terms: int) -> float:
    """The total variance, of which the eigenvalues keep a share."""
    if len(values) >= terms:
        return variance_integral
    # All other eigenvalues are zero, so these hold the whole variance, whatever their discretisation error.
    # Summing as `variance_fractions` does makes the last fraction exactly 1.
    return float(np.cumsum(values)[-1])


def _grid_bytes(intervals: Intervals, terms: int) -> int:
    """An estimate of the memory that a grid needs whichever way its eigenproblem is solved."""
    modes_and_result = 2 * terms
    fourier_transforms = 4 * block_size(terms)
    mass_assembly = 4 * BAND_WIDTH ** len(intervals)
    floats_per_spline: int = modes_and_result + fourier_transforms + mass_assembly
    return BYTES_PER_FLOAT * math.prod(spline_shape(intervals)) * floats_per_spline


def _lanczos_bytes(size: int, terms: int) -> int:
    """An estimate of the memory that the Lanczos iteration adds, for vectors of `size` entries."""
    vectors = min(basis_size(terms, block_size(terms)), size)
    # The basis, its loads, and a copy during a restart.
    basis_floats = 3 * vectors * size
    # The projected matrix, its eigenvectors and the dense solver's workspace.
    projected_floats = 5 * vectors**2
    return BYTES_PER_FLOAT * (basis_floats + projected_floats)


def _grid_work(outline: Outline, intervals: Intervals, terms: int) -> float:
    """The work of the mass matrix, and of the passes over the modes."""
    splines = math.prod(spline_shape(intervals))
    work = _MODE_WORK * terms * splines
    if outline.boundary is not None:
        work += _ASSEMBLY_WORK * BAND_WIDTH ** len(intervals) * (splines + len(outline.boundary))
    return work


def _conditioning_work(kriging: Kriging, intervals: Intervals) -> float:
    count = len(kriging.points)
    splines = math.prod(spline_shape(intervals))
    # Per spline, each measurement takes a projection, a product with G, and a covariance at each Gauss node.
    passes = count * (_PROJECTION_WORK * len(intervals) + 2 ** len(intervals) * splines * (_FFT_WORK + _SAMPLE_WORK))
    # The triangular solves at those nodes, and the singular value decomposition of the pins.
    factorisations = count**2 * (0.05 * 2 ** len(intervals) * splines + 0.4 * (_pinned(count, intervals) + count))
    return float(passes + factorisations)


def _pinned(measurements: int, intervals: Intervals) -> int:
    return int(min(measurements * TAPS ** len(intervals), math.prod(spline_shape(intervals))))


def _lanczos_spender(
    spend: Callable[[float], None], mass: SplineMass, terms: int, samples: int, measurements: int
) -> Announce:
    """Spends the work of filling the Lanczos basis, and of finding its Ritz vectors."""
    size = len(mass.active)
    pinned = _pinned(measurements, tuple(count - DEGREE for count in mass.shape))
    dense_entries = samples**2 + 2 * measurements * (mass.size + 2 * pinned)
    transforms = 0 if samples else _FFT_WORK * 2 ** len(mass.shape) * mass.size

    def announce(kept: int, capacity: int, block: int) -> None:
        # A product with a narrow block waits for memory.
        product = transforms + (0.055 + 0.9 / block) * dense_entries + 0.45 * mass.stored_entries + 30 * size
        products = capacity - kept if kept else capacity + terms
        orthogonalisation = 0.09 * size * (capacity**2 - kept**2)
        ritz_vectors = 0.25 * capacity**3 + 0.1 * size * capacity * max(terms, 2 * kept)
        spend(products * product + orthogonalisation + ritz_vectors)

    return announce

"""A covariance as Σ_ij B_i(x) G_ij B_j(y), with the cubic splines B of a grid.

A built-in covariance is projected, a user's function is interpolated, and either can be conditioned on measurements.
Each kernel multiplies rows of spline coefficients by G / `scale`, which is of size 1. Its `variance_integral` is that
of C(x, x) / `scale` over the domain, in grid units.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..._base.arrays import unique
from ..._base.errors import InputError
from ..._base.types import ROUNDING, Floats, Ints
from ..._mesh.cell_types import LINE
from ..._mesh.quadrature import quadrature
from .covariance import Correlation, Stationary, axis_lengths, correlation_of
from .kriging import Kriging
from .prior import Covariance, check_covariance, covariances
from .splines import DEGREE, ORDER, Grid, SplineMass, along_axes, design_matrix, row_batches, row_products

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Terms of the mixture are left out if they are narrower than this share of both a grid interval and the correlation
# length. Each term costs a projection, and these hold almost none of the correlation's integral.
_NARROWEST_TERM = 1e-4
# In grid intervals. To the grid a correlation this short is white noise but for 0.4 %, so that only its
# integral matters. Shorter ones leave the eigenvalues too close together to be told apart.
_SHORTEST_RANGE = 0.05
# Bounds on a term's width in grid intervals. To rounding, a narrower term is nothing and a wider one is constant.
_WIDTH_BOUNDS = (1e-18, 1e18)
# A correlation this many times longer than the box is as good as endless. The bound keeps its powers finite.
_LONGEST_RELATIVE_LENGTH = 1e30
# A projection reaches this many intervals beyond the grid. M⁻¹ decays by 0.535 per interval, so to rounding.
_PROJECTION_MARGIN = 64
# An interpolation reaches this many beyond the domain. A sample's weight decays by 0.268 per interval, so to 1e-7.
_SAMPLING_MARGIN = 12
# Splines are constrained at measurements up to this many intervals beyond the grid, which takes in its boundary.
_CONSTRAINT_MARGIN = 0.01
# On each piece of an axis, a Gauss rule of this degree integrates a profile to rounding.
_GAUSS_DEGREE = 23
# Interpolation at these nodes of [-1, 1] is as exact. The matrix turns Chebyshev's polynomials into Lagrange's.
_NODES = chebpts1(21)
_TO_LAGRANGE = np.linalg.inv(chebvander(_NODES, len(_NODES) - 1))
# Conditioning subtracts, and may leave very little. So it neglects only what is below the last bit, not ROUNDING.
_NEGLIGIBLE_TERM = 1e-16
# A function is asked for about this many entries at a time. More need fewer calls, and larger temporary arrays.
_ENTRIES_PER_CALL = 2**19


def relative_lengths(covariance: Stationary, extent: Floats) -> Floats:
    """The correlation lengths over the sides of the bounding box, (dim,)."""
    with np.errstate(over="ignore"):
        return np.minimum(axis_lengths(covariance, len(extent)) / extent, _LONGEST_RELATIVE_LENGTH)


class ProjectedKernel:
    """The L² projection of a built-in covariance onto the splines of an endless grid.

    Sampling would fold the variance of all unresolved scales into the eigenvalues; projection leaves it out.
    Each term of the correlation's mixture gives a Kronecker product of symmetric Toeplitz matrices, so G is applied
    by Fourier transforms. For each axis, `first_rows` holds the matrices' first rows, (terms, splines).
    """

    samples = 0

    def __init__(self, covariance: Stationary, grid: Grid) -> None:
        self._grid = grid
        self._variance = covariance.std**2
        self._correlation = correlation_of(covariance)
        # The correlation lengths in grid intervals.
        self._lengths = relative_lengths(covariance, grid.outline.extent) * grid.intervals
        self._weights, self._widths = self._correlation.mixture(_NARROWEST_TERM / max(self._lengths.max(), 1.0))
        self.is_separable = len(self._weights) == 1

        # A correlation that is too short for the grid is stretched, and the scale restores its integral.
        term_integrals = self._weights * (self._widths / self._widths.max()) ** grid.dim
        typical_width = math.sqrt(np.average(self._widths**2, weights=term_integrals))
        stretch = np.maximum(_SHORTEST_RANGE / (typical_width * self._lengths), 1.0)
        self.scale = self._variance / float(stretch.prod())

        # Axes with the same length and size share their rows.
        axes = list(zip(self._lengths * stretch, grid.shape, strict=True))
        rows_by_axis = {}
        for length, size in set(axes):
            widths = np.clip(self._widths * length, *_WIDTH_BOUNDS)
            rows_by_axis[length, size] = _projected_rows(self._correlation, widths, size)
        self.first_rows = [rows_by_axis[axis] for axis in axes]

    def __call__(self, rows: Floats) -> Floats:
        from scipy import fft

        shape = self._grid.shape
        periods, symbol = self._circulant
        # Each axis is padded just before its transform and cropped just after the inverse, so that the padding of
        # the others is never transformed. Axis 0 of the arrays counts the rows.
        complex_axes = range(1, len(shape))
        transform = fft.rfft(rows.reshape(-1, *shape), n=periods[-1])
        for axis in reversed(complex_axes):
            transform = fft.fft(transform, n=periods[axis - 1], axis=axis, overwrite_x=True)
        transform *= symbol
        for axis in complex_axes:
            cropped = (slice(None),) * axis + (slice(shape[axis - 1]),)
            transform = fft.ifft(transform, axis=axis, overwrite_x=True)[cropped]
        product = fft.irfft(transform, n=periods[-1])[..., : shape[-1]]
        return np.asarray(product, dtype=np.float64).reshape(rows.shape)

    @cached_property
    def _circulant(self) -> tuple[list[int], Floats]:
        """The periods of a circulant matrix that contains G, and its eigenvalues as a real transform lays them out."""
        from scipy import fft

        # A symmetric Toeplitz matrix of size n is a corner of a circulant one with a period of 2 n - 2 or more.
        periods = [fft.next_fast_len(2 * size - 2, real=True) for size in self._grid.shape]
        axis_symbols = []
        for rows, period in zip(self.first_rows, periods, strict=True):
            positions = np.arange(period)
            # Lags beyond the grid only ever meet the padding, so any value will do for them.
            periodic_rows = rows.take(np.minimum(positions, period - positions), axis=1, mode="clip")
            axis_symbols.append(np.fft.fft(periodic_rows).real)
        last_symbols = axis_symbols[-1][:, : periods[-1] // 2 + 1]
        symbol = row_products(axis_symbols[:-1]).T @ (self._weights[:, None] * last_symbols)
        return periods, np.reshape(symbol, (*periods[:-1], -1))

    def variance_integral(self, mass: SplineMass) -> float:
        return self._variance / self.scale * self._grid.outline.fill * math.prod(self._grid.intervals)

    def explained(self, kriging: Kriging) -> Floats:
        """The spline coefficients of the w of `kriging`, by the same projection as G."""
        places = self._grid.places(kriging.informative_points)
        widths = np.outer(self._lengths, self._widths)
        sizes = self._weights * np.minimum(widths, 1).prod(axis=0)
        matters = sizes >= min(_NEGLIGIBLE_TERM, sizes.max())
        axes = [
            _projected_profiles(self._correlation, axis_widths[matters], count, centres)
            for axis_widths, count, centres in zip(widths, self._grid.intervals, places.T, strict=True)
        ]
        rows = np.empty((len(places), self._grid.size))
        for row, *leading, last in zip(rows, *axes, strict=True):
            row[:] = (row_products(leading).T @ (self._weights[matters, None] * last)).ravel()
        return kriging.whitened(self._variance * rows)


def _projected_rows(correlation: Correlation, widths: Floats, size: int) -> Floats:
    """The first row of G on one axis, for the profile c at each of the `widths`: (widths, size).

    G = M⁻¹ A M⁻¹, with A_ij = ∫∫ B_i(x) c(x - y) B_j(y). Two cubic splines convolve to a spline β of degree 7, so
    A_ij = ∫ c(t) β(t - i + j) dt and M_ij = β(i - j). All three are Toeplitz matrices, whose symbols multiply.
    """
    largest_lag = size + _PROJECTION_MARGIN
    interval_count = largest_lag + ORDER
    # The eight β that are not zero on an interval have their centres this far from its start.
    centres = np.arange(-DEGREE, ORDER + 1)
    nodes, weights = _gauss_rule(_GAUSS_DEGREE)
    lags = np.arange(interval_count)[:, None] + nodes
    weighted_splines = weights[:, None] * _septic_spline(nodes[:, None] - centres)
    by_interval = correlation.profile(lags / widths[:, None, None]) @ weighted_splines

    breaks = _graded_breaks(widths)
    sizes = np.diff(breaks)[:, None]
    lags = (breaks[:-1, None] + sizes * nodes).ravel()
    weighted_splines = (sizes * weights).reshape(-1, 1) * _septic_spline(lags[:, None] - centres)
    by_interval[:, 0] = correlation.profile(lags / widths[:, None]) @ weighted_splines

    # Column DEGREE + k holds the integral over t > 0 for the β at k. That over t < 0 is the one for the β at -k.
    positive_side = np.zeros((len(widths), interval_count + len(centres) - 1))
    for local in range(len(centres)):
        positive_side[:, local : local + interval_count] += by_interval[:, :, local]
    rows = positive_side[:, DEGREE : DEGREE + largest_lag + 1].copy()
    rows[:, :ORDER] += positive_side[:, DEGREE::-1]

    symbols = np.fft.hfft(rows)[:, : largest_lag + 1]
    return np.fft.irfft(symbols / _mass_symbol(largest_lag) ** 2)[:, :size]


def _projected_profiles(correlation: Correlation, widths: Floats, count: int, centres: Floats) -> Iterator[Floats]:
    """For each centre x, the projection M⁻¹ b of the profile c at each of the `widths`: (widths, splines).

    b_j = ∫ c(t) B_j(x + t) dt is found by product integration. The profile is interpolated once by polynomials
    on pieces of the t-axis, and only their integrals against the splines depend on x. The pieces are the unit
    intervals, but the two beside 0 are graded. Only the wide profiles reach beyond these two.
    """
    graded = _graded_breaks(widths)
    breaks = np.union1d(-graded, graded)
    near_samples = _profile_samples(correlation, widths, breaks[:-1], np.diff(breaks))
    intervals = np.arange(-_PROJECTION_MARGIN, count + _PROJECTION_MARGIN - 1, dtype=np.float64)
    lags = unique(intervals - unique(np.floor(centres))[:, None])
    is_wide = correlation.profile(1 / widths) > _NEGLIGIBLE_TERM
    far_samples = _profile_samples(correlation, widths[is_wide], lags, np.ones(len(lags)))
    far_samples[(lags == -1) | (lags == 0)] = 0

    # M⁻¹ between the splines out to the margins (rows) and those of the grid (columns).
    splines = np.arange(-_PROJECTION_MARGIN, count + DEGREE + _PROJECTION_MARGIN)
    inverse_row = np.fft.irfft(1 / _mass_symbol(len(splines)))
    inverse_mass = inverse_row[np.abs(splines[:, None] - np.arange(count + DEGREE))]

    # One unit interval, at the end, stands for all of them.
    starts = np.append(breaks[:-1] % 1, 0)
    sizes = np.append(np.diff(breaks), 1)
    for centre in centres:
        weights = _product_weights(starts + centre % 1, sizes)
        own_lags = intervals - np.floor(centre)
        first = np.searchsorted(lags, own_lags[0])
        far = weights[-1] @ far_samples[first : first + len(intervals)]
        far_loads = np.zeros((len(splines), far.shape[2]))
        for local in range(ORDER + 1):
            far_loads[local : local + len(intervals)] += far[:, local]

        coefficients = np.zeros((len(widths), count + DEGREE))
        coefficients[is_wide] = far_loads.T @ inverse_mass
        for lag, pieces in zip((-1, 0), np.split(weights[:-1] @ near_samples, 2), strict=True):
            for interval in np.flatnonzero(own_lags == lag):
                coefficients += pieces.sum(axis=0).T @ inverse_mass[interval : interval + ORDER + 1]
        yield coefficients


def _profile_samples(correlation: Correlation, widths: Floats, starts: Floats, sizes: Floats) -> Floats:
    """The profile at the interpolation nodes of each piece, (pieces, nodes, widths)."""
    lags = np.abs(starts[:, None] + sizes[:, None] * (_NODES + 1) / 2)
    return correlation.profile(lags[..., None] / widths)


def _product_weights(starts: Floats, sizes: Floats) -> Floats:
    """The integrals of each piece's Lagrange polynomials times the splines on [0, 2], (pieces, splines, nodes)."""
    nodes, weights = _gauss_rule(_GAUSS_DEGREE)
    # A Gauss rule on each side of the knot at 1 is exact.
    knots = np.clip((1 - starts) / sizes, 0, 1)[:, None]
    split_nodes = np.hstack([knots * nodes, knots + (1 - knots) * nodes])
    split_weights = sizes[:, None] * np.hstack([knots * weights, (1 - knots) * weights])
    places = starts[:, None] + sizes[:, None] * split_nodes
    splines = design_matrix(places.ravel(), 2).toarray().reshape(*places.shape, -1)
    lagrange = chebvander(2 * split_nodes - 1, len(_NODES) - 1) @ _TO_LAGRANGE
    return np.asarray((split_weights[..., None] * splines).transpose(0, 2, 1) @ lagrange)


def _graded_breaks(widths: Floats) -> Floats:
    """[0, 1] halved again and again towards 0, until its first piece is as short as the narrowest profile."""
    halvings = max(math.ceil(-math.log2(widths.min())), 0)
    return np.append(0.0, 0.5 ** np.arange(halvings, -1, -1))


def _gauss_rule(degree: int) -> tuple[Floats, Floats]:
    rule = quadrature(LINE, degree)
    return rule.points[:, 0], rule.weights


def _septic_spline(t: Floats) -> Floats:
    """β(t) = Σ_k (-1)^k C(8, k) max(4 - k - |t|, 0)⁷ / 7!, which spares an expansion the import of SciPy's splines."""
    ramps = np.maximum(np.arange(4, 0, -1) - np.abs(t)[..., None], 0)
    squares = ramps * ramps
    return np.asarray((squares * squares * squares * ramps) @ np.array([1, -8, 28, -56]) / 5040)


def _mass_symbol(steps: int) -> Floats:
    """The Fourier transform of a row of M, from 0 to π in so many `steps`."""
    lags = np.arange(-DEGREE, ORDER, dtype=np.float64)
    return np.asarray(np.cos(np.outer(np.linspace(0, np.pi, steps + 1), lags)) @ _septic_spline(lags))


def sampled_splines(mass: SplineMass) -> Ints:
    """The flat indices of the splines that are near enough to the domain for their samples to matter."""
    if len(mass.active) == mass.grid.size:
        return mass.active
    from scipy.ndimage import maximum_filter

    is_active = mass.extend(np.ones((1, len(mass.active)))).reshape(mass.grid.shape)
    return np.flatnonzero(maximum_filter(is_active, size=2 * _SAMPLING_MARGIN + 1))


class SampledKernel:
    """The interpolant G = P C Pᵀ of a user's function.

    C is its matrix at one point for each of the `sampled` splines, and P turns values at the points into spline
    coefficients. Along an axis the points are the knots and the middles of the two end intervals, which asks nothing
    of the function outside the box.
    """

    def __init__(self, covariance: Covariance, grid: Grid, sampled: Ints) -> None:
        self._grid = grid
        self._sampled = sampled
        self.samples = len(sampled)
        # P is the Kronecker product of these.
        self._factors: list[Floats] = []
        places = np.empty((self.samples, grid.dim))
        for axis, indices in enumerate(np.unravel_index(sampled, grid.shape)):
            count = grid.intervals[axis]
            axis_places = np.sort(np.append(np.arange(count + 1.0), [0.5, count - 0.5]))
            to_values = design_matrix(axis_places, count).toarray()
            self._factors.append(np.asarray(np.linalg.inv(to_values), np.float64))
            places[:, axis] = axis_places[indices]
        # Rounding must not carry a point out of the box.
        outline = grid.outline
        self._points = np.minimum(outline.low + places / grid.intervals * outline.extent, outline.high)
        check_covariance(covariance, self._points)

        # The blocks below the diagonal are evaluated, and mirrored above it.
        self._matrix = np.empty((self.samples, self.samples))
        step = max(_ENTRIES_PER_CALL // self.samples, 1)
        for start in range(0, self.samples, step):
            stop = start + step
            block = covariances(covariance, self._points[start:stop], self._points[:stop])
            self._matrix[start:stop, :stop] = block
            self._matrix[:stop, start:stop] = block.T
        self.scale = float(max(self._matrix.max(), -self._matrix.min()))
        if self.scale == 0:
            raise InputError("covariance is zero everywhere on the mesh")
        self._matrix /= self.scale

    def __call__(self, rows: Floats) -> Floats:
        weights = along_axes([factor.T for factor in self._factors], rows)[:, self._sampled]
        return self._interpolate(weights @ self._matrix)

    def variance_integral(self, mass: SplineMass) -> float:
        coefficients = self._interpolate(self._matrix.diagonal()[None])
        return float(mass.restrict(coefficients)[0] @ mass.integrals)

    def explained(self, kriging: Kriging) -> Floats:
        """The spline coefficients of the w of `kriging`, by the same interpolation as G."""
        return self._interpolate(kriging.explained(self._points))

    def _interpolate(self, samples: Floats) -> Floats:
        """The spline coefficients for each row of `samples`. The points that are not sampled get the value 0."""
        values = np.zeros((len(samples), self._grid.size))
        values[:, self._sampled] = samples
        return along_axes(self._factors, values)


class ConditionedKernel:
    """P (G - Wᵀ W) P, where G is the prior's and the rows of W are the spline coefficients of the w of `kriging`.

    The true modes of a rough field fall to zero in a cusp at an exact measurement, which splines round off. So
    P = I - Qᵀ Q is the least change of their coefficients that makes them vanish there. At a noisy measurement it
    takes off only the share of the splines' variance that the true field lacks, and a slack variable takes the rest.
    """

    def __init__(self, prior: ProjectedKernel | SampledKernel, kriging: Kriging, grid: Grid) -> None:
        self._prior = prior
        self._kriging = kriging
        self.scale = prior.scale
        self.samples = prior.samples
        self._explained = prior.explained(kriging)
        self._explained /= math.sqrt(self.scale)
        self._constrained: Ints = np.empty(0, int)
        self._constraints: Floats = np.empty((0, 0))

        places = grid.places(kriging.points)
        on_grid = ((places > -_CONSTRAINT_MARGIN) & (places < np.add(grid.intervals, _CONSTRAINT_MARGIN))).all(axis=1)
        if on_grid.any():
            self._constrain(_spline_values(grid, places[on_grid]), kriging.own_variances()[on_grid] / self.scale)

    def __call__(self, rows: Floats) -> Floats:
        return self._project(self._unconstrained_product(self._project(rows)))

    def variance_integral(self, mass: SplineMass) -> float:
        """That of the spline that fits the kriging variance best, at two Gauss points per interval and axis."""
        grid = mass.grid
        nodes, _ = _gauss_rule(DEGREE)
        weights = mass.integrals_on_grid()
        coordinates = []
        for count, low, spacing in zip(grid.intervals, grid.outline.low, grid.spacing, strict=True):
            places = (np.arange(count)[:, None] + nodes).ravel()
            coordinates.append(low + spacing * places)
            # This moves the axis to the end, so that all axes are back in order after the loop.
            weights = np.tensordot(weights, np.linalg.pinv(design_matrix(places, count).toarray()), axes=(0, 0))
        points = np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).reshape(-1, grid.dim)
        return float(weights.ravel() @ self._kriging.variances(points)) / self.scale

    def _unconstrained_product(self, rows: Floats) -> Floats:
        return self._prior(rows) - (rows @ self._explained.T) @ self._explained

    def _project(self, rows: Floats) -> Floats:
        projected = rows.copy()
        projected[:, self._constrained] -= (rows[:, self._constrained] @ self._constraints.T) @ self._constraints
        return projected

    def _constrain(self, at_measurements: csr_array[np.float64], true_variances: Floats) -> None:
        """Find Q from the splines' values (columns) and the kriging variance at the measurements (rows)."""
        shares = np.ones(len(true_variances))
        noisy = np.flatnonzero(true_variances > 0)
        for batch in row_batches(len(noisy), at_measurements.shape[1]):
            rows = at_measurements[noisy[batch]].toarray()
            spline_variances = np.einsum("mi,mi->m", rows, self._unconstrained_product(rows))
            allowed = true_variances[noisy[batch]]
            shares[noisy[batch]] = 1 - allowed / np.maximum(spline_variances, allowed)

        self._constrained = unique(at_measurements.indices)
        values = at_measurements[:, self._constrained].toarray()
        conditions = values * (np.sqrt(shares) / np.linalg.norm(values, axis=1))[:, None]
        with_slack = np.hstack([conditions, np.diag(np.sqrt(1 - shares))])
        directions, strengths, _ = np.linalg.svd(with_slack[shares > 0].T, full_matrices=False)
        self._constraints = np.ascontiguousarray(directions[: values.shape[1], strengths > ROUNDING].T)


def _spline_values(grid: Grid, places: Floats) -> csr_array[np.float64]:
    """The grid's splines (columns) at `places` (rows)."""
    from scipy.sparse import csr_array

    axes = [design_matrix(along, count) for along, count in zip(places.T, grid.intervals, strict=True)]
    values = row_products([matrix.data.reshape(-1, ORDER) for matrix in axes])
    first_splines = np.array([matrix.indices[::ORDER] for matrix in axes])
    local_splines = np.indices([ORDER] * grid.dim).reshape(grid.dim, 1, -1)
    columns = np.ravel_multi_index(tuple(first_splines[:, :, None] + local_splines), grid.shape)
    row_starts = values.shape[1] * np.arange(len(places) + 1)
    return csr_array((values.ravel(), columns.ravel(), row_starts), shape=(len(places), grid.size))

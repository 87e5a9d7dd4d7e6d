"""A covariance on a grid, as a short part that is periodic and a long part that has a low rank.

Circulant embedding alone needs a period of the domain plus the covariance's reach, which may be a thousand domains.
But most covariances are mixtures of Gaussians,

    C(lag) = Σ_j weights_j Π_a exp(-lag_a² / 2 widths_ja²),    weights_j ≥ 0,

which non-negative least squares find. The narrow terms need little padding. Each wide one is a Kronecker product of
matrices of low rank. The cut between them is put where a draw costs least.

Any other covariance takes the cheapest of these that proves accurate:

- Circulant embedding alone, which suits a short reach.
- The wide Gaussians that fit its large lags, and circulant embedding of the short rest. This suits nested models.
- The narrow Gaussians that fit its small lags, and the eigenvectors of the smooth rest on a coarse grid. A covariance
  that is not stationary has only the latter.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.types import ROUNDING, Floats
from ..whole import spline_matrix
from .grid import Grid, symbol
from .parts import LowRank, Part, Periodic
from .spacing import tensor_counts
from .variogram import RISEN, Variogram

TOLERANCE = 1e-3
"""The error of the covariance that is aimed at, as a share of the variogram across the domain."""

# A mixture is fitted at so many lags, with ever more widths to an octave until γ has this relative error.
_FITTED_LAGS = 160
_WIDTHS_PER_OCTAVE = (1.5, 2, 3, 6, 12)
_FIT_ERROR = 2e-5
# It is then checked at so many lags in all directions.
_CHECKED_LAGS = 1000
# There, a γ below this share of that across the domain may have a larger relative error.
_SMALL_SHARE = 2e-4
# The widths end at this multiple of the greatest lag. Wider Gaussians are parabolas there, as that one is.
_WIDEST = 256
# The relative error of γ counts from here, since rounding spoils smaller values.
_LEAST_VARIOGRAM = 1e-10
# The filter that undoes the quintic spline has fallen to rounding after so many taps.
_TAPS = 48
# Wide Gaussians are fitted to the lags beyond these shares of the domain.
_TAIL_STARTS = (1 / 6, 1 / 2)
# The coarse grids that are tried have about so many points. Their eigenvectors cost the cube of that.
_COARSE_POINTS = (300, 900, 2000)
# The error of a coarse grid is measured among so many points.
_MEASURED_POINTS = 200
# No attempt has a period of more points than both of these: in all, and for each of the grid.
_LONGEST_PERIOD = 2**22
_MOST_PADDING = 16
# Costs, in that of one point of a period: an entry of noise, a multiplication, and the calls for a term.
_NOISE_COST = 0.7
_PRODUCT_COST = 0.01
_TERM_COST = 400
# A further attempt is worth this cost for each TOLERANCE by which the best so far misses it, and any cost beyond ten.
_COST_OF_TOLERANCE = 1e5


class Split(NamedTuple):
    parts: list[Part]
    error: float
    """The largest error of γ, as a share of the variogram across the domain."""


def _gaussian(lags: Floats) -> Floats:
    return np.exp(-0.5 * np.minimum(np.square(lags), 400))


def _exponential(lags: Floats) -> Floats:
    return np.exp(-np.minimum(np.abs(lags), 200))


class _Mixture(NamedTuple):
    """Σ_j weights_j Π_a profile(lag_a / widths_ja), by rising width."""

    weights: Floats
    widths: Floats
    profile: Callable[[Floats], Floats] = _gaussian

    def __call__(self, lags: Floats) -> Floats:
        terms = zip(self.weights, self.widths, strict=True)
        zeros = np.zeros(lags.shape[:-1])
        return sum((weight * self.profile(lags / widths).prod(axis=-1) for weight, widths in terms), zeros)

    def some(self, terms: slice) -> "_Mixture":
        return _Mixture(self.weights[terms], self.widths[terms], self.profile)


def split(variogram: Variogram, grid: Grid, reserve: Callable[[float], None]) -> Split:
    """The parts of the correlation. `reserve` is told how much noise they take, before they are made."""
    if variogram.is_stationary:
        lags = _checked_lags(variogram, grid)
        wanted = variogram(lags)
        for mixture in _mixtures(variogram, grid):
            errors = np.abs(1 - mixture(lags) - wanted)
            if (errors <= TOLERANCE * (wanted + _SMALL_SHARE * variogram.across + _LEAST_VARIOGRAM)).all():
                return Split(_mixture_parts(mixture, variogram, grid, reserve), TOLERANCE)

    best = Split([], math.inf)
    reserve(_MOST_PADDING * grid.size / 2)
    for cost, attempt in sorted(_attempts(variogram, grid), key=lambda pair: pair[0]):
        if best.error <= min(TOLERANCE * (1 + cost / _COST_OF_TOLERANCE), 10 * TOLERANCE):
            break
        best = min(best, attempt(), key=lambda tried: tried.error)
    return best


# Mixtures


def _checked_lags(variogram: Variogram, grid: Grid) -> Floats:
    """Each coordinate is zero, or of any size from the spacing to the extent, whatever the others are."""
    generator = np.random.default_rng(0)
    shape = (_CHECKED_LAGS, len(grid.shape))
    sizes = grid.spacing * (variogram.extents / grid.spacing) ** generator.random(shape)
    return np.asarray(sizes * generator.integers(-1, 2, shape))


def _mixtures(variogram: Variogram, grid: Grid) -> Iterator[_Mixture]:
    """A separable exponential, and the best mixture of Gaussians."""
    rate = -math.log1p(-RISEN * variogram.across)
    yield _Mixture(np.ones(1), variogram.lengths[None] / max(rate, 1e-100), _exponential)
    yield _fitted(variogram, grid, float(np.linalg.norm(np.ptp(grid.box, axis=1) / variogram.lengths)))


def _fitted(variogram: Variogram, grid: Grid, reach: float) -> _Mixture:
    """Gaussians that fit γ relatively, from the spacing up to a `reach`. Lags are in units of the `lengths`."""
    from scipy.optimize import nnls

    lengths = variogram.lengths
    nearest = max(min((grid.spacing / lengths).min(), reach / 16), 1e-8 * reach)
    lags = np.geomspace(nearest, reach, _FITTED_LAGS)
    axis = int(np.argmax(variogram.extents / lengths))
    wanted = variogram.along(axis, lags * lengths[axis])
    row_scales = 1 / (np.abs(wanted) + _LEAST_VARIOGRAM)
    # One width is that of the single Gaussian with these lengths, so that a Gaussian covariance is fitted exactly.
    anchor = max(-2 * math.log1p(-RISEN * variogram.across), 1e-100) ** -0.5

    for density in _WIDTHS_PER_OCTAVE:
        first, last = (round(density * math.log2(end / anchor)) for end in (nearest / 4, _WIDEST * reach))
        steps = np.arange(first, last + 1) if last >= 0 else np.append(np.arange(first, last + 1), 0)
        widths = np.append(anchor * 2 ** (steps / density), np.inf)
        matrix = -np.expm1(-0.5 * np.square(lags[:, None] / widths)) * row_scales[:, None]
        # The last row makes the weights sum to one.
        system = np.vstack([matrix, np.full(len(widths), 100.0)])
        norms = np.linalg.norm(system, axis=0)
        weights = nnls(system / norms, np.append(wanted * row_scales, 100), maxiter=100 * len(widths))[0] / norms
        if np.abs(matrix @ weights - wanted * row_scales).max() <= _FIT_ERROR:
            break
    # A term is dropped if it adds next to nothing, both to the variance and to γ at every lag.
    is_used = weights * np.maximum(matrix.max(axis=0), 1) > _FIT_ERROR / 100
    return _Mixture(weights[is_used] / weights[is_used].sum(), np.outer(widths[is_used], lengths))


def _mixture_parts(mixture: _Mixture, variogram: Variogram, grid: Grid, reserve: Callable[[float], None]) -> list[Part]:
    count = len(mixture.weights)
    periods = _narrow_periods(mixture, variogram, grid)
    # With a cut at j, the terms from j on are wide.
    costs = np.append(0, periods.prod(axis=1))
    costs[:count] += [_wide_cost(mixture.some(slice(cut, None)), grid) for cut in range(count)]
    cut = int(costs.argmin())
    reserve(costs[cut])
    parts: list[Part] = [_narrow_part(mixture.some(slice(cut)), grid, periods[cut - 1])] if cut else []
    return parts if cut == count else [*parts, _wide_part(mixture.some(slice(cut, None)), grid)]


def _wide_cost(mixture: _Mixture, grid: Grid) -> float:
    shape = np.array(grid.shape)
    ranks = np.minimum(shape, 2.4 * shape * grid.spacing / mixture.widths + 4)
    if mixture.profile is _exponential:
        ranks[:] = shape
    carrying = sum(ranks[0, : axis + 1].prod() * shape[axis:].prod() for axis in range(len(shape)))
    products = ranks[0].prod() * ranks.sum() / 2 + carrying
    return float(_NOISE_COST * ranks.prod(axis=1).sum() + _PRODUCT_COST * products + _TERM_COST * len(ranks))


def _narrow_periods(mixture: _Mixture, variogram: Variogram, grid: Grid) -> Floats:
    """Row j has the periods that the terms up to j need, as (terms, axes)."""
    periods = []
    for axis, widths in enumerate(mixture.widths.T):
        lags = _paddings(grid, axis) * grid.spacing[axis]
        tails = np.cumsum(mixture.weights[:, None] * mixture.profile(lags / widths[:, None]), axis=0)
        periods.append(_periods(tails, variogram, grid, axis))
    return np.stack(periods, axis=1)


def _paddings(grid: Grid, axis: int) -> Floats:
    """The numbers of intervals that are tried."""
    return np.unique(np.ceil(np.geomspace(2, 1000 * grid.shape[axis], 300)))


def _periods(tails: Floats, variogram: Variogram, grid: Grid, axis: int) -> Floats:
    """For covariances at the `_paddings`, the periods with which they wrap around by less than the tolerance."""
    across = variogram.along(axis, variogram.extents[axis] * np.array([0.25, 0.5, 1])).max()
    is_felt = np.abs(tails) > TOLERANCE / 2 * across + ROUNDING / 100
    felt = np.logical_or.accumulate(is_felt[..., ::-1], axis=-1).sum(axis=-1)
    return np.asarray(grid.shape[axis] - 2 + np.append(_paddings(grid, axis), np.inf)[felt])


def _fast(period: Floats) -> tuple[int, ...]:
    from scipy.fft import next_fast_len

    return tuple(next_fast_len(int(size), real=True) for size in period)


def _narrow_part(mixture: _Mixture, grid: Grid, least_period: Floats) -> Periodic:
    period = _fast(least_period)
    spectra = []
    for size, widths in zip(period, (mixture.widths / grid.spacing).T, strict=True):
        images = np.arange(-3 * size, 3 * size).reshape(6, size)
        wrapped = mixture.profile(images / widths[:, None, None]).sum(axis=1)
        spectra.append(np.maximum(np.fft.fft(wrapped).real, 0) / symbol(2 * np.pi * np.fft.fftfreq(size)))
    spectra[-1] = spectra[-1][:, : period[-1] // 2 + 1]
    terms = zip(mixture.weights, *spectra, strict=True)
    return Periodic(grid.shape, period, reduce(np.add, (reduce(np.multiply.outer, term) for term in terms)))


def _wide_part(mixture: _Mixture, grid: Grid) -> LowRank:
    taps = np.fft.fftshift(np.fft.ifft(1 / symbol(2 * np.pi * np.fft.fftfreq(2 * _TAPS + 1))).real)
    bases = []
    terms: list[list[Floats]] = [[] for _ in mixture.weights]
    for size, widths in zip(grid.shape, (mixture.widths / grid.spacing).T, strict=True):
        lags = np.arange(-_TAPS, size + _TAPS)
        roots = [_toeplitz_root(np.convolve(mixture.profile(lags / width), taps, "valid")) for width in widths]
        bases.append(_principal_columns(np.hstack(roots))[0])
        for term, root, weight in zip(terms, roots, mixture.weights, strict=True):
            vectors, lengths = _principal_columns(root)
            term.append(bases[-1].T @ vectors * (lengths * weight ** (0.5 / len(grid.shape))))
    return LowRank(bases, terms)


def _toeplitz_root(column: Floats) -> Floats:
    """R with few columns, such that R Rᵀ is the symmetric Toeplitz matrix with this column: its pivoted Cholesky."""
    size = len(column)
    both_ways = np.append(column[:0:-1], column)
    remaining = np.full(size, column[0])
    # The tilt settles the ties between mirrored pivots, which rounding would else decide.
    tilt = np.linspace(1, 1.01, size)
    rows = np.empty((0, size))
    while remaining.max() > ROUNDING / 10 * column[0]:
        pivot = int((remaining * tilt).argmax())
        row = (both_ways[size - 1 - pivot :][:size] - rows[:, pivot] @ rows) / math.sqrt(remaining[pivot])
        rows = np.vstack([rows, row])
        remaining -= row * row
        remaining[pivot] = 0
    return rows.T


def _principal_columns(matrix: Floats) -> tuple[Floats, Floats]:
    """The left singular vectors and the singular values, as far as their squares are beyond rounding."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-7 * values[0]
    return with_fixed_signs(vectors[:, kept]), values[kept]


def with_fixed_signs(vectors: Floats) -> Floats:
    """The columns, with signs that do not depend on the library that found them."""
    reference = np.random.default_rng(0).standard_normal(len(vectors))
    return np.asarray(vectors * np.where(reference @ vectors < 0, -1, 1))


# Other covariances


def _attempts(variogram: Variogram, grid: Grid) -> Iterator[tuple[float, Callable[[], Split]]]:
    """Each with its cost."""
    dim = len(grid.shape)
    extents = np.ptp(grid.box, axis=1)
    longest = max(_LONGEST_PERIOD, _MOST_PADDING * grid.size)
    nothing = _Mixture(np.empty(0), np.empty((0, dim)))
    for total in _COARSE_POINTS:
        counts = tensor_counts(extents / variogram.lengths, total)
        narrow = nothing
        period = np.zeros(dim)
        if variogram.is_stationary:
            coarse_spacing = float((extents / (counts - 1) / variogram.lengths).max())
            mixture = _fitted(variogram, grid, 3 * coarse_spacing)
            narrow = mixture.some(slice(int((mixture.widths[:, 0] < coarse_spacing * variogram.lengths[0]).sum())))
        if len(narrow.weights):
            period = _narrow_periods(narrow, variogram, grid)[-1]
        if period.prod() > longest:
            continue
        # The eigenvectors are paid for by a thousand draws, and the attempt may fail.
        cost = period.prod() + _PRODUCT_COST * (total**2 + total**3 / 100)
        yield cost, partial(_with_smooth_rest, variogram, grid, counts, narrow, period)

    if not variogram.is_stationary:
        return
    tails = [1 - variogram.along(axis, _paddings(grid, axis) * grid.spacing[axis]) for axis in range(dim)]
    least = np.array([_periods(tail - tail[-1], variogram, grid, axis) for axis, tail in enumerate(tails)])
    for period in (least, 1.5 * least, 2.5 * least):
        if period.prod() <= longest:
            yield period.prod(), partial(_embedded, variogram, grid, _fast(period), nothing)

    for share in _TAIL_STARTS:
        start = share * float((extents / variogram.lengths).max())
        period = grid.shape + np.ceil(start * variogram.lengths / grid.spacing)
        if period.prod() > longest:
            continue
        wide = _fitted_tail(variogram, start, 2 * float(np.linalg.norm(period * grid.spacing / variogram.lengths)))
        if len(wide.weights):
            yield period.prod() + _wide_cost(wide, grid), partial(_embedded, variogram, grid, _fast(period), wide)


def _fitted_tail(variogram: Variogram, start: float, reach: float) -> _Mixture:
    """Gaussians that fit the correlation between two lags, which are in units of the `lengths`."""
    from scipy.optimize import nnls

    lengths = variogram.lengths
    lags = np.geomspace(start, reach, _FITTED_LAGS)
    axis = int(np.argmax(variogram.extents / lengths))
    wanted = 1 - variogram.along(axis, lags * lengths[axis])
    widths = np.append(2 ** np.arange(math.log2(start / 2), math.log2(_WIDEST * reach), 1 / 2), np.inf)
    weights = nnls(_gaussian(lags[:, None] / widths), wanted, maxiter=100 * len(widths))[0]
    is_used = weights > _FIT_ERROR * variogram.across
    return _Mixture(weights[is_used], np.outer(widths[is_used], lengths))


def _embedded(variogram: Variogram, grid: Grid, period: tuple[int, ...], wide: _Mixture) -> Split:
    """What the wide terms leave of the covariance, wrapped around the period, without its negative eigenvalues.

    Along an axis it may level off above zero, as that of strata does. This level is periodic already, and counts once.
    """
    from scipy.fft import irfftn, rfftn

    # The covariance is even, so the last axis needs only its positive lags.
    steps = [*(np.arange(-size, size) for size in period[:-1]), np.arange(period[-1])]
    rest = np.stack(np.meshgrid(*steps[1:], indexing="ij"), axis=-1).reshape(-1, len(period) - 1)
    slabs = (np.insert(rest, 0, step, axis=1) * grid.spacing for step in steps[0])
    table = np.reshape([variogram.correlations(lags) - wide(lags) for lags in slabs], [len(along) for along in steps])
    wrapped = table
    for axis in range(len(period) - 1):
        negative, positive = np.split(wrapped, 2, axis)
        wrapped = negative + positive - negative.take([0], axis)
    wrapped[..., 0] /= 2
    wrapped[..., 1:] -= wrapped[..., -1:] / 2
    eigenvalues = 2 * rfftn(wrapped).real
    # If the table holds all of the covariance, these are values of its spectrum, which must not be negative.
    rims = [table.take(0, axis) for axis in range(table.ndim - 1)] + [table[..., -1]]
    holds_all = not len(wide.weights) and all(np.abs(rim).max() < ROUNDING for rim in rims)
    if holds_all and np.minimum(eigenvalues, 0).mean() < -TOLERANCE:
        raise InputError(
            f"covariance is not positive semi-definite in {len(period)}D: its spectrum has negative values. "
            "Some models, such as the linear and the circular one, are valid only in fewer dimensions"
        )
    eigenvalues = np.maximum(eigenvalues, 0)

    within = [np.arange(3 - size, size - 2) for size in grid.shape[:-1]] + [np.arange(grid.shape[-1] - 2)]
    kept = irfftn(eigenvalues, period)
    wanted = table[np.ix_(*(lags - along[0] for lags, along in zip(within, steps, strict=True)))]
    tail = wide(np.stack(np.meshgrid(*within, indexing="ij"), axis=-1) * grid.spacing)
    # The amplitude divides the sum of the parts by its variance.
    error = np.abs((kept[np.ix_(*within)] + tail) / (kept.flat[0] + wide.weights.sum()) - (wanted + tail)).max()
    symbols = [symbol(2 * np.pi * np.fft.fftfreq(size)) for size in period]
    eigenvalues /= reduce(np.multiply.outer, symbols)[..., : eigenvalues.shape[-1]]
    parts: list[Part] = [Periodic(grid.shape, period, eigenvalues)]
    return Split([*parts, _wide_part(wide, grid)] if len(wide.weights) else parts, float(error) / variogram.across)


def _with_smooth_rest(variogram: Variogram, grid: Grid, counts: Floats, narrow: _Mixture, period: Floats) -> Split:
    """What the narrow terms leave is sampled on a coarse grid, and interpolated."""
    # A function that is not stationary need only be defined on the domain.
    box = grid.box if variogram.is_stationary else variogram.box

    def rest(points: Floats) -> Floats:
        matrix = variogram.matrix(points, points)
        for weight, widths in zip(narrow.weights, narrow.widths, strict=True):
            matrix -= weight * math.prod(_gaussian(along[:, None] - along) for along in (points / widths).T)
        return matrix

    coarse = [np.linspace(low, high, int(count)) for (low, high), count in zip(box, counts, strict=True)]
    values, vectors = np.linalg.eigh(rest(np.stack(np.meshgrid(*coarse, indexing="ij"), -1).reshape(-1, len(box))))
    if values[-1] <= 0:
        return Split([], math.inf)
    kept = values > max(ROUNDING / 100 * values[-1], -values[0] / 100)
    root = with_fixed_signs(vectors[:, kept]) * np.sqrt(values[kept])
    part = LowRank([_interpolation(nodes, grid, axis) for axis, nodes in enumerate(coarse)], [[root]])

    points = variogram.spread_points(_MEASURED_POINTS)
    at_points = part.values((points - grid.box[:, 0]) / grid.spacing + 0.5, np.arange(part.size))
    errors = at_points @ at_points.T - rest(points)
    own = errors.diagonal()
    error = max(np.abs((own[:, None] + own) / 2 - errors).max() / variogram.across, np.abs(own).max())
    return Split([_narrow_part(narrow, grid, period), part] if period.any() else [part], float(error))


def _interpolation(nodes: Floats, grid: Grid, axis: int) -> Floats:
    """From values at the nodes, by a quintic spline through them, to the coefficients along one axis of the grid."""
    from scipy.interpolate import make_interp_spline
    from scipy.sparse.linalg import spsolve

    size = grid.shape[axis]
    t = np.clip(np.arange(size, dtype=np.float64), 0.5, size - 1.5)
    through = make_interp_spline((nodes - grid.box[axis, 0]) / grid.spacing[axis] + 0.5, np.eye(len(nodes)), k=5)
    return np.asarray(spsolve(spline_matrix(t[:, None], (size,)), through(t)))

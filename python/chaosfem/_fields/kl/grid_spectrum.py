"""The Karhunen-Loève eigenproblem on one spline grid: G M c = λ c with cᵀ M c = 1."""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError, TooLargeError
from ..._base.memory import require_memory
from ..._base.types import Floats
from .covariance import Stationary
from .lanczos import (
    ZERO,
    Operator,
    basis_size,
    block_size,
    cluster_ends,
    leading_eigenpairs,
    whole_clusters,
)
from .mesh_outline import Outline
from .projected_covariance import ProjectedCovariance
from .sampled_covariance import ROUNDING, Covariance, SampledCovariance, sampled_sites
from .spline_grid import Intervals, grid_text, row_products, spline_shape
from .spline_mass import SplineMass, axis_mass

# Anything larger would run for a long time even where it fits.
_MAX_BYTES = 6e9
_MAX_SAMPLES = 18_000
_LONGEST_SEPARATED_AXIS = 2_000
_ENTRIES_PER_BATCH = 2**17


@dataclass(frozen=True)
class GridSpectrum:
    """Non-zero eigenpairs, in grid units and for the covariance over `scale`."""

    intervals: Intervals
    mass: SplineMass
    values: Floats
    # One row of spline coefficients per mode.
    modes: Floats
    # The integral of the variance.
    trace: float
    scale: float
    # The number of points at which a user's function was evaluated.
    samples: int = 0

    def phases(self) -> Floats:
        """Per axis, the largest phase by which any mode advances over one grid interval.

        A wave with phase θ has fourth differences θ⁴ in its coefficients, and a relative error near θ⁴ / 800.
        """
        shape, dim = self.mass.shape, len(self.intervals)
        weights = self.mass.extend(self.mass.integrals[None]).reshape(shape)
        squares = np.empty((dim, len(self.modes)))
        for axis in range(dim):
            inner = weights.take(np.arange(2, shape[axis] - 2), axis).ravel()
            inner = inner * (weights.sum() / inner.sum())
            for batch in batches(self.modes):
                differences = np.diff(self.modes[batch].reshape(-1, *shape), 4, axis + 1)
                squares[axis, batch] = np.square(differences).reshape(-1, len(inner)) @ inner
        # The mean over a repeated eigenvalue does not depend on its basis.
        bounds = np.append(0, cluster_ends(self.values))
        means = np.add.reduceat(squares, bounds[:-1], axis=1) / np.diff(bounds)
        return np.asarray(np.maximum(means.max(axis=1), 0) ** 0.125)


def batches(rows: Floats) -> list[slice]:
    step = max(_ENTRIES_PER_BATCH // rows.shape[1], 1)
    return [slice(start, start + step) for start in range(0, len(rows), step)]


def require_room(size: float, what: str) -> None:
    if size > _MAX_BYTES:
        raise TooLargeError(
            f"{what} needs about {min(size, 10**300) / 1e9:.3g} GB of memory, "
            f"beyond the limit of {_MAX_BYTES / 1e9:.3g} GB; ask for fewer terms"
        )
    require_memory(size, what)


def is_built_in(covariance: object) -> bool:
    """A subclass that computes its own values counts as a user's function."""
    return isinstance(covariance, Stationary) and type(covariance).__call__ is Stationary.__call__


def grid_spectrum(outline: Outline, covariance: Covariance, intervals: Intervals, terms: int) -> GridSpectrum:
    size = math.prod(spline_shape(intervals))
    what = f"resolving {terms} terms of this covariance on a grid of {grid_text(intervals)}"
    block = block_size(terms)
    # The modes and the result; Fourier transforms of a block; the assembly of a sparse mass matrix.
    fixed_bytes = 8 * size * (2 * terms + (4 * block + 4 * 7 ** len(intervals)))
    require_room(fixed_bytes, what)
    mass = SplineMass(outline, intervals)
    vectors = min(basis_size(terms, block), len(mass.active))
    solver_bytes = 8 * vectors * (3 * len(mass.active) + 5 * vectors)

    if isinstance(covariance, Stationary) and is_built_in(covariance):
        projected = ProjectedCovariance(covariance, outline.extent, intervals)
        if projected.separable and outline.boundary is None and max(intervals) <= _LONGEST_SEPARATED_AXIS:
            values, modes = _product_pairs(projected, terms)
        else:
            require_room(fixed_bytes + solver_bytes, what)
            values, modes = _pairs(projected, mass, terms, restarts=300)
        values = projected.scale * values
        trace = _trace(outline.fill * math.prod(intervals), values, terms)
        return GridSpectrum(intervals, mass, values, modes, trace, covariance.std**2)

    sites = sampled_sites(mass)
    if len(sites) > _MAX_SAMPLES:
        raise TooLargeError(
            f"{what} needs its values between {len(sites):,} points, beyond the limit of {_MAX_SAMPLES:,} "
            "for a function; ask for fewer terms, or use a smoother or a built-in covariance"
        )
    require_room(fixed_bytes + solver_bytes + 8 * len(sites) ** 2, what)
    sampled = SampledCovariance(covariance, outline, intervals, sites)
    # Samples that are dense enough converge at once, and products with them are costly.
    values, modes = _pairs(sampled, mass, terms, restarts=12)
    trace = _trace(sampled.variance_integral(mass), values, terms)
    return GridSpectrum(intervals, mass, values, modes, trace, sampled.scale, len(sites))


def _trace(variance_integral: float, values: Floats, terms: int) -> float:
    """Eigenvalues that have run out hold all of the variance, whatever their discretisation error."""
    return float(np.cumsum(values)[-1]) if len(values) < terms else variance_integral


def _pairs(kernel: Operator, mass: SplineMass, terms: int, restarts: int) -> tuple[Floats, Floats]:
    def on_whole_grid(loads: Floats) -> Floats:
        return np.concatenate([kernel(mass.extend(loads[batch])) for batch in batches(loads)])

    values, loads, lowest = leading_eigenpairs(
        lambda rows: mass.restrict(on_whole_grid(rows)), mass, len(mass.active), terms, restarts
    )
    if lowest < -ROUNDING:
        raise InputError(
            "covariance is not positive semi-definite: "
            f"on the mesh it has an eigenvalue of {lowest:.3g} times the largest in size"
        )
    if len(values) == 0:
        raise InputError("covariance is zero everywhere on the mesh")
    # One more product continues the modes smoothly beyond the domain. It leaves traces of the leading
    # modes in those with tiny eigenvalues, which orthonormalising in order removes.
    modes = np.empty((len(values), mass.size))
    for batch in batches(modes):
        modes[batch] = on_whole_grid(loads[batch]) / values[batch, None]
        loads[batch] = mass(mass.restrict(modes[batch]))
    factor = np.linalg.cholesky(mass.restrict(modes) @ loads.T)
    return values, np.linalg.inv(factor) @ modes


def _product_pairs(kernel: ProjectedCovariance, terms: int) -> tuple[Floats, Floats]:
    """On a box, the modes of a separable covariance are products of one-dimensional ones."""
    values, axis_modes = np.ones(1), []
    for (first_row,), size in zip(kernel.first_rows, kernel.shape, strict=True):
        toeplitz = first_row[np.abs(np.arange(size)[:, None] - np.arange(size))]
        factor = np.linalg.cholesky(axis_mass(size - 3))
        axis_values, vectors = np.linalg.eigh(factor.T @ toeplitz @ factor)
        axis_modes.append(np.linalg.solve(factor.T, vectors).T)
        values = np.outer(values, axis_values).ravel()
    order = np.argsort(-values, kind="stable")
    order = order[: whole_clusters(values[order], terms, ZERO * values.max())]
    indices = np.unravel_index(order, kernel.shape)
    return values[order], row_products([rows[index] for rows, index in zip(axis_modes, indices, strict=True)])

"""Eigenfunctions of a covariance on a meshed domain, as cubic splines on a grid over its bounding box.

Only the domain's shape enters, so every mesh of one domain gives the same functions.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from .budget import Budget
from .grid_refinement import accurate_spectrum, warn_if_inaccurate
from .grid_spectrum import GridSpectrum
from .memory_limits import row_batches
from .mesh_outline import Outline, mesh_outline
from .mode_basis import fix_basis
from .term_count import spectrum_for_fraction
from .user_covariance import Covariance, check_is_function

# A leading eigenvalue below this is too near to underflow to be of use.
_SMALLEST_LEADING_EIGENVALUE = 1e-305


@dataclass(frozen=True, eq=False)
class CovarianceModes:
    """The largest eigenvalues of a covariance, and eigenfunctions that are orthonormal over the domain.

    With t = (x - origin) / spacing, i = clip(floor(t), 0, intervals - 1) and s = t - i, mode m at x is the
    sum over k = 0, ..., 3 on each axis of coefficients[i + k, ..., m] B_k(s), B being the uniform cubic B-splines.
    An eigenvalue that is lost in rounding is 0, and so is its mode.
    """

    # In falling order, (terms,).
    eigenvalues: Floats
    # The share of the variance, integrated over the domain, that these terms keep.
    variance_fraction: float
    # The grid's lowest corner and the sides of its cells, (dim,) each.
    origin: Floats
    spacing: Floats
    # Of shape (*splines per axis, terms).
    coefficients: Floats


def covariance_modes(
    points: Floats,
    cells: Ints,
    covariance: Covariance,
    *,
    terms: int | None = None,
    variance_fraction: float | None = None,
) -> CovarianceModes:
    """Return `terms` modes, or the fewest that keep `variance_fraction` of the variance."""
    check_is_function(covariance)
    outline = mesh_outline(np.asarray(points, dtype=np.float64), np.asarray(cells))
    if terms is not None:
        spectrum, error = accurate_spectrum(outline, covariance, terms, Budget())
    else:
        assert variance_fraction is not None
        spectrum, error, terms = spectrum_for_fraction(outline, covariance, variance_fraction)
    warn_if_inaccurate(spectrum, error)
    fix_basis(spectrum.values, spectrum.modes, spectrum.mass)
    return _in_mesh_units(spectrum, outline, terms)


def _in_mesh_units(spectrum: GridSpectrum, outline: Outline, terms: int) -> CovarianceModes:
    """Convert the first `terms` eigenpairs from grid units. If the spectrum has fewer, the rest are zero."""
    found = min(terms, len(spectrum.values))
    spacing = outline.extent / spectrum.intervals
    cell_volume = math.prod(spacing.tolist())

    eigenvalue_unit = spectrum.scale * cell_volume
    leading_eigenvalue = eigenvalue_unit * float(spectrum.values[0])
    if not _SMALLEST_LEADING_EIGENVALUE < leading_eigenvalue < math.inf:
        raise InputError("the variance times the mesh's volume is out of range; choose other units")
    eigenvalues = np.zeros(terms)
    eigenvalues[:found] = eigenvalue_unit * spectrum.values[:found]

    by_spline = spectrum.modes[:found].T
    coefficients = np.zeros((spectrum.mass.size, terms))
    for batch in row_batches(by_spline):
        coefficients[batch, :found] = by_spline[batch] / math.sqrt(cell_volume)

    return CovarianceModes(
        eigenvalues=eigenvalues,
        variance_fraction=float(spectrum.variance_fractions()[found - 1]),
        origin=outline.low,
        spacing=spacing,
        coefficients=coefficients.reshape(*spectrum.mass.shape, terms),
    )

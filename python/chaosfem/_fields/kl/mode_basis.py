"""The rule that fixes each mode's sign, and the basis of a repeated eigenvalue.

The eigenproblem leaves both open. Without a rule, rounding would decide them, and two meshes of one domain would
give different modes.
"""

import numpy as np

from ..._base.types import Floats
from .clusters import cluster_ends
from .spline_mass import SplineMass

# The weights of x and y in a mode's variation, and the share of a mode's peak from which a value counts as large.
# They are unremarkable numbers, so that no symmetry makes two candidates tie.
_AXIS_WEIGHTS = (1.0, 0.0917)
_LARGE_SHARE = 0.4137
# Variations that differ by less than this share of the largest are too close to order their modes reliably.
_TIED_VARIATION = 1e-4


def fix_basis(values: Floats, modes: Floats, mass: SplineMass) -> None:
    """Rotate the orthonormal `modes` (rows of spline coefficients) in place, within each cluster of `values`.

    Among the modes of one eigenvalue, those that vary most along x come first, then along y; this keeps
    products of one-dimensional modes apart. Each is positive at the first spline where it is large.
    """
    for cluster in np.split(modes, cluster_ends(values)[:-1]):
        for tied_modes in _order_by_variation(cluster, mass):
            # Weighting by the integrals discounts the splines that barely reach into the domain.
            samples = mass.restrict(tied_modes) * mass.integrals
            tied_modes[:] = _peak_rotation(samples) @ tied_modes


def _order_by_variation(cluster: Floats, mass: SplineMass) -> list[Floats]:
    """Rotate `cluster` in place into modes of falling variation. Return views of the groups that tie."""
    if len(cluster) == 1:
        return [cluster]
    rising_variations, rotation = np.linalg.eigh(_variation_matrix(cluster, mass))
    cluster[:] = rotation.T[::-1] @ cluster
    gaps = np.diff(rising_variations)[::-1]
    group_ends = np.flatnonzero(gaps > _TIED_VARIATION * rising_variations[-1]) + 1
    return np.split(cluster, group_ends)


def _variation_matrix(modes: Floats, mass: SplineMass) -> Floats:
    """The Gram matrix of the modes' differences along x and, with less weight, y."""
    on_grid = modes.reshape(-1, *mass.shape)
    gram = np.zeros((len(modes), len(modes)))
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        slopes = np.gradient(on_grid, axis=axis + 1).reshape(modes.shape)
        slopes = mass.restrict(slopes)
        gram += weight * (slopes @ mass(slopes).T)
    return gram


def _peak_rotation(samples: Floats) -> Floats:
    """An orthogonal matrix that turns the rows of `samples` into a basis that does not depend on their rotation.

    Its first row is the unit combination with the largest value at the first column where the samples are large.
    That combination is then taken out of the samples, and the next row is found in the same way.
    """
    rotation = np.empty((len(samples), len(samples)))
    for combination in rotation:
        sizes = np.linalg.norm(samples, axis=0)
        first_large = np.argmax(sizes >= _LARGE_SHARE * sizes.max())
        combination[:] = samples[:, first_large] / sizes[first_large]
        samples = samples - np.outer(combination, combination @ samples)
    return rotation

"""The rule that fixes each mode's sign, and the basis of a repeated eigenvalue."""

import numpy as np

from ..._base.types import Floats
from .lanczos import cluster_ends
from .spline_mass import SplineMass

# Unremarkable numbers, so that no symmetry makes two candidates tie.
_AXIS_WEIGHTS = (1.0, 0.0917)
_LARGE = 0.4137


def fix_basis(values: Floats, modes: Floats, mass: SplineMass) -> None:
    """Rotate the orthonormal `modes` (rows of coefficients) in place.

    Among the modes of one eigenvalue, those that vary most along x come first, then along y; this keeps
    products of one-dimensional modes apart. Each is positive at the first spline where it is large.
    """
    start = 0
    for end in cluster_ends(values):
        cluster = modes[start:end]
        groups = [cluster]
        if len(cluster) > 1:
            variations, rotation = np.linalg.eigh(_variation(cluster, mass))
            cluster[:] = rotation.T[::-1] @ cluster
            gaps = np.diff(variations)[::-1]
            groups = np.split(cluster, np.flatnonzero(gaps > 1e-4 * variations[-1]) + 1)
        for group in groups:
            group[:] = _peak_rotation(mass.restrict(group) * mass.integrals) @ group
        start = int(end)


def _variation(modes: Floats, mass: SplineMass) -> Floats:
    """The Gram matrix of the modes' differences along x and, with less weight, y."""
    gram = np.zeros((len(modes), len(modes)))
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        slopes = np.gradient(modes.reshape(-1, *mass.shape), axis=axis + 1).reshape(modes.shape)
        slopes = mass.restrict(slopes)
        gram += weight * (slopes @ mass(slopes).T)
    return gram


def _peak_rotation(samples: Floats) -> Floats:
    """Row by row, the unit combination that peaks at the first column where what remains is large."""
    rotation = np.empty((len(samples), len(samples)))
    for row in rotation:
        sizes = np.linalg.norm(samples, axis=0)
        column = np.argmax(sizes >= _LARGE * sizes.max())
        row[:] = samples[:, column] / sizes[column]
        samples = samples - np.outer(row, row @ samples)
    return rotation

"""The largest eigenvalues of G M, for symmetric semi-definite G (the kernel) and M (the mass matrix).

G M is symmetric in the inner product of M, so the block Lanczos iteration applies:

    G M V_j = V_(j-1) B_(j-1)ᵀ + V_j A_j + V_(j+1) B_j,    with M-orthonormal blocks V_j.

The eigenpairs of the block tridiagonal matrix of the A_j and B_j give the Ritz pairs. SciPy's solvers need a definite
M, and splines that barely reach into the domain make this one singular. In the code vectors are rows, and the load of
a vector is M times it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.errors import ConvergenceError
from ..._base.types import ROUNDING, Floats, Ints

# Multiplies each row of an array by a symmetric matrix.
Operator: TypeAlias = Callable[[Floats], Floats]
# Takes the number of vectors that the basis has, the number that it is to have, and the size of a block.
Announce: TypeAlias = Callable[[int, int, int], None]

# The basis has room for this many vectors per eigenvalue, and this many blocks more. A larger basis needs fewer
# restarts, but more memory and more orthogonalisation.
_VECTORS_PER_EIGENVALUE = 2.4
_SPARE_BLOCKS = 10
# Convergence is first checked after this many blocks. Each check solves a dense eigenproblem.
_BLOCKS_BEFORE_FIRST_CHECK = 8
# A restart keeps the wanted vectors and this share of the others, which speeds up the last of the wanted ones.
# It frees at least the given number of blocks.
_SHARE_KEPT_AT_RESTART = 0.25
_BLOCKS_FREED_AT_RESTART = 2

# Eigenvalues count as equal if their gap is within _RELATIVE_GAP of their size plus _ABSOLUTE_GAP of the largest.
# Tighter gaps would let the iteration's error split a cluster, and wider ones would mix distinct modes.
_RELATIVE_GAP = 1e-7
_ABSOLUTE_GAP = 1e-2 * ROUNDING
# An eigenpair has converged if its residual is within these shares of its eigenvalue and of the noise floor.
_RELATIVE_RESIDUAL = 1e-8
_NOISE_RESIDUAL = 0.02
# Noise in the kernel shows as negative eigenvalues, and reaches about as far above zero. Eigenvalues count only
# above this multiple of the most negative one's size.
_NOISE_MARGIN = 4

# M has absolute errors near 1e-15. A unit vector is in its null space if its squared M-norm is below this share of
# the norm of M, or below the absolute bound.
_RELATIVE_NULL = 1e-11
_ABSOLUTE_NULL = 1e-14
# M has a norm below this if the domain covers little of any grid cell. Its errors then weigh more, and the level of
# negligible eigenvalues rises in proportion.
_SMALL_MASS_NORM = 1e-2

# Orthonormalisation is repeated, up to this many passes, while cancellation may have spoilt it. That is so if the
# smallest squared norm is below the given share of the largest, or below what the pass has subtracted.
_MAX_PASSES = 3
_WELL_CONDITIONED = 1e-2


class Eigenpairs(NamedTuple):
    """What the iteration has found."""

    # In falling order, (count,).
    values: Floats
    # M times the M-orthonormal eigenvectors, (count, size). Unlike those, it is well defined where M is singular.
    loads: Floats
    # The most negative eigenvalue seen, over the largest in size, or 0. Beyond rounding it shows that G is indefinite.
    most_negative: float


class _Block(NamedTuple):
    """A few M-orthonormal vectors and their loads."""

    vectors: Floats
    loads: Floats


def cluster_ends(values: Floats) -> Ints:
    """The index just past each cluster, or run of equal entries, of the falling `values`."""
    gaps = values[:-1] - values[1:]
    tolerances = _RELATIVE_GAP * np.abs(values[1:]) + _ABSOLUTE_GAP * abs(values[0])
    inner_ends = np.flatnonzero(gaps > tolerances) + 1
    return np.append(inner_ends, len(values))


def count_to_keep(values: Floats, wanted: int, floor: float) -> int:
    """How many of the falling `values` to keep: `wanted` and the rest of that cluster, but only those above `floor`."""
    ends = cluster_ends(values)
    last_cluster = np.searchsorted(ends, min(wanted, len(values)))
    above_floor = int((values > floor).sum())
    return min(int(ends[last_cluster]), above_floor)


def block_size(count: int) -> int:
    """The vectors per step for `count` eigenvalues. Larger blocks are more efficient, but need more vectors in all."""
    if count < 100:
        return 8
    return 16 if count < 600 else 32


def basis_size(count: int, block: int) -> int:
    """How many vectors the basis holds before a restart."""
    return int(_VECTORS_PER_EIGENVALUE * count) + _SPARE_BLOCKS * block


def leading_eigenpairs(
    kernel: Operator, mass: Operator, size: int, count: int, restarts: int, announce: Announce
) -> Eigenpairs:
    """Return `count` pairs, more to complete a repeated eigenvalue, or fewer if the rest are zero.

    The operators act on vectors of `size` entries. The iteration gives up after `restarts` restarts.
    It calls `announce` each time that it begins to fill the basis.
    """
    block = block_size(count)
    while True:
        pairs = _block_lanczos(kernel, mass, size, count, block, restarts, announce)
        if len(pairs.values) == 0 or block >= size:
            return pairs
        # A Krylov space holds at most one copy of an eigenvalue per starting vector. So if a cluster is as large as
        # the block, copies may be missing.
        cluster_sizes = np.diff(cluster_ends(pairs.values), prepend=0)
        if cluster_sizes.max() < block:
            return pairs
        block *= 2


def _block_lanczos(
    kernel: Operator, mass: Operator, size: int, count: int, block: int, restarts: int, announce: Announce
) -> Eigenpairs:
    """Block Lanczos with full reorthogonalisation and thick restarts, from `block` random vectors."""
    capacity = min(basis_size(count, block), size + block)
    announce(0, capacity, block)
    basis = _KrylovBasis(mass, size, block, capacity)
    negligible = ROUNDING * max(1.0, _SMALL_MASS_NORM / basis.mass_norm)

    start = np.random.default_rng(0).standard_normal((min(block, size), size))
    new = basis.orthonormal_block(kernel(mass(start)))
    next_check = _BLOCKS_BEFORE_FIRST_CHECK * block
    lowest = 0.0
    while restarts >= 0:
        latest = slice(basis.used, basis.used + len(new.vectors))
        remainders = basis.append(new, images=kernel(new.loads))
        new = basis.orthonormal_block(remainders)

        is_full = basis.used + len(new.vectors) > capacity
        is_exhausted = len(new.vectors) == 0
        # Early checks only serve to notice a low rank, so they are made only while they are cheap.
        early_check_due = next_check <= basis.used <= capacity // 2
        if not (is_full or is_exhausted or early_check_due):
            continue
        next_check = 2 * basis.used

        values, combinations = basis.ritz_pairs()
        lowest = min(lowest, values[-1])
        noise_floor = max(negligible * values[0], -_NOISE_MARGIN * lowest)
        found = count_to_keep(values, count, noise_floor)
        needed = max(found, count)

        # G M leads out of the basis only from the latest block, and only into the new one.
        coupling = remainders @ new.loads.T
        residuals = np.linalg.norm(combinations[:, latest] @ coupling, axis=1)
        tolerances = _RELATIVE_RESIDUAL * values + _NOISE_RESIDUAL * noise_floor
        # An eigenvalue that is lost in noise need only be known to be so.
        converged = residuals <= np.where(values > noise_floor, tolerances, noise_floor)
        if converged[:needed].all():
            loads = basis.combined_loads(combinations[:found])
            return Eigenpairs(values[:found], loads, most_negative=lowest / np.abs(values).max())

        if is_full:
            extra = math.floor(_SHARE_KEPT_AT_RESTART * (basis.used - count))
            kept = min(needed + extra, basis.used - _BLOCKS_FREED_AT_RESTART * block)
            basis.restart(values[:kept], combinations[:kept])
            announce(kept, capacity, block)
            restarts -= 1
            # From now on only a full basis is checked.
            next_check = capacity
    raise ConvergenceError(
        f"the {count} largest eigenvalues of covariance lie too close together to be found; "
        "is its range much shorter than the mesh?"
    )


class _KrylovBasis:
    """A growing set of M-orthonormal vectors, with their loads and the projection of G M onto them."""

    def __init__(self, mass: Operator, size: int, block: int, capacity: int) -> None:
        self._block = block
        self.used = 0
        self._previous_start = 0
        # The largest row sum. It is the maximum norm of M, whose entries are not negative.
        self.mass_norm = float(mass(np.ones((1, size))).max())
        self._mass = mass
        self._null_level = max(_RELATIVE_NULL * self.mass_norm, _ABSOLUTE_NULL)
        self._vectors = np.empty((capacity, size))
        self._loads = np.empty((capacity, size))
        # Only the lower triangle is kept up to date.
        self._projected = np.zeros((capacity, capacity))

    def append(self, block: _Block, images: Floats) -> Floats:
        """Add a block, given its `images` under G M. Reduce those in place to their part outside the basis."""
        rows = slice(self.used, self.used + len(block.vectors))
        self.used = rows.stop
        self._vectors[rows] = block.vectors
        self._loads[rows] = block.loads
        # By the three-term recurrence, the images overlap only this block and the one before. What rounding adds
        # along the others is removed by `orthonormal_block`.
        coupled = slice(self._previous_start, self.used)
        # A block that has lost directions to the null space ends the recurrence.
        if len(block.vectors) == self._block:
            self._previous_start = rows.start
        overlaps = images @ self._loads[coupled].T
        self._projected[rows, : self.used] = 0
        self._projected[rows, coupled] = overlaps
        images -= overlaps @ self._vectors[coupled]
        return images

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """The projected eigenvalues, falling, and for each a row that combines the basis into its eigenvector."""
        rising_values, columns = np.linalg.eigh(self._projected[: self.used, : self.used])
        return rising_values[::-1], np.ascontiguousarray(columns[:, ::-1].T)

    def combined_loads(self, combinations: Floats) -> Floats:
        """The loads of the given combinations of the basis."""
        return combinations @ self._loads[: self.used]

    def restart(self, values: Floats, combinations: Floats) -> None:
        """Shrink the basis to the given Ritz pairs."""
        kept = len(values)
        self._vectors[:kept] = combinations @ self._vectors[: self.used]
        self._loads[:kept] = self.combined_loads(combinations)
        self._projected[:kept, :kept] = np.diag(values)
        self.used = kept
        self._previous_start = 0

    def orthonormal_block(self, rows: Floats) -> _Block:
        """An M-orthonormal basis of what `rows` add to this basis. Directions in the null space of M are dropped."""
        # Householder's QR copes with any rank: it turns rows that are mere rounding into fresh directions.
        rows = np.linalg.qr(rows.T).Q.T
        for _ in range(_MAX_PASSES):
            overlaps = rows @ self._loads[: self.used].T
            rows = rows - overlaps @ self._vectors[: self.used]
            loads = self._mass(rows)

            # The eigenvectors of the Gram matrix combine the rows into M-orthogonal directions, the shortest first.
            squared_norms, directions = np.linalg.eigh(rows @ loads.T)
            squared_euclidean_norms = np.einsum("ij,ij->j", directions, rows @ rows.T @ directions)
            kept = squared_norms > self._null_level * np.maximum(squared_euclidean_norms, 1.0)
            transform = (directions[:, kept] / np.sqrt(squared_norms[kept])).T
            rows = transform @ rows
            loads = transform @ loads

            if not kept.any():
                break
            smallest = squared_norms[kept][0]
            subtracted = np.square(overlaps).sum()
            if smallest > max(_WELL_CONDITIONED * squared_norms[-1], subtracted):
                break
        return _Block(rows, loads)

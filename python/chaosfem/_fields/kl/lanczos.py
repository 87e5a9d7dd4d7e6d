"""The largest eigenvalues of G M, for symmetric semi-definite G and M. Vectors are rows."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._base.errors import ConvergenceError
from ..._base.types import Floats, Ints

Operator: TypeAlias = Callable[[Floats], Floats]

# Eigenvalues below this share of the largest are lost in rounding.
ZERO = 1e-12
# Eigenvalues count as repeated within this relative distance.
_REPEATED = 1e-7
_RESIDUAL = 1e-8


class Eigenpairs(NamedTuple):
    values: Floats
    # M times the M-orthonormal eigenvectors. Unlike those, it is well defined where M is singular.
    loads: Floats
    # No eigenvalue is smaller than this in a problem that is semi-definite indeed.
    lowest: float


def cluster_ends(values: Floats) -> Ints:
    """Where each run of repeated values ends, for values that fall."""
    gaps = values[:-1] - values[1:]
    distinct = gaps > _REPEATED * np.abs(values[1:]) + 1e-2 * ZERO * abs(values[0])
    return np.append(np.flatnonzero(distinct) + 1, len(values))


def whole_clusters(values: Floats, count: int, floor: float) -> int:
    """How many values to keep: `count` and all repeats of the last, but only those above `floor`."""
    ends = cluster_ends(values)
    return min(int(ends[np.searchsorted(ends, min(count, len(values)))]), int((values > floor).sum()))


def block_size(count: int) -> int:
    return 8 if count < 100 else 16 if count < 600 else 32


def basis_size(count: int, block: int) -> int:
    return int(2.4 * count) + 10 * block


def leading_eigenpairs(kernel: Operator, mass: Operator, size: int, count: int, restarts: int) -> Eigenpairs:
    """Return `count` pairs, more to complete a repeated eigenvalue, or fewer if the rest are zero."""
    block = block_size(count)
    while True:
        pairs = _block_lanczos(kernel, mass, size, count, block, restarts)
        # A Krylov space holds at most one copy of an eigenvalue per starting vector.
        if len(pairs.values) == 0 or block >= size:
            return pairs
        ends = cluster_ends(pairs.values)
        if np.diff(ends, prepend=0).max() < block:
            return pairs
        block *= 2


def _block_lanczos(kernel: Operator, mass: Operator, size: int, count: int, block: int, restarts: int) -> Eigenpairs:
    """Block Lanczos in the inner product of M, with full reorthogonalisation and thick restarts."""
    capacity = min(basis_size(count, block), size + block)
    basis, loads = np.empty((capacity, size)), np.empty((capacity, size))
    projected = np.zeros((capacity, capacity))
    # M has absolute errors near 1e-15, which weigh more if the domain covers little of any grid cell.
    mass_norm = float(mass(np.ones((1, size))).max())
    null, zero = max(1e-11 * mass_norm, 1e-14), ZERO * max(1.0, 1e-2 / mass_norm)

    start = np.random.default_rng(0).standard_normal((min(block, size), size))
    new, new_loads = _orthonormal(kernel(mass(start)), basis[:0], loads[:0], mass, null)
    used, next_check, lowest = 0, 8 * block, 0.0
    while restarts >= 0:
        last = slice(used, used + len(new))
        used = last.stop
        basis[last], loads[last] = new, new_loads
        images = kernel(new_loads)
        projected[last, :used] = images @ loads[:used].T
        images -= projected[last, :used] @ basis[:used]
        new, new_loads = _orthonormal(images, basis[:used], loads[:used], mass, null)

        full = used + len(new) > capacity
        # Early checks only serve to notice a low rank, so they are kept cheap.
        if not (full or len(new) == 0 or next_check <= used <= capacity // 2):
            continue
        next_check = 2 * used
        values, vectors = np.linalg.eigh(projected[:used, :used])
        values, vectors = values[::-1], np.ascontiguousarray(vectors[:, ::-1].T)
        # Noise in the kernel shows as negative eigenvalues, and reaches as far above zero.
        lowest = min(lowest, values[-1])
        floor = max(zero * values[0], -4 * lowest)
        kept = whole_clusters(values, count, floor)
        residuals = np.linalg.norm(vectors[:, last] @ (images @ new_loads.T), axis=1)
        tolerances = np.where(values > floor, _RESIDUAL * values + 0.02 * floor, floor)
        if (residuals <= tolerances)[: max(kept, count)].all():
            return Eigenpairs(values[:kept], vectors[:kept] @ loads[:used], lowest / np.abs(values).max())
        if full:
            keep = min(max(kept, count) + (used - count) // 4, used - 2 * block)
            basis[:keep] = vectors[:keep] @ basis[:used]
            loads[:keep] = vectors[:keep] @ loads[:used]
            projected[:keep, :keep] = np.diag(values[:keep])
            used, restarts, next_check = keep, restarts - 1, capacity
    raise ConvergenceError(
        f"the {count} largest eigenvalues of covariance lie too close together to be found; "
        "is its range much shorter than the mesh?"
    )


def _orthonormal(rows: Floats, basis: Floats, loads: Floats, mass: Operator, null: float) -> tuple[Floats, Floats]:
    """An M-orthonormal basis of what `rows` add to `basis`, and M times it. M's null space is dropped."""
    # Householder's QR copes with any rank: it turns rows that are mere rounding into fresh directions.
    rows = np.linalg.qr(rows.T).Q.T
    for _ in range(3):
        overlaps = rows @ loads.T
        rows = rows - overlaps @ basis
        row_loads = mass(rows)
        squares, directions = np.linalg.eigh(rows @ row_loads.T)
        lengths = np.einsum("ij,ij->j", directions, rows @ rows.T @ directions)
        kept = squares > null * np.maximum(lengths, 1.0)
        transform = (directions[:, kept] / np.sqrt(squares[kept])).T
        rows, row_loads = transform @ rows, transform @ row_loads
        if not kept.any() or squares[kept][0] > max(1e-2 * squares[-1], np.square(overlaps).sum()):
            break
    return rows, row_loads

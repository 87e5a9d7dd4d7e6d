"""The Karhunen-Loève eigenproblem ∫ C(x, y) φ(y) dy = λ φ(x) on one spline grid, and what it costs.

Write the covariance as Σ_ij B_i(x) G_ij B_j(y) and a mode as Σ_i c_i B_i(x). The equation then reads G M c = λ c with
cᵀ M c = 1, where M is the splines' mass matrix over the domain. Everything is in grid units, and modes are rows.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._base.errors import InputError, TooLargeError
from ..._base.memory import require_memory
from ..._base.types import ROUNDING, Floats
from .covariance import is_built_in
from .kernel import ConditionedKernel, ProjectedKernel, SampledKernel, sampled_splines
from .kriging import Kriging
from .lanczos import Announce, Operator, basis_size, block_size, cluster_ends, count_to_keep, leading_eigenpairs
from .prior import SINGLE_ROUNDING, Covariance
from .splines import (
    BAND_WIDTH,
    DEGREE,
    ORDER,
    Grid,
    Intervals,
    Outline,
    SplineMass,
    axis_mass,
    row_batches,
    row_products,
)

# An expansion that needs more memory would run for a long time even where it fits.
_MAX_BYTES = 6e9
# A user's function is evaluated between all pairs of at most this many points, a matrix of 2.6 GB.
_MAX_SAMPLES = 18_000
# Separating the axes takes a dense eigenproblem on each. Longer axes than this are left to the Lanczos iteration.
_LONGEST_SEPARATED_AXIS = 2_000
# The Lanczos iteration gives up after this many restarts. A user's function gets few, since samples that are dense
# enough converge at once, and products with them are costly.
_PROJECTED_RESTARTS = 300
_SAMPLED_RESTARTS = 12
# Conditioning subtracts from the prior, which leaves noise of this share of its trace. That is below ROUNDING, since
# the trace sums all eigenvalues.
_CANCELLATION = 1e-13

# The weights of x and y in a mode's variation, and the share of a mode's peak from which a value counts as large.
# They are unremarkable numbers, so that no symmetry makes two candidates tie.
_AXIS_WEIGHTS = (1.0, 0.0917)
_LARGE_SHARE = 0.4137
# Variations that differ by less than this share of the largest are too close to order their modes reliably.
_TIED_VARIATION = 1e-4


@dataclass
class Budget:
    """A limit on work, which is counted from the sizes of arrays before it is done.

    No clock is read, so a call has the same outcome on every machine. The unit is a nanosecond of a core that
    multiplies matrices at 35 GFLOP/s, and the factors in the counts were measured on one.
    """

    left: float = math.inf

    def spend(self, work: float, what: str) -> None:
        self.left -= work
        if self.left < 0:
            raise TooLargeError(f"{what} would take too long")


@dataclass(frozen=True)
class Eigenproblem:
    """That of the prior `covariance` on a domain, or with `kriging` that of the conditional one."""

    outline: Outline
    covariance: Covariance
    kriging: Kriging | None
    budget: Budget


@dataclass(frozen=True)
class Spectrum:
    """The leading non-zero eigenpairs of the covariance over `scale`."""

    mass: SplineMass
    values: Floats
    """In falling order."""
    modes: Floats
    trace: float
    """The integral of the variance over the domain, which is the sum of all eigenvalues."""
    scale: float
    samples: int
    """The number of points at which a user's function was evaluated; 0 for a built-in covariance."""

    @property
    def grid(self) -> Grid:
        return self.mass.grid

    def variance_fractions(self) -> Floats:
        """The share of the variance that the first 1, 2, ... terms keep."""
        return np.minimum(np.cumsum(self.values) / self.trace, 1.0)


def solve_on_grid(problem: Eigenproblem, intervals: Intervals, terms: int) -> Spectrum:
    """Solve for `terms` eigenpairs: more to complete a repeated eigenvalue, or fewer if the rest are zero."""
    grid = Grid(problem.outline, intervals)
    what = f"resolving {terms} terms of this covariance on {grid}"
    measured = len(problem.kriging.points) if problem.kriging else 0
    # For each spline: the modes and their copy, the Fourier transforms, the assembly of M, and the conditioning.
    floats = grid.size * (2 * terms + 4 * block_size(terms) + 4 * BAND_WIDTH**grid.dim + 4 * measured)
    require_room(floats, what)
    problem.budget.spend(_setup_work(grid, terms, measured), what)
    mass = SplineMass(grid)
    # The Lanczos basis, its loads and a copy; the projected matrix, its eigenvectors and the dense solver's workspace.
    vectors = min(basis_size(terms, block_size(terms)), len(mass.active))
    floats += 3 * vectors * len(mass.active) + 5 * vectors**2

    prior = _prior_kernel(problem, mass, floats, what)
    kernel: ProjectedKernel | SampledKernel | ConditionedKernel = prior
    is_plain_box = grid.outline.boundary is None and not measured and max(intervals) <= _LONGEST_SEPARATED_AXIS
    if is_plain_box and isinstance(prior, ProjectedKernel) and prior.is_separable:
        values, modes = _separated_eigenpairs(prior, terms)
    else:
        require_room(floats, what)
        noise = 0.0
        if problem.kriging:
            kernel = ConditionedKernel(prior, problem.kriging, grid)
            noise = _CANCELLATION * mass.integrals.sum()
        work = partial(_lanczos_work, mass, terms, prior.samples, measured)
        restarts = _SAMPLED_RESTARTS if prior.samples else _PROJECTED_RESTARTS
        values, modes = _iterated_eigenpairs(
            kernel, mass, terms, restarts, noise, lambda *sizes: problem.budget.spend(work(*sizes), what)
        )

    # If all other eigenvalues are zero, these hold the whole variance, whatever their discretisation error.
    trace = kernel.variance_integral(mass) if len(values) >= terms else float(np.cumsum(values)[-1])
    return Spectrum(mass, values, modes, trace, kernel.scale, kernel.samples)


def _prior_kernel(problem: Eigenproblem, mass: SplineMass, floats: int, what: str) -> ProjectedKernel | SampledKernel:
    if is_built_in(problem.covariance):
        return ProjectedKernel(problem.covariance, mass.grid)
    sampled = sampled_splines(mass)
    if len(sampled) > _MAX_SAMPLES:
        raise TooLargeError(
            f"{what} needs its values between {len(sampled):,} points, beyond the limit of {_MAX_SAMPLES:,} "
            "for a function; ask for fewer terms, or use a smoother or a built-in covariance"
        )
    require_room(floats + len(sampled) ** 2, what)
    problem.budget.spend(24 * len(sampled) ** 2, what)
    return SampledKernel(problem.covariance, mass.grid, sampled)


def _iterated_eigenpairs(
    kernel: Operator, mass: SplineMass, terms: int, restarts: int, noise: float, announce: Announce
) -> tuple[Floats, Floats]:
    """Solve by the Lanczos iteration. Eigenvalues within `noise` of zero are rounding, however small the largest is."""
    from scipy.linalg.blas import dtrsm

    size = mass.grid.size

    def product(loads: Floats) -> Floats:
        images = [kernel(mass.extend(loads[batch])) for batch in row_batches(*loads.shape)]
        return mass.restrict(np.concatenate(images))

    values, loads, most_negative = leading_eigenpairs(product, mass, len(mass.active), terms, restarts, announce)
    if most_negative < -SINGLE_ROUNDING and not noise:
        raise InputError(
            "covariance is not positive semi-definite: "
            f"on the mesh it has an eigenvalue of {most_negative:.3g} times the largest in size"
        )
    if len(values) == 0:
        raise InputError("covariance is zero everywhere on the mesh")
    count = max(int((values > noise).sum()), 1)
    values = values[:count]
    loads = loads[:count]

    # c = G (M c) / λ gives the coefficients of all splines, and so continues the modes smoothly beyond the domain.
    modes = np.empty((count, size))
    for batch in row_batches(count, size):
        modes[batch] = kernel(mass.extend(loads[batch])) / values[batch, None]
        loads[batch] = mass(mass.restrict(modes[batch]))

    # Dividing by a tiny λ magnifies what rounding has left of the leading modes. Orthonormalising the modes in
    # order, by the Cholesky factor of their Gram matrix, removes it.
    factor = np.linalg.cholesky(mass.restrict(modes) @ loads.T)
    return values, dtrsm(1.0, factor, modes.T, side=1, lower=1, trans_a=1, overwrite_b=1).T


def _separated_eigenpairs(kernel: ProjectedKernel, terms: int) -> tuple[Floats, Floats]:
    """Solve for a separable covariance on a box, where the eigenpairs are products of one-dimensional ones."""
    products = np.ones(1)
    axis_modes = []
    for (first_row,) in kernel.first_rows:
        splines = np.arange(len(first_row))
        toeplitz = first_row[np.abs(splines[:, None] - splines)]
        # With M = L Lᵀ and v = Lᵀ c, the problem is the symmetric one Lᵀ G L v = λ v.
        factor = np.linalg.cholesky(axis_mass(len(splines) - DEGREE))
        values, vectors = np.linalg.eigh(factor.T @ toeplitz @ factor)
        products = np.outer(products, values).ravel()
        axis_modes.append(np.linalg.solve(factor.T, vectors).T)

    falling = np.argsort(-products, kind="stable")
    chosen = falling[: count_to_keep(products[falling], terms, floor=ROUNDING * products.max())]
    axis_indices = np.unravel_index(chosen, [len(modes) for modes in axis_modes])
    factors = [modes[indices] for modes, indices in zip(axis_modes, axis_indices, strict=True)]
    return products[chosen], row_products(factors)


def fix_basis(spectrum: Spectrum) -> None:
    """Choose in place each mode's sign, and the basis of each repeated eigenvalue, which rounding would else decide.

    Among the modes of one eigenvalue, those that vary most along x come first, then along y; this keeps
    products of one-dimensional modes apart. Each is positive at the first spline where it is large.
    """
    mass = spectrum.mass
    for cluster in np.split(spectrum.modes, cluster_ends(spectrum.values)[:-1]):
        for tied_modes in _order_by_variation(cluster, mass):
            # Weighting by the integrals discounts the splines that barely reach into the domain.
            samples = mass.restrict(tied_modes) * mass.integrals
            tied_modes[:] = _peak_rotation(samples) @ tied_modes


def _order_by_variation(cluster: Floats, mass: SplineMass) -> list[Floats]:
    """Rotate `cluster` in place into modes of falling variation. Return views of the groups that tie."""
    if len(cluster) == 1:
        return [cluster]
    gram = np.zeros((len(cluster), len(cluster)))
    for axis, weight in enumerate(_AXIS_WEIGHTS):
        slopes = np.gradient(cluster.reshape(-1, *mass.grid.shape), axis=axis + 1)
        slopes = mass.restrict(slopes.reshape(cluster.shape))
        gram += weight * (slopes @ mass(slopes).T)
    rising_variations, rotation = np.linalg.eigh(gram)
    cluster[:] = rotation.T[::-1] @ cluster
    gaps = np.diff(rising_variations)[::-1]
    return np.split(cluster, np.flatnonzero(gaps > _TIED_VARIATION * rising_variations[-1]) + 1)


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


def require_room(floats: int, what: str) -> None:
    """Refuse the task `what` if it holds more numbers than an expansion may, or than the machine can."""
    if 8 * floats > _MAX_BYTES:
        # A much larger integer cannot be converted to a float.
        gigabytes = min(8 * floats, 10**300) / 1e9
        raise TooLargeError(
            f"{what} needs about {gigabytes:.3g} GB of memory, "
            f"beyond the limit of {_MAX_BYTES / 1e9:.3g} GB; ask for fewer terms"
        )
    require_memory(8 * floats, what)


def _setup_work(grid: Grid, terms: int, measured: int) -> float:
    """All the work on a grid but that of a function's samples and of the Lanczos iteration."""
    boundary = grid.outline.boundary
    assembly = 0 if boundary is None else 80 * BAND_WIDTH**grid.dim * (grid.size + len(boundary))
    passes_over_modes = 70 * terms * grid.size
    # Each measurement takes a projection along each axis, a product with G, and a covariance at each Gauss point.
    gauss_points = 2**grid.dim * grid.size
    conditioning = measured * (1.6e6 * grid.dim + 42 * gauss_points)
    triangular_solves = 0.05 * measured**2 * gauss_points
    singular_values = 0.4 * measured**2 * (min(measured * ORDER**grid.dim, grid.size) + measured)
    return float(assembly + passes_over_modes + conditioning + triangular_solves + singular_values)


def _lanczos_work(
    mass: SplineMass, terms: int, samples: int, measured: int, kept: int, capacity: int, block: int
) -> float:
    """The work of filling the basis from `kept` vectors to its `capacity`, and of finding its Ritz vectors."""
    grid = mass.grid
    size = len(mass.active)
    transforms = 0 if samples else 6 * 3**grid.dim * grid.size
    constrained = min(measured * ORDER**grid.dim, grid.size)
    # A dense product with a narrow block waits for memory.
    dense = (0.06 + 1 / block) * (samples**2 + 2 * measured * (grid.size + 2 * constrained))
    sparse = 0 if mass.matrix is None else 0.45 * mass.matrix.nnz
    products = capacity - kept if kept else capacity + terms
    orthogonalisation = size * (0.09 * (capacity**2 - kept**2) + 30 * products)
    ritz_vectors = 0.25 * capacity**3 + 0.1 * size * capacity * max(terms, 2 * kept)
    return float(products * (transforms + dense + sparse) + orthogonalisation + ritz_vectors)

"""The Galerkin operator on an index set, matrix-free or as a sum of Kronecker products."""

from functools import partial

from .. import _core
from .._base.memory import machine_memory, require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._solvers.conjugate_gradients import LinearMap
from .discretisation import Discretisation


def with_robin(discretisation: Discretisation, volume_part: LinearMap) -> LinearMap:
    def apply(block: Floats, output: Floats) -> None:
        volume_part(block, output)
        for matrix in discretisation.robin_matrices:
            matrix.add_product(block, output)

    return apply if discretisation.robin_matrices else volume_part


def matrix_free(discretisation: Discretisation, multiplier: _core.Multiplier) -> LinearMap:
    """∫ (M ∇u) · ∇v"""
    return partial(_core.flux_product, discretisation.basis, discretisation.tests, multiplier)


def mean_operator(discretisation: Discretisation, indices: IndexSet) -> LinearMap:
    """I ⊗ K_0, on fixed nodes too."""
    coefficient = discretisation.coefficient
    return with_robin(discretisation, matrix_free(discretisation, coefficient.identity(indices, coefficient.mean)))


def kronecker(discretisation: Discretisation, products: _core.TripleProducts, terms: int) -> LinearMap:
    """Σ G_γ ⊗ K_γ"""
    pattern, count = discretisation.space.pattern, len(products.gammas())
    require_memory(16 * pattern.nonzeros * count, f"{count} stiffness matrices")
    values = _core.stiffness_values(
        discretisation.basis, pattern, discretisation.coefficient.core_terms(products, terms)
    )
    return _core.KroneckerOperator(pattern, values, products).apply


def galerkin_operator(discretisation: Discretisation, indices: IndexSet, tolerance: float = EXACT) -> LinearMap:
    """The faster of the two forms that fits in memory. Blocks may leave out the fixed nodes."""
    coefficient = discretisation.coefficient
    if not coefficient.factored:
        products = coefficient.triple_products(indices, indices)
        if 16 * discretisation.space.pattern.nonzeros * len(products.gammas()) < machine_memory() / 4:
            return with_robin(discretisation, kronecker(discretisation, products, indices.terms))
    return with_robin(discretisation, matrix_free(discretisation, coefficient.multiplier(indices, indices, tolerance)))

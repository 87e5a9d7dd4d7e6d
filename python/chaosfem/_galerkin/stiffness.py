"""The stiffness term on its elements: E ∫ T grad u · grad v.

Its product takes the gradients of all modes at each quadrature point, multiplies them by a matrix on modes, and
integrates. Where T has a short expansion Σ t_γ p_γ, the operator is assembled as Σ G_γ ⊗ K_γ instead, with the
stiffness matrices K_γ of the t_γ and G_γ = E[p_γ p_α p_β].
"""

from functools import partial

import numpy as np

from .. import _core
from .._base.memory import machine_memory
from .._base.types import Floats, Ints
from .._chaos.gram_factors import WEIGHT_TOLERANCE, WHITEN
from .._chaos.indices import IndexSet
from .._fem.algebraic_level import AlgebraicLevel
from .._fem.elements import Elements, TestFunctions
from .._fields.coefficient import Coefficient, CoefficientValues, Multiplier, summands
from .._mesh.quadrature_points import CellRule, QuadraturePoints
from .coupling import Coupling, Product

_MATRIX_SHARE = 0.25
"""The share of the machine's memory that assembled matrices may take. Beyond it, products go cell by cell."""
_BYTES_PER_ENTRY = 16
"""The values of the matrices exist twice while the core rearranges them."""


class StiffnessForm:
    def __init__(self, posed: Coefficient, elements: Elements, coefficient: CoefficientValues) -> None:
        self._posed = posed
        self._elements = elements
        self.coefficient = coefficient
        self._by_rule = {elements.rule: self.coefficient}

    def coefficient_on(self, rule: CellRule) -> CoefficientValues:
        """T at the points of any rule on the mesh. Estimators have stronger rules than the solver."""
        if rule not in self._by_rule:
            self._by_rule[rule] = self._posed.at(rule.q_points)
        return self._by_rule[rule]

    def interpolate_on(self, rule: CellRule) -> None:
        """Take T on this rule from its values at the nodes. It must be smooth, and resolved by the cells."""
        space = self._elements.space
        # A smooth T does not ask for the cells of its points.
        nodes = QuadraturePoints.at(space.mesh, space.points(), np.zeros(space.size, int))
        self._by_rule[rule] = self._posed.interpolated(nodes, rule.q_points, partial(space.q_point_values, rule))

    def on_algebraic_level(self, level: AlgebraicLevel) -> "StiffnessForm":
        return StiffnessForm(self._posed, level, self.coefficient.subset(level.representatives))

    def product(self, coupling: Coupling, tests: TestFunctions) -> Product:
        return self._cell_by_cell(tests, coupling.of(self.coefficient_on(tests.rule)))

    def operator(self, coupling: Coupling) -> Product:
        """The Galerkin product, assembled unless going cell by cell is as cheap or the matrices are too large."""
        indices = coupling.rows
        if self.coefficient.assembles and len(self._elements.rule.reference.weights) > 1:
            products = self.coefficient.triple_products(indices, indices)
            entries = self._elements.space.pattern.nonzeros * len(products.gammas())
            if _BYTES_PER_ENTRY * entries < _MATRIX_SHARE * machine_memory():
                return self._assembled(products, indices.terms)
        return self.product(coupling, self._elements.tests)

    def mean_product(self, indices: IndexSet) -> Product:
        multiplier = self.coefficient.identity(indices, self.coefficient.mean)
        return self._cell_by_cell(self._elements.tests, multiplier)

    def inverse_squares(self, block: Floats, indices: IndexSet) -> Floats:
        """The energy of a block under the `inverse` coupling, split among its modes."""
        whitening = self.coefficient.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE, self.coefficient.mean)
        return self._elements.gradient_norms(whitening, block)

    def add_mean_matrix(self, values: Floats) -> None:
        values += self.stiffness_values(self.coefficient.mean_term())[:, 0]

    def stiffness_values(self, terms: _core.ChaosTerms) -> Floats:
        """The stiffness matrices of some functions, as an array (non-zeros of the space's pattern, functions)."""
        return _core.stiffness_values(self._elements.basis, self._elements.space.pattern, terms)

    def central_frames(self, cells: Ints) -> Floats:
        """(cells, dim, dim), such that S Sᵀ is the mean of an anisotropic T in the middle of each cell."""
        rule = self._elements.rule
        assert rule.framing is not None
        frames = np.zeros((len(cells), rule.mesh.dim, rule.mesh.dim))
        for copy in range(rule.copies):
            q_points = rule.central_q_points(cells) + copy * _core.BATCH_SIZE
            roots = np.sqrt(rule.q_points.picked(self.coefficient.mean, q_points) / rule.copies)
            frames += roots[:, None, None] * rule.framing.frames(rule.q_points.sample(q_points))[: len(cells)]
        return frames

    def central_means(self, cells: Ints) -> Floats:
        """t_0 in the middle of any cells. Of an anisotropic T, that is the geometric mean of its principal values."""
        rule = self._elements.rule
        if rule.framing is None:
            return rule.q_points.picked(self.coefficient.mean, rule.central_q_points(cells))
        return np.asarray(np.exp(2 * np.log(np.linalg.norm(self.central_frames(cells), axis=1)).mean(axis=1)))

    def _cell_by_cell(self, tests: TestFunctions, multiplier: Multiplier) -> Product:
        bases = self._elements.space.basis(tests.rule), tests.weighted_gradients()

        def apply(block: Floats, output: Floats, add: bool) -> None:
            for number, term in enumerate(summands(multiplier)):
                _core.flux_product(*bases, term, block, output, add or number > 0)

        return apply

    def _assembled(self, products: _core.TripleProducts, parameter_count: int) -> Product:
        values = self.stiffness_values(self.coefficient.core_terms(products, parameter_count))
        return _core.KroneckerOperator(self._elements.space.pattern, values, products).apply

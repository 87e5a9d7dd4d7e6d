"""The term ∫ T grad u · grad v."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import _core
from .._base.memory import machine_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import INVERT, MULTIPLY, WHITEN, Action
from .._fem.elements import Elements, Tests
from .._fem.network import Network
from .._fields.coefficient import Coefficient, CoefficientValues
from .._fields.field_coefficients import Affine
from .._fields.parameters import Parameters
from .._fields.realisation import Realisation
from .._fields.scaling import Scaling
from .._mesh.sites import CellRule, Sites
from .centres import UNRESOLVED, CellSample, CentreError
from .probe import Probe
from .term import WEIGHT_TOLERANCE, Form, Product, Term

_MATRIX_SHARE = 0.25
"""The share of the machine's memory that assembled matrices may take. Beyond it, products go cell by cell."""
_BYTES_PER_ENTRY = 16
"""The values of the matrices exist twice while the core rearranges them."""


class DiffusionForm(Form):
    def __init__(self, posed: Coefficient, elements: Elements, coefficient: CoefficientValues) -> None:
        self._posed = posed
        self._elements = elements
        self.coefficient = coefficient
        self._by_rule = {elements.rule: self.coefficient}

    def coefficient_on(self, rule: CellRule) -> CoefficientValues:
        """T at the sites of any rule on the mesh. Estimators have stronger rules than the solver."""
        if rule not in self._by_rule:
            self._by_rule[rule] = self._posed.at(rule.sites)
        return self._by_rule[rule]

    def interpolate_on(self, rule: CellRule) -> None:
        """Take T on this rule from its values at the nodes. It must be smooth, and resolved by the cells."""
        space = self._elements.space
        # A smooth T does not ask for the cells of its sites.
        nodes = Sites.at(space.mesh, space.points(), np.zeros(space.size, int))
        self._by_rule[rule] = self._posed.interpolated(nodes, rule.sites, partial(space.site_values, rule))

    def on_network(self, network: Network) -> "DiffusionForm":
        return DiffusionForm(self._posed, network, self.coefficient.subset(network.homes))

    def product(self, tests: Tests, rows: IndexSet, columns: IndexSet, tolerance: float) -> Product:
        multiplier = self.coefficient_on(tests.rule).multiplier(rows, columns, tolerance)
        return self._cell_by_cell(tests, multiplier)

    def operator(self, indices: IndexSet, tolerance: float) -> Product:
        """Σ G_γ ⊗ K_γ with assembled K_γ, unless going cell by cell is as cheap or the matrices are too large."""
        if not self.coefficient.factored and len(self._elements.rule.reference.weights) > 1:
            products = self.coefficient.triple_products(indices, indices)
            entries = self._elements.space.pattern.nonzeros * len(products.gammas())
            if _BYTES_PER_ENTRY * entries < _MATRIX_SHARE * machine_memory():
                return self._assembled(products, indices.terms)
        return self.product(self._elements.tests, indices, indices, tolerance)

    def mean_product(self, indices: IndexSet) -> Product:
        multiplier = self.coefficient.identity(indices, self.coefficient.mean)
        return self._cell_by_cell(self._elements.tests, multiplier)

    def flux_product(self, tests: Tests, indices: IndexSet, scaling: Scaling) -> Product:
        reciprocal = self.coefficient_on(tests.rule).scaled(-1, scaling, 2)
        return self._cell_by_cell(tests, reciprocal.inverse_multiplier(indices))

    def inverse_flux_product(self, indices: IndexSet, scaling: Scaling) -> Product:
        reciprocal = self.coefficient.scaled(-1, scaling, 2)
        scale = self.coefficient.mean * (self.coefficient.mean * reciprocal.mean)
        multiplier = reciprocal.relative(MULTIPLY, indices, indices, WEIGHT_TOLERANCE, scale)
        return self._cell_by_cell(self._elements.tests, multiplier)

    def complementary_product(self, indices: IndexSet) -> Product:
        return self._cell_by_cell(self._elements.tests, self._weighting(INVERT, indices))

    def complementary_squares(self, block: Floats, indices: IndexSet) -> Floats:
        return _core.gradient_norms(self._elements.basis, self._weighting(WHITEN, indices), block)

    def add_mean_matrix(self, values: Floats) -> None:
        values += self.stiffness_values(self.coefficient.mean_term())[:, 0]

    def stiffness_values(self, terms: _core.ChaosTerms) -> Floats:
        """The stiffness matrices of some functions, as an array (non-zeros of the space's pattern, functions)."""
        return _core.stiffness_values(self._elements.basis, self._elements.space.pattern, terms)

    def _weighting(self, action: Action, indices: IndexSet) -> _core.Multiplier:
        return self.coefficient.relative(action, indices, indices, WEIGHT_TOLERANCE, self.coefficient.mean)

    def _cell_by_cell(self, tests: Tests, multiplier: _core.Multiplier) -> Product:
        trials = self._elements.space.basis(tests.rule)
        return partial(_core.flux_product, trials, tests.weighted_gradients(), multiplier)

    def _assembled(self, products: _core.TripleProducts, parameter_count: int) -> Product:
        values = self.stiffness_values(self.coefficient.core_terms(products, parameter_count))
        return _core.KroneckerOperator(self._elements.space.pattern, values, products).apply


@dataclass(frozen=True)
class Diffusion(Term):
    """The coefficient T. It is the first term of every problem, so its parameters come first."""

    title = "coefficient"
    label = "the coefficient"

    coefficient: Coefficient

    def parameters(self) -> list[Parameters]:
        return list(self.coefficient.parameters)

    def check(self, sites: Sites) -> None:
        self.coefficient.check(sites)

    def centre_error(self, cells: CellSample) -> CentreError:
        count = sum(len(owner.laws) for owner in self.parameters())
        return cells.error_of(self.coefficient.probe, count) if self.coefficient.is_smooth else UNRESOLVED

    def form(self, elements: Elements) -> DiffusionForm:
        return DiffusionForm(self.coefficient, elements, self.coefficient.at(elements.rule.sites))

    def at(self, realisation: Realisation) -> "Diffusion":
        return Diffusion(Affine(realisation.of_coefficient(self.coefficient)))

    def digest(self, probe: Probe) -> Floats:
        count = sum(len(owner.laws) for owner in self.parameters())
        values = self.coefficient.probe(probe.cell_sites(), probe.standardised[:count])
        return probe.cell_digest(values)

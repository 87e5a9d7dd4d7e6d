"""What drives a solution: F(v) = Σ ∫ f v + Σ ∫ c ambient v, and the Dirichlet values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.polynomials import reindexed
from .._fem.elements import TestFunctions
from .._fields.coefficient import CoefficientValues
from .._terms.terms import Dirichlet, Load, Mass, Term, of_kind
from .columns import Columns
from .dirichlet import fixed_values
from .discretisation import Discretisation
from .loads import FacetLoad, LoadForm, Oscillation, Projection, load_form
from .mass import MassForm, Reaction

AT_REST = 1e-13
"""A load below this share of its terms is what their rounding has left."""


class RightHandSide:
    """That of the problem's own terms, or of others, such as those of a quantity's dual problem.

    Its arrays have the `columns` of the data. So they take each c at its mean, and `add_random_load` adds the rest.
    Exponential data is exact on the indices `around` only.
    """

    def __init__(
        self, discretisation: Discretisation, terms: Sequence[Term] | None = None, around: IndexSet | None = None
    ) -> None:
        self.discretisation = discretisation
        self._terms = terms = discretisation.problem.terms if terms is None else terms
        self._around = around
        self._latest: RightHandSide | None = None
        self.columns = Columns(discretisation.problem, terms, around)
        self.dirichlet = of_kind(Dirichlet, terms)
        self.loads: list[LoadForm] = [
            load_form(term, discretisation.elements, self.columns)
            for term in of_kind(Load, terms)
            if term.data.constant != 0
        ]
        self.oscillations: list[Oscillation] = [load.oscillation for load in self.loads if load.oscillation]
        by_label = {term.label: term for term in of_kind(Mass, terms)}
        self.ambients = [self._ambient(form, by_label.get(form.term.label)) for form in discretisation.mass_forms]
        """For each mass, an array (places, points, columns). None stands for zero."""
        # An array (fixed nodes of the whole mesh, columns), and a point where two conditions disagree.
        self.all_fixed_values, self.jump = fixed_values(self.dirichlet, discretisation.space.whole, self.columns)

    def _ambient(self, form: MassForm, term: Mass | None) -> Floats | None:
        if term is None or term.is_link:
            return None
        values = self.columns.on(term.data, form.rule)
        if form.overlay and term.data.constant is None:
            projection = Projection(form.overlay, term.data, self.columns, form.on_pieces)
            projection.put_into(values, form.rule)
            self.oscillations.append(projection.oscillation)
        if term.domain != form.term.domain:
            values[~np.isin(form.rule.numbers, term.domain.places(form.rule.mesh))] = 0
        return values

    @cached_property
    def fixed_values(self) -> Floats:
        """At the rank's own fixed nodes."""
        return self.discretisation.space.fixed_part(self.all_fixed_values)

    @property
    def facet_loads(self) -> list[FacetLoad]:
        return [load for load in self.loads if isinstance(load, FacetLoad)]

    def around(self, indices: IndexSet) -> RightHandSide:
        """The same, for a solution on these indices."""
        if self.columns.is_complete or indices is self._around:
            return self
        if self._latest is None or indices is not self._latest._around:  # noqa: SLF001
            self._latest = RightHandSide(self.discretisation, self._terms, indices)
        return self._latest

    def split(self) -> tuple[RightHandSide, RightHandSide]:
        """The Dirichlet and ambient values alone, and the loads alone. Their solutions add up to this one's."""
        values = [term for term in self._terms if not isinstance(term, Load)]
        return (
            RightHandSide(self.discretisation, values, self._around),
            RightHandSide(self.discretisation, of_kind(Load, self._terms), self._around),
        )

    def cell_load(self, tests: TestFunctions) -> Floats:
        """The part of F(v) that loads within cells give, as an array (test functions, columns)."""
        vector = np.zeros((tests.size, len(self.columns)))
        for load in self.loads:
            if not isinstance(load, FacetLoad):
                load.add_to(vector, tests)
        return vector

    def add_other_load(self, vector: Floats, tests: TestFunctions) -> None:
        """Add the rest of F(v)."""
        for load in self.facet_loads:
            load.add_to(vector, tests)
        for form, ambient in zip(self.discretisation.masses, self.ambients, strict=True):
            if ambient is not None:
                form.add_load(vector, tests, ambient)

    def load_on(self, tests: TestFunctions) -> Floats:
        """All of F(v), as an array (test functions, columns)."""
        vector = self.cell_load(tests)
        self.add_other_load(vector, tests)
        return vector

    @cached_property
    def load(self) -> Floats:
        """F(φ_i) for every node, fixed ones too."""
        return self.load_on(self.discretisation.elements.tests)

    def random_ambients(self, reference: float = 0.0) -> Iterator[tuple[MassForm, CoefficientValues, Floats]]:
        """Yield each random mass with c / c_0, and with its ambient values less a `reference` as a block."""
        for form, ambient in zip(self.discretisation.mass_forms, self.ambients, strict=False):
            if form.random is None or form.term.is_link:
                continue
            values = np.zeros((form.weights.size, len(self.columns)))
            values[:, 0] = -reference
            if ambient is not None:
                values += ambient.reshape(values.shape)
            if values.any():
                yield form, form.random, self.columns.as_block(self.columns.indices, values)

    def add_random_load(
        self, block: Floats, indices: IndexSet, tests: TestFunctions, *, factor: float = 1.0, reference: float = 0.0
    ) -> None:
        """Add `factor` times E ∫ (c - c_0) (ambient - reference) v."""
        for form, random, ambient in self.random_ambients(reference):
            flows = random.multiplier(indices, self.columns.indices).apply(ambient)
            _core.combine(-factor, reindexed(ambient, indices, self.columns.indices), factor, flows)
            form.add_flows(block, tests, flows)

    def load_block(self, indices: IndexSet, tests: TestFunctions) -> Floats:
        """All of F(v), as a block."""
        block = self.columns.as_block(indices, self.load_on(tests))
        self.add_random_load(block, indices, tests)
        return block

    def reactions(self, block: Floats, indices: IndexSet) -> list[Reaction]:
        """What each mass lets in, for the solution in this block."""
        pairs = zip(self.discretisation.masses, self.ambients, strict=True)
        return [form.reaction(block, indices, ambient, self.columns) for form, ambient in pairs]

    # Solves take a reference value out of u, such as 293 K, so that it costs no digits.

    @cached_property
    def reference_value(self) -> float:
        """The mean of the Dirichlet values, or without any that of the ambient values, weighted by c_0."""
        if len(self.all_fixed_values):
            return float(self.all_fixed_values[:, 0].mean())
        comm = self.discretisation.comm
        pairs = zip(self.discretisation.mass_forms, self.ambients, strict=True)
        total = sum(float((ambient[..., 0] * form.weights).sum()) for form, ambient in pairs if ambient is not None)
        return comm.sum(float(total)) / comm.sum(float(self.discretisation.image_of_one.sum()))

    def load_without_reference(self, tests: TestFunctions | None = None) -> Floats:
        """F(v) - B(reference value, v). The `tests` are the space's functions on any rule."""
        load = self.load if tests is None or tests.rule is self.discretisation.rule else self.load_on(tests)
        if not self.discretisation.masses or not self.reference_value:
            return load
        load = load.copy()
        load[:, 0] -= self.reference_value * self.discretisation.image_of_one
        return load

    def reference_energy(self, block: Floats, indices: IndexSet, mean_mode: Floats) -> float:
        """B(v + r, v + r) - B(v, v) for the reference value r. The block has the random modes of v."""
        discretisation = self.discretisation
        if not discretisation.masses:
            return 0.0
        covariance = sum(form.covariance(block, indices) for form in discretisation.mass_forms)
        of_mean = (discretisation.image_of_one * (2 * mean_mode + self.reference_value)).sum()
        return self.reference_value * (discretisation.comm.sum(float(of_mean)) + 2 * covariance)

    @property
    def is_at_rest(self) -> bool:
        """Whether the solution is its reference value, to rounding."""
        space = self.discretisation.space
        differences = self.all_fixed_values - self.reference_value * (np.arange(len(self.columns)) == 0)
        has_equal_values = np.abs(differences).max(initial=0) <= AT_REST * abs(self.reference_value)
        left = np.abs(space.summed(self.load_without_reference())).max()
        whole = np.abs(space.summed(self.load)).max()
        return bool(has_equal_values and left <= AT_REST * whole)

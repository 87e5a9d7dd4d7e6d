"""What drives a solution: the loads and the Dirichlet values of some terms."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._base.memory import require_memory
from .._base.types import Floats
from .._fem.elements import Tests
from .._mesh.sites import FacetRule
from .._terms.columns import Columns
from .._terms.dirichlet import dirichlet_conditions, fixed_values
from .._terms.term import Load, Term
from .discretisation import Discretisation

_ROUNDING = 1e-13


class Forcing:
    """The terms are the problem's own, or those of a quantity's dual problem."""

    def __init__(self, discretisation: Discretisation, terms: Sequence[Term]) -> None:
        self.discretisation = discretisation
        self.dirichlet = dirichlet_conditions(terms)
        fields = [field for term in terms for field in term.data()]
        self.columns = Columns(discretisation.problem.numbering, fields)
        loads = [term.load(discretisation.elements, self.columns) for term in terms]
        self._terms = list(zip(terms, loads, strict=True))
        self.loads: list[Load] = [load for load in loads if load is not None]
        # Arrays (fixed nodes, columns), and a point where two conditions disagree.
        self.fixed_values, self.jump = fixed_values(self.dirichlet, discretisation.space, self.columns)

    def cell_load(self, tests: Tests) -> Floats:
        """The part of F(v) that acts within cells, as an array (test functions, columns)."""
        require_memory(16 * tests.size * len(self.columns), f"the load of {len(self.columns)} modes")
        vector = np.zeros((tests.size, len(self.columns)))
        for load in self.loads:
            if not load.on_facets:
                load.add_to(vector, tests)
        return vector

    def add_facet_load(self, vector: Floats, tests: Tests) -> None:
        """Add the rest of F(v)."""
        for load in self.loads:
            if load.on_facets:
                load.add_to(vector, tests)

    def load_on(self, tests: Tests) -> Floats:
        """All of F(v), as an array (test functions, columns)."""
        vector = self.cell_load(tests)
        self.add_facet_load(vector, tests)
        return vector

    @cached_property
    def load(self) -> Floats:
        """F(φ_i) for every node, fixed ones too."""
        return self.load_on(self.discretisation.elements.tests)

    @cached_property
    def level(self) -> float:
        """The level of the boundary values, such as 293 K. Solves take it out, so that it costs no digits."""
        if len(self.fixed_values):
            return float(self.fixed_values[:, 0].mean())
        image_of_one = self.discretisation.image_of_one
        assert image_of_one is not None, "a problem without fixed nodes is anchored by a form"
        return float(sum(load.level_pull() for load in self.loads) / image_of_one.sum())

    @cached_property
    def has_supply(self) -> bool:
        """Whether a flow is prescribed anywhere. If not, levels alone drive the solution."""
        return any(load.is_supply for load in self.loads)

    def split(self) -> tuple["Forcing", "Forcing"]:
        """The levels alone, and the prescribed flows alone. Their solutions add up to this one's."""
        supplies = [term for term, load in self._terms if load and load.is_supply]
        levels = [term for term, load in self._terms if not (load and load.is_supply)]
        return Forcing(self.discretisation, levels), Forcing(self.discretisation, supplies)

    @property
    def is_at_rest(self) -> bool:
        """Whether the solution is its level, to rounding."""
        differences = self.fixed_values - self.level * (np.arange(len(self.columns)) == 0)
        has_level_values = np.abs(differences).max(initial=0) <= _ROUNDING * abs(self.level)
        return bool(has_level_values and np.abs(self.load_without_level()).max() <= _ROUNDING * np.abs(self.load).max())

    def inflows(self) -> list[tuple[FacetRule, Floats]]:
        """As `Load.inflows`."""
        return [inflow for load in self.loads for inflow in load.inflows()]

    def load_without_level(self, tests: Tests | None = None) -> Floats:
        """The load for u - level, which is F(v) - B(level, v). The `tests` are the space's functions on any rule."""
        load = self.load if tests is None or tests.rule is self.discretisation.rule else self.load_on(tests)
        image_of_one = self.discretisation.image_of_one
        if image_of_one is None or not self.level:
            return load
        load = load.copy()
        load[:, 0] -= self.level * image_of_one
        return load

    def level_energy(self, mean_mode: Floats) -> float:
        """B(v + level, v + level) - B(v, v), given the mean of v."""
        image_of_one = self.discretisation.image_of_one
        if image_of_one is None:
            return 0.0
        return self.level * float((image_of_one * (2 * mean_mode + self.level)).sum())

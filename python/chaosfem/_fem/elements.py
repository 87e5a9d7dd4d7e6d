"""A space with its quadrature rules, and the test functions that terms are integrated against.

Integrals have a row for each test function. They are over the rank's own cells, as ghosts.py explains.
"""

from collections.abc import Sequence

import numpy as np

from .. import _core
from .._base.communicator import Communicator
from .._base.types import Floats, Ints
from .._mesh.entity_rules import CellSetRule, EntityRule, FacetRule, LumpedRule
from .._mesh.link_rules import LinkRule
from .._mesh.location import locate_near
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature, tabulate
from .._mesh.quadrature_points import CellRule, Framing
from .layout import Layout
from .shared_space import lagrange_space
from .space import FunctionSpace, Space


class TestFunctions:
    """Test functions on a rule: those of the solution's space, or an estimator's bubbles."""

    def __init__(self, functions: FunctionSpace, rule: CellRule) -> None:
        self.functions = functions
        self.rule = rule

    @property
    def size(self) -> int:
        return self.functions.size

    def layout(self, modes: int) -> Layout:
        return self.functions.layout(modes)

    def weighted_gradients(self) -> _core.Basis:
        """The gradients times the quadrature weights, as the core's products take them."""
        functions = self.functions
        reference = self.rule.reference
        _, gradients = tabulate(functions.shapes, reference)
        weighted = gradients * reference.weights[:, None, None]
        return _core.Basis(self.rule.core, functions.dof_map, weighted, functions.sum_to_one)

    def integrals(self, density: Floats | None) -> Floats:
        """∫ density v for each function, with the density given at the points. None stands for one."""
        return self.functions.integrals(self.rule, density)

    def add_mass_product(self, trial: FunctionSpace, block: Floats, output: Floats) -> None:
        """Add ∫ u v, for a block of at most four functions u of the `trial` space."""
        spaces = trial, self.functions
        trial_basis, test_basis = (space.basis(self.rule) for space in spaces)
        trial_values, test_values = (space.shapes.values(self.rule.reference.points) for space in spaces)
        _core.add_mass_product(trial_basis, test_basis, trial_values, test_values, block, output)

    def at_point(self, point: Floats) -> tuple[Ints, Floats]:
        """The numbers and the values of the functions on the cell that holds the point. Other ranks get none."""
        _, cells, reference = locate_near(self.rule.mesh, point[None])
        is_own = self.rule.partition.holds(cells)
        numbers = self.functions.of_cells(cells[is_own])
        values = self.functions.shapes.values(reference)[is_own]
        return numbers.ravel(), values.ravel()

    def trace(self, rule: EntityRule) -> tuple[Ints, Floats]:
        """As `FunctionSpace.trace`."""
        return self.functions.trace(rule)

    def add_integrals(self, vector: Floats, rule: EntityRule, weighted: Floats) -> None:
        """Add ∫ g v, for g times the measure as (entities, points, columns)."""
        numbers, values = self.trace(rule)
        np.add.at(vector, numbers, values.transpose(0, 2, 1) @ weighted)


class Elements:
    """A space with rules that are exact to `degree`. `basis` has its gradients at the points of the `rule`."""

    def __init__(self, space: Space, rule: CellRule, degree: int) -> None:
        self.mesh = space.mesh
        self.space = space
        self.rule = rule
        self.degree = degree
        self.basis = space.basis(rule)
        self.tests = TestFunctions(space, rule)
        # The rules on facets and on some cells are always strong enough for products of bubbles.
        self.entity_degree = max(degree, 2 * space.order + 2)

    @classmethod
    def lagrange(
        cls,
        mesh: Mesh,
        order: int,
        degree: int,
        fixed_facets: Ints,
        framing: Framing | None,
        comm: Communicator,
        links: Sequence[LinkRule] = (),
    ) -> "Elements":
        rule = CellRule(mesh, quadrature(mesh.kind, degree), framing, comm)
        return cls(lagrange_space(mesh, order, fixed_facets, comm, links), rule, degree)

    def gradient_norms(self, multiplier: _core.Multiplier, block: Floats) -> Floats:
        """∫ scale |M grad u|² over the mesh, for each output of the multiplier M."""
        return self.space.comm.sum(_core.gradient_norms(self.basis, multiplier, block))

    def rule_of(self, degree: int) -> CellRule:
        """A rule on the cells that is exact to at least this degree."""
        return self.rule if self.degree >= degree else self.rule.of_degree(degree)

    def facet_rule(self, facets: Ints) -> FacetRule:
        return FacetRule(self.mesh, facets, self.entity_degree, comm=self.space.comm)

    def solver_rule(self, cells: Ints) -> CellSetRule:
        """With the points of `rule`, on some cells."""
        return CellSetRule(self.mesh, cells, self.degree, self.space.comm)

    def cell_set_rule(self, cells: Ints) -> CellSetRule:
        return CellSetRule(self.mesh, cells, self.entity_degree, self.space.comm)

    def storage_rule(self, cells: Ints) -> CellSetRule:
        """Linear elements lump their storage, so that u does not overshoot where a front is steeper than the cells."""
        if self.space.order == 1:
            return LumpedRule(self.mesh, cells, self.space.comm)
        return CellSetRule(self.mesh, cells, 2 * self.space.order, self.space.comm)

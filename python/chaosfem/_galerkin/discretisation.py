"""The left side of a problem on its mesh, with one element and rule. It serves every index set."""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._fem.elements import Elements, Tests
from .._fem.layout import LinearMap
from .._fields.coefficient import CoefficientValues
from .._solvers.spatial_solver import SpatialSolver, prefers_direct
from .._terms.dirichlet import dirichlet_conditions
from .._terms.problem import Problem, check_anchored
from .._terms.term import NO_FACETS, Form, summed


class Discretisation:
    """B(u, v) as the sum of its `forms`. K_0 is its matrix with every coefficient replaced by its mean."""

    def __init__(self, problem: Problem, order: int, degree: int) -> None:
        self.problem = problem
        self.mesh = problem.mesh
        self.order = order
        self.degree = degree
        fixed_facets = [condition.facets(self.mesh) for condition in dirichlet_conditions(problem.terms)]
        self.elements = Elements(self.mesh, order, degree, np.concatenate([NO_FACETS, *fixed_facets]))
        self.space = self.elements.space
        self.rule = self.elements.rule

        self.diffusion = problem.diffusion.form(self.elements)
        self.coefficient = self.diffusion.coefficient
        others = [term.form(self.elements) for term in problem.terms[1:]]
        self.forms: list[Form] = [self.diffusion, *(form for form in others if form is not None)]
        if len(self.forms) > 1:
            # Only now is it known where their coefficients vanish.
            check_anchored(self.mesh, [self.space.fixed_facets, *(form.anchored_facets() for form in self.forms)])
        self._solvers: dict[bool, SpatialSolver] = {}

    def operator(self, indices: IndexSet, tolerance: float = EXACT) -> LinearMap:
        """The Galerkin operator."""
        return summed([form.operator(indices, tolerance) for form in self.forms])

    def product(self, tests: Tests, rows: IndexSet, columns: IndexSet, tolerance: float = EXACT) -> LinearMap:
        """As `Form.product`."""
        return summed([form.product(tests, rows, columns, tolerance) for form in self.forms])

    def mean_operator(self, indices: IndexSet) -> LinearMap:
        """I ⊗ K_0, on fixed nodes too."""
        return summed([form.mean_product(indices) for form in self.forms])

    def complementary_operator(self, indices: IndexSet) -> LinearMap:
        """As `Form.complementary_product`."""
        return summed([form.complementary_product(indices) for form in self.forms])

    def facet_diagonal(self, tests: Tests) -> Floats:
        """What integrals over facets give to B(v, v), for each of the test functions."""
        diagonal = np.zeros(tests.size)
        for form in self.forms:
            form.add_facet_diagonal(tests, diagonal)
        return diagonal

    @cached_property
    def image_of_one(self) -> Floats | None:
        """B(1, φ_i) for every node, or None if constants have no energy."""
        images = [form.image_of_one() for form in self.forms]
        present = [image for image in images if image is not None]
        return np.sum(present, axis=0) if present else None

    def mean_values(self) -> Floats:
        """The values of K_0 on all nodes, in the space's pattern."""
        values = np.zeros(self.space.pattern.nonzeros)
        for form in self.forms:
            form.add_mean_matrix(values)
        return values

    @cached_property
    def mean_stiffness(self) -> _core.SparseMatrix:
        """K_0 on the free nodes."""
        return self.space.pattern.leading_block(self.mean_values(), self.space.free)

    @cached_property
    def nodal_coefficient(self) -> CoefficientValues | None:
        """T at the free nodes, if it is smooth."""
        return self.coefficient.elsewhere(self.space.free_sites())

    def spatial_solver(self, modes: int) -> SpatialSolver:
        """An exact or approximate inverse of K_0, whichever pays for about so many modes."""
        direct = prefers_direct(self.space, modes)
        if direct not in self._solvers:
            self._solvers[direct] = SpatialSolver(self.mean_stiffness, self.space, direct)
        return self._solvers[direct]

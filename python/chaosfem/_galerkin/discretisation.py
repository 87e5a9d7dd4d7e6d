"""The left side of a problem on its mesh, with one element and rule. It serves every index set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from .. import _core
from .._base.communicator import SERIAL, Communicator
from .._base.types import Floats
from .._chaos.gram_factors import EXACT
from .._chaos.indices import IndexSet
from .._fem.algebraic_level import AlgebraicLevel
from .._fem.degrees import working_comm
from .._fem.elements import Elements, TestFunctions
from .._fem.layout import Layout, LinearMap
from .._fem.matrices import difference
from .._fields.coefficient import ChaosTerms
from .._fields.flux_matrix import NO_SCALING
from .._mesh.link_rules import LinkRule
from .._solvers.coarsening import classical_hierarchy, hierarchy_of, is_strongly_anisotropic
from .._solvers.conjugate_gradients import conjugate_gradients
from .._solvers.multigrid import Cycle, Cycles, Hierarchy
from .._solvers.shared_cycle import cycles_of
from .._solvers.spatial_solver import SpatialSolver, prefers_direct
from .._terms.problem import Problem
from .coupling import Coupling, galerkin, summed
from .mass import CoarseMass, MassForm, MassMatrix, mass_rule
from .nodal_slopes import NodalSlopes
from .stiffness import StiffnessForm

# The algebraic level is the first grid with one node for every 60 gradient components that a product on the mesh takes.
# A coarser one costs less, and sees less of T. It has between 700 and 1,500 nodes, but at most a quarter of the mesh's.
_Q_POINTS_PER_ALGEBRAIC_NODE = 60
_ALGEBRAIC_NODES = (700, 1500)
_ALGEBRAIC_SHARE = 0.25
_ROUGH_RTOL = 1e-3


class Discretisation:
    """B(u, v) as the sum of the `stiffness` and the `masses`. K_0 is its matrix with each coefficient at its mean.

    Where a communicator shares the mesh, blocks, points and the forms' matrices are those of the rank's own cells.
    """

    def __init__(
        self,
        problem: Problem,
        elements: Elements,
        stiffness: StiffnessForm,
        masses: Sequence[MassMatrix],
        unshifted: Discretisation | None = None,
    ) -> None:
        self.problem = problem
        self.elements = elements
        self.mesh = elements.mesh
        self.space = elements.space
        self.comm = elements.space.comm
        self.rule = elements.rule
        self.order = elements.space.order
        self.degree = elements.degree
        self.stiffness = stiffness
        self.coefficient = stiffness.coefficient
        self.masses = masses
        self.mass_forms = [form for form in masses if isinstance(form, MassForm)]
        """All masses on a mesh, and none on an algebraic level."""
        self.exchanges = [form for form in self.mass_forms if not form.term.is_link]
        self.links = [form for form in self.mass_forms if form.term.is_link]
        self.coefficients = [self.coefficient, *(form.random for form in masses if form.random)]
        """T, and c / c_0 of each random mass. They all have the same parameters."""
        self._unshifted = unshifted
        self._solvers: dict[bool, SpatialSolver] = {}
        self.split_solvers: dict[tuple[int, float], dict[float, LinearMap]] = {}
        """What split_solver.py keeps from solve to solve: by a jump's parameter and middle, and by the class."""

    @property
    def has_random_mass(self) -> bool:
        return len(self.coefficients) > 1

    @property
    def is_exponential(self) -> bool:
        """Whether the left side is random, and by exponentials alone."""
        return bool(self.coefficient.laws) and all(coefficient.factored for coefficient in self.coefficients)

    @property
    def expansion_error(self) -> float:
        """The relative error of the coefficients' chaos expansions."""
        return max(coefficient.error for coefficient in self.coefficients)

    @cached_property
    def storage(self) -> list[MassForm]:
        """The forms of M."""
        elements = self.elements
        return [MassForm(term, elements, elements.storage_rule(term.places(self.mesh))) for term in self.problem.stored]

    def shifted(self, shift: float) -> Discretisation:
        """That of B + shift M. It shares the elements, the patterns and the multigrid transfers with this one."""
        if not shift or not self.storage:
            return self
        masses = [*self.masses, *(form.scaled(shift) for form in self.storage)]
        return Discretisation(self.problem, self.elements, self.stiffness, masses, self)

    # Products

    def product(self, coupling: Coupling, tests: TestFunctions | None = None) -> LinearMap:
        """From u to B(u, v) with this coupling of the modes, for the space's own functions v or for other `tests`."""
        tests = tests or self.elements.tests
        of_masses = [form.product(coupling, tests) for form in self.masses]
        return summed([self.stiffness.product(coupling, tests), *of_masses])

    def operator(self, indices: IndexSet, tolerance: float = EXACT) -> LinearMap:
        """The Galerkin product within one index set, prepared for many uses."""
        if len(indices) == 1 and indices.zero_position == 0:
            return self._of_mean_alone(self.mean_operator(indices))
        coupling = galerkin(indices, indices, tolerance)
        of_masses = [form.product(coupling, self.elements.tests) for form in self.masses]
        return summed([self.stiffness.operator(coupling), *of_masses])

    def mean_operator(self, indices: IndexSet) -> LinearMap:
        """I ⊗ K_0, on fixed nodes too."""
        return summed([self.stiffness.mean_product(indices), *(form.mean_product() for form in self.masses)])

    def _of_mean_alone(self, by_cells: LinearMap) -> LinearMap:
        """On the free nodes it is K_0, which the solver assembles anyway."""

        def apply(block: Floats, output: Floats) -> None:
            is_free = len(block) == len(output) == self.space.free
            (self._own_mean_matrix.multiply if is_free else by_cells)(block, output)

        return apply

    def mass_diagonal(self, tests: TestFunctions) -> Floats:
        """Σ ∫ c_0 v² for each test function. Links do not count, since they hold no function whose twin moves too."""
        diagonal = np.zeros(tests.size)
        for form in self.exchanges:
            form.add_diagonal(diagonal, tests)
        return diagonal

    @cached_property
    def image_of_one(self) -> Floats:
        """K_0 times the constant one, for every node."""
        return sum((form.image_of_one() for form in self.masses), np.zeros(self.space.size))

    # K_0 and its solvers

    def mean_values(self, forms: Sequence[StiffnessForm | MassMatrix] | None = None) -> Floats:
        """The values of K_0 on all nodes, in the space's pattern. Or those of some forms alone."""
        values = np.zeros(self.space.pattern.nonzeros)
        for form in forms or (self.stiffness, *self.masses):
            form.add_mean_matrix(values)
        return values

    @cached_property
    def mean_matrix(self) -> _core.SparseMatrix:
        """K_0 on the free nodes of the whole mesh."""
        return self.space.whole_matrix(self.mean_values())

    @cached_property
    def _own_mean_matrix(self) -> _core.SparseMatrix:
        """What the rank's own cells give to it."""
        if self.comm.is_serial:
            return self.mean_matrix
        return self.space.pattern.leading_block(self.mean_values(), self.space.free)

    def spatial_solver(self, modes: int) -> SpatialSolver:
        """An exact or approximate inverse of K_0, whichever pays for about so many modes."""
        direct = self.prefers_direct(modes)
        if direct not in self._solvers:
            cycles = cycles_of(Hierarchy(self.mean_matrix), self.space) if direct else self.cycles
            self._solvers[direct] = SpatialSolver(cycles, self.space)
        return self._solvers[direct]

    def reweighted_solver(self, weights: list[Floats], modes: int) -> SpatialSolver:
        """As `spatial_solver`, with a further factor at the points of each of the `coefficients`, which may jump."""
        space = self.space
        mean = weights[0] * self.coefficient.mean
        values = self.stiffness.stiffness_values(ChaosTerms.of_rows([mean]).core(len(mean)))[:, 0]

        def with_masses(forms: Sequence[MassMatrix]) -> _core.SparseMatrix:
            for form in forms:
                if isinstance(form, MassForm) and form.random:
                    form.add_matrix(values, weights[self.coefficients.index(form.random)])
                else:
                    form.add_mean_matrix(values)
            return space.whole_matrix(values)

        matrix = of_stiffness = with_masses(self.links)
        if others := [form for form in self.masses if form not in self.links]:
            matrix = with_masses(others)
        if self.prefers_direct(modes):
            return SpatialSolver(cycles_of(Hierarchy(matrix), space), space)
        hierarchy = classical_hierarchy(of_stiffness)
        return SpatialSolver(cycles_of(hierarchy.with_matrix(matrix) if others else hierarchy, space), space)

    def prefers_direct(self, modes: int) -> bool:
        return prefers_direct(self.space.whole, modes, self._is_anisotropic)

    @cached_property
    def cycles(self) -> Cycles:
        return cycles_of(self.hierarchy, self.space)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """Its transfers come from the stiffness and the links. Other masses would pull constants towards zero."""
        if not self.masses:
            return self._hierarchy_of(self.mean_matrix)
        if self._unshifted:
            return self._unshifted.hierarchy.with_matrix(self.mean_matrix)
        of_stiffness = self.space.whole_matrix(self.mean_values([self.stiffness, *self.links]))
        hierarchy = classical_hierarchy(of_stiffness) if self.links else self._hierarchy_of(of_stiffness)
        return hierarchy.with_matrix(self.mean_matrix)

    def _hierarchy_of(self, matrix: _core.SparseMatrix) -> Hierarchy:
        return hierarchy_of(matrix, self.space.whole, self._log_mean_at_nodes, self._is_anisotropic)

    @cached_property
    def _is_anisotropic(self) -> bool:
        return bool(self.rule.framing) and is_strongly_anisotropic(self.mesh, self.stiffness.central_frames)

    def _log_mean_at_nodes(self) -> Floats:
        space = self.space
        weighted = space.summed(space.sums_around(self.rule, self.coefficient.mean))
        plain = space.summed(space.sums_around(self.rule, None))
        return np.log(weighted / plain)

    @cached_property
    def nodal_slopes(self) -> NodalSlopes:
        of_masses = self.space.whole_matrix(self.mean_values(self.masses)) if self.masses else None
        return NodalSlopes(self.elements, self.coefficient, self.cycles, of_masses)

    # The algebraic level

    @cached_property
    def algebraic_depth(self) -> int:
        """How many grids lie above that of the algebraic level. With none, there is no algebraic level."""
        work = self.rule.q_points.ranges.total * self.mesh.dim
        affordable = np.clip(work / _Q_POINTS_PER_ALGEBRAIC_NODE, *_ALGEBRAIC_NODES)
        return self.hierarchy.depth_for(int(min(affordable, _ALGEBRAIC_SHARE * self.space.whole.free)))

    @cached_property
    def algebraic_level(self) -> Discretisation:
        """The same forms on a coarse grid of the hierarchy. There the deterministic masses are one."""
        prolongation = self.hierarchy.prolongation(self.algebraic_depth)
        matrix = self.hierarchy.matrix(self.algebraic_depth)
        solve = partial(_rough_solve, self.hierarchy, self.algebraic_depth)
        groups = [([form for form in self.mass_forms if not form.random], NO_SCALING)]
        groups += [([form], form.average_factor()) for form in self.mass_forms if form.random]
        parts = []
        for forms, factor in groups:
            if forms:
                fine = self.space.whole_matrix(self.mean_values(forms))
                coarse = prolongation.transposed() @ (fine @ prolongation)
                matrix = difference(matrix, coarse)
                parts.append((coarse, factor))
        level = AlgebraicLevel(self.elements, self.coefficient.mean, prolongation, matrix, solve)
        masses = [CoarseMass(level.space, coarse, factor) for coarse, factor in parts if coarse.nonzeros]
        return Discretisation(self.problem, level, self.stiffness.on_algebraic_level(level), masses)


def _rough_solve(hierarchy: Hierarchy, depth: int, load: Floats, solution: Floats) -> None:
    """With the matrix of a coarse grid."""
    cycle = Cycle(hierarchy.grids[depth:], _core.Cholesky(hierarchy.coarsest).solve)
    layout = Layout(len(load), len(load), load.shape[1])
    solution[:] = 0
    conjugate_gradients(hierarchy.matrix(depth).multiply, cycle, layout, solution, load.copy(), _ROUGH_RTOL)


def discretise(
    problem: Problem, order: int, degree: int, comm: Communicator = SERIAL, modes: int = 1
) -> Discretisation:
    """On the problem's mesh, with Lagrange elements and rules that are exact to `degree`.

    The communicator shares the mesh if that pays for about so many `modes`.
    """
    mesh = problem.mesh
    workers = workers_for(problem, comm, order, modes)
    directions = problem.stiffness.directions
    elements = Elements.lagrange(mesh, order, degree, problem.fixed_facets, directions, workers, problem.link_rules())
    coefficient = problem.stiffness.coefficient
    stiffness = StiffnessForm(coefficient, elements, coefficient.at(elements.rule.q_points))
    masses = [MassForm(term, elements, mass_rule(term, elements)) for term in problem.masses]
    discretisation = Discretisation(problem, elements, stiffness, masses)
    if masses and (problem.starts_steady or not problem.storage):
        # Only now is it known where their coefficients vanish.
        anchored = [workers.joined(form.rule.cells[form.is_anchoring()]) for form in discretisation.exchanges]
        linked = [form.rule.linked_cells[form.is_anchoring()] for form in masses if isinstance(form.rule, LinkRule)]
        problem.check_anchored(anchored, linked)
    return discretisation


def workers_for(problem: Problem, comm: Communicator, order: int, modes: int) -> Communicator:
    """The ranks that share the problem's mesh. Links would join the cells of different ranks."""
    return SERIAL if problem.links else working_comm(comm, problem.mesh, order, modes)

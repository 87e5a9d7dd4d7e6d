"""The system A u = F of each draw in a batch: its assembly, its solution, and its flows through the outlets.

Blocks are (nodes in the space's numbering, lanes). The matrices are held as in cpp/kernels/lanes.h,

    (A u)_i = ground_i u_i + Σ_j a_ij (u_j - u_i),

where only the masses give a ground. The unknown is u less a reference value, such as 293 K, which so costs no digits.
The flow through a Dirichlet boundary is the residual at its nodes, so the budget closes in every draw.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from .. import _core
from .._base.communicator import SERIAL
from .._base.errors import ConvergenceError
from .._base.types import Floats, Ints
from .._fem.degrees import default_degree
from .._fem.elements import Elements
from .._fields.draws import LANES, Batch, Drawn
from .._galerkin.discretisation import discretise
from .._galerkin.mass import mass_rule
from .._mesh.quadrature_points import QuadraturePoints
from .._solvers.multigrid import Hierarchy
from .._terms.problem import Problem
from .._terms.terms import Load, Mass, of_kind
from .fixed_nodes import FixedNodes
from .pattern import coupled_pattern
from .solver import LaneSolver
from .terms import LaneLink, LaneMass, LoadDraws, MassDraws, lane_fixed_values, lane_load, mass_cells, require_valid

_IMBALANCE = 1e-8
"""Of the flows. Beyond it, rounding hides the drops of u in a good conductor, and a second solve finds them."""

_LOOSE = "a part of the mesh has no fixed value, and every h and c on it is zero"

_BLOCKS = 5
"""With a row for each node, which a batch holds at once."""


@dataclass(frozen=True)
class System:
    coefficient: Floats
    """T at the points of the rule."""
    couplings: Floats
    ground: Floats
    load: Floats
    """F, less A times the reference value."""
    reference: Floats
    fixed_values: Floats
    """Less the reference value."""
    masses: list[MassDraws]
    loads: list[LoadDraws]
    given_outflows: Floats
    """What Neumann conditions prescribe, by outlet."""


class Solved(NamedTuple):
    system: System
    block: Floats
    """u, less the system's reference value."""
    flows: Floats
    """What leaves through each outlet."""
    failures: Mapping[int, str] = {}
    """Why some lanes of a nonlinear problem have no solution. They hold NaN."""


class LaneModel:
    """It is set up once. Any number of threads may then solve a batch each."""

    _has_corner_rule = False
    refuses_overflow = True
    """Otherwise such a draw has values that are not finite."""

    def __init__(self, problem: Problem, order: int) -> None:
        self.problem = problem
        self.outlets = problem.outlets()
        self.elements = elements = self._find_elements(order)
        self.space = space = elements.space

        self.stiffness_points, basis = self._find_stiffness_rule()
        self.drawn_coefficient = self._find_coefficient()
        self.pattern = pattern = self._find_pattern()
        self.assembly = _core.LaneAssembly(basis, pattern)
        self.masses = [
            LaneMass(term, elements, mass_rule(term, elements), pattern, self.outlets) for term in self._linear_masses()
        ]
        self.links = [LaneLink(term, elements, pattern) for term in problem.links]
        self.load_terms = [term for term in of_kind(Load, problem.terms) if term.data.constant != 0]
        self.loads = [lane_load(term, problem, elements, self.outlets) for term in self.load_terms]
        self.fixed_values = lane_fixed_values(problem.dirichlet, space)
        self.fixed = FixedNodes(problem, elements, pattern, [name for name in self.outlets if isinstance(name, str)])
        self.solver = self._find_solver(pattern.leading_block(np.ones(pattern.nonzeros), space.free))

    def _find_elements(self, order: int, degree: int | None = None) -> Elements:
        problem = self.problem
        degree = degree or default_degree(problem.mesh, order)
        return Elements.lagrange(
            problem.mesh,
            order,
            degree,
            problem.fixed_facets,
            problem.stiffness.directions,
            SERIAL,
            problem.link_rules(),
        )

    def _find_stiffness_rule(self) -> tuple[QuadraturePoints, _core.Basis]:
        """Where T is taken, and the gradients that it multiplies."""
        return self.elements.rule.q_points, self.elements.basis

    def _linear_masses(self) -> list[Mass]:
        return self.problem.exchanges

    def _find_coefficient(self) -> Drawn:
        return self.problem.stiffness.coefficient.drawn(self.stiffness_points)

    def _find_pattern(self) -> _core.SparseMatrix:
        cells = [mass_cells(term, self.problem.mesh) for term in self.problem.exchanges]
        return coupled_pattern(self.elements, cells, self._has_corner_rule)

    def _find_solver(self, free_pattern: _core.SparseMatrix) -> LaneSolver:
        return LaneSolver(free_pattern, self._median_hierarchy)

    def _median_hierarchy(self) -> Hierarchy:
        median = self.problem.at(np.array([law.centre for law in self.problem.laws]))
        return discretise(median, self.space.order, self.elements.degree).hierarchy

    @property
    def bytes_per_batch(self) -> int:
        rows = self.elements.rule.q_points.size + self.pattern.nonzeros // 2 + _BLOCKS * self.space.size
        return int(self.solver.bytes() + 8 * LANES * rows)

    def solve(self, batch: Batch) -> Solved:
        # Values that are not finite are found below, and those of the lanes that are not wanted do no harm.
        with np.errstate(all="ignore"):
            return self.solve_system(self.assemble(batch, self.drawn_coefficient(batch)), batch)

    def at_nodes(self, solved: Solved) -> Floats:
        """u as (lanes, nodes), in the mesh's numbering. A point that no cell uses has zero."""
        return _core.by_draw(solved.block, self.space.new_of, solved.system.reference)

    def _stiffness(self, batch: Batch, coefficient: Floats) -> Floats:
        couplings, lowest = self.assembly.stiffness(coefficient)
        if not (lowest[: batch.count] > 0).all():
            self._require_positive(coefficient, batch)
        return couplings

    def assemble(self, batch: Batch, coefficient: Floats, masses: list[MassDraws] | None = None) -> System:
        """The `masses` may stand for the problem's own."""
        couplings = self._stiffness(batch, coefficient)
        for link in self.links:
            couplings[link.coupling_rows] += link.couplings(batch)
        masses = masses or [form.at(batch) for form in self.masses]
        fixed_values = self.fixed_values(batch)
        reference = self._reference_value(fixed_values, masses)
        ground = _core.zeros(self.space.size, LANES)
        load = _core.zeros(self.space.size, LANES)
        for form, draws in zip(self.masses, masses, strict=True):
            couplings[form.coupling_rows] += draws.couplings
            ground[form.rows] += draws.conductance.by_node
            load[form.rows] += draws.ambient.by_node - reference * draws.conductance.by_node

        outflows = np.zeros((len(self.outlets), LANES))
        loads = [term(batch) for term in self.loads]
        for rows, values, given, *_ in loads:
            load[slice(None) if len(rows) == len(load) else rows] += values
            outflows += given
        return System(
            coefficient, couplings, ground, load, reference, fixed_values - reference, masses, loads, outflows
        )

    def solve_system(self, system: System, batch: Batch) -> Solved:
        free = self.space.free
        block = _core.empty(self.space.size, LANES)
        block[free:] = system.fixed_values
        self._solve_free_rows(system, system.load, block, batch)

        reactions = system.load[free:] - self.fixed.image(system.couplings, system.ground, block)
        masses = zip(self.masses, system.masses, strict=True)
        outflows = [form.outflows(draws, block, system.reference) for form, draws in masses]
        uptakes = [np.einsum("pnl->pl", each) for each in outflows]
        is_unbalanced = self._is_unbalanced(system, block, reactions, uptakes)
        if is_unbalanced[: batch.count].any():
            residual = self._residual(system, block, outflows)
            correction = np.zeros_like(block)
            self._solve_free_rows(system, np.where(is_unbalanced, residual, 0), correction, batch)
            reactions = residual[free:] - self.fixed.image(system.couplings, system.ground, correction)
            for form, draws, uptake in zip(self.masses, system.masses, uptakes, strict=True):
                uptake += form.uptake(draws, correction)
            block += correction

        return Solved(system, block, self.flows(system, block, reactions, uptakes, batch))

    def product(self, system: System, block: Floats) -> Floats:
        """A times a block, on all nodes."""
        return self.assembly.product(system.couplings, system.ground, block)

    def flows(self, system: System, block: Floats, reactions: Floats, uptakes: list[Floats], batch: Batch) -> Floats:
        flows = system.given_outflows.copy()
        self.fixed.add_outflows(batch, block, reactions, flows, self.factors_on)
        for form, uptake in zip(self.masses, uptakes, strict=True):
            form.add_to_outlets(uptake, flows)
        return flows

    def factors_on(self, cells: Ints, batch: Batch, block: Floats) -> Floats | None:
        """What multiplies the coefficient at the nodes of these cells, if it depends on u."""
        return None

    def _solve_free_rows(self, system: System, load: Floats, block: Floats, batch: Batch) -> None:
        """For the values that the block has in its fixed rows."""
        with self.fixed.eliminated(system.couplings, system.ground, load, block):
            self.solver.solve(system.couplings, system.ground, load, block)
        self.require_solved(system, block, batch)

    def require_solved(self, system: System, block: Floats, batch: Batch) -> None:
        has_failed = ~np.isfinite(_core.column_dots(block, block))
        if self.refuses_overflow and has_failed[: batch.count].any():
            self._refuse(system, batch, int(has_failed.argmax()))

    def _residual(self, system: System, block: Floats, outflows: list[Floats]) -> Floats:
        """F - A u, from the masses' outflows as they were rounded. So the correction mends that rounding too."""
        residual = -self.assembly.product(system.couplings, np.zeros_like(block), block)
        for load in system.loads:
            residual[load.rows] += load.values
        for form, each in zip(self.masses, outflows, strict=True):
            residual[form.rows] -= form.at_nodes(each)
        return residual

    def _is_unbalanced(self, system: System, block: Floats, reactions: Floats, uptakes: list[Floats]) -> Floats:
        imbalance = np.einsum("nl->l", system.load) - reactions.sum(axis=0)
        # Errors at two outlets may cancel in the balance, so their rounding counts too.
        rounding = self.fixed.rounding(system.couplings, block)
        if uptakes:
            imbalance -= _core.column_dots(system.ground, block)
            rounding += np.finfo(float).eps * _core.column_dots(np.abs(system.ground), np.abs(block))
        gross = sum(np.einsum("nl->l", np.abs(flows)) for flows in (reactions, *uptakes))
        return np.asarray(np.abs(imbalance) + rounding > _IMBALANCE * gross)

    def _require_positive(self, coefficient: Floats, batch: Batch) -> None:
        is_valid = np.isfinite(coefficient) & (coefficient > 0)
        require_valid("the coefficient", "positive and finite", is_valid, coefficient, self.stiffness_points, batch)

    def _refuse(self, system: System, batch: Batch, lane: int) -> NoReturn:
        self._require_positive(system.coefficient, batch)
        values = system.coefficient[:, lane]
        cause = (
            f"its solution is beyond double precision. Its coefficient runs from {values.min():.3g} to "
            f"{values.max():.3g}. In exp(field), the field and its measurements must be logarithms"
        )
        if any((draws.conductance.by_place[..., lane] == 0).all(axis=1).any() for draws in system.masses):
            cause = _LOOSE
        if any((link.weights(batch)[..., lane] == 0).all(axis=1).any() for link in self.links):
            cause = _LOOSE
        raise ConvergenceError(f"draw {batch.first + lane} cannot be solved: {cause}")

    def _reference_value(self, fixed_values: Floats, masses: list[MassDraws]) -> Floats:
        """The middle of the Dirichlet values, or without any the mean of the ambient values, weighted by c."""
        if len(fixed_values):
            return np.asarray((fixed_values.min(axis=0) + fixed_values.max(axis=0)) / 2)
        total = sum(np.einsum("nl->l", draws.ambient.by_node) for draws in masses)
        return np.asarray(total / sum(np.einsum("nl->l", draws.conductance.by_node) for draws in masses))

"""Quantities of interest, of expansions and of draws. A goal of `adapt` knows the terms of its dual problem too."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from .. import _core
from .._base.arrays import unique
from .._base.errors import InputError
from .._base.types import ROUNDING, Floats, Ints
from .._fem.matrices import from_rows
from .._fem.space import Space, facet_nodes
from .._fields.affine import Field
from .._fields.data import ONE, Data
from .._flux.weak_flux import GalerkinFlux
from .._galerkin.solved import Solved
from .._mesh.cell_types import lagrange
from .._mesh.entity_rules import FacetRule
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule
from .._mesh.sections import SectionRule, interface_rule, section_rule
from .._terms.domains import Boundary, Cells, Seepage, Sink, Store
from .._terms.problem import Problem
from .._terms.terms import Load, Point, Term
from .basis import ChaosBasis
from .chaos import evaluate as evaluate_at
from .draw_by_draw import drawn_expansion
from .fluxes import Outlets, own_inflows
from .misses import Misses
from .nodal import Layered, combined_misses, interpolation, locate
from .sampled import Sampled
from .solution import Solution
from .values import Uncertain, Values

_FACET_DEGREE = 6
"""It is exact for the shape functions on a flat facet, and all but exact on a warped one."""


_PILOT_DRAWS = 512

Reader: TypeAlias = Callable[[Floats, Floats], Floats]
"""From u at the nodes and the flows out of the outlets, with a row for each draw, to a quantity in each."""


class Quantity(ABC):
    has_bracket: ClassVar[bool] = True
    can_be_goal: ClassVar[bool] = True
    is_flow: ClassVar[bool] = False
    """Whether it has a size of its own. A value of u has an arbitrary datum."""

    @abstractmethod
    def of(self, solution: Solution) -> Uncertain: ...

    @abstractmethod
    def reader(self, mesh: Mesh, order: int, outlets: Sequence[Sink]) -> Reader: ...

    def rough_modes(self, solved: Solved, solution: Solution) -> Floats:
        """The mean, and roughly the solution's other modes. The arguments are one solution, in a step's two forms."""
        return self.of(solution).modes

    def given_part(self, solved: Solved) -> float:
        """The part of the mean that the data gives, whatever the solution."""
        return 0.0

    @abstractmethod
    def dual_terms(self, problem: Problem) -> list[Term]:
        """The loads and Dirichlet values of the dual problem, whose left side is the problem's own."""


class Weighted(Quantity):
    """A weighted sum of the values at the nodes."""

    @abstractmethod
    def weights(self, mesh: Mesh, order: int) -> _core.SparseMatrix:
        """With one row."""

    def of(self, solution: Layered) -> Values:
        weights = self.weights(solution.mesh, solution.order)
        return solution.derived(solution.layers.combined(weights)[0], misses=combined_misses(solution.errors, weights))

    def reader(self, mesh: Mesh, order: int, outlets: Sequence[Sink]) -> Reader:
        weights, nodes, _ = self.weights(mesh, order).arrays()
        if 2 * len(nodes) < mesh.topology.nodes(order).count:
            return lambda draws, _: np.einsum("nk,k->n", draws.take(nodes, axis=1), weights)
        dense = np.bincount(nodes, weights, mesh.topology.nodes(order).count)
        return lambda draws, _: np.einsum("nk,k->n", draws, dense)


@dataclass(frozen=True)
class PointValue(Weighted):
    has_bracket = False

    point: Floats

    def weights(self, mesh: Mesh, order: int) -> _core.SparseMatrix:
        return interpolation(mesh, order, *locate(mesh, "points", self.point))

    def dual_terms(self, problem: Problem) -> list[Term]:
        locate(problem.mesh, "x", self.point)
        return [Load("the point", Point(self.point), ONE), *problem.dual_terms()]


@dataclass(frozen=True)
class Gradient(Weighted):
    """Along a unit vector. Where cells meet at the point, it is the average of their slopes."""

    can_be_goal = False

    point: Floats
    direction: Floats

    def weights(self, mesh: Mesh, order: int) -> _core.SparseMatrix:
        (cell,), (reference,) = locate(mesh, "x", self.point)
        geometry = lagrange(mesh.kind, 1)
        # A point just beyond a curved boundary has been moved onto it.
        point = geometry.values(reference[None]) @ mesh.points[mesh.cells[cell]]
        nearby = np.flatnonzero(np.isin(mesh.cells, mesh.cells[cell]).any(axis=1))
        found, references = mesh.topology.locate(point.repeat(len(nearby), axis=0), nearby)
        cells = nearby[found == nearby]
        references = references[found == nearby]

        corners = mesh.points[mesh.cells[cells]]
        jacobians = (corners - corners[:, :1]).transpose(0, 2, 1) @ geometry.gradients(references)
        slopes = lagrange(mesh.kind, order).gradients(references) @ np.linalg.inv(jacobians) @ self.direction
        nodes = mesh.topology.nodes(order)
        at_nodes = np.bincount(nodes.of_cells[cells].ravel(), slopes.ravel() / len(cells), nodes.count)
        return from_rows(np.arange(nodes.count)[None], at_nodes[None].astype(float), nodes.count)

    def dual_terms(self, problem: Problem) -> list[Term]:
        raise InputError("a Gradient can be no goal, since the energy does not bound its error. Use a Flux near it")


@dataclass(frozen=True)
class Extreme(Quantity):
    """The greatest value at the nodes of a domain, or with the `sign` -1 the least."""

    sign: int
    domain: Cells | Boundary

    def nodes(self, mesh: Mesh, order: int) -> Ints:
        places = self.domain.places(mesh)
        if not len(places):
            raise InputError("the region or the boundary of a Maximum or a Minimum is empty")
        if isinstance(self.domain, Boundary):
            return unique(facet_nodes(mesh, order, places)[1])
        return unique(mesh.topology.nodes(order).of_cells[places])

    def _among(self, draws: Floats) -> Floats:
        return np.asarray(draws.max(axis=1) if self.sign > 0 else draws.min(axis=1))

    def reader(self, mesh: Mesh, order: int, outlets: Sequence[Sink]) -> Reader:
        nodes = self.nodes(mesh, order)
        if len(nodes) == mesh.topology.nodes(order).count:
            return lambda draws, _: self._among(draws)
        return lambda draws, _: np.array([self._among(draw.take(nodes)[None])[0] for draw in draws])

    def of(self, solution: Solution) -> Sampled:
        """Draws of the expansion. A pilot finds the nodes that can win, and only those are evaluated in the rest."""
        nodes = self.nodes(solution.mesh, solution.order)
        step = max(2**22 // max(_PILOT_DRAWS, solution.columns), 1)
        pieces = [nodes[first : first + step] for first in range(0, len(nodes), step)]

        def pilot(some: Ints) -> Floats:
            return self.sign * drawn_expansion(solution.derived(solution.rows(some)), count=_PILOT_DRAWS).draws

        best = np.max([pilot(some).max(axis=1) for some in pieces], axis=0)
        contenders = []
        for some in pieces:
            # A node that never came within two stds of winning does so too rarely to count, and then by little.
            gaps = best[:, None] - pilot(some)
            contenders.append(some[gaps.min(axis=0) <= 2 * gaps.std(axis=0) + ROUNDING * np.abs(best).max()])
        return drawn_expansion(solution.derived(solution.rows(np.concatenate(contenders))), reduction=self._among)

    def misses(self, solution: Solution) -> Misses:
        """What the extreme misses of the run's true solves."""
        if not (true_solves := solution.true_solves):
            return Misses()
        nodes = self.nodes(solution.mesh, solution.order)
        values = evaluate_at(solution, true_solves.y)[:, nodes]
        differences = self._among(values + true_solves.errors.rows(nodes).T) - self._among(values)
        return Misses(dict.fromkeys(solution.errors, differences[None]))

    def dual_terms(self, problem: Problem) -> list[Term]:
        raise InputError("a Maximum or a Minimum can be no goal, since it is not linear. Use a PointValue")


@dataclass(frozen=True)
class Average(Weighted):
    region: str | None

    def weights(self, mesh: Mesh, order: int) -> _core.SparseMatrix:
        space = Space(mesh, order, np.empty(0, int))
        rule = _exact_rule(mesh, order)
        density = evaluate("region", self._density(rule), rule.q_points)
        return from_rows(space.old_of[None], space.integrals(rule, density)[None], space.nodes.count)

    def dual_terms(self, problem: Problem) -> list[Term]:
        density = self._density(_exact_rule(problem.mesh, 1))
        return [Load("the region", Cells(), Data(Field(density))), *problem.dual_terms()]

    def _density(self, rule: CellRule) -> SpatialFunction:
        """One over the region's volume, on the region."""
        volume = float((evaluate("region", self._on_region(1.0), rule.q_points) * rule.measures).sum())
        if not volume:
            raise InputError(f"the region {self.region!r} has no cells")
        return self._on_region(1 / volume)

    def _on_region(self, value: float) -> SpatialFunction:
        return value if self.region is None else {self.region: value}


@dataclass(frozen=True)
class BoundaryAverage(Weighted):
    boundary: str

    def weights(self, mesh: Mesh, order: int) -> _core.SparseMatrix:
        space = Space(mesh, order, np.empty(0, int))
        rule = self._rule(mesh)
        nodes, values = space.trace(rule)
        shares = np.einsum("fq,fqi->fi", rule.measures / rule.measures.sum(), values)
        at_nodes = np.bincount(nodes.ravel(), shares.ravel(), space.size).astype(float)
        return from_rows(space.old_of[None], at_nodes[None], space.nodes.count)

    def dual_terms(self, problem: Problem) -> list[Term]:
        density = Data(Field(1 / float(self._rule(problem.mesh).measures.sum())))
        return [Load("the boundary", Boundary(self.boundary), density), *problem.dual_terms()]

    def _rule(self, mesh: Mesh) -> FacetRule:
        facets = mesh.boundary_facets(self.boundary)
        if not len(facets):
            raise InputError(f"the boundary {self.boundary!r} has no facets")
        return FacetRule(mesh, facets, _FACET_DEGREE)


def _exact_rule(mesh: Mesh, order: int) -> CellRule:
    """Exact for the shape functions. On quadrilaterals and hexahedra, the Jacobian raises their degree."""
    degree = order if mesh.kind.is_simplex else order + mesh.dim - 1
    return CellRule(mesh, quadrature(mesh.kind, degree))


class SectionFlow(Quantity):
    """Through facets inside the domain. It is an integral of the flux field."""

    can_be_goal = False
    is_flow = True

    @abstractmethod
    def rule(self, mesh: Mesh, order: int) -> SectionRule: ...

    def of(self, solution: Solution) -> Values:
        flow, size = solution.flux_field.through(self.rule(solution.mesh, solution.order))
        return Values(flow, ChaosBasis(solution.flux_field.indices, solution.inputs), size=size)

    def reader(self, mesh: Mesh, order: int, outlets: Sequence[Sink]) -> Reader:
        raise InputError(
            "a Flux through a section needs the flux field, which neither `outputs` nor `check` has. "
            "Ask the result's `quantity` for it"
        )

    def dual_terms(self, problem: Problem) -> list[Term]:
        raise InputError("a Flux through a section can be no goal, and has no bracket. Use rtol or accuracy without it")


@dataclass(frozen=True)
class DirectedFlow(SectionFlow):
    """Through a named boundary, towards a unit vector."""

    boundary: str
    direction: Floats

    def rule(self, mesh: Mesh, order: int) -> SectionRule:
        return section_rule(mesh, self.boundary, self.direction, 2 * order)


@dataclass(frozen=True)
class InterfaceFlow(SectionFlow):
    """From one region into another."""

    regions: tuple[str, str]

    def rule(self, mesh: Mesh, order: int) -> SectionRule:
        return interface_rule(mesh, self.regions, 2 * order)


@dataclass(frozen=True)
class Outflow(Quantity):
    outlet: Sink
    is_flow = True

    def of(self, solution: Solution) -> Values:
        fluxes = solution.fluxes()
        if not fluxes.modes:
            # This refuses a file that was saved without its fluxes.
            solution.problem()
        self._require_among(list(fluxes.modes), solution.mesh)
        size = max(np.abs(modes).max() for modes in fluxes.modes.values())
        flow = Values(fluxes.modes[self.outlet], ChaosBasis(fluxes.indices, solution.inputs), size=size)
        if not solution.true_solves or self.outlet not in solution.true_solves.flows:
            return flow
        true_flows, doubts = solution.true_solves.flows[self.outlet]
        differences = true_flows - evaluate_at(flow, solution.true_solves.y)
        if solution.true_solves.is_coarser:
            differences -= solution.true_solves.weights @ differences
        noise = np.sqrt([(solution.true_solves.weights * doubts**2).sum()])
        return flow.derived(flow.modes, misses=Misses(dict.fromkeys(solution.errors, differences[None]), noise=noise))

    def reader(self, mesh: Mesh, order: int, outlets: Sequence[Sink]) -> Reader:
        column = self.column(mesh, outlets)
        return lambda _, flows: flows[:, column].copy()

    def column(self, mesh: Mesh, outlets: Sequence[Sink]) -> int:
        self._require_among(list(outlets), mesh)
        return outlets.index(self.outlet)

    def rough_modes(self, solved: Solved, solution: Solution) -> Floats:
        assert not isinstance(self.outlet, Store)
        outlets = Outlets(solved)
        flows = outlets.flows(GalerkinFlux(solved, solved.loaded_indices))
        return np.asarray(flows[outlets.names.index(self.outlet), : len(solved.indices)])

    def given_part(self, solved: Solved) -> float:
        assert not isinstance(self.outlet, Store)
        rhs = solved.rhs
        indices = rhs.columns.indices
        nothing = solved.layout.with_modes(len(indices)).zeros()
        reactions = [each.with_rows(each.flows(), indices) for each in rhs.reactions(nothing, indices)]
        return -solved.layout.comm.sum(float(own_inflows([self.outlet], rhs, reactions, indices)[0, 0]))

    def dual_terms(self, problem: Problem) -> list[Term]:
        self._require_among(problem.outlets(), problem.mesh)
        assert not isinstance(self.outlet, Store)
        return problem.dual_terms(self.outlet)

    def _require_among(self, outlets: Sequence[Sink], mesh: Mesh) -> None:
        if isinstance(self.outlet, str):
            mesh.boundary_facets(self.outlet)
            cause = f"the boundary {self.outlet!r} lies inside the domain and has no condition, so nothing leaves there"
            cause += ". For the flow through it, give Flux a direction"
        elif isinstance(self.outlet, Seepage):
            mesh.boundary_facets(name := self.outlet.boundary)
            cause = f"{name!r} has no river, drain or radiation, nor a Robin and a Neumann condition together: use Flux"
        elif isinstance(self.outlet, Store):
            self.outlet.cells.places(mesh)
            cause = "nothing is stored in a steady solution: Storage needs storage= and times="
        else:
            self.outlet.places(mesh)
            cause = "the problem has no leakage"
        if self.outlet not in outlets:
            raise InputError(cause)

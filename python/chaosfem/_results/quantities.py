"""Quantities of interest. Each is linear in the solution, and knows the terms that drive its dual problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats
from .._fem.matrices import from_rows
from .._fem.space import Space
from .._fields.affine import Field
from .._fields.data import ONE, Data
from .._flux.weak_flux import GalerkinFlux
from .._galerkin.solved import Solved
from .._mesh.entity_rules import FacetRule
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule
from .._terms.domains import Boundary, Cells, Outlet
from .._terms.problem import Problem
from .._terms.terms import Load, Point, Term
from .chaos import ChaosBasis
from .fluxes import Outlets, own_inflows
from .nodal import Layered, locate
from .solution import Solution
from .values import Values

_FACET_DEGREE = 6
"""It is exact for the shape functions on a flat facet, and all but exact on a warped one."""


class Quantity(ABC):
    has_bracket: ClassVar[bool] = True

    @abstractmethod
    def of(self, solution: Solution) -> Values: ...

    def rough_statistics(self, solved: Solved, solution: Solution) -> tuple[float, float]:
        """The mean, and roughly the standard deviation. The arguments are one solution, in a step's two forms."""
        expansion = self.of(solution)
        return float(expansion.mean()), float(expansion.std())

    def given_part(self, solved: Solved) -> float:
        """The part of the mean that the data gives, whatever the solution."""
        return 0.0

    @abstractmethod
    def dual_terms(self, problem: Problem) -> list[Term]:
        """The loads and Dirichlet values of the dual problem, whose left side is the problem's own."""


@dataclass(frozen=True)
class PointValue(Quantity):
    has_bracket = False

    point: Floats

    def of(self, solution: Layered) -> Values:
        return solution.at(self.point)

    def dual_terms(self, problem: Problem) -> list[Term]:
        locate(problem.mesh, "x", self.point)
        return [Load("the point", Point(self.point), ONE), *problem.dual_terms()]


@dataclass(frozen=True)
class Average(Quantity):
    region: str | None

    def of(self, solution: Layered) -> Values:
        space = Space(solution.mesh, solution.order, np.empty(0, int))
        rule = _exact_rule(solution.mesh, solution.order)
        density = evaluate("region", self._density(rule), rule.q_points)
        weights = from_rows(space.old_of[None], space.integrals(rule, density)[None], space.nodes.count)
        return solution.derived(solution.layers.combined(weights)[0])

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
class BoundaryAverage(Quantity):
    boundary: str

    def of(self, solution: Layered) -> Values:
        space = Space(solution.mesh, solution.order, np.empty(0, int))
        rule = self._rule(solution.mesh)
        nodes, values = space.trace(rule)
        shares = np.einsum("fq,fqi->fi", rule.measures / rule.measures.sum(), values)
        at_nodes = np.bincount(nodes.ravel(), shares.ravel(), space.size).astype(float)
        weights = from_rows(space.old_of[None], at_nodes[None], space.nodes.count)
        return solution.derived(solution.layers.combined(weights)[0])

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


@dataclass(frozen=True)
class Outflow(Quantity):
    outlet: Outlet

    def of(self, solution: Solution) -> Values:
        fluxes = solution.fluxes()
        if not fluxes.modes:
            # This refuses a file that was saved without its fluxes.
            solution.problem()
        self._require_among(list(fluxes.modes), solution.mesh)
        size = max(np.abs(modes).max() for modes in fluxes.modes.values())
        return Values(fluxes.modes[self.outlet], ChaosBasis(fluxes.indices, solution.inputs), size=size)

    def rough_statistics(self, solved: Solved, solution: Solution) -> tuple[float, float]:
        outlets = Outlets(solved)
        indices = solved.loaded_indices
        flows = outlets.flows(GalerkinFlux(solved, indices))[outlets.names.index(self.outlet), : len(indices)]
        expansion = Values(flows, ChaosBasis(indices, solution.inputs))
        return float(expansion.mean()), float(expansion.std())

    def given_part(self, solved: Solved) -> float:
        rhs = solved.rhs
        indices = rhs.columns.indices
        nothing = solved.layout.with_modes(len(indices)).zeros()
        reactions = [each.with_rows(each.flows(), indices) for each in rhs.reactions(nothing, indices)]
        return -solved.layout.comm.sum(float(own_inflows([self.outlet], rhs, reactions, indices)[0, 0]))

    def dual_terms(self, problem: Problem) -> list[Term]:
        self._require_among(problem.outlets(), problem.mesh)
        return problem.dual_terms(self.outlet)

    def _require_among(self, outlets: list[Outlet], mesh: Mesh) -> None:
        if isinstance(self.outlet, str):
            mesh.boundary_facets(self.outlet)
            cause = f"the boundary {self.outlet!r} lies inside the domain and has no condition, so nothing leaves there"
        else:
            self.outlet.places(mesh)
            cause = "the problem has no leakage"
        if self.outlet not in outlets:
            raise InputError(cause)

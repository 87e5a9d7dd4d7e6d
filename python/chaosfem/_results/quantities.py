"""Quantities of interest. Each is linear in the solution, and knows the terms that drive its dual problem."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.space import Space
from .._fields.affine import Field
from .._galerkin.solved import Solved
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.sites import CellRule
from .._terms.problem import Problem
from .._terms.source import PointSource, Source
from .._terms.term import NO_FACETS, Term
from .fluxes import Fluxes, boundary_fluxes
from .solution import Solution, locate


class Quantity(ABC):
    @abstractmethod
    def modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        """The quantity's chaos coefficients, and their indices."""

    def mean(self, solved: Solved, solution: Solution) -> float:
        """The arguments are the same solution, in the two forms that an adaptive step has."""
        modes, indices = self.modes(solution)
        return float(modes[indices.zero_position])

    @abstractmethod
    def dual_terms(self, problem: Problem) -> list[Term]:
        """The loads and Dirichlet values of the dual problem, whose left side is the problem's own."""


@dataclass(frozen=True)
class PointValue(Quantity):
    point: Floats

    def modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        return solution.at(self.point).modes, solution.indices

    def dual_terms(self, problem: Problem) -> list[Term]:
        locate(problem.mesh, "x", self.point)
        return [PointSource(self.point), *problem.dual_data()]


@dataclass(frozen=True)
class Average(Quantity):
    region: str | None

    def modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        space = Space(solution.mesh, solution.order, NO_FACETS)
        rule = _exact_rule(solution.mesh, solution.order)
        density = evaluate("region", self._density(rule), rule.sites)
        weights = np.zeros(len(solution.modes))
        weights[space.old_of] = space.integrals(rule, density)
        return np.asarray(np.einsum("n,nk->k", weights, solution.modes)), solution.indices

    def dual_terms(self, problem: Problem) -> list[Term]:
        density = self._density(_exact_rule(problem.mesh, 1))
        return [Source(Field(density)), *problem.dual_data()]

    def _density(self, rule: CellRule) -> SpatialFunction:
        """One over the region's volume, on the region."""
        volume = float((evaluate("region", self._on_region(1.0), rule.sites) * rule.measures).sum())
        if not volume:
            raise InputError(f"the region {self.region!r} has no cells")
        return self._on_region(1 / volume)

    def _on_region(self, value: float) -> SpatialFunction:
        return value if self.region is None else {self.region: value}


def _exact_rule(mesh: Mesh, order: int) -> CellRule:
    """Exact for the shape functions. On quadrilaterals and hexahedra, the Jacobian raises their degree."""
    degree = order if mesh.kind.is_simplex else order + mesh.dim - 1
    return CellRule(mesh, quadrature(mesh.kind, degree))


@dataclass(frozen=True)
class Flux(Quantity):
    boundary: str

    def modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        solution.mesh.boundary_facets(self.boundary)
        fluxes = solution.fluxes()
        return self._among(fluxes), fluxes.indices

    def mean(self, solved: Solved, solution: Solution) -> float:
        # The mean needs none of the further indices.
        return float(self._among(boundary_fluxes(solved, solved.indices))[solved.indices.zero_position])

    def dual_terms(self, problem: Problem) -> list[Term]:
        problem.mesh.boundary_facets(self.boundary)
        return problem.dual_data(self.boundary)

    def _among(self, fluxes: Fluxes) -> Floats:
        if self.boundary not in fluxes.modes:
            raise InputError(
                f"the boundary {self.boundary!r} lies inside the domain and has no condition, so nothing leaves there"
            )
        return fluxes.modes[self.boundary]

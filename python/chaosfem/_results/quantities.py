"""Quantities of interest. Each is linear in the solution, and knows the data of its dual problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import finite_array, instance, point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.space import Space
from .._fields.affine import AffineField
from .._galerkin.problem import Condition, Data, Diffusion
from .._galerkin.system import Solved
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .._mesh.sites import CellRule
from .fluxes import Fluxes, boundary_fluxes

if TYPE_CHECKING:
    from .solution import Solution

_ZERO = AffineField._of(0.0)


class Quantity(ABC):
    @abstractmethod
    def _modes(self, solution: Solution) -> tuple[Floats, IndexSet]: ...

    def _mean(self, solved: Solved, solution: Solution) -> float:
        """The same solution in both forms."""
        return float(solution.quantity(self).mean())

    @abstractmethod
    def _dual_data(self, problem: Diffusion) -> Data: ...


def _homogeneous(problem: Diffusion) -> Data:
    data = problem._data
    dirichlet, robin = (tuple(replace(c, value=_ZERO) for c in kind) for kind in (data.dirichlet, data.robin))
    return Data(_ZERO, dirichlet, (), robin)


def locate(mesh: Mesh, name: str, points: Floats) -> tuple[Ints, Floats]:
    """Cells and reference coordinates of one point or of rows of points, all of which must be in the mesh."""
    if points.ndim not in (1, 2) or points.shape[-1] != mesh.dim:
        raise InputError(f"{name} must have shape ({mesh.dim},) or (n, {mesh.dim}), not {points.shape}")
    cells, reference = mesh._topology.locate(np.atleast_2d(points))
    if (cells < 0).any():
        row = np.argmin(cells)
        number = f" (row {row})" if points.ndim == 2 else ""
        raise InputError(f"the point {point_text(np.atleast_2d(points)[row])}{number} is outside the mesh")
    return cells, reference


@dataclass(frozen=True)
class PointValue(Quantity):
    """The value at the point x."""

    x: Any

    def __post_init__(self) -> None:
        point = finite_array("x", self.x)
        if point.shape not in ((2,), (3,)):
            raise InputError(f"x must be one point of 2 or 3 coordinates, not shape {point.shape}")
        object.__setattr__(self, "x", tuple(point.tolist()))

    def _modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        return solution.at(self.x).modes, solution.indices

    def _dual_data(self, problem: Diffusion) -> Data:
        locate(problem.mesh, "x", np.array(self.x))
        return replace(_homogeneous(problem), point_source=np.array(self.x))


@dataclass(frozen=True)
class Average(Quantity):
    """The average over a named region, or over the whole domain."""

    region: str | None = None

    def __post_init__(self) -> None:
        if self.region is not None:
            instance("region", self.region, str)

    def _weight(self, rule: CellRule) -> SpatialFunction:
        """One over the region's volume, on the region."""
        inside = evaluate("region", 1.0 if self.region is None else {self.region: 1.0}, rule.sites)
        if not (volume := float((inside * rule.measures).sum())):
            raise InputError(f"the region {self.region!r} has no cells")
        return 1 / volume if self.region is None else {self.region: 1 / volume}

    def _modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        mesh = solution.mesh
        space, rule = Space(mesh, solution.order, np.empty(0, int)), _exact_rule(mesh, solution.order)
        weights = np.zeros(len(solution.modes))
        weights[space.old_of] = space.integrals(rule, evaluate("region", self._weight(rule), rule.sites))
        return np.asarray(np.einsum("n,nk->k", weights, solution.modes)), solution.indices

    def _dual_data(self, problem: Diffusion) -> Data:
        return replace(_homogeneous(problem), source=AffineField._of(self._weight(_exact_rule(problem.mesh, 1))))


def _exact_rule(mesh: Mesh, order: int) -> CellRule:
    return CellRule(mesh, quadrature(mesh._kind, order if mesh._kind.is_simplex else order + mesh.dim - 1))


@dataclass(frozen=True)
class Flux(Quantity):
    """What flows out through a named boundary: the integral of -T du/dn."""

    boundary: str

    def __post_init__(self) -> None:
        instance("boundary", self.boundary, str)

    def _modes(self, solution: Solution) -> tuple[Floats, IndexSet]:
        solution.mesh._boundary_facets(self.boundary)
        return self._among(solution._fluxes), solution._fluxes.indices

    def _mean(self, solved: Solved, solution: Solution) -> float:
        return float(self._among(boundary_fluxes(solved, solved.indices))[solved.indices._zero_position])

    def _among(self, fluxes: Fluxes) -> Floats:
        if self.boundary not in fluxes.modes:
            raise InputError(
                f"the boundary {self.boundary!r} lies inside the domain and has no condition, so nothing leaves there"
            )
        return fluxes.modes[self.boundary]

    def _dual_data(self, problem: Diffusion) -> Data:
        # The dual solution is one on this boundary and zero on the others, be they Dirichlet or Robin.
        facets, data = problem.mesh._boundary_facets(self.boundary), _homogeneous(problem)
        one = AffineField._of(1.0)
        dirichlet = []
        for condition in data.dirichlet:
            inside = np.isin(condition.facets, facets)
            dirichlet += [
                Condition("dual", condition.facets[part], g)
                for part, g in ((inside, one), (~inside, _ZERO))
                if part.any()
            ]
        robin = tuple(replace(c, value=one, active=np.isin(c.facets, facets)) for c in data.robin)
        return replace(data, dirichlet=tuple(dirichlet), robin=robin)

"""The terms of the weak form: find u, equal to g on the Dirichlet facets, such that for all v that vanish there

    Σ ∫ S ∂u/∂t v  +  ∫ T grad u · grad v  +  Σ ∫ c (u - ambient) v  =  Σ ∫ f v.
      storage          stiffness              masses                    loads

Each is a coefficient on a domain. A Robin condition is a mass on facets, and leakage one on cells. A source is a
load on cells, a Neumann condition one on facets, and a well one on its bore. Masses and loads may overlap, and then
add. A term's `label` tells how the user gave it, such as "robin['top']", and no two terms share one.

A mass on a `Link` is ∫ c [u] [v], where [u] is the difference between two places. Such are contacts, and the screens of
wells with one head.

Terms may depend on u. T may have a `Factor` or a `WaterTable`, and a mass may switch or radiate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._base.checks import frozen, plain_array, point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._fields.coefficient import Coefficient
from .._fields.composite import parts_of
from .._fields.data import Data
from .._fields.field_coefficients import Affine
from .._fields.mixture import Mixture
from .._fields.realisation import Realisation
from .._mesh.bores import Bore
from .._mesh.directions import Directions
from .._mesh.entity_rules import CellSetRule
from .._mesh.functions import MeshData
from .._mesh.location import locate_near
from .._mesh.mesh import Mesh
from .._mesh.overlay import Overlay
from .._mesh.quadrature_points import QuadraturePoints
from .domains import Boundary, Cells, Domain, Link, Screen

_SEARCH_DEGREE = 6
"""A mass holds in a cell if c is positive at some point of a rule of this degree."""
_SEARCHED_AT_ONCE = 2**15

_SUPPORTS: WeakKeyDictionary[Mesh, WeakKeyDictionary[Mixture, dict[Cells, Ints]]] = WeakKeyDictionary()


class Factor(NamedTuple):
    """On these cells, T is the coefficient times function(u)."""

    domains: tuple[Cells, ...]
    function: Callable[[Floats], Any]

    def at(self, u: Floats) -> Floats:
        """The function is given a flat array."""
        try:
            values = plain_array(self.function(frozen(u.ravel())))
        except Exception as error:
            error.add_note("This came from the factor of a Nonlinear, which is called with an array of values of u.")
            raise
        if values.dtype.kind not in "iuf" or values.shape not in ((), (u.size,)):
            raise InputError(
                f"the factor of a Nonlinear must return a number for each of the {u.size} values of u, "
                f"not {values.dtype} of shape {values.shape}"
            )
        return np.broadcast_to(values, u.size).astype(float).reshape(u.shape)


class WaterTable(NamedTuple):
    """On these cells, T is the coefficient times min(u, top) - bottom. Only the `capped` ones have a top."""

    domains: tuple[Cells, ...]
    capped: tuple[Cells, ...]
    bottom: Data
    top: Data


@dataclass(frozen=True)
class Stiffness:
    """∫ T grad u · grad v over all cells. With `directions`, T is a tensor."""

    label: ClassVar[str] = "the coefficient"

    coefficient: Coefficient
    directions: Directions | None = None
    factors: tuple[Factor, ...] = ()
    water_table: WaterTable | None = None

    @property
    def is_nonlinear(self) -> bool:
        return bool(self.factors or self.water_table)

    def copies_of(self, q_points: QuadraturePoints) -> Iterator[tuple[QuadraturePoints, Floats]]:
        """T is the sum over these of the coefficient times S Sᵀ. Yields the points, and S as (points, dim, dim)."""
        if self.directions is None:
            dim = q_points.mesh.dim
            yield q_points, np.broadcast_to(np.eye(dim), (q_points.size, dim, dim))
            return
        for copy in map(q_points.as_copy, range(self.directions.copies)):
            yield copy, self.directions.frames(copy) / np.sqrt(self.directions.copies)

    def tensors(self, q_points: QuadraturePoints, standardised: Floats) -> Floats:
        """T for one value of its parameters, as (points, dim, dim)."""
        tensors = np.zeros((q_points.size, q_points.mesh.dim, q_points.mesh.dim))
        for copy, frames in self.copies_of(q_points):
            tensors += self.coefficient.probe(copy, standardised)[:, None, None] * (frames @ frames.swapaxes(1, 2))
        return tensors

    @cached_property
    def _mesh_data(self) -> tuple[MeshData, ...]:
        return _mesh_data_in(self.coefficient, self.directions)

    def overlay(self, mesh: Mesh) -> Overlay | None:
        return _overlay(mesh, Cells(), self._mesh_data)

    def check(self, q_points: QuadraturePoints) -> None:
        for copy, _ in self.copies_of(q_points):
            self.coefficient.check(copy)
        if self.water_table and q_points.mesh.dim != 2:
            raise InputError("Unconfined is for a 2D mesh, whose cells stand for the aquifer's whole depth")

    def at(self, realisation: Realisation) -> Stiffness:
        if table := self.water_table:
            table = table._replace(bottom=realisation.of_data(table.bottom), top=realisation.of_data(table.top))
        return replace(self, coefficient=Affine(realisation.of_coefficient(self.coefficient)), water_table=table)


@dataclass(frozen=True)
class Mass:
    """∫ c (u - ambient) v, where c is the `coefficient` and the ambient value is the `data`. c may vanish.

    With a `floor`, the difference is max(u, floor) - max(ambient, floor). If it `radiates`, it is σ (u⁴ - ambient⁴).
    """

    label: str
    domain: Domain | Screen
    coefficient: Mixture
    data: Data
    floor: Data | None = None
    radiates: bool = False

    @property
    def is_nonlinear(self) -> bool:
        return self.radiates or self.floor is not None

    @property
    def is_link(self) -> bool:
        return isinstance(self.domain, Link)

    def places(self, mesh: Mesh) -> Ints:
        """Of cells, only those in which c is not zero. They are often few, as along a river."""
        if not isinstance(self.domain, Cells):
            return self.domain.places(mesh)
        known = _SUPPORTS.setdefault(mesh, WeakKeyDictionary()).setdefault(self.coefficient, {})
        if self.domain not in known:
            cells = self.domain.places(mesh)
            known[self.domain] = self._support(mesh, cells) if len(cells) else cells
        return known[self.domain]

    def _support(self, mesh: Mesh, cells: Ints) -> Ints:
        is_present = self.coefficient.support(self.domain.centres(mesh, cells))[: len(cells)] > 0
        doubtful = np.flatnonzero(~is_present)
        for first in range(0, len(doubtful), _SEARCHED_AT_ONCE):
            some = doubtful[first : first + _SEARCHED_AT_ONCE]
            rule = CellSetRule(mesh, cells[some], _SEARCH_DEGREE)
            is_present[some] = rule.shaped(self.coefficient.support(rule.q_points)).any(axis=1)
        if overlay := self.overlay(mesh):
            totals = overlay.integrals(self.coefficient.support(overlay.q_points))
            is_present[np.searchsorted(cells, overlay.places)] = totals > 0
        return cells[is_present]

    @cached_property
    def _mesh_data(self) -> tuple[MeshData, ...]:
        return _mesh_data_in(self.coefficient, self.data, self.floor)

    def overlay(self, mesh: Mesh) -> Overlay | None:
        return _overlay(mesh, self.domain, self._mesh_data)

    def data_q_points(self, mesh: Mesh) -> QuadraturePoints:
        """Some in each place."""
        return _with_pieces(self.domain.centres(mesh, self.places(mesh)), self.overlay(mesh))

    def check(self, q_points: QuadraturePoints) -> None:
        own = self.data_q_points(q_points.mesh)
        self.coefficient.check(own)
        if isinstance(self.domain, Cells):
            self.data.check(own)

    def at(self, realisation: Realisation) -> Mass:
        coefficient = realisation.of_mass_coefficient(self.coefficient)
        floor = self.floor and realisation.of_data(self.floor)
        return replace(self, coefficient=coefficient, data=realisation.of_data(self.data), floor=floor)


class Point(NamedTuple):
    x: Floats


@dataclass(frozen=True)
class Load:
    """∫ f v, where f is the `data`. On a bore or a point, the data is the total, and is spread evenly."""

    label: str
    domain: Domain | Bore | Point
    data: Data
    inlet: Bore | None = None
    """The part of a bore that takes all of it, for a screen to pass on."""

    @cached_property
    def _mesh_data(self) -> tuple[MeshData, ...]:
        return _mesh_data_in(self.data)

    def overlay(self, mesh: Mesh) -> Overlay | None:
        return _overlay(mesh, self.domain, self._mesh_data) if isinstance(self.domain, Domain) else None

    def data_q_points(self, mesh: Mesh) -> QuadraturePoints:
        """Some in each place, or one for a bore or a point."""
        domain = self.domain
        if isinstance(domain, Domain):
            return _with_pieces(domain.centres(mesh, domain.places(mesh)), self.overlay(mesh))
        ends = [domain.x] if isinstance(domain, Point) else [domain.start, domain.end]
        points = np.array([end for end in ends if end is not None])
        if points.shape[1] != mesh.dim:
            raise InputError(f"{self.label} has {points.shape[1]} coordinates, but the mesh is {mesh.dim}D")
        taken, cells, _ = locate_near(mesh, points)
        if (cells < 0).any():
            raise InputError(f"{self.label} at {point_text(points[cells.argmin()])} is outside the mesh")
        return QuadraturePoints.at(mesh, taken[:1], cells[:1])

    def check(self, q_points: QuadraturePoints) -> None:
        if isinstance(self.domain, Cells):
            self.data.check(q_points)
        if isinstance(self.domain, Bore):
            self.data.check(self.data_q_points(q_points.mesh))
            if not self.domain.rule(q_points.mesh).weights.sum() > 0:
                raise InputError(
                    f"the bore of {self.label} has no volume within the mesh: it only touches the boundary"
                )

    def at(self, realisation: Realisation) -> Load:
        return replace(self, data=realisation.of_data(self.data))


@dataclass(frozen=True)
class Dirichlet:
    """u = g, where g is the `data`. It adds nothing to the weak form, but fixes the nodes on its facets."""

    label: str
    domain: Boundary
    data: Data

    def data_q_points(self, mesh: Mesh) -> QuadraturePoints:
        return self.domain.centres(mesh, self.domain.places(mesh))

    def at(self, realisation: Realisation) -> Dirichlet:
        return replace(self, data=realisation.of_data(self.data))


Term: TypeAlias = Mass | Load | Dirichlet
"""One with data that drives the solution."""

Kind = TypeVar("Kind", Mass, Load, Dirichlet)


def of_kind(kind: type[Kind], terms: Iterable[Term]) -> list[Kind]:
    return [term for term in terms if isinstance(term, kind)]


def _mesh_data_in(*functions: object) -> tuple[MeshData, ...]:
    return tuple(dict.fromkeys(parts_of(functions, MeshData)))


def _overlay(mesh: Mesh, domain: Domain | Screen, data: tuple[MeshData, ...]) -> Overlay | None:
    return Overlay.of(mesh, domain.places(mesh), data, are_facets=isinstance(domain, Boundary)) if data else None


def _with_pieces(centres: QuadraturePoints, overlay: Overlay | None) -> QuadraturePoints:
    return overlay.after(centres) if overlay else centres

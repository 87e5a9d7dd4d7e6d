"""Spatial functions, and their values at quadrature points.

A spatial function is a number, a user's callable of x with the shape (dim, points), a `MeshFunction`, or a dict of
these by region, which is zero elsewhere. `evaluate` takes any of them. Sums, products and logarithms are kept as
expressions, so that they can be evaluated on any mesh. A `name` says in messages what the function is.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite, finite_array, plain_array, positive
from .._base.errors import InputError, InputTypeError
from .._base.types import Floats, Ints
from .cell_types import lagrange
from .mesh import Mesh
from .quadrature_points import LoosePoints, QuadraturePoints


class MeshFunction(ABC):
    """A spatial function that needs to know the cells that its points lie in."""

    @abstractmethod
    def at(self, q_points: QuadraturePoints) -> Floats:
        """A fresh array of one value per point."""


@dataclass(frozen=True, eq=False)
class MeshData(MeshFunction):
    mesh: Mesh
    values: Floats

    def _located(self, q_points: QuadraturePoints) -> tuple[Ints, Floats]:
        """Cells and reference coordinates in the data's mesh. Data on a 2D mesh is constant along z."""
        if self.mesh.dim < q_points.mesh.dim:
            q_points = LoosePoints(q_points.x[: self.mesh.dim].T)
        return q_points.located_in(self.mesh)


class CellData(MeshData):
    """A function that is constant on each cell of `mesh`."""

    def at(self, q_points: QuadraturePoints) -> Floats:
        if q_points.mesh.cells is self.mesh.cells:
            return self.values[q_points.cells]
        cells, _ = self._located(q_points)
        return self.values[cells]


class NodeData(MeshData):
    """A function that interpolates values at the points of `mesh`."""

    def at(self, q_points: QuadraturePoints) -> Floats:
        cells, reference = self._located(q_points)
        weights = lagrange(self.mesh.kind, 1).values(reference)
        at_vertices = self.values[self.mesh.cells[cells]]
        return np.asarray(np.einsum("sv,sv->s", weights, at_vertices))


class Combination(MeshFunction):
    """A weighted sum of spatial functions. It is a callable of x if its parts need no mesh."""

    def __init__(self, name: str, parts: list[tuple[float, SpatialFunction]]) -> None:
        self._name = name
        self.parts = parts

    def at(self, q_points: QuadraturePoints) -> Floats:
        total = np.zeros(q_points.size)
        for weight, part in self.parts:
            total += weight * evaluate(self._name, part, q_points)
        return total

    def __repr__(self) -> str:
        return f"<{self._name}: a spatial function>"

    def __call__(self, x: Floats) -> Floats:
        total = np.zeros(np.shape(x)[1:])
        for weight, part in self.parts:
            if not (callable(part) or isinstance(part, float)):
                raise InputTypeError(f"{self._name} is given on a mesh, so it is no plain function of x")
            total += weight * np.asarray(part(x) if callable(part) else part)
        return total


def combination(name: str, parts: list[tuple[float, SpatialFunction]]) -> SpatialFunction:
    """Σ weight × function, in the simplest form that holds it."""
    flat: list[tuple[float, SpatialFunction]] = []
    for weight, function in parts:
        if isinstance(function, Combination):
            flat += [(weight * inner_weight, part) for inner_weight, part in function.parts]
        else:
            flat.append((weight, function))

    constant = finite(name, sum(weight * part for weight, part in flat if isinstance(part, float)))
    varying: list[tuple[float, SpatialFunction]] = [
        (weight, part) for weight, part in flat if not isinstance(part, float)
    ]
    if not varying:
        return constant
    first_weight, first = varying[0]
    if not constant and len(varying) == 1 and first_weight == 1:
        return first
    return Combination(name, [*varying, (1.0, constant)])


@dataclass(frozen=True, eq=False)
class Product(MeshFunction):
    """`function` is evaluated only where `profile` is not zero, since it may mean nothing elsewhere."""

    name: str
    profile: SpatialFunction
    function: SpatialFunction

    def at(self, q_points: QuadraturePoints) -> Floats:
        values = evaluate(f"the factor of {self.name}", self.profile, q_points)
        present = np.flatnonzero(values)
        if len(present) == q_points.size:
            values *= evaluate(self.name, self.function, q_points)
        elif present.size:
            values[present] *= evaluate(self.name, self.function, q_points.subset(present))[: present.size]
        return values

    def __repr__(self) -> str:
        return f"<{self.name}: a spatial function>"

    def __call__(self, x: Floats) -> Floats:
        profile, function = (Combination(self.name, [(1.0, part)])(x) for part in (self.profile, self.function))
        return profile * function


@dataclass(frozen=True, eq=False)
class Logarithm(MeshFunction):
    name: str
    function: SpatialFunction

    def at(self, q_points: QuadraturePoints) -> Floats:
        return np.log(evaluate_positive(self.name, self.function, q_points))


def logarithm(name: str, function: SpatialFunction) -> SpatialFunction:
    return math.log(positive(name, function)) if isinstance(function, float) else Logarithm(name, function)


def product(name: str, profile: SpatialFunction, function: SpatialFunction) -> SpatialFunction:
    """profile × function, in the simplest form that holds it."""
    if isinstance(profile, float):
        return combination(name, [(profile, function)])
    if isinstance(function, float):
        return combination(name, [(function, profile)]) if function else 0.0
    return Product(name, profile, function)


def simplified(function: SpatialFunction) -> SpatialFunction:
    """Work out a sum of `CellData` or of `NodeData` on one mesh, or a product of `CellData`. All else stays."""
    if isinstance(function, Product):
        first, second = function.profile, function.function
        if isinstance(first, CellData) and isinstance(second, CellData) and first.mesh is second.mesh:
            with np.errstate(over="ignore"):
                return CellData(first.mesh, finite_array(function.name, first.values * second.values))
    if isinstance(function, Combination):
        (_, first), *_ = function.parts
        varying = [part for _, part in function.parts if not isinstance(part, float)]
        if isinstance(first, MeshData) and all(_is_like(part, first) for part in varying):
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.sum([weight * _values(part, first) for weight, part in function.parts], axis=0)
            return type(first)(first.mesh, finite_array("a sum", values))
    return function


def _values(function: SpatialFunction, like: MeshData) -> Floats:
    return function.values if isinstance(function, MeshData) else np.full_like(like.values, function)


def _is_like(function: SpatialFunction, data: MeshData) -> bool:
    return isinstance(function, type(data)) and function.mesh is data.mesh


SpatialFunction: TypeAlias = "float | Callable[[Floats], ArrayLike] | MeshFunction | Mapping[str, SpatialFunction]"


def evaluate(name: str, function: SpatialFunction, q_points: QuadraturePoints) -> Floats:
    """Return a fresh array of one finite value per point."""
    if isinstance(function, float | int):
        return np.full(q_points.size, float(function))
    if isinstance(function, MeshFunction):
        return function.at(q_points)
    if isinstance(function, Mapping):
        return _by_region(name, function, q_points)
    return checked_call(name, function, q_points)


def evaluate_positive(name: str, function: SpatialFunction, q_points: QuadraturePoints) -> Floats:
    values = evaluate(name, function, q_points)
    if values.min() <= 0:
        q_point = np.argmin(values)
        raise InputError(f"{name} must be positive, but is {values[q_point]:.6g} at {q_points.describe(q_point)}")
    return values


def checked_call(
    name: str, function: Callable[[Floats], Any], q_points: QuadraturePoints, context: Callable[[], str] = str
) -> Floats:
    """Call a user's function at the points and validate what it gives. `context` adds to the message."""
    try:
        returned = function(q_points.x)
    except Exception as error:
        error.add_note(f"This came from {name}, called with x of shape {q_points.x.shape}: one column per point.")
        raise
    try:
        # What lies under a mask is no value.
        values = np.ma.filled(returned * 1.0, np.nan) if np.ma.is_masked(returned) else plain_array(returned)
    except ValueError:
        raise InputError(
            f"{name} must return shape ({q_points.size},), not rows of unequal length{context()}"
        ) from None
    if values.dtype.kind not in "biuf":
        raise InputTypeError(f"{name} must return real numbers, not {type(returned).__name__} of {values.dtype}")
    if values.shape not in ((), (q_points.size,)):
        raise InputError(
            f"{name} must return shape ({q_points.size},) for x of shape {q_points.x.shape}, "
            f"not shape {values.shape}{context()}"
        )
    # A single number must be a constant, and so be the same for the first and for the last point alone.
    is_number = not values.shape and np.isfinite(values)
    if is_number and any(function(q_points.x[:, [k]]) != values for k in (0, -1)):
        raise InputError(
            f"{name} must return shape ({q_points.size},) for x of shape {q_points.x.shape}, not one number that "
            f"depends on all of x. Is an axis=0 missing?{context()}"
        )
    values = np.array(np.broadcast_to(values, q_points.size), dtype=np.float64)
    if not np.isfinite(values).all():
        q_point = np.argmin(np.isfinite(values))
        raise InputError(f"{name} must be finite, but is {values[q_point]} at {q_points.describe(q_point)}{context()}")
    return values


def _by_region(name: str, parts: Mapping[str, SpatialFunction], q_points: QuadraturePoints) -> Floats:
    values = np.zeros(q_points.size)
    names = list(parts)
    given_in = np.full(len(q_points.mesh.cells), -1, np.int32)
    for number, (region, part) in enumerate(parts.items()):
        inside = q_points.mesh.region_mask(region)
        if (clash := inside & (given_in >= 0)).any():
            cell = np.argmax(clash)
            raise InputError(f"{name} is given twice on cell {cell}: in {names[given_in[cell]]!r} and in {region!r}")
        given_in[inside] = number
        chosen = np.flatnonzero(inside[q_points.cells])
        if isinstance(part, float):
            values[chosen] = part
        elif chosen.size:
            values[chosen] = evaluate(f"{name}[{region!r}]", part, q_points.subset(chosen))[: chosen.size]
    return values

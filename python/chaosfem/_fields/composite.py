"""A coefficient as the user composes it, by regions, factors and axes, and the simplest form that holds it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError, InputTypeError
from .._mesh.directions import Axes, Directions, OnCopy
from .._mesh.functions import MeshFunction, SpatialFunction, combination, logarithm, product
from .._mesh.mesh import Mesh
from .affine import Field, Group
from .coefficient import Coefficient
from .data import Data, Exponential
from .field_coefficients import Affine, CheckedAffine, Exp
from .mixture import Mixture
from .modes import Modes
from .parameters import Parameters, distinct

Regions = tuple[str, ...]
"""The cells that lie in all of these."""

_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Material:
    """One material: a deterministic factor, times a random one if it has any."""

    factor: SpatialFunction
    random: Coefficient | None
    regions: Regions = ()
    axis: int | None = None
    """None stands for all axes."""
    copy: int | None = None
    """The copy of a rule's points on which it holds. None stands for all."""

    @property
    def where(self) -> SpatialFunction:
        """One within the material, and zero elsewhere."""
        inside = _indicator(self.regions)
        return inside if self.copy is None else product("a material", OnCopy(self.copy), inside)

    @property
    def weight(self) -> SpatialFunction:
        return product("a material", self.where, self.factor)


@dataclass(frozen=True)
class Composite:
    materials: tuple[Material, ...]
    axes: tuple[tuple[Regions, Axes], ...] = ()
    dims: frozenset[int] = frozenset()
    """The numbers of principal values that its anisotropic materials have."""

    @classmethod
    def of(cls, coefficient: Coefficient) -> Composite:
        if isinstance(coefficient, Affine) and not coefficient.parameters:
            return cls((Material(coefficient.field.base, None),))
        return cls((Material(1.0, coefficient),))

    @classmethod
    def by_region(cls, parts: Mapping[str, Composite]) -> Composite:
        materials = [
            replace(material, regions=(name, *material.regions)) for name in parts for material in parts[name].materials
        ]
        axes = [((name, *regions), own) for name in parts for regions, own in parts[name].axes]
        return cls(tuple(materials), tuple(axes), frozenset(dim for part in parts.values() for dim in part.dims))

    @classmethod
    def by_axis(cls, parts: Sequence[Composite], axes: Axes | None) -> Composite:
        materials = [replace(material, axis=axis) for axis, part in enumerate(parts) for material in part.materials]
        return cls(tuple(materials), () if axes is None else (((), axes),), frozenset([len(parts)]))

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return distinct(owner for material in self.materials if material.random for owner in material.random.parameters)

    def times(self, factor: SpatialFunction) -> Composite:
        materials = [
            replace(material, factor=product("a factor", factor, material.factor)) for material in self.materials
        ]
        return replace(self, materials=tuple(materials))

    def along(self, axis: int) -> list[Material]:
        return [material for material in self.materials if material.axis in (None, axis)]

    def check_regions(self, name: str, mesh: Mesh, *, must_cover: bool) -> None:
        """No cell may have two materials, and with `must_cover` each needs one."""
        for axis in range(max(self.dims, default=1)):
            materials = self.along(axis)
            if len(materials) != 1 or materials[0].regions:
                _check_regions(name, mesh, [material.regions for material in materials], must_cover)

    def conductivity(self) -> tuple[Coefficient, Directions | None]:
        """As the coefficient T."""
        if not self.dims:
            return _simplest(self.materials).among(self.parameters), None
        if len(self.dims) > 1:
            raise InputError("some Anisotropic materials have two principal values, and some three")
        by_axis = [self.along(axis) for axis in range(max(self.dims))]
        kinds = [tuple((material.regions, _shape(material).key) for material in materials) for materials in by_axis]
        leaders = sorted({kinds.index(kind) for kind in kinds})
        materials = by_axis[0]
        if len(leaders) > 1:
            materials = [
                replace(material, copy=copy) for copy, axis in enumerate(leaders) for material in by_axis[axis]
            ]
        directions = Directions(
            tuple(_total((_shape(material).size, material.weight) for material in materials) for materials in by_axis),
            tuple(leaders.index(kinds.index(kind)) for kind in kinds),
            tuple((_indicator(regions), axes) for regions, axes in self.axes),
        )
        return _simplest(materials).among(self.parameters), directions

    def mass_coefficient(self, name: str) -> Mixture:
        """As the coefficient of a mass term, which may vanish."""
        self._require_scalar(name)
        return Mixture(name, _by_kind(self.materials), may_vanish=True, owners=self.parameters)

    def data(self, name: str) -> Data:
        """As a source or a boundary value."""
        self._require_scalar(name)
        fields = [Field(0.0)]
        exponentials = []
        for material in self.materials:
            if material.random is None:
                fields.append(Field(material.weight))
            elif isinstance(material.random, Affine):
                fields.append(material.random.field.times(material.weight))
            elif isinstance(material.random, Exp):
                exponentials.append(Exponential(material.weight, material.random.field))
            else:
                raise InputTypeError(f"{name} must be a field or an exponential of one, not {material.random!r}")
        return Data(reduce(Field.plus, fields), tuple(exponentials), self.parameters, name)

    def _require_scalar(self, name: str) -> None:
        if self.dims:
            raise InputTypeError(f"{name} has no direction, so it cannot be Anisotropic")

    def __repr__(self) -> str:
        kind = "anisotropic coefficient" if self.dims else "coefficient"
        regions = list(dict.fromkeys(material.regions[0] for material in self.materials if material.regions))
        count = sum(len(owner.laws) for owner in self.parameters)
        return f"<{kind} of {count} parameters{f' in {regions}' if regions else ''}>"


def _indicator(regions: Regions) -> SpatialFunction:
    inside: SpatialFunction = 1.0
    for region in reversed(regions):
        inside = {region: inside}
    return inside


def _total(parts: Iterable[tuple[float, SpatialFunction]]) -> SpatialFunction:
    return combination("a material", list(parts))


def _check_regions(name: str, mesh: Mesh, places: list[Regions], must_cover: bool) -> None:
    owners = np.full(len(mesh.cells), -1)
    for number, regions in enumerate(places):
        inside = np.logical_and.reduce([mesh.region_mask(region) for region in regions])
        if (clash := inside & (owners >= 0)).any():
            cell = np.argmax(clash)
            first, second = (" and ".join(map(repr, names)) for names in (places[owners[cell]], regions))
            raise InputError(f"{name} is given twice on cell {cell}: in {first} and in {second}")
        owners[inside] = number
    if must_cover and (owners < 0).any():
        cell = np.argmin(owners)
        centre = point_text(mesh.topology.centres(mesh.cells[[cell]])[0])
        names = [repr(region) for region in mesh.regions if (owners[mesh.regions[region]] < 0).all()]
        lacking = f"the region {' or '.join(names)}, as on " if names else ""
        raise InputError(f"{name} must be positive, but has no material for {lacking}cell {cell} at x = {centre}")


class _Shape(NamedTuple):
    """Two materials with one key are in proportion to their sizes times their factors."""

    key: Hashable
    size: float


def _shape(material: Material) -> _Shape:
    random = material.random
    if random is None:
        return _Shape(None, 1.0)
    if not isinstance(random, Exp | Affine):
        return _Shape(id(random), 1.0)
    field = random.field
    if isinstance(random, Affine):
        return _Shape(id(field), 1.0)
    groups = tuple((group.parameters.token, id(group.modes), group.weights.tobytes()) for group in field.groups)
    if isinstance(field.base, float):
        return _Shape(groups, math.exp(min(field.base, _LARGEST_EXPONENT)))
    return _Shape((groups, id(field.base)), 1.0)


def _simplest(materials: Sequence[Material]) -> Coefficient:
    """Materials of one kind are one field, which the tuned products take as it is."""
    name = "the coefficient"
    first = materials[0]
    if len(materials) == 1 and first.random and first.weight == 1.0:
        return first.random
    if all(isinstance(material.random, Affine | None) for material in materials):
        return Affine(reduce(Field.plus, (_field(material, 1.0).times(material.weight) for material in materials)))
    if all(isinstance(material.random, Exp | None) for material in materials):
        logarithms = (
            _field(material, 0.0).plus(Field(logarithm(name, material.factor))).times(material.where)
            for material in materials
        )
        return Exp(reduce(Field.plus, logarithms))
    return Mixture(name, _by_kind(materials), may_vanish=False)


def _field(material: Material, if_deterministic: float) -> Field:
    return material.random.field if isinstance(material.random, Affine | Exp) else Field(if_deterministic)


def _by_kind(materials: Sequence[Material]) -> list[tuple[SpatialFunction, Coefficient]]:
    """The exponentials as one part, the affine fields as another, and each other material as one."""
    exponential = [material for material in materials if isinstance(material.random, Exp | None)]
    affine = [material for material in materials if isinstance(material.random, Affine)]
    parts: list[tuple[SpatialFunction, Coefficient]] = []
    for kind, members in ((Exp, exponential), (CheckedAffine, affine)):
        if members:
            fields = [_field(material, 0.0).times(material.where if len(members) > 1 else 1.0) for material in members]
            parts.append((_total((1.0, material.weight) for material in members), kind(reduce(Field.plus, fields))))
    for material in materials:
        if material.random and not isinstance(material.random, Exp | Affine):
            parts.append((material.weight, material.random))
    return parts


T = TypeVar("T")

_COMPOSITES = (MeshFunction, Modes, Group, Field, Coefficient, Data, Directions, Axes)


def parts_of(whole: object, kind: type[T]) -> Iterator[T]:
    """Those of one kind, at any depth. What a user's function calls is not seen."""
    if isinstance(whole, kind):
        yield whole
    elif isinstance(whole, _COMPOSITES):
        yield from parts_of(vars(whole), kind)
    elif isinstance(whole, partial):
        # A single mode is a method of its family.
        yield from parts_of(getattr(whole.func, "__self__", None), kind)
    elif isinstance(whole, Mapping | tuple | list):
        for part in whole.values() if isinstance(whole, Mapping) else whole:
            yield from parts_of(part, kind)

"""A coefficient as the user composes it, by regions, factors and axes, and the simplest form that holds it.

A `Composite` is a list of materials. Each is a deterministic factor times a random one, on some cells and along some
axis. What it becomes depends on its use:

- `conductivity`: one affine field or one exponential if all materials are of that kind, and else a `Mixture`;
- `mass_coefficient`: a `Mixture`, which may vanish;
- `data`: an affine field plus exponentials and derived inputs, of any sign.

An anisotropic conductivity becomes a scalar one and `Directions`, as _mesh/directions.py explains.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError, InputTypeError
from .._base.schedules import Schedule
from .._base.types import Floats
from .._mesh.directions import Axes, Directions, OnCopy
from .._mesh.functions import MeshFunction, SpatialFunction, combination, logarithm, product
from .._mesh.mesh import Mesh
from .affine import Field, Group
from .coefficient import Coefficient
from .data import Data, Exponential, Weighted
from .derived import Derived, Fixed
from .field_coefficients import Affine, CheckedAffine, Exp, Square
from .mixture import Mixture
from .modes import Modes
from .parameters import Parameters, distinct
from .parametric import Projected
from .whole import counted

Regions = tuple[str, ...]
"""The cells that lie in all of these."""

_LARGEST_EXPONENT = 700
"""Its exponential is still finite. A larger one is refused later, with a message."""


class Aquifer(NamedTuple):
    """The surfaces that limit a saturated thickness."""

    bottom: Composite
    top: Composite | None


@dataclass(frozen=True)
class Material:
    """A deterministic factor, times a random one if it has any."""

    factor: SpatialFunction
    random: Coefficient | None
    regions: Regions = ()
    axis: int | None = None
    """None stands for all axes."""
    copy: int | None = None
    """The copy of a rule's points on which it holds. None stands for all."""
    of_u: Callable[[Floats], Any] | Aquifer | None = None
    """A further factor that depends on u: a function of it, or the saturated thickness."""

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
    """The principal axes, where they are not those of the coordinates."""
    dims: frozenset[int] = frozenset()
    """The numbers of principal values that its anisotropic materials have."""
    inputs: tuple[Composite, ...] = ()
    """What its derived materials are made of."""

    @classmethod
    def of(cls, coefficient: Coefficient, inputs: tuple[Composite, ...] = ()) -> Composite:
        if isinstance(coefficient, Affine) and not coefficient.parameters:
            return cls((Material(coefficient.field.base, None),))
        if isinstance(coefficient, Derived) and not coefficient.parameters:
            return cls((Material(Fixed(coefficient), None),), inputs=inputs)
        return cls((Material(1.0, coefficient),), inputs=inputs)

    @classmethod
    def by_region(cls, parts: Mapping[str, Composite]) -> Composite:
        materials = []
        axes = []
        dims: set[int] = set()
        for name, part in parts.items():
            materials += [replace(material, regions=(name, *material.regions)) for material in part.materials]
            axes += [((name, *regions), own) for regions, own in part.axes]
            dims |= part.dims
        return cls(tuple(materials), tuple(axes), frozenset(dims), _inputs_of(parts.values()))

    @classmethod
    def by_axis(cls, parts: Sequence[Composite], axes: Axes | None) -> Composite:
        materials = []
        for axis, part in enumerate(parts):
            materials += [replace(material, axis=axis) for material in part.materials]
        everywhere: Regions = ()
        turned = () if axes is None else ((everywhere, axes),)
        return cls(tuple(materials), turned, frozenset([len(parts)]), _inputs_of(parts))

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return distinct(owner for material in self.materials if material.random for owner in material.random.parameters)

    @property
    def derived(self) -> list[Derived]:
        return list(parts_of([(material.factor, material.random) for material in self.materials], Derived))

    @property
    def depends_on_u(self) -> bool:
        return any(material.of_u is not None for material in self.materials)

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
        for given in self.inputs:
            given.check_regions(f"an input of {name}", mesh, must_cover=False)

    def conductivity(self) -> tuple[Coefficient, Directions | None]:
        """As the coefficient T."""
        if not self.dims:
            return _simplest(self.materials).among(self.parameters), None
        if len(self.dims) > 1:
            raise InputError("some Anisotropic materials have two principal values, and some three")
        by_axis = [self.along(axis) for axis in range(max(self.dims))]

        # Axes with the same random factors in the same regions form a group, which the first of them represents.
        keys = [[(material.regions, _random_factor(material).key) for material in along] for along in by_axis]
        first_alike = [keys.index(key) for key in keys]
        representatives = sorted(set(first_alike))
        groups = tuple(representatives.index(axis) for axis in first_alike)

        # Each of several groups has its own copy of the quadrature points.
        materials = by_axis[0]
        if len(representatives) > 1:
            materials = []
            for copy, axis in enumerate(representatives):
                materials += [replace(material, copy=copy) for material in by_axis[axis]]

        sizes = []
        for along in by_axis:
            sizes.append(_total((_random_factor(material).size, material.weight) for material in along))
        axes = tuple((_indicator(regions), own) for regions, own in self.axes)
        directions = Directions(tuple(sizes), groups, axes)
        return _simplest(materials).among(self.parameters), directions

    def mass_coefficient(self, name: str) -> Mixture:
        """As the coefficient of a mass term, which may vanish."""
        self._require_scalar(name)
        return Mixture(name, _by_kind(self.materials), may_vanish=True, owners=self.parameters)

    def data(self, name: str) -> Data:
        """As a source or a boundary value."""
        self._require_scalar(name)
        for material in self.materials:
            if not isinstance(material.random, Affine | Exp | Derived | None):
                raise InputTypeError(
                    f"{name} must be a field or an exponential of one, or a derived input, not {material.random!r}"
                )
        return self.values(name)

    def values(self, name: str) -> Data:
        """As a number of any sign at each point, whatever its kind."""
        self._require_scalar(name)
        fields = [Field(0.0)]
        exponentials = []
        projected = []
        for material in self.materials:
            if material.random is None:
                fields.append(Field(material.weight))
            elif isinstance(material.random, Affine):
                fields.append(material.random.field.times(material.weight))
            elif isinstance(material.random, Exp):
                exponentials.append(Exponential(material.weight, material.random.field))
            elif isinstance(material.random, Square):
                squared = Derived(np.square, [Data(material.random.field, name=name)], name)
                projected.append(Weighted(material.weight, squared))
            else:
                assert isinstance(material.random, Projected)
                projected.append(Weighted(material.weight, material.random))
        return Data(reduce(Field.plus, fields), tuple(exponentials), self.parameters, name, tuple(projected))

    def _require_scalar(self, name: str) -> None:
        if self.depends_on_u:
            raise InputTypeError(f"{name} cannot be Nonlinear or Unconfined: only the coefficient T can")
        if self.dims:
            raise InputTypeError(f"{name} has no direction, so it cannot be Anisotropic")

    def __repr__(self) -> str:
        if self.inputs and [(each.weight, each.axis, each.of_u) for each in self.materials] == [(1.0, None, None)]:
            return repr(self.materials[0].random)
        kind = "anisotropic coefficient" if self.dims else "coefficient"
        kind = f"nonlinear {kind}" if self.depends_on_u else kind
        regions = list(dict.fromkeys(material.regions[0] for material in self.materials if material.regions))
        where = f" in {regions}" if regions else ""
        return f"<{kind} of {counted(self.parameters)}{where}>"


class Timed(NamedTuple):
    """A sum of inputs, each times a schedule. None stands for the schedule that is always one."""

    parts: tuple[tuple[Schedule | None, Composite], ...]

    def data(self, name: str) -> Data:
        by_schedule: dict[Schedule | None, Data] = {}
        for schedule, composite in self.parts:
            part = composite.data(name)
            by_schedule[schedule] = by_schedule[schedule].plus(part) if schedule in by_schedule else part
        steady = by_schedule.get(None, Data(Field(0.0), name=name))
        timed = tuple((schedule, part) for schedule, part in by_schedule.items() if schedule)
        return replace(steady, timed=timed)


def _inputs_of(parts: Iterable[Composite]) -> tuple[Composite, ...]:
    return tuple(given for part in parts for given in part.inputs)


def _indicator(regions: Regions) -> SpatialFunction:
    inside: SpatialFunction = 1.0
    for region in reversed(regions):
        inside = {region: inside}
    return inside


def _total(parts: Iterable[tuple[float, SpatialFunction]]) -> SpatialFunction:
    return combination("a material", list(parts))


def _check_regions(name: str, mesh: Mesh, by_material: list[Regions], must_cover: bool) -> None:
    material_of = np.full(len(mesh.cells), -1)
    for number, regions in enumerate(by_material):
        inside = np.logical_and.reduce([mesh.region_mask(region) for region in regions])
        clash = inside & (material_of >= 0)
        if clash.any():
            cell = np.argmax(clash)
            first = " and ".join(map(repr, by_material[material_of[cell]]))
            second = " and ".join(map(repr, regions))
            raise InputError(f"{name} is given twice on cell {cell}: in {first} and in {second}")
        material_of[inside] = number

    is_bare = material_of < 0
    if must_cover and is_bare.any():
        cell = np.argmax(is_bare)
        centre = point_text(mesh.topology.centres(mesh.cells[[cell]])[0])
        names = [repr(region) for region in mesh.regions if is_bare[mesh.regions[region]].all()]
        lacking = f"the region {' or '.join(names)}, as on " if names else ""
        raise InputError(f"{name} must be positive, but has no material for {lacking}cell {cell} at x = {centre}")


class _RandomFactor(NamedTuple):
    """Two random factors with the same key differ only by the ratio of their sizes."""

    key: Hashable
    size: float


def _random_factor(material: Material) -> _RandomFactor:
    random = material.random
    if random is None:
        return _RandomFactor(None, 1.0)
    if not isinstance(random, Exp | Affine):
        return _RandomFactor(id(random), 1.0)
    field = random.field
    if isinstance(random, Affine):
        return _RandomFactor(id(field), 1.0)
    groups = tuple((group.parameters.token, id(group.modes), group.weights.tobytes()) for group in field.groups)
    if isinstance(field.base, float):
        return _RandomFactor(groups, math.exp(min(field.base, _LARGEST_EXPONENT)))
    return _RandomFactor((groups, id(field.base)), 1.0)


def _simplest(materials: Sequence[Material]) -> Coefficient:
    """Materials of one kind become one field, for which the core has its fastest products."""
    name = "the coefficient"
    first = materials[0]
    if len(materials) == 1 and first.random and first.weight == 1.0:
        return first.random
    if all(isinstance(material.random, Affine | None) for material in materials):
        fields = [_field(material, 1.0).times(material.weight) for material in materials]
        return Affine(reduce(Field.plus, fields))
    if all(isinstance(material.random, Exp | None) for material in materials):
        exponents = []
        for material in materials:
            exponent = _field(material, 0.0).plus(Field(logarithm(name, material.factor)))
            exponents.append(exponent.times(material.where))
        return Exp(reduce(Field.plus, exponents))
    return Mixture(name, _by_kind(materials), may_vanish=False)


def _field(material: Material, if_deterministic: float) -> Field:
    return material.random.field if isinstance(material.random, Affine | Exp) else Field(if_deterministic)


def _by_kind(materials: Sequence[Material]) -> list[tuple[SpatialFunction, Coefficient]]:
    """The exponentials as one part, the affine fields as another, and each other material as one."""
    exponential = [material for material in materials if isinstance(material.random, Exp | None)]
    affine = [material for material in materials if isinstance(material.random, Affine)]
    parts: list[tuple[SpatialFunction, Coefficient]] = []
    for kind, members in ((Exp, exponential), (CheckedAffine, affine)):
        if not members:
            continue
        fields = [_field(material, 0.0) for material in members]
        if len(members) > 1:
            fields = [field.times(material.where) for field, material in zip(fields, members, strict=True)]
        weight = _total((1.0, material.weight) for material in members)
        parts.append((weight, kind(reduce(Field.plus, fields))))
    for material in materials:
        if material.random and not isinstance(material.random, Exp | Affine):
            parts.append((material.weight, material.random))
    return parts


T = TypeVar("T")

_HAVE_PARTS = (MeshFunction, Modes, Group, Field, Coefficient, Data, Directions, Axes)


def parts_of(whole: object, kind: type[T]) -> Iterator[T]:
    """The objects of one kind that a field or a coefficient is made of, at any depth.

    What a user's function calls is not seen.
    """
    if isinstance(whole, kind):
        yield whole
    elif isinstance(whole, _HAVE_PARTS):
        yield from parts_of(vars(whole), kind)
    elif isinstance(whole, partial):
        # A single mode is a method of its family.
        yield from parts_of(getattr(whole.func, "__self__", None), kind)
    elif isinstance(whole, Mapping | tuple | list):
        for part in whole.values() if isinstance(whole, Mapping) else whole:
            yield from parts_of(part, kind)

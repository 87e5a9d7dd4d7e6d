"""A coefficient as the user composes it, by regions, factors and axes, and the simplest form that holds it."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError, InputTypeError
from .._mesh.directions import Axes, Directions, OnCopy
from .._mesh.functions import SpatialFunction, combination, logarithm, product
from .._mesh.mesh import Mesh
from .affine import Field
from .coefficient import Coefficient
from .data import Data, Exponential
from .field_coefficients import Affine, CheckedAffine, Exp
from .mixture import Mixture
from .parameters import Parameters, distinct

Regions = tuple[str, ...]
"""The cells that lie in all of these."""

_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Piece:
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
        """One within the piece, and zero elsewhere."""
        inside = _indicator(self.regions)
        return inside if self.copy is None else product("a material", OnCopy(self.copy), inside)

    @property
    def weight(self) -> SpatialFunction:
        return product("a material", self.where, self.factor)


@dataclass(frozen=True)
class Blend:
    pieces: tuple[Piece, ...]
    axes: tuple[tuple[Regions, Axes], ...] = ()
    dims: frozenset[int] = frozenset()
    """The numbers of principal values that its anisotropic materials have."""

    @classmethod
    def of(cls, coefficient: Coefficient) -> Blend:
        if isinstance(coefficient, Affine) and not coefficient.parameters:
            return cls((Piece(coefficient.field.base, None),))
        return cls((Piece(1.0, coefficient),))

    @classmethod
    def by_region(cls, parts: Mapping[str, Blend]) -> Blend:
        pieces = [replace(piece, regions=(name, *piece.regions)) for name in parts for piece in parts[name].pieces]
        axes = [((name, *regions), own) for name in parts for regions, own in parts[name].axes]
        return cls(tuple(pieces), tuple(axes), frozenset(dim for part in parts.values() for dim in part.dims))

    @classmethod
    def by_axis(cls, parts: Sequence[Blend], axes: Axes | None) -> Blend:
        pieces = [replace(piece, axis=axis) for axis, part in enumerate(parts) for piece in part.pieces]
        return cls(tuple(pieces), () if axes is None else (((), axes),), frozenset([len(parts)]))

    @property
    def parameters(self) -> tuple[Parameters, ...]:
        return distinct(owner for piece in self.pieces if piece.random for owner in piece.random.parameters)

    def times(self, factor: SpatialFunction) -> Blend:
        pieces = [replace(piece, factor=product("a factor", factor, piece.factor)) for piece in self.pieces]
        return replace(self, pieces=tuple(pieces))

    def along(self, axis: int) -> list[Piece]:
        return [piece for piece in self.pieces if piece.axis in (None, axis)]

    def check_regions(self, name: str, mesh: Mesh, *, must_cover: bool) -> None:
        """No cell may have two materials, and with `must_cover` each needs one."""
        for axis in range(max(self.dims, default=1)):
            pieces = self.along(axis)
            if len(pieces) != 1 or pieces[0].regions:
                _check_regions(name, mesh, [piece.regions for piece in pieces], must_cover)

    def conductivity(self) -> tuple[Coefficient, Directions | None]:
        """As the coefficient T."""
        if not self.dims:
            return _simplest(self.pieces).among(self.parameters), None
        if len(self.dims) > 1:
            raise InputError("some Anisotropic materials have two principal values, and some three")
        by_axis = [self.along(axis) for axis in range(max(self.dims))]
        kinds = [tuple((piece.regions, _shape(piece).key) for piece in pieces) for pieces in by_axis]
        leaders = sorted({kinds.index(kind) for kind in kinds})
        pieces = by_axis[0]
        if len(leaders) > 1:
            pieces = [replace(piece, copy=copy) for copy, axis in enumerate(leaders) for piece in by_axis[axis]]
        directions = Directions(
            tuple(_total((_shape(piece).size, piece.weight) for piece in pieces) for pieces in by_axis),
            tuple(leaders.index(kinds.index(kind)) for kind in kinds),
            tuple((_indicator(regions), axes) for regions, axes in self.axes),
        )
        return _simplest(pieces).among(self.parameters), directions

    def transfer(self, name: str) -> Mixture:
        """As the coefficient of a mass term, which may vanish."""
        self._require_scalar(name)
        return Mixture(name, _by_kind(self.pieces), may_vanish=True, owners=self.parameters)

    def data(self, name: str) -> Data:
        """As a source or a boundary value."""
        self._require_scalar(name)
        fields = [Field(0.0)]
        exponentials = []
        for piece in self.pieces:
            if piece.random is None:
                fields.append(Field(piece.weight))
            elif isinstance(piece.random, Affine):
                fields.append(piece.random.field.times(piece.weight))
            elif isinstance(piece.random, Exp):
                exponentials.append(Exponential(piece.weight, piece.random.field))
            else:
                raise InputTypeError(f"{name} must be a field or an exponential of one, not {piece.random!r}")
        return Data(reduce(Field.plus, fields), tuple(exponentials), self.parameters, name)

    def _require_scalar(self, name: str) -> None:
        if self.dims:
            raise InputTypeError(f"{name} has no direction, so it cannot be Anisotropic")

    def __repr__(self) -> str:
        kind = "anisotropic coefficient" if self.dims else "coefficient"
        regions = list(dict.fromkeys(piece.regions[0] for piece in self.pieces if piece.regions))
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
    """Two pieces with one key are in proportion to their sizes times their factors."""

    key: Hashable
    size: float


def _shape(piece: Piece) -> _Shape:
    random = piece.random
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


def _simplest(pieces: Sequence[Piece]) -> Coefficient:
    """Materials of one kind are one field, which the tuned products take as it is."""
    name = "the coefficient"
    first = pieces[0]
    if len(pieces) == 1 and first.random and first.weight == 1.0:
        return first.random
    if all(isinstance(piece.random, Affine | None) for piece in pieces):
        return Affine(reduce(Field.plus, (_field(piece, 1.0).times(piece.weight) for piece in pieces)))
    if all(isinstance(piece.random, Exp | None) for piece in pieces):
        logarithms = (
            _field(piece, 0.0).plus(Field(logarithm(name, piece.factor))).times(piece.where) for piece in pieces
        )
        return Exp(reduce(Field.plus, logarithms))
    return Mixture(name, _by_kind(pieces), may_vanish=False)


def _field(piece: Piece, if_deterministic: float) -> Field:
    return piece.random.field if isinstance(piece.random, Affine | Exp) else Field(if_deterministic)


def _by_kind(pieces: Sequence[Piece]) -> list[tuple[SpatialFunction, Coefficient]]:
    """The exponentials as one part, the affine fields as another, and each other piece as one."""
    exponential = [piece for piece in pieces if isinstance(piece.random, Exp | None)]
    affine = [piece for piece in pieces if isinstance(piece.random, Affine)]
    parts: list[tuple[SpatialFunction, Coefficient]] = []
    for kind, members in ((Exp, exponential), (CheckedAffine, affine)):
        if members:
            fields = [_field(piece, 0.0).times(piece.where if len(members) > 1 else 1.0) for piece in members]
            parts.append((_total((1.0, piece.weight) for piece in members), kind(reduce(Field.plus, fields))))
    for piece in pieces:
        if piece.random and not isinstance(piece.random, Exp | Affine):
            parts.append((piece.weight, piece.random))
    return parts

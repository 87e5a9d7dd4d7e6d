"""What a result knows of its parameters: their laws, their names, and whose randomness they are."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._fields.parameters import Numbering, Parameters

_aliases: dict[uuid.UUID, uuid.UUID] = {}


class CorrelatedNumber(NamedTuple):
    """The normal score of its parameter is loadings · z, where z are the parameters of its owner."""

    name: str | None
    law: Law
    is_logarithm: bool
    loadings: tuple[float, ...]


class Units(NamedTuple):
    """How an owner's parameters follow from the values that a user knows."""

    is_logarithm: bool
    members: tuple[CorrelatedNumber, ...] = ()

    @classmethod
    def of(cls, owner: Parameters) -> Units:
        members = [
            CorrelatedNumber(original.name, original.laws[0], original.is_logarithm, loadings)
            for original, loadings in owner.members
        ]
        return cls(owner.is_logarithm, tuple(members))


@dataclass(frozen=True)
class Owner:
    """A field, as far as results know it. Equal tokens mean the same randomness."""

    token: uuid.UUID
    name: str | None
    parameter_names: tuple[str, ...]
    units: Units | None = None
    """None if a file does not record them."""
    serial: int = field(default=0, compare=False)
    """As in `Parameters`. A file does not record it."""

    @classmethod
    def arriving(
        cls,
        token: uuid.UUID,
        name: str | None,
        parameter_names: tuple[str, ...],
        units: Units | None = None,
        serial: int = 0,
    ) -> Owner:
        """From a file or a pickle, which another rank may have written."""
        return cls(own_token(token), name, parameter_names, units, serial)

    def __reduce__(self) -> tuple[Any, ...]:
        return Owner.arriving, (self.token, self.name, self.parameter_names, self.units, self.serial)

    @property
    def is_correlated(self) -> bool:
        return bool(self.units and self.units.members)


def note_aliases(theirs: list[uuid.UUID], ours: list[uuid.UUID]) -> None:
    """Another rank has built the same fields, and drawn its own tokens for them."""
    _aliases.update(zip(theirs, ours, strict=True))


def own_token(token: uuid.UUID) -> uuid.UUID:
    return _aliases.get(token, token)


@dataclass(frozen=True, eq=False)
class Inputs:
    """The parameters y, owner after owner."""

    laws: tuple[Law, ...]
    owners: tuple[Owner, ...]
    knows_fields: bool = True
    """False if one owner stands in for fields that a file does not record."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Inputs, (self.laws, self.owners, self.knows_fields)

    @classmethod
    def of(cls, numbering: Numbering) -> Inputs:
        owners = []
        for owner in numbering.owners:
            if names := tuple(numbering.names[m] for m in numbering.numbers([owner]).tolist()):
                owners.append(Owner(owner.token, owner.name, names, Units.of(owner), owner.serial))
        return cls(numbering.laws, tuple(owners))

    @classmethod
    def unknown(cls, laws: tuple[Law, ...]) -> Inputs:
        """Parameters without names, and apart from all others."""
        if not laws:
            return cls((), ())
        names = tuple(f"y[{number}]" for number in range(len(laws)))
        return cls(laws, (Owner(uuid.uuid4(), None, names),), knows_fields=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for owner in self.owners for name in owner.parameter_names)

    @cached_property
    def _numbers(self) -> dict[uuid.UUID, range]:
        numbers = {}
        first = 0
        for owner in self.owners:
            numbers[owner.token] = range(first, first + len(owner.parameter_names))
            first += len(owner.parameter_names)
        return numbers

    def grouped(self, by_field: bool) -> tuple[tuple[str, ...], Ints]:
        """The names of the fields or of the parameters, and the place of each parameter among them.

        Correlated numbers are one group either way, since their parameters mean nothing singly.
        """
        if by_field and not self.knows_fields:
            raise InputError("the file does not record which field each parameter belongs to: use load(path, problem)")
        names: list[str] = []
        sizes: list[int] = []
        for owner in self.owners:
            count = len(owner.parameter_names)
            if by_field or owner.is_correlated:
                names.append(self.label(owner))
                sizes.append(count)
            else:
                names += owner.parameter_names
                sizes += [1] * count
        return tuple(names), np.repeat(np.arange(len(names)), sizes)

    def label(self, owner: Owner) -> str:
        return owner.name or _range_name(self._numbers[owner.token])

    def has(self, owner: Owner) -> bool:
        return len(self._numbers.get(owner.token, ())) == len(owner.parameter_names)

    def includes(self, other: Inputs) -> bool:
        return all(map(self.has, other.owners))

    def renumbered(self, indices: IndexSet, other: Inputs) -> IndexSet:
        """Indices in the parameters of `other`, which these include, as indices in these."""
        numbers = np.array([number for owner in other.owners for number in self._numbers[owner.token]], int)
        members, parameters, degrees = indices.entries
        order = np.lexsort((numbers[parameters], members))
        return IndexSet.from_entries(len(indices), len(self.laws), members, numbers[parameters[order]], degrees[order])


def common_inputs(first: Inputs, second: Inputs) -> Inputs:
    """Those of the two that include the other's."""
    if first.includes(second):
        return first
    if second.includes(first):
        return second
    raise InputError(
        "the expansions belong to different problems: each has parameters that the other lacks "
        f"({_first_foreign(first, second)!r} and {_first_foreign(second, first)!r}). A field that is built anew is "
        "independent of the old one, so use the same fields in both, and give `load` the problem"
    )


def _first_foreign(inputs: Inputs, other: Inputs) -> str:
    """The name of a parameter that `other` lacks."""
    return next(owner for owner in inputs.owners if not other.has(owner)).parameter_names[0]


def _range_name(numbers: range) -> str:
    return f"y[{numbers.start}]" if len(numbers) == 1 else f"y[{numbers.start}:{numbers.stop}]"

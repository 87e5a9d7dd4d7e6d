"""The random parameters of fields, and their numbers within a problem.

Each random input that a user makes has its own `Parameters`, which the code calls the *owner* of these parameters.
Fields that derive from that input have the same owner. A problem numbers the parameters of all its owners in turn.
"""

from __future__ import annotations

import itertools
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import instance
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.laws.law import Law
from .._chaos.laws.lookup import law_of

_SERIALS = itertools.count(1)


@dataclass(frozen=True, eq=False)
class Parameters:
    """Some independent parameters. The token identifies them, also in a copy or a pickle."""

    distributions: tuple[Any, ...]
    token: uuid.UUID = field(default_factory=uuid.uuid4)
    name: str | None = None
    serial: int = field(default_factory=lambda: next(_SERIALS))
    """It rises in the order in which a program makes its inputs. Unlike the token, it is the same in every run."""
    is_logarithm: bool = False
    """Whether the name stands for exp(y), as that of a lognormal number does."""
    members: tuple[Member, ...] = ()
    """The correlated numbers that are made of these parameters, which are then standard normal."""

    @classmethod
    def of(cls, distribution: Any, count: int, name: str | None = None, *, is_logarithm: bool = False) -> Parameters:
        """From one distribution for all, or one each."""
        if name is not None and not instance("name", name, str).strip():
            raise InputError("name must not be empty")
        is_sequence = isinstance(distribution, list | tuple | np.ndarray)
        each = tuple(distribution) if is_sequence else (distribution,) * count
        if len(each) != count:
            raise InputError(f"distribution must be one for all, or one for each of the {count} modes, not {len(each)}")
        parameters = cls(each, name=name, is_logarithm=is_logarithm)
        # An unusable distribution is refused here, and not at the first solve.
        _ = parameters.laws
        return parameters

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (self.distributions, self.token, self.name, self.serial, self.is_logarithm, self.members)

    @cached_property
    def laws(self) -> tuple[Law, ...]:
        distinct = {id(distribution): distribution for distribution in self.distributions}
        laws = {key: law_of(distribution) for key, distribution in distinct.items()}
        return tuple(laws[id(distribution)] for distribution in self.distributions)

    @cached_property
    def centres(self) -> Floats:
        return np.array([law.centre for law in self.laws])

    @cached_property
    def have_light_even_laws(self) -> bool:
        """Whether each law is symmetric, and bounded or normal."""
        return all(law.symmetric and (law.bounded or law.gaussian) for law in set(self.laws))

    @cached_property
    def scales(self) -> Floats:
        return np.array([law.scale for law in self.laws])


class Member(NamedTuple):
    """One of some correlated numbers. Its parameter is y = F⁻¹(Φ(loadings · z)), with the distribution function F."""

    original: Parameters
    """The one independent parameter that it replaces."""
    loadings: tuple[float, ...]


def distinct(owners: Iterable[Parameters]) -> tuple[Parameters, ...]:
    """Each owner once, in order of first appearance."""
    return tuple({owner.token: owner for owner in owners}.values())


class Numbering:
    """Numbers the parameters of several fields in order of first appearance."""

    def __init__(self, owners: Iterable[Parameters]) -> None:
        self.owners = distinct(owners)
        self._first_numbers: dict[uuid.UUID, int] = {}
        self.laws: tuple[Law, ...] = ()
        self.distributions: tuple[Any, ...] = ()
        for owner in self.owners:
            self._first_numbers[owner.token] = len(self.laws)
            self.laws += owner.laws
            self.distributions += owner.distributions

    def __reduce__(self) -> tuple[Any, ...]:
        return Numbering, (self.owners,)

    @cached_property
    def centres(self) -> Floats:
        return np.array([law.centre for law in self.laws])

    @cached_property
    def scales(self) -> Floats:
        return np.array([law.scale for law in self.laws])

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Such as "clay" for a field's only parameter, "sand[3]" for one of several, or "y[5]" without a name."""
        names: list[str] = []
        for owner in self.owners:
            if owner.name is None:
                names += [f"y[{number}]" for number in self.numbers([owner])]
            elif len(owner.laws) == 1:
                names.append(owner.name)
            else:
                names += [f"{owner.name}[{number}]" for number in range(len(owner.laws))]
        return tuple(names)

    def check_names(self) -> None:
        inputs = [*self.owners, *(member.original for owner in self.owners for member in owner.members)]
        tokens = [owner.token for owner in inputs]
        for owner in inputs[len(self.owners) :]:
            if tokens.count(owner.token) > 1:
                which = repr(owner.name) if owner.name else f"the input with {owner.laws[0].name}"
                raise InputError(
                    f"the problem has {which} twice, as two independent numbers. Give it to correlated once, "
                    "and then use only what correlated returns"
                )
        given = [owner.name for owner in inputs if owner.name is not None]
        for name in given:
            if given.count(name) > 1:
                raise InputError(
                    f"two independent fields are both named {name!r}. Rename one, or use one object in both places"
                )

    def numbers(self, owners: Iterable[Parameters]) -> Ints:
        """The number of each parameter of these owners."""
        ranges = [self._first_numbers[owner.token] + np.arange(len(owner.laws)) for owner in owners]
        return np.concatenate([np.empty(0, int), *ranges])

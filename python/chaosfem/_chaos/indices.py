"""Sets of multi-indices."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import _core
from .._base.checks import Immutable, integer, integer_array
from .._base.errors import InputError
from .._base.memory import machine_memory, require_memory
from .._base.runtime import running, stack_ragged
from .._base.types import Ints

_BASE = _core.MAX_DEGREE + 1


def member_limit() -> int:
    """The most members that a set may grow to while it is built."""
    return min(machine_memory() // 2000, 2**23)


class IndexSet(Immutable):
    """An ordered set of multi-indices: one row of polynomial degrees per chaos basis function.

    Two sets are equal if they have the same members, in any order.
    """

    # Rows are held sparsely, as in cpp/chaos/indices.h, so that unused parameters cost nothing.
    _codes: Ints
    _terms: int

    def __init__(self, rows: ArrayLike | IndexSet) -> None:
        if isinstance(rows, IndexSet):
            self._codes, self._terms = rows._codes, rows._terms
            return
        dense = integer_array("indices", list(rows) if isinstance(rows, Iterator | set | frozenset) else rows)
        if dense.shape == (0,):
            dense = dense.reshape(0, 0)
        if dense.ndim != 2:
            raise InputError(f"indices must hold one row of degrees per index, not shape {dense.shape}")
        for bad, cause in ((dense < 0, "is negative"), (dense >= _BASE, f"has a degree above {_BASE - 1}")):
            if bad.any():
                raise InputError(f"the index {tuple(dense[bad.any(axis=1).argmax()].tolist())} {cause}")
        members, parameters = np.nonzero(dense)
        self._terms = dense.shape[1]
        self._codes = _encode(len(dense), members, parameters, dense[members, parameters])
        repeated = _core.distinct_indices(self._codes)[1] != np.arange(len(dense))
        if repeated.any():
            raise InputError(f"the index {tuple(dense[repeated.argmax()].tolist())} is repeated")

    @classmethod
    def _of(cls, codes: Ints, terms: int) -> IndexSet:
        indices = cls.__new__(cls)
        indices._codes, indices._terms = np.ascontiguousarray(codes, dtype=np.int32), terms
        return indices

    @classmethod
    def _zero(cls, terms: int) -> IndexSet:
        return cls._of(np.full((1, 1), -1), terms)

    @classmethod
    def _units(cls, parameters: Ints, terms: int) -> IndexSet:
        return cls._of(parameters[:, None] * _BASE + 1, terms)

    @classmethod
    def total_degree(cls, terms: int, degree: int) -> IndexSet:
        """All indices of `terms` parameters whose degrees sum to at most `degree`, lowest first."""
        terms, degree = integer("terms", terms, 0, 2**22), integer("degree", degree, 0, _BASE - 1)
        count = math.comb(terms + degree, degree)
        require_memory(count * 60 * (min(terms, degree) + 1), f"a set of {min(count, 10**300):.4g} indices")
        layer, units = cls._zero(terms), cls._units(np.arange(terms), terms)
        layers = [layer._codes]
        for _ in range(degree if terms else 0):
            # Raising only the last parameter in use, or later ones, meets each index once and in order.
            lowest = np.maximum(layer._codes.max(axis=1) // _BASE, 0)
            left = np.repeat(np.arange(len(layer)), terms - lowest)
            layer, _ = layer._sums(left, units, np.arange(len(left)) - np.cumsum(terms - lowest)[left] + terms)
            layers.append(layer._codes)
        return cls._of(stack_ragged(*layers), terms)

    @property
    def terms(self) -> int:
        """The number of parameters."""
        return self._terms

    def neighbours(self, other: IndexSet | ArrayLike) -> IndexSet:
        """The paper's N(P, Q): all γ with |α - β| <= γ <= α + β for some α here and β in `other`."""
        with running():
            codes = _core.neighbours(self._codes, self._alike(other)._codes, member_limit())
        return IndexSet._of(codes, self._terms)._graded()

    def __len__(self) -> int:
        return len(self._codes)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        for start in range(0, len(self), 1024):
            yield from map(tuple, np.asarray(self._take(slice(start, start + 1024))).tolist())

    def __getitem__(self, position: int) -> tuple[int, ...]:
        return next(iter(self._take(np.array([operator.index(position)]))))

    def __contains__(self, index: Any) -> bool:
        try:
            single = IndexSet([index])
        except (ValueError, TypeError):
            return False
        return single._terms == self._terms and bool(self._find(single)[0] >= 0)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, IndexSet):
            return NotImplemented
        return len(self) == len(other) and (not self or (self._terms == other._terms and not self - other))

    def __hash__(self) -> int:
        return hash((len(self), int(self._codes[self._codes >= 0].sum())))

    def __sub__(self, other: IndexSet | ArrayLike) -> IndexSet:
        return self._take(self._alike(other)._find(self) < 0)

    def __or__(self, other: IndexSet | ArrayLike) -> IndexSet:
        other = self._alike(other)
        return IndexSet._of(stack_ragged(self._codes, (other - self)._codes), other._terms)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        require_memory(8 * len(self) * self._terms, f"an array of {len(self)} indices")
        dense = np.zeros((len(self), self._terms), np.int64 if dtype is None else dtype)
        members, parameters, degrees = self._entries
        dense[members, parameters] = degrees
        return dense

    def __repr__(self) -> str:
        if len(self) * self._terms <= 30:
            return f"IndexSet({list(self)})"
        return (
            f"<IndexSet of {len(self)} indices in {len(self._degrees)} of {self._terms} parameters, "
            f"up to total degree {self._total_degrees().max(initial=0)}>"
        )

    def _alike(self, other: IndexSet | ArrayLike) -> IndexSet:
        other = other if isinstance(other, IndexSet) else IndexSet(other)
        if not other:
            return IndexSet._of(other._codes, self._terms)
        if self and other._terms != self._terms:
            raise InputError(f"indices of length {self._terms} and {other._terms} cannot be combined")
        return other

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints]:
        """The member, parameter and degree of every non-zero degree."""
        members, places = np.nonzero(self._codes >= 0)
        parameters, degrees = np.divmod(self._codes[members, places], _BASE)
        return members, parameters, degrees

    @cached_property
    def _degrees(self) -> dict[int, int]:
        """The highest degree of each parameter in use."""
        return {code // _BASE: code % _BASE for code in np.unique(self._codes).tolist() if code >= 0}

    def _total_degrees(self) -> Ints:
        totals: Ints = (np.maximum(self._codes, 0) % _BASE).sum(axis=1)
        return totals

    @cached_property
    def _zero_position(self) -> int:
        """-1 if zero is no member."""
        return int(self._find(IndexSet._zero(self._terms))[0])

    def _find(self, other: IndexSet) -> Ints:
        """The position here of each member of `other`, or -1."""
        return _core.find_indices(self._codes, other._codes)

    def _take(self, selection: Any) -> IndexSet:
        return IndexSet._of(self._codes[selection], self._terms)

    def _emptied(self) -> IndexSet:
        return self._take(slice(0))

    def _graded(self) -> IndexSet:
        return self._take(_core.graded_order(self._codes))

    def _closure(self) -> IndexSet:
        """The members, followed by every other index below one of them."""
        return IndexSet._of(_core.downward_closure(self._codes, member_limit()), self._terms)

    def _sums(self, left: Ints, other: IndexSet, right: Ints) -> tuple[IndexSet, Ints]:
        """The distinct sums self[left] + other[right], and where each sum is among them."""
        codes, positions = _core.distinct_indices(_core.add_indices(self._codes, left, other._codes, right))
        return IndexSet._of(codes, self._terms), positions


def from_entries(count: int, terms: int, members: Ints, parameters: Ints, degrees: Ints) -> IndexSet:
    """Undo `IndexSet._entries`."""
    return IndexSet._of(_encode(count, members, parameters, degrees), terms)


def _encode(count: int, members: Ints, parameters: Ints, degrees: Ints) -> Ints:
    places = np.arange(len(members)) - np.searchsorted(members, members)
    codes = np.full((count, places.max(initial=0) + 1), -1, np.int32)
    codes[members, places] = parameters * _BASE + degrees
    return codes

"""The public set of multi-indices, and the checks of sets that users pass."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from .. import _core
from .._base.checks import integer, integer_array
from .._base.errors import InputError
from .._base.runtime import running
from .._chaos import indices as inner
from .._terms.problem import Problem
from .facade import facade, unwrap, wrap

MOST_PARAMETERS = 2**22
_LONGEST_LISTED = 30
"""A set with more degrees than this prints as a summary."""


@facade
class IndexSet:
    """An ordered set of multi-indices. Each one names a basis function of the chaos by its polynomial degrees.

    A set supports `len`, `in`, `[k]`, iteration as tuples, `-`, `|` and `np.asarray`. Two sets are equal if
    they have the same members, in any order.

    Parameters
    ----------
    rows : array of shape (indices, parameters)
        The degree of each index in each parameter.

    Examples
    --------
    >>> import chaosfem as cf
    >>> linear = cf.IndexSet([(0, 0), (1, 0), (0, 1)])
    >>> cf.IndexSet.total_degree(2, 2) - linear
    IndexSet([(2, 0), (1, 1), (0, 2)])
    """

    def __init__(self, rows: ArrayLike | IndexSet) -> None:
        self._inner: inner.IndexSet = _as_inner(rows)

    @classmethod
    def total_degree(cls, terms: int, degree: int) -> IndexSet:
        """All indices up to a total degree, lowest first.

        Parameters
        ----------
        terms : int
            The number of parameters.
        degree : int
            The largest sum of an index's degrees.
        """
        terms = integer("terms", terms, 0, MOST_PARAMETERS)
        degree = integer("degree", degree, 0, _core.MAX_DEGREE)
        return wrap(cls, inner.IndexSet.total_degree(terms, degree))

    @property
    def terms(self) -> int:
        """The number of parameters."""
        return self._inner.terms

    def neighbours(self, other: IndexSet | ArrayLike) -> IndexSet:
        """The paper's N(P, Q): all γ with |α - β| <= γ <= α + β for some α in this set P and β in Q.

        Parameters
        ----------
        other : IndexSet or rows of degrees
            The set Q.
        """
        with running():
            return wrap(IndexSet, self._inner.neighbours(self._alike(other)).graded())

    def __len__(self) -> int:
        return len(self._inner)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return iter(self._inner)

    def __getitem__(self, position: int) -> tuple[int, ...]:
        return self._inner[operator.index(position)]

    def __contains__(self, index: Any) -> bool:
        try:
            single = _as_inner([index])
        except (ValueError, TypeError):
            return False
        return single.terms == self.terms and bool(self._inner.find(single)[0] >= 0)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, IndexSet):
            return NotImplemented
        if not self or len(self) != len(other):
            return len(self) == len(other)
        return self.terms == other.terms and not self - other

    def __hash__(self) -> int:
        codes = self._inner.codes
        return hash((len(self), int(codes[codes >= 0].sum())))

    def __sub__(self, other: IndexSet | ArrayLike) -> IndexSet:
        return wrap(IndexSet, self._inner - self._alike(other))

    def __or__(self, other: IndexSet | ArrayLike) -> IndexSet:
        return wrap(IndexSet, self._inner | self._alike(other))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self._inner.to_rows(), dtype)

    def __repr__(self) -> str:
        if len(self) * self.terms <= _LONGEST_LISTED:
            return f"IndexSet({list(self)})"
        return (
            f"<IndexSet of {len(self)} indices in {len(self._inner.degrees)} of {self.terms} parameters, "
            f"up to total degree {self._inner.total_degrees().max(initial=0)}>"
        )

    def _alike(self, other: IndexSet | ArrayLike) -> inner.IndexSet:
        """Another set of as many parameters. An empty set goes with any."""
        given = _as_inner(other)
        if not given:
            return self._inner.emptied()
        if self and given.terms != self.terms:
            raise InputError(f"indices of length {self.terms} and {given.terms} cannot be combined")
        return given


def _as_inner(rows: ArrayLike | IndexSet) -> inner.IndexSet:
    if isinstance(rows, IndexSet):
        return unwrap(rows)
    degrees = integer_array("indices", list(rows) if isinstance(rows, Iterator | set | frozenset) else rows)
    if degrees.shape == (0,):
        degrees = degrees.reshape(0, 0)
    if degrees.ndim != 2:
        raise InputError(f"indices must hold one row of degrees per index, not shape {degrees.shape}")

    def refuse(position: int | np.intp, cause: str) -> InputError:
        return InputError(f"the index {tuple(degrees[position].tolist())} {cause}")

    is_negative = (degrees < 0).any(axis=1)
    if is_negative.any():
        raise refuse(is_negative.argmax(), "is negative")
    is_too_high = (degrees > _core.MAX_DEGREE).any(axis=1)
    if is_too_high.any():
        raise refuse(is_too_high.argmax(), f"has a degree above {_core.MAX_DEGREE}")
    indices = inner.IndexSet.from_rows(degrees)
    repeat = indices.first_repeat()
    if repeat is not None:
        raise refuse(repeat, "is repeated")
    return indices


def sized_indices(name: str, given: IndexSet | ArrayLike, problem: Problem) -> inner.IndexSet:
    """Any set in the problem's parameters."""
    indices = _as_inner(given)
    terms = len(problem.laws)
    if not indices or (terms == 0 and not indices.degrees):
        return inner.IndexSet(indices.codes, terms)
    if indices.terms != terms:
        raise InputError(
            f"{name} must have one degree for each of the problem's {terms} parameters, not {indices.terms}"
        )
    return indices


def basis_indices(given: IndexSet | ArrayLike | None, problem: Problem) -> inner.IndexSet:
    """A set that a solution can have."""
    if given is None:
        if problem.laws:
            raise InputError(f"indices are needed, such as IndexSet.total_degree({len(problem.laws)}, 2)")
        return inner.IndexSet.zero(0)
    indices = sized_indices("indices", given, problem)
    if indices.zero_position < 0:
        raise InputError("indices must include the zero index, which carries the mean")
    return indices

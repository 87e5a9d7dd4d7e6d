"""Sums of the core's multipliers, for a coefficient whose materials differ in kind."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from .. import _core
from .._base.types import Floats


class MultiplierSum:
    def __init__(self, terms: list[_core.Multiplier]) -> None:
        self.terms = terms

    def apply(self, block: Floats) -> Floats:
        return _total(term.apply(block) for term in self.terms)

    def apply_at(self, block: Floats, first_q_point: int, count: int) -> Floats:
        return _total(term.apply_at(block, first_q_point, count) for term in self.terms)


Multiplier: TypeAlias = _core.Multiplier | MultiplierSum


def summands(multiplier: Multiplier) -> list[_core.Multiplier]:
    return multiplier.terms if isinstance(multiplier, MultiplierSum) else [multiplier]


def sum_of(multipliers: Iterable[Multiplier]) -> Multiplier:
    terms = [term for multiplier in multipliers for term in summands(multiplier)]
    return terms[0] if len(terms) == 1 else MultiplierSum(terms)


def _total(blocks: Iterable[Floats]) -> Floats:
    first, *others = blocks
    for block in others:
        _core.combine(1, block, 1, first)
    return first

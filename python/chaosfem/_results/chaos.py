"""The basis of orthonormal polynomials, and what only a chaos expansion can give: its values at any y, and exact
Sobol indices.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import unique
from .._base.memory import require_memory
from .._base.types import ROUNDING, Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .basis import Basis
from .inputs import Inputs, common_inputs
from .values import RandomValues

# Limits on the numbers that are held at once. They trade memory for fewer, larger matrix products.
_POLYNOMIALS_AT_ONCE = 2**19
_RESULTS_AT_ONCE = 2**24
_KEPT_POLYNOMIALS = 2**25
_FEWEST_SAMPLES = 256

_SOBOL_DIMENSIONS = 21201
"""The most that SciPy's Sobol points have."""
_SOBOL_HALF_STEP = 2.0**-31
"""SciPy's points are multiples of 2^-30. This moves them to the middle of their intervals, and off zero."""
_NEAREST_TO_ENDS = 2.0**-53


class ChaosBasis(Basis):
    """Column k is the polynomial Π_m p_{α_m}(y_m) of the multi-index α = indices[k]."""

    def __init__(self, indices: IndexSet, inputs: Inputs) -> None:
        self.indices = indices
        self.inputs = inputs

    @staticmethod
    def of(values: RandomValues) -> ChaosBasis:
        assert isinstance(values.basis, ChaosBasis)
        return values.basis

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def mean_position(self) -> int:
        return self.indices.zero_position

    @cached_property
    def active(self) -> list[int]:
        """The parameters that some index uses."""
        return list(self.indices.degrees)

    def mean_only(self) -> ChaosBasis:
        return ChaosBasis(IndexSet.zero(0), Inputs((), ()))

    def union(self, other: Basis) -> ChaosBasis:
        assert isinstance(other, ChaosBasis)
        inputs = common_inputs(self.inputs, other.inputs)
        return ChaosBasis(self.indices_in(inputs) | other.indices_in(inputs), inputs)

    def find(self, part: Basis) -> Ints:
        assert isinstance(part, ChaosBasis)
        return self.indices.find(part.indices_in(self.inputs))

    def indices_in(self, inputs: Inputs) -> IndexSet:
        return inputs.renumbered(self.indices, self.inputs)

    def sampler(self, count: int, *, is_reused: bool) -> Callable[[Floats], Floats]:
        """It evaluates at fixed quasi-random parameters."""
        y = self._quasi_random_parameters(count)
        is_kept = is_reused and len(self) * count <= _KEPT_POLYNOMIALS
        kept = list(self.polynomials(y)) if is_kept else None

        def evaluated(modes: Floats) -> Floats:
            samples = np.empty((len(modes), y.shape[1]))
            for some, polynomials in kept or self.polynomials(y):
                samples[:, some] = modes @ polynomials
            return samples

        return evaluated

    def polynomials(self, y: Floats, value_count: int = 1) -> Iterator[tuple[slice, Floats]]:
        """Yield ranges of the samples y (active, n) with their polynomials, for products with so many values."""
        step = min(_POLYNOMIALS_AT_ONCE // len(self), _RESULTS_AT_ONCE // max(value_count, 1))
        step = max(step, _FEWEST_SAMPLES)
        laws = self.inputs.laws
        centres = np.array([laws[parameter].centre for parameter in self.active])
        scales = np.array([laws[parameter].scale for parameter in self.active])
        for first in range(0, y.shape[1], step):
            some = slice(first, first + step)
            standardised = (y[:, some] - centres[:, None]) / scales[:, None]
            yield some, basis_values(self.indices, laws, standardised)

    def _quasi_random_parameters(self, count: int) -> Floats:
        """As (active, count). Without an active parameter, one sample says all."""
        from scipy.stats import qmc

        dimensions = len(self.active)
        require_memory(48 * count * (dimensions + 1), f"{count} samples")
        if dimensions == 0:
            return np.empty((0, 1))
        if dimensions > _SOBOL_DIMENSIONS:
            uniform = np.random.default_rng(0).random((dimensions, count))
        else:
            points = qmc.Sobol(dimensions, seed=0).random_base2((count - 1).bit_length())
            uniform = points[:count].T + _SOBOL_HALF_STEP
        uniform = uniform.clip(_NEAREST_TO_ENDS, 1 - _NEAREST_TO_ENDS)
        return np.array([self.inputs.laws[m].inverse_cdf(row) for m, row in zip(self.active, uniform, strict=True)])


def evaluate(values: RandomValues, y: Floats) -> Floats:
    """At the parameters y (n, parameters), with the samples on the first axis."""
    return _evaluate_active(values, y.T[ChaosBasis.of(values).active])


def sample(values: RandomValues, count: int, seed: Any) -> Floats:
    """Independent draws, on the first axis."""
    basis = ChaosBasis.of(values)
    require_memory(24 * count * max(len(basis.active), 1), f"{count} samples")
    y = draw_parameters(basis.inputs.laws, basis.active, count, values.comm.common_seed(seed))
    return _evaluate_active(values, y)


def _evaluate_active(values: RandomValues, y: Floats) -> Floats:
    count = y.shape[1]
    size = math.prod(values.shape)
    require_memory(8 * count * size, f"{count} samples of {size} values")
    samples = np.empty((count, size))
    for some, polynomials in ChaosBasis.of(values).polynomials(y, size):
        samples[some] = values.times(polynomials).T
    return samples.reshape(count, *values.shape)


def draw_parameters(laws: Sequence[Law], parameters: Sequence[int], count: int, seed: Any) -> Floats:
    """As (parameters, count). Each has a stream of its own, since results differ in which parameters they use."""
    entropy = int(np.random.default_rng(seed).integers(2**63))
    y = np.empty((len(parameters), count))
    for row, parameter in zip(y, parameters, strict=True):
        row[:] = laws[parameter].sample(np.random.default_rng([entropy, parameter]), count)
    return y


@dataclass(frozen=True, init=False, repr=False)
class SobolIndices:
    """Shares of the variance, with the parameters or the fields on the last axis. They are zero where nothing varies.

    Attributes
    ----------
    first : array
        What each causes alone.
    total : array
        What each causes, alone and together with others.
    names : tuple of str
        One for each entry of the last axis.
    """

    first: NDArray[np.float64]
    total: NDArray[np.float64]

    def __init__(self, first: NDArray[np.float64], total: NDArray[np.float64], names: tuple[str, ...] = ()) -> None:
        # The names are no field, so that `dataclasses.astuple` gives the pair of arrays that programs unpack.
        vars(self).update(first=first, total=total, names=names)

    @property
    def names(self) -> tuple[str, ...]:
        """Such as "clay" or "sand[3]". Without a name, a parameter is "y[5]", and a field "y[5:25]"."""
        return tuple(vars(self)["names"])

    def __repr__(self) -> str:
        return f"SobolIndices(first={self.first!r}, total={self.total!r}, names={self.names!r})"


def sobol(values: RandomValues, *, by_field: bool = False) -> SobolIndices:
    """The indices of each parameter, or of each field's group of parameters (Sudret, 2008).

    total(g) = Σ modes[α]² / variance, over the α that use a parameter of the group g. first(g) is the same sum over
    those among them that use no other group.
    """
    basis = ChaosBasis.of(values)
    names, group_of = basis.inputs.grouped(by_field)
    shape = (*values.shape, len(names))
    require_memory(16 * np.prod(shape, dtype=float), "the Sobol indices")
    members, parameters, _ = basis.indices.entries
    members, groups = np.unique(np.stack([members, group_of[parameters]]), axis=1)
    has_one_group = np.bincount(members, minlength=len(basis)) == 1
    used = unique(groups)
    users = [members[groups == group] for group in used]
    lone_users = [positions[has_one_group[positions]] for positions in users]

    variance = values.variance()
    divisor = np.where(np.sqrt(variance) > ROUNDING * values.magnitude, variance, np.inf)
    first = np.zeros(shape)
    total = np.zeros(shape)
    for shares, chosen in ((first, lone_users), (total, users)):
        for group, squares in zip(used, values.squares(chosen), strict=True):
            shares[..., group] = squares / divisor
    return SobolIndices(first, total, names)

"""What only a chaos expansion can give: its values at any y, and exact Sobol indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.arrays import unique
from .._base.memory import require_memory
from .._base.types import ROUNDING, Floats
from .._chaos.laws.law import Law
from .values import RandomValues, Uncertain


def evaluate(values: RandomValues, y: Floats) -> Floats:
    """At the parameters y (n, parameters), with the samples on the first axis."""
    return evaluate_active(values, y.T[values.basis.active])


def sample(values: RandomValues, count: int, seed: Any) -> Floats:
    """Independent draws, on the first axis."""
    basis = values.basis
    require_memory(24 * count * max(len(basis.active), 1), f"{count} samples")
    y = draw_parameters(basis.inputs.laws, basis.active, count, values.comm.common_seed(seed))
    return evaluate_active(values, y)


def evaluate_active(values: RandomValues, y: Floats, reduction: Callable[[Floats], Floats] | None = None) -> Floats:
    """For y as (active, n). A `reduction` takes a few samples (n, values) at a time, and leaves one value of each."""
    count = y.shape[1]
    size = math.prod(values.shape)
    kept = 1 if reduction else size
    require_memory(8 * count * kept, f"{count} samples of {kept} values")
    samples = np.empty((count, kept))
    for some, polynomials in values.basis.polynomials(y, size):
        found = values.times(polynomials).T
        samples[some] = reduction(found)[:, None] if reduction else found
    return samples[:, 0] if reduction else samples.reshape(count, *values.shape)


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
    basis = values.basis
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
    return blanked_indices(values, SobolIndices(first, total, names))


def blanked_indices(values: Uncertain, indices: SobolIndices) -> SobolIndices:
    """With NaN for the values outside the mesh."""
    is_outside = np.isnan(values.mean())[..., None]
    first, total = (np.where(is_outside, np.nan, shares) for shares in (indices.first, indices.total))
    return SobolIndices(first, total, indices.names)

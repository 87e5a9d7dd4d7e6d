"""Random values as arrays: their sums, multiples, covariances and entries. They broadcast and index as NumPy's do."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._base.checks import LARGEST
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.runtime import running
from .._base.types import ROUNDING, Floats, Ints
from . import labels
from .basis import ChaosBasis
from .misses import Misses
from .nodal import Nodal
from .nodal_sum import NodalSum, scaled_summands, summands_of
from .over_time import OverTime
from .values import Places, RandomValues, Uncertain, Values

_MODES_AT_ONCE = 2**18


def constant(numbers: Floats, like: RandomValues) -> Values:
    return Values(numbers[..., None], like.basis.mean_only(), labels.of_numbers(numbers))


def scaled(values: RandomValues, factors: Floats, label: str) -> RandomValues:
    size = values.magnitude * float(np.abs(factors).max(initial=0))
    if size > LARGEST:
        raise InputError(f"{label} reaches {size:.3g}, whose variance is beyond double precision")
    shape = common_shape(values.shape, factors.shape)
    if isinstance(values, OverTime) and shape == values.shape:
        pairs = zip(values.fields, _at_each_time(constant(factors, values), values), strict=True)
        return _over_time(values, [scaled(field, each.modes[..., 0], label) for field, each in pairs], label)
    if isinstance(values, Nodal) and shape == values.shape:
        return NodalSum(values, scaled_summands(values, factors), values.basis, label, size)
    _require_room(shape, values.columns)
    misses = _broadcast_misses(values, shape).times(np.broadcast_to(factors, shape).ravel())
    return Values(values.modes * factors[..., None], values.basis, label, size, common_places(shape, values), misses)


def negated(values: RandomValues) -> RandomValues:
    return scaled(values, np.array(-1.0), f"-{labels.as_factor(values.label)}")


def added(left: RandomValues, right: RandomValues) -> RandomValues:
    return _sum(left, right, labels.of_operation(left.label, "+", right.label))


def subtracted(left: RandomValues, right: RandomValues) -> RandomValues:
    return _sum(left, negated(right), labels.of_operation(left.label, "-", right.label))


def _sum(left: RandomValues, right: RandomValues, label: str) -> RandomValues:
    if timed := _times_of_result(left, right):
        pairs = zip(_at_each_time(left, timed), _at_each_time(right, timed), strict=True)
        return _over_time(timed, [_sum(*pair, label) for pair in pairs], label)
    basis = left.basis.union(right.basis)
    size = max(left.magnitude, right.magnitude)
    like = _nodes_of_result(left, right)
    if like is not None:
        return NodalSum(like, summands_of(left, like) + summands_of(right, like), basis, label, size)

    shape = common_shape(left.shape, right.shape)
    _require_room(shape, len(basis))
    modes = np.zeros((*shape, len(basis)))
    modes[..., : len(left.basis)] = left.modes
    modes[..., basis.find(right.basis)] += right.modes
    misses = _broadcast_misses(left, shape) + _broadcast_misses(right, shape)
    return Values(modes, basis, label, size, common_places(shape, left, right), misses)


def _times_of_result(left: RandomValues, right: RandomValues) -> OverTime | None:
    """The operand whose times and nodes the result has, if any."""
    for own, other in ((left, right), (right, left)):
        if isinstance(own, OverTime):
            if isinstance(other, OverTime):
                require_same_times(own.instants, other.instants)
            if isinstance(other, OverTime | Nodal) or common_shape(own.shape, other.shape) == own.shape:
                return own
    return None


def require_same_times(first: Floats, second: Floats) -> None:
    if len(first) != len(second) or not np.allclose(first, second, rtol=ROUNDING, atol=0):
        raise InputError("the two results have different times: combine their fields `at_time`")


def _at_each_time(values: RandomValues, like: OverTime) -> Sequence[RandomValues]:
    if isinstance(values, OverTime):
        return values.fields
    if len(values.shape) < 2:
        return [values] * len(like.fields)
    rows = values.modes if values.shape[1] > 1 else values.modes[:, 0]
    return [values.derived(row) for row in np.broadcast_to(rows, (len(like.fields), *rows.shape[1:]))]


def _over_time(like: OverTime, fields: list[RandomValues], label: str) -> OverTime:
    return OverTime(like.instants, [field for field in fields if isinstance(field, Nodal)], label)


def _broadcast_misses(values: RandomValues, shape: tuple[int, ...]) -> Misses:
    return values.misses(np.broadcast_to(np.arange(math.prod(values.shape)).reshape(values.shape), shape).ravel())


def covariance(left: RandomValues, right: RandomValues) -> Any:
    """Value by value, the sum of the products of the modes that both have, other than the means."""
    if isinstance(right, Nodal) and not isinstance(left, Nodal):
        left, right = right, left
    in_left, in_right = _shared_deviations(left.basis, right.basis)
    like = _nodes_of_result(left, right)
    if isinstance(left, Nodal) and not isinstance(right, Nodal) and right.shape[-1:] in ((), (1,)):
        # Every node meets each of the values, so one matrix product does it.
        count = math.prod(right.shape)
        require_memory(16 * count * left.shape[0], f"the covariances of {count} values with {left.shape[0]} nodes")
        factors = np.zeros((len(left.basis), count))
        factors[in_left] = right.rows(np.arange(count))[:, in_right].T
        return left.times(factors).T.reshape(*right.shape[:-1], *left.shape)
    if like is not None:
        first, second = (NodalSum(like, summands_of(each, like), each.basis, "", 0) for each in (left, right))
        wider = max(first, second, key=lambda nodal: len(nodal.basis))
        products = [
            np.einsum("nk,nk->n", first.rows(nodes)[:, in_left], second.rows(nodes)[:, in_right])
            for nodes in wider.batches()
        ]
        return np.concatenate(products)
    return np.einsum("...k,...k->...", left.modes[..., in_left], right.modes[..., in_right])


def _shared_deviations(left: ChaosBasis, right: ChaosBasis) -> tuple[Ints, Ints]:
    """Where each has the columns that both have, other than the mean."""
    in_union = left.union(right).find(right)
    in_right = np.flatnonzero((in_union < len(left)) & (in_union != left.mean_position))
    return in_union[in_right], in_right


def entries(values: Uncertain, key: Any) -> Uncertain:
    """Only the modes of the chosen values are computed."""
    numbers = np.asarray(np.arange(math.prod(values.shape)).reshape(values.shape)[key])
    _require_room(numbers.shape, values.columns)
    return values.chosen(numbers, labels.of_entries(values.label, key), places_of(values, numbers))


def each_entry(values: RandomValues) -> Iterator[Uncertain]:
    """Along the first axis. The modes are fetched in batches, since each fetch from a solution visits all its nodes."""
    modes_per_entry = max(math.prod(values.shape[1:]), 1) * len(values.basis)
    step = max(_MODES_AT_ONCE // modes_per_entry, 1)
    for first in range(0, values.shape[0], step):
        with running(comm=values.comm):
            batch = entries(values, slice(first, first + step))
        numbers = np.arange(math.prod(batch.shape)).reshape(batch.shape)
        for number in range(len(numbers)):
            yield batch.chosen(numbers[number, ...], labels.of_entries(values.label, first + number))


def _nodes_of_result(left: RandomValues, right: RandomValues) -> Nodal | None:
    """The operand whose nodes the result has, if any. Of two with nodes, it is the one with more."""
    if isinstance(left, Nodal) and isinstance(right, Nodal):
        return right if right.shape > left.shape else left
    shape = common_shape(left.shape, right.shape)
    return next((x for x in (left, right) if isinstance(x, Nodal) and x.shape == shape), None)


def common_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        raise InputError(f"values of the shapes {first} and {second} do not broadcast together") from None


def common_places(shape: tuple[int, ...], *operands: Uncertain) -> Places | None:
    """Those of the operands that have the result's shape, if they agree."""
    known = [places for operand in operands if operand.shape == shape and (places := operand.places)]
    if known and np.array_equal(known[0].points, known[-1].points):
        return known[0]
    return None


def places_of(values: Uncertain, numbers: Ints) -> Places | None:
    """Those of some entries. They are known if each entry on the result's first axis comes from one point."""
    places = values.places if numbers.ndim and numbers.size else None
    if places is None:
        return None
    width = math.prod(values.shape[1:])
    rows, columns = np.divmod(numbers.reshape(len(numbers), -1), width)
    if (rows != rows[:, :1]).any():
        return None
    has_all_columns = numbers.shape[1:] == (width,) and bool((columns == np.arange(width)).all())
    return places._replace(points=places.points[rows[:, 0]], has_vectors=places.has_vectors and has_all_columns)


def _require_room(shape: tuple[int, ...], columns: int) -> None:
    require_memory(16 * math.prod(shape) * columns, f"{columns:,} modes for values of the shape {shape}")

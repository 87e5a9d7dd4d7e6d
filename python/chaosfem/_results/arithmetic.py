"""Sums, multiples and covariances of expansions. They broadcast as NumPy's arrays do."""

import math
from typing import Any

import numpy as np

from .._base.checks import LARGEST
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from . import labels
from .expansion import Expansion, Places, Polynomials
from .inputs import Inputs, common_inputs
from .nodal import Nodal
from .nodal_sum import NodalSum, scaled_summands, summands_of


def constant(values: Floats) -> Expansion:
    return Expansion(values[..., None], IndexSet.zero(0), Inputs((), ()), labels.of_numbers(values))


def scaled(expansion: Polynomials, factors: Floats, label: str) -> Polynomials:
    size = expansion.magnitude * float(np.abs(factors).max(initial=0))
    if size > LARGEST:
        raise InputError(f"{label} reaches {size:.3g}, whose variance is beyond double precision")
    shape = _common_shape(expansion.shape, factors.shape)
    if isinstance(expansion, Nodal) and shape == expansion.shape:
        return NodalSum(expansion, scaled_summands(expansion, factors), expansion.inputs, label, size)
    _require_room(shape, expansion.indices)
    modes = expansion.modes * factors[..., None]
    return Expansion(modes, expansion.indices, expansion.inputs, label, size, _common_places(shape, expansion))


def negated(expansion: Polynomials) -> Polynomials:
    return scaled(expansion, np.array(-1.0), f"-{labels.as_factor(expansion.label)}")


def added(left: Polynomials, right: Polynomials) -> Polynomials:
    return _sum(left, right, labels.of_operation(left.label, "+", right.label))


def subtracted(left: Polynomials, right: Polynomials) -> Polynomials:
    return _sum(left, negated(right), labels.of_operation(left.label, "-", right.label))


def covariance(left: Polynomials, right: Polynomials) -> Any:
    """Value by value."""
    inputs = common_inputs(left.inputs, right.inputs)
    if isinstance(right, Nodal) and not isinstance(left, Nodal):
        left, right = right, left
    like = _nodes_of_result(left, right)
    if isinstance(left, Nodal) and not isinstance(right, Nodal) and right.shape[-1:] in ((), (1,)):
        return _covariance_with_each(left, right, inputs)
    if like is not None:
        return _covariance_by_node(
            *(NodalSum(like, summands_of(x, like, inputs), inputs, "", 0) for x in (left, right))
        )
    in_left, in_right = _shared_positions(left, right, inputs)
    return np.einsum("...k,...k->...", left.modes[..., in_left], right.modes[..., in_right])


def _sum(left: Polynomials, right: Polynomials, label: str) -> Polynomials:
    inputs = common_inputs(left.inputs, right.inputs)
    size = max(left.magnitude, right.magnitude)
    like = _nodes_of_result(left, right)
    if like is not None:
        return NodalSum(like, summands_of(left, like, inputs) + summands_of(right, like, inputs), inputs, label, size)

    shape = _common_shape(left.shape, right.shape)
    left_indices = inputs.renumbered(left.indices, left.inputs)
    right_indices = inputs.renumbered(right.indices, right.inputs)
    indices = left_indices | right_indices
    _require_room(shape, indices)
    modes = np.zeros((*shape, len(indices)))
    modes[..., : len(left_indices)] = left.modes
    modes[..., indices.find(right_indices)] += right.modes
    return Expansion(modes, indices, inputs, label, size, _common_places(shape, left, right))


def _covariance_with_each(nodal: Nodal, values: Polynomials, inputs: Inputs) -> Floats:
    """Of every node with each of the values, whose last axis, if any, has the length one."""
    count = math.prod(values.shape)
    require_memory(16 * count * nodal.shape[0], f"the covariances of {count} values with {nodal.shape[0]} nodes")
    in_nodal, in_values = _shared_positions(nodal, values, inputs)
    factors = np.zeros((len(nodal.indices), count))
    factors[in_nodal] = values.rows(np.arange(count))[:, in_values].T
    return nodal.times(factors).T.reshape(*values.shape[:-1], *nodal.shape)


def _covariance_by_node(left: NodalSum, right: NodalSum) -> Floats:
    in_left, in_right = _shared_positions(left, right, left.inputs)
    wider = max(left, right, key=lambda nodal: len(nodal.indices))
    parts = [
        np.einsum("nk,nk->n", left.rows(numbers)[:, in_left], right.rows(numbers)[:, in_right])
        for numbers in wider.batches()
    ]
    return np.concatenate(parts)


def _shared_positions(left: Polynomials, right: Polynomials, inputs: Inputs) -> tuple[Ints, Ints]:
    """Where each has the indices that both have, other than zero."""
    in_right = inputs.renumbered(right.indices, right.inputs).find(inputs.renumbered(left.indices, left.inputs))
    in_left = np.flatnonzero((in_right >= 0) & (in_right != right.indices.zero_position))
    return in_left, in_right[in_left]


def _nodes_of_result(left: Polynomials, right: Polynomials) -> Nodal | None:
    """The operand whose nodes the result has, if any. Of two with nodes, it is the one with more."""
    if isinstance(left, Nodal) and isinstance(right, Nodal):
        return right if right.shape > left.shape else left
    shape = _common_shape(left.shape, right.shape)
    return next((x for x in (left, right) if isinstance(x, Nodal) and x.shape == shape), None)


def _common_shape(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        raise InputError(f"values of the shapes {first} and {second} do not broadcast together") from None


def _common_places(shape: tuple[int, ...], *operands: Polynomials) -> Places | None:
    """Those of the operands that have the result's shape, if they agree."""
    known = [places for operand in operands if operand.shape == shape and (places := operand.places)]
    if known and np.array_equal(known[0].points, known[-1].points):
        return known[0]
    return None


def _require_room(shape: tuple[int, ...], indices: IndexSet) -> None:
    require_memory(16 * math.prod(shape) * len(indices), f"{len(indices):,} modes for values of the shape {shape}")

"""Functions of several results, draw by draw. Expansions and random inputs are evaluated at the samples' own inputs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from .._base.checks import LARGEST, plain_array
from .._base.errors import InputError, InputTypeError
from .._base.memory import require_memory
from .._base.types import Bools, Floats
from .._fields.data import Data
from .._fields.draws import LANES, Design, Source
from .._fields.parameters import Numbering, Parameters
from .._fields.whole import WholeParameter
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints
from .arithmetic import common_places, common_shape, require_same_times
from .chaos import evaluate_active
from .inputs import Inputs
from .nodal import Nodal, OnMesh, between_nodes
from .over_time import OverTime, SampledOverTime
from .sampled import NodalSampled, Redraw, Resampled, Sampled, combined
from .standard_errors import failed_draws
from .values import RandomValues, Uncertain

DRAWS_OF_EXPANSIONS = 2**14

Operand: TypeAlias = Sampled | RandomValues | Data
"""Data stands for a random input that is a single number."""


def sources_of(numbering: Numbering) -> list[Source]:
    """The inputs of a problem or a field."""
    leading = {owner.token: owner.process.leading for owner in numbering.owners if isinstance(owner, WholeParameter)}
    return [source._replace(size=leading.get(source.token, source.size)) for source in _sources(Inputs.of(numbering))]


def _sources(inputs: Inputs) -> list[Source]:
    names = inputs.grouped(by_field=True)[0] if inputs.knows_fields else ("y",)
    return [
        Source(owner.token, owner.serial, name, len(owner.parameter_names))
        for owner, name in zip(inputs.owners, names, strict=True)
    ]


def _sources_in(operand: Operand) -> list[Source]:
    if isinstance(operand, Data):
        return sources_of(Numbering(operand.parameters))
    return list(operand.design.sources) if isinstance(operand, Sampled) else _sources(operand.basis.inputs)


def _own_design(sources: Sequence[Source]) -> Design:
    """It takes no notice of the order in which the inputs were made, which a file does not record."""
    design = Design.of([source._replace(serial=0) for source in sources], 0)
    return replace(design, sources=tuple(sources))


def _is_solved(operand: object) -> TypeGuard[Sampled]:
    return isinstance(operand, Sampled) and operand.redraw is None


def aligned(operands: Sequence[Operand]) -> list[Sampled]:
    """On one design and one mesh. Samples of different lengths share their first draws."""
    solved = list(filter(_is_solved, operands))
    inputs = [operand for operand in operands if isinstance(operand, Data)]
    others = [operand for operand in operands if not isinstance(operand, Data) and not _is_solved(operand)]
    samples = solved or [operand for operand in others if isinstance(operand, Sampled)]
    if solved:
        design = reduce(Design.joined, (each.design for each in solved))
    elif samples:
        design = max((each.design for each in samples), key=lambda each: len(each.sources))
    else:
        # The expansion with the most inputs gives its design to all, so that further inputs leave its draws alone.
        everything = {source.token: source for operand in inputs for source in _sources_in(operand)}
        design = _own_design(max(map(_sources_in, others), key=len, default=list(everything.values())))
    for operand in others:
        design = _covering(design, _sources_in(operand))
    design = design.extended(source for operand in inputs for source in _sources_in(operand))
    _refuse_namesakes(design, [owner for operand in inputs for owner in operand.parameters])
    count = min((each.columns for each in samples), default=DRAWS_OF_EXPANSIONS)

    drawn = [_drawn(operand, design, count) for operand in operands]
    _require_one_grid(drawn)
    finest = max((each for each in drawn if isinstance(each, NodalSampled)), key=lambda each: each.shape, default=None)
    return drawn if finest is None else [_on_nodes_of(finest, each) for each in drawn]


def _require_one_grid(drawn: list[Sampled]) -> None:
    """Fields over time combine only with those of the same nodes."""
    in_time = [each for each in drawn if isinstance(each, SampledOverTime)]
    for own, other in itertools.product(in_time, drawn):
        if isinstance(other, SampledOverTime):
            require_same_times(own.instants, other.instants)
        if isinstance(other, SampledOverTime | NodalSampled) and not np.array_equal(own.nodes, other.nodes):
            raise InputError("the results are on different meshes: combine their values `at` points, or `at_time`")


def _refuse_namesakes(design: Design, owners: list[Parameters]) -> None:
    """Such as the original of a correlated number, or an input that was built anew. Either would be independent."""
    for owner in owners:
        if any(source.token != owner.token and owner.name in source.name.split("+") for source in design.sources):
            raise InputError(
                f"two independent inputs are both named {owner.name!r}. Use the very object that the problem has: "
                "after `correlated`, that is what it returned"
            )


def _covering(design: Design, sources: list[Source]) -> Design:
    """As among expansions, the inputs of one must include those of the other."""
    tokens = {source.token for source in sources}
    lacking = [source for source in sources if source.token not in design.streams]
    foreign = [source for source in design.sources if source.token not in tokens]
    if lacking and foreign and len(lacking) == len(sources):
        raise InputError(
            f"the results belong to different problems: each has an input that the other lacks ({foreign[0].name!r} "
            f"and {lacking[0].name!r}). A field that is built anew is independent of the old one, so use the same "
            "fields in both, and give `load` the problem"
        )
    return design.extended(lacking)


def _drawn(operand: Operand, design: Design, count: int) -> Sampled:
    if isinstance(operand, Data):
        point = LoosePoints(np.zeros((1, 2)))
        return drawn_input(operand, point, 1, design, count).mapped(lambda draws: draws[:, 0], operand.name)
    if not isinstance(operand, Sampled):
        own = drawn_expansion(operand, design, count)
    elif operand.redraw is None or (design is operand.design and count <= operand.columns):
        own = operand.mapped(lambda draws: draws[:count], operand.label, operand.places)
    else:
        own = operand.redraw(design, count)
    return _placed_like(operand, own)


def _placed_like(like: Uncertain, values: Sampled) -> Sampled:
    """With its mesh, if it has one."""
    if isinstance(like, OverTime | SampledOverTime):
        return SampledOverTime(values, like.mesh, like.order, like.instants)
    return NodalSampled(values, like.mesh, like.order) if isinstance(like, OnMesh) else values


def drawn_expansion(
    values: RandomValues,
    design: Design | None = None,
    count: int = DRAWS_OF_EXPANSIONS,
    reduction: Callable[[Floats], Floats] | None = None,
) -> Sampled:
    """By default on a design of its own inputs. A `reduction` is applied to a few draws at a time."""
    basis = values.basis
    base = design or _own_design(_sources(basis.inputs))

    def at(resampled: Resampled) -> Floats:
        variant = base.resampling(resampled)
        y = np.empty((len(basis.active), count))
        first = 0
        for owner in basis.inputs.owners:
            end = first + len(owner.parameter_names)
            rows = [row for row, parameter in enumerate(basis.active) if first <= parameter < end]
            if rows:
                chosen = np.take(basis.active, rows) - first
                y[rows] = variant.parameters(owner.token, basis.inputs.laws[first:end], count, chosen)
            first = end
        return evaluate_active(values, y, reduction)

    places = None if reduction or isinstance(values, Nodal) else values.places
    return Sampled(
        at(frozenset()),
        base,
        at,
        values.label,
        values.size,
        places,
        partial(drawn_expansion, values, reduction=reduction),
    )


def drawn_input(data: Data, q_points: QuadraturePoints, points: int, design: Design, count: int) -> Sampled:
    """At the first so many `points`, as (count, points)."""
    require_memory(16 * count * points, f"{count:,} draws at {points:,} points")
    drawn = data.drawn(q_points)

    def at(resampled: Resampled) -> Floats:
        variant = design.resampling(resampled)
        batches = [drawn(variant.batch(number, count))[:points].T for number in range(-(-count // LANES))]
        return np.concatenate(batches)[:count]

    return Sampled(at(frozenset()), design, at, data.name, redraw=partial(drawn_input, data, q_points, points))


def _on_nodes_of(like: NodalSampled, values: Sampled) -> Sampled:
    weights = between_nodes(values.mesh, values.order, like) if isinstance(values, NodalSampled) else None
    if weights is None:
        return values
    return NodalSampled(values.mapped(lambda draws: combined(weights, draws), values.label), like.mesh, like.order)


def elementwise(function: Callable[..., Floats], operands: Sequence[Operand | Floats], label: str) -> Sampled:
    """The function gets all draws at once. Values broadcast as in NumPy, and an array is the same in each draw."""
    samples, given = _aligned_among(operands)
    shape = reduce(common_shape, (each.shape for each in given))
    require_memory(8 * samples[0].columns * np.prod(shape, dtype=float), f"{label} in every draw")

    def at(resampled: Resampled) -> Floats:
        arrays = _arrays(given, resampled)
        return function(*(np.expand_dims(array, tuple(range(1, len(shape) + 2 - array.ndim))) for array in arrays))

    # In a sum, what cancels leaves its rounding.
    size = max(each.magnitude for each in samples) if function in (np.add, np.subtract) else 0
    return _result(at, samples, label, size, _redraw(partial(elementwise, function, label=label), operands))


def one_by_one(function: Callable[..., Any], operands: Sequence[Operand | Floats], label: str) -> Sampled:
    """The function gets one draw at a time."""
    samples, given = _aligned_among(operands)
    count = samples[0].columns

    def at(resampled: Resampled) -> Floats:
        arrays = _arrays(given, resampled)
        # These views are read-only, so the function cannot change the results that it is given.
        draws = zip(*(np.broadcast_to(array, (count, *array.shape[1:])) for array in arrays), strict=True)
        result = np.empty(0)
        has_failed = _have_failed(samples, resampled)
        for number, arguments in enumerate(draws):
            if has_failed[number]:
                continue
            value = _called(function, arguments, number)
            if not len(result):
                require_memory(8 * count * value.size, f"{label} in every draw")
                result = np.zeros((count, *value.shape))
            if value.shape != result.shape[1:]:
                first = result.shape[1:]
                raise InputError(f"function gives the shape {first} in draw 0, but {value.shape} in draw {number}")
            result[number] = value
        return result

    return _result(at, samples, label, 0, _redraw(partial(one_by_one, function, label=label), operands))


def _aligned_among(operands: Sequence[Operand | Floats]) -> tuple[list[Sampled], list[Sampled | Floats]]:
    """The random operands as aligned samples: alone, and in their places among the arrays."""
    samples = aligned([operand for operand in operands if not isinstance(operand, np.ndarray)])
    in_turn = iter(samples)
    return samples, [operand if isinstance(operand, np.ndarray) else next(in_turn) for operand in operands]


def _arrays(given: list[Sampled | Floats], resampled: Resampled) -> list[Floats]:
    """With the draws on the first axis. What is not random has one."""
    return [each.variant(resampled) if isinstance(each, Sampled) else each[None] for each in given]


def _have_failed(samples: list[Sampled], resampled: Resampled) -> Bools:
    """The draws that any of them could not solve."""
    masks = [failed_draws(each.variant(resampled)) if resampled else each.has_failed for each in samples]
    return np.asarray(np.any(masks, axis=0))


def _redraw(
    compute: Callable[[list[Operand | Floats]], Sampled], operands: Sequence[Operand | Floats]
) -> Redraw | None:
    if any(map(_is_solved, operands)):
        return None
    return lambda design, count: compute(
        [each if isinstance(each, np.ndarray) else _drawn(each, design, count) for each in operands]
    )


def _called(function: Callable[..., Any], arguments: Sequence[Any], number: int) -> Floats:
    try:
        returned = function(*arguments)
    except Exception as error:
        error.add_note(f"This came from draw {number}. `apply` calls the function with one draw at a time.")
        raise
    value = plain_array(returned)
    if value.dtype.kind not in "biuf":
        raise InputTypeError(f"function must return real numbers, not {type(returned).__name__} of {value.dtype}")
    return value


def _result(
    at: Callable[[Resampled], Floats], samples: list[Sampled], label: str, size: float, redraw: Redraw | None
) -> Sampled:
    def checked(resampled: Resampled) -> Floats:
        with np.errstate(all="ignore"):
            draws = at(resampled)
        has_failed = _have_failed(samples, resampled)
        solved = np.where(has_failed.reshape(-1, *[1] * (draws.ndim - 1)), 0, draws) if has_failed.any() else draws
        if not -LARGEST <= solved.min(initial=0) <= solved.max(initial=0) <= LARGEST:
            is_wrong = ~(np.abs(solved) <= LARGEST)
            if any(np.isnan(each.draws).all(axis=0).any() for each in samples):
                # A point outside the mesh stays one.
                is_wrong &= ~np.isnan(draws).all(axis=0)
            if is_wrong.any():
                where = tuple(np.argwhere(is_wrong)[0])
                raise InputError(f"{label} is {solved[where]:.6g} in draw {where[0]}, so it has no statistics")
        if has_failed.any():
            solved[has_failed] = np.nan
        return solved

    draws = checked(frozenset())
    shape = draws.shape[1:]
    design = reduce(Design.joined, (each.design for each in samples))
    has_variants = all(each.variants or not each.design.sources for each in samples)
    others: list[Uncertain] = [each for each in samples if not isinstance(each, NodalSampled)]
    result = Sampled(
        draws, design, checked if has_variants else None, label, size, common_places(shape, *others), redraw
    )
    on_meshes = (each for each in samples if isinstance(each, NodalSampled | SampledOverTime) and each.shape == shape)
    return _placed_like(next(on_meshes, result), result)


def covariance(left: Operand, right: Operand) -> Any:
    """Value by value, as a quarter of var(a + b) - var(a - b) for a and b of one size."""
    first, second = aligned([left, right])
    scales = [np.where(each.std() > 0, each.std(), 1) for each in (first, second)]
    sums, differences = (
        elementwise(lambda a, b, s, t, sign=sign: a / s + sign * b / t, [first, second, *scales], "a covariance")
        for sign in (1, -1)
    )
    return (sums.variance() - differences.variance()) / 4 * scales[0] * scales[1]

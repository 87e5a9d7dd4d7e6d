"""The call of an expansion, at its parameters y or at inputs in their own units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, is_number, listed
from .._base.errors import InputError, InputTypeError, warn
from .._base.runtime import running
from .._base.types import ROUNDING, Floats
from .._chaos.laws.law import Law
from .._chaos.laws.normal_scores import LARGEST_SCORE, NormalScores
from .._results import chaos
from .._results.inputs import CorrelatedNumber, Inputs, Owner
from .._results.values import RandomValues

_FAR = 8
"""A value within so many standard deviations of the mean is not far out, whatever the distribution."""
_AGREEING_SCORES = 1e-3
"""Numbers that determine each other may be this many standard deviations apart, since users round them."""


def values_at(values: RandomValues, y: ArrayLike | None, named: Mapping[str, ArrayLike]) -> Any:
    inputs = values.basis.inputs
    # An input may be named "y". The parameters are never a single number, and never come with other names.
    if y is not None and "y" in _names(inputs) and (named or is_number(y)):
        named = {"y": y, **named}
        y = None
    if y is not None and named:
        raise InputTypeError(f"give either the parameters y or inputs by name, but not both y and {listed(named)}")
    given = _from_names(inputs, named) if y is None else _checked_parameters(inputs, y)
    samples = given.reshape(int(np.prod(given.shape[:-1])), len(inputs.laws))
    _warn_of_extrapolation(samples, inputs, is_named=y is None)
    with running():
        found = chaos.evaluate(values, samples)
    return found.reshape(given.shape[:-1] + values.shape)[()]


def _checked_parameters(inputs: Inputs, y: ArrayLike) -> Floats:
    count = len(inputs.laws)
    given = finite_array("y", y)
    if given.ndim not in (1, 2) or given.shape[-1] != count:
        raise InputError(f"y must have shape ({count},) or (n, {count}), not {given.shape}")
    return given


def _names(inputs: Inputs) -> list[str]:
    """Those that a call may use."""
    return [named.name for owner in inputs.owners for named in _members(owner) or [owner] if named.name is not None]


def _members(owner: Owner) -> tuple[CorrelatedNumber, ...]:
    return owner.units.members if owner.units else ()


def _from_names(inputs: Inputs, named: Mapping[str, ArrayLike]) -> Floats:
    """y, with the parameters on the last axis."""
    if any(owner.units is None for owner in inputs.owners):
        raise InputError("the file does not record the units of its inputs: use load(path, problem), or pass y")
    names = _names(inputs)
    for name in named:
        if name not in names:
            raise InputError(f"no input is named {name!r}. The names are {listed(names)}")
    given = {name: finite_array(name, value) for name, value in named.items()}

    parts = []
    first = 0
    for owner in inputs.owners:
        laws = inputs.laws[first : first + len(owner.parameter_names)]
        first += len(laws)
        if owner.is_correlated:
            parts.append(_of_correlated(owner, given))
        elif owner.name is None:
            raise InputError(f"the input {inputs.label(owner)} has no name. Give it one with name=, or pass y")
        elif owner.name not in given:
            raise InputError(f"a value for {owner.name!r} is missing. The names are {listed(names)}")
        else:
            parts.append(_of_field(owner, owner.name, laws, given[owner.name]))
    shape = _common_shape([part.shape[:-1] for part in parts], given)
    broadcast = [np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts]
    return np.concatenate([np.empty((*shape, 0)), *broadcast], axis=-1)


def _common_shape(shapes: list[tuple[int, ...]], given: Mapping[str, Floats]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        each = ", ".join(f"{name} has {value.shape}" for name, value in given.items())
        raise InputError(f"the shapes of the inputs do not broadcast: {each}") from None


def _of_field(owner: Owner, name: str, laws: tuple[Law, ...], value: Floats) -> Floats:
    if len(laws) == 1:
        return _parameter(name, laws[0], bool(owner.units and owner.units.is_logarithm), value)[..., None]
    if value.shape[-1:] != (len(laws),):
        raise InputError(f"{name} must have shape ({len(laws)},) or (n, {len(laws)}), not {value.shape}")
    return np.stack([_parameter(f"{name}[{m}]", law, False, value[..., m]) for m, law in enumerate(laws)], axis=-1)


def _parameter(name: str, law: Law, is_logarithm: bool, value: Floats) -> Floats:
    low, high = np.exp([law.low, law.high]) if is_logarithm else (law.low, law.high)
    # The exponential of a logarithm does not give a limit back exactly.
    slack = ROUNDING if is_logarithm else 0.0
    is_outside = (value < low * (1 - slack)) | (value > high * (1 + slack)) | (is_logarithm & (value <= 0))
    if is_outside.any():
        limits = "it must be positive" if is_logarithm and not low else f"it must lie in [{low:.6g}, {high:.6g}]"
        raise InputError(f"{name} = {value[is_outside][0]:.12g} is outside the support of its distribution: {limits}")
    return np.asarray(np.log(value).clip(law.low, law.high)) if is_logarithm else value


def _of_correlated(owner: Owner, given: Mapping[str, Floats]) -> Floats:
    """Solve loadings · z = the normal scores. Numbers that the others determine may be left out."""
    known = {member.name: member for member in _members(owner) if member.name is not None and member.name in given}
    count = len(owner.parameter_names)
    loadings = np.array([member.loadings for member in known.values()]).reshape(-1, count)
    if len(known) < count or np.linalg.matrix_rank(loadings, tol=ROUNDING) < count:
        if lacking := [member.name for member in _members(owner) if member.name and member.name not in given]:
            raise InputError(f"a value for {lacking[0]!r} is missing")
        raise InputError("one of the correlated numbers has no name. Give it one with name=, or pass y")

    each = [_scores(name, member, given[name]) for name, member in known.items()]
    shape = _common_shape([scores.shape for scores in each], given)
    scores = np.stack([np.broadcast_to(scores, shape) for scores in each], axis=-1)
    z = scores @ np.linalg.pinv(loadings).T
    if np.abs(z @ loadings.T - scores).max(initial=0) > _AGREEING_SCORES:
        raise InputError(
            f"the correlations of {listed(known)} rule these values out, since some of them determine the others. "
            f"Give only {count} of them"
        )
    return np.asarray(z)


def _scores(name: str, member: CorrelatedNumber, value: Floats) -> Floats:
    scores = np.asarray(NormalScores(member.law).scores(_parameter(name, member.law, member.is_logarithm, value)))
    is_beyond = np.abs(scores) > (np.inf if member.law.gaussian else LARGEST_SCORE)
    if is_beyond.any():
        raise InputError(
            f"{name} = {value[is_beyond][0]:.12g} is at an end of its distribution, where a correlated number has no "
            "normal score. Take a value inside"
        )
    return scores


def _warn_of_extrapolation(samples: Floats, inputs: Inputs, *, is_named: bool) -> None:
    """Of the first value that no draw could give. Often it is a conductivity, given for its logarithm."""
    laws = inputs.laws
    is_outside = (samples < [law.low for law in laws]) | (samples > [law.high for law in laws])
    is_far = np.abs(samples - [law.centre for law in laws]) > [_FAR * law.scale for law in laws]
    for m in np.flatnonzero((is_outside | is_far).any(axis=0)):
        low, high = laws[m].drawn_range()
        is_undrawn = is_outside[:, m] | (is_far[:, m] & ((samples[:, m] < low) | (samples[:, m] > high)))
        if is_undrawn.any():
            row = is_undrawn.argmax()
            place = "outside the support" if is_outside[row, m] else "far out in a tail"
            if is_named:
                warn(f"the value for {inputs.names[m]} is far out in a tail: the result extrapolates")
                return
            warn(
                f"{inputs.names[m]} = {samples[row, m]:g} is {place} of {laws[m].name}: the result extrapolates. "
                "For a lognormal or loguniform number, the parameter is its logarithm"
            )
            return

"""Public calls on results that ranks share. All ranks must make the same one, and all fail if one does."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._base.checks import plain_array
from .._base.errors import InputError, TeamError
from .._base.runtime import running
from .._base.team import ALONE, Digest, Team
from .._results.expansion import Polynomials

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

_Description = list[str | Digest]


def collective(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For a function or a method whose arguments may include shared results."""

    @wraps(function)
    def together(*given: Arguments.args, **named: Arguments.kwargs) -> T:
        results = [result for result in map(_result_in, (*given, *named.values())) if result is not None]
        team = max((result.team for result in results), key=lambda team: team.size, default=ALONE)
        if team.is_alone:
            return function(*given, **named)
        with running(team=team):
            call = inspect.signature(function).bind(*given, **named)
            call.apply_defaults()
            require_same_call(team, function.__name__, call.arguments)
            return function(*given, **named)

    return together


def require_same_call(team: Team, name: str, arguments: Mapping[str, object]) -> None:
    own = {key: list(_described(value, team)) for key, value in arguments.items() if key != "threads"}
    (first_name, first), *others = team.each((name, own))
    for rank, (other_name, other) in enumerate(others, start=1):
        if other_name != first_name:
            raise TeamError(
                f"rank 0 calls {first_name} while rank {rank} calls {other_name}. All must make the same call"
            )
        for key in first:
            if not _are_alike(first[key], other.get(key, [])):
                what = "the solution" if key == "self" else key
                raise InputError(f"ranks 0 and {rank} differ in {what}, in {name}. All must make the same call")


def _result_in(value: object) -> Polynomials | None:
    inner = getattr(value, "_inner", None)
    return inner if isinstance(inner, Polynomials) else None


def _described(value: Any, team: Team) -> Iterator[str | Digest]:
    """Of what cannot be compared, such as a function, only the type is given."""
    if (result := _result_in(value)) is not None:
        yield from _result_described(result, team)
    elif isinstance(value, str | os.PathLike):
        yield str(os.fspath(value))
    elif value is None or isinstance(value, slice):
        yield repr(value)
    elif is_dataclass(value) and not callable(value):
        yield type(value).__name__
        for field in fields(value):
            yield from _described(getattr(value, field.name), team)
    elif (numbers := _numbers_in(value)) is not None:
        yield Digest.of(numbers)
    elif isinstance(value, Mapping):
        yield from _described([(str(key), value[key]) for key in sorted(value, key=str)], team)
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _described(member, team)
    else:
        yield type(value).__name__


def _result_described(result: Polynomials, team: Team) -> Iterator[str | Digest]:
    if result.team is team:
        yield f"shared since {result.birth}"
        return
    yield f"of shape {result.shape}"
    if result.team.is_alone:
        yield from (Digest.of(np.asarray(moment)) for moment in (result.mean(), result.std()))


def _numbers_in(value: object) -> np.ndarray | None:
    if isinstance(value, list | tuple) and any(_result_in(member) is not None for member in value):
        return None
    try:
        array = plain_array(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None


def _are_alike(first: _Description, second: _Description) -> bool:
    return len(first) == len(second) and all(map(_is_like, first, second))


def _is_like(first: str | Digest, second: str | Digest) -> bool:
    return first.is_like(second) if isinstance(first, Digest) and isinstance(second, Digest) else first == second

"""The checks that all ranks of a communicator make the same public call.

Each rank works on its own cells or modes, so a difference would give a wrong result and no sign of it.
"""

import inspect
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._base.checks import plain_array
from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError, RankError
from .._base.runtime import running
from .._base.types import Floats, Ints
from .._results.inputs import note_aliases
from .._results.solution import Solution
from .._results.transient import Transient
from .._results.values import RandomValues
from .._terms.fingerprint import first_difference, outlined_fingerprint, steady_twin
from .._terms.problem import Problem

Arguments = ParamSpec("Arguments")
T = TypeVar("T")

_SORT_SETS = " (each process runs through a set in its own order, so sort it)"


def collective(function: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """Decorate a function or method whose arguments may be results that ranks share. All ranks fail if one does."""

    @wraps(function)
    def together(*given: Arguments.args, **named: Arguments.kwargs) -> T:
        results = [result for result in map(_result_in, (*given, *named.values())) if result is not None]
        comm = max((result.comm for result in results), key=lambda comm: comm.size, default=SERIAL)
        if comm.is_serial:
            return function(*given, **named)
        with running(comm=comm):
            call = inspect.signature(function).bind(*given, **named)
            call.apply_defaults()
            _compare_calls(comm, function.__name__, call.arguments)
            return function(*given, **named)

    return together


def require_one_call(
    comm: Communicator, name: str, problem: Problem, times: Floats | None = None, **arguments: object
) -> None:
    """Raise unless all ranks call the function of this name on the same problem, with the same arguments."""
    if comm.is_serial:
        return
    _compare_calls(comm, name, {**arguments, "times": times})
    _compare_problems(comm, problem if times is None else steady_twin(problem, times[-1]))
    # A random field has another token on each rank. A result that rank 0 sends must still match this rank's fields.
    own_tokens = [owner.token for owner in problem.numbering.owners]
    note_aliases(comm.each(own_tokens)[0], own_tokens)


def solution_digest(solution: Solution | Transient) -> object:
    """Enough to tell the solutions of one problem apart."""
    if isinstance(solution, Transient):
        return solution.instants.tolist(), solution_digest(solution.snapshots[-1])
    return solution.order, solution.layers.nodes, solution.indices.codes.tolist(), f"{solution.record.energy:.12g}"


def _compare_calls(comm: Communicator, name: str, arguments: Mapping[str, object]) -> None:
    first, *others = comm.each(name)
    for rank, other in enumerate(others, start=1):
        if other != first:
            raise RankError(f"rank 0 calls {first} while rank {rank} calls {other}. All must make the same call")
    for key, value in arguments.items():
        if key != "threads":
            what = "the solution" if key == "self" else key
            comm.require_same(f"{what}, in {name}", *_comparable(value, comm))


def _compare_problems(comm: Communicator, problem: Problem) -> None:
    mesh = problem.mesh
    comm.require_same("the mesh", mesh.points, mesh.cells)
    comm.require_same("the parameters", [law.describe() for law in problem.laws])
    comm.require_same("the mesh's names", _checksums(mesh.regions), _checksums(mesh.boundaries))
    comm.require_same("the number of random fields", len(problem.numbering.owners))

    (first, first_outline), *others = comm.each(outlined_fingerprint(problem))
    for rank, (other, outline) in enumerate(others, start=1):
        if difference := first_difference(first, other):
            raise InputError(f"ranks 0 and {rank} pose different problems: they differ in the {difference}")
        if not first_outline.is_like(outline):
            raise InputError(
                f"ranks 0 and {rank} pose the problem differently: in the rtol of a Parametric coefficient, "
                f"or in the order of materials, conditions or wells{_SORT_SETS}"
            )
    comm.require_same(f"the order of the mesh's names{_SORT_SETS}", list(mesh.regions), list(mesh.boundaries))


def _checksums(groups: Mapping[str, Ints]) -> dict[str, int]:
    return {name: zlib.crc32(np.ascontiguousarray(members).data) for name, members in groups.items()}


def _comparable(value: Any, comm: Communicator) -> Iterator[str | Floats]:
    """An argument as texts and arrays. What cannot be compared, such as a function, gives only its type."""
    if (result := _result_in(value)) is not None:
        yield from _comparable_result(result, comm)
    elif isinstance(value, str | os.PathLike):
        yield str(os.fspath(value))
    elif value is None or isinstance(value, slice):
        yield repr(value)
    elif is_dataclass(value) and not callable(value):
        yield type(value).__name__
        for field in fields(value):
            yield from _comparable(getattr(value, field.name), comm)
    elif (numbers := _numbers_in(value)) is not None:
        yield numbers
    elif isinstance(value, Mapping):
        yield from _comparable([(str(key), value[key]) for key in sorted(value, key=str)], comm)
    elif isinstance(value, list | tuple):
        for member in value:
            yield from _comparable(member, comm)
    else:
        yield type(value).__name__


def _comparable_result(result: RandomValues, comm: Communicator) -> Iterator[str | Floats]:
    """Ranks hold different modes of a result that they share, so it is known by the moment at which they made it."""
    if result.comm is comm:
        yield f"shared since {result.birth}"
        return
    yield f"of shape {result.shape}"
    if result.comm.is_serial:
        yield np.asarray(result.mean())
        yield np.asarray(result.std())


def _result_in(value: object) -> RandomValues | None:
    inner = getattr(value, "_inner", None)
    return inner if isinstance(inner, RandomValues) else None


def _numbers_in(value: object) -> Floats | None:
    if isinstance(value, list | tuple) and any(_result_in(member) is not None for member in value):
        return None
    try:
        array = plain_array(value)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None

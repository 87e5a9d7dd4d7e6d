"""The record of an adaptive run."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

Indices = TypeVar("Indices", bound=Sized)
"""The inner index set, or the public one in the steps that users get."""


@dataclass(frozen=True)
class Step(Generic[Indices]):
    """One pass of solve, estimate and mark.

    Attributes
    ----------
    cells, indices, detail : int
        The sizes of the mesh, of the index set and of the detail set.
    dofs : int
        All nodes of the finest mesh times all indices.
    unknowns : int
        The coefficients that are held. They are fewer than `dofs` where weak modes live on coarse levels.
    estimate, spatial, parametric, tail : float
        The estimate and its parts, as in `Estimate`.
    energy : float
        The solution's energy norm.
    added : IndexSet
        The indices added after this step.
    iterations : int
        Of the linear solver.
    seconds : float
        Of this step alone.
    levels : tuple of (int, int)
        The nodes of each level and the number of indices that live there, the coarsest first. It is empty in a step
        from a file that does not record them.
    notes : tuple of str
        Why the run changes its course here: it stays on one level, or true solves disagree with its estimate.
    temporal : float
    time_steps : int
        With `times`, the error of the steps in time, and their number. The estimate is that of the worst time.
    """

    cells: int
    indices: int
    detail: int
    dofs: int
    estimate: float
    spatial: float
    parametric: float
    tail: float
    energy: float
    added: Indices
    iterations: int
    seconds: float
    unknowns: int
    levels: tuple[tuple[int, int], ...] = field(default=(), kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
    temporal: float = field(default=0.0, kw_only=True)
    time_steps: int = field(default=0, kw_only=True)


# The width and the format of each column of the table.
_COLUMNS = {
    "cells": (7, "d"),
    "indices": (7, "d"),
    "detail": (6, "d"),
    "unknowns": (10, ",d"),
    "estimate": (10, ".4e"),
    "spatial": (8, ".2e"),
    "parametric": (10, ".2e"),
    "tail": (8, ".2e"),
    "energy": (11, ".7g"),
    "added": (5, "d"),
    "iterations": (10, "d"),
    "seconds": (7, ".3f"),
}
_LEVELS_WIDTH = 14


def _columns(step: Step[Any]) -> dict[str, tuple[int, str]]:
    """A run in time has no tail."""
    if not step.time_steps:
        return _COLUMNS
    return {"temporal" if name == "tail" else name: column for name, column in _COLUMNS.items()}


def header(step: Step[Any]) -> str:
    titles = [f"{name:>{width}}" for name, (width, _) in _columns(step).items()]
    return " ".join(["step", *titles, f"{'time steps' if step.time_steps else 'levels':>{_LEVELS_WIDTH}}"])


def row(number: int, step: Step[Any], suffix: str = "") -> str:
    """The levels show as their numbers of indices, such as 90+12+3. Each note takes a further line."""
    values = vars(step) | {"added": len(step.added)}
    entries = [f"{values[name]:{width}{style}}" for name, (width, style) in _columns(step).items()]
    last = step.time_steps or "+".join(str(indices) for _, indices in step.levels)
    line = " ".join([f"{number:4d}", *entries, f"{last:>{_LEVELS_WIDTH}}"])
    return "\n     ".join([line + suffix, *step.notes])


def table(steps: Sequence[Step[Any]]) -> str:
    return "\n".join([*map(header, steps[:1]), *(row(number, step) for number, step in enumerate(steps))])

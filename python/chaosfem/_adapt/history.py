"""The record of an adaptive run."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._chaos.indices import IndexSet
from .._estimators.contributions import Estimate
from .._results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Step:
    """One pass of solve, estimate and mark."""

    cells: int
    indices: int
    detail: int
    dofs: int
    """All nodes times indices."""
    estimate: float
    spatial: float
    parametric: float
    tail: float
    energy: float
    added: IndexSet
    """The indices added after this step."""
    iterations: int
    seconds: float
    """Of this step alone."""


@dataclass(frozen=True)
class CurrentStep(Step):
    """What a callback gets: a step with its solution."""

    solution: Solution = field(repr=False)


_COLUMNS = {
    "cells": (7, "d"),
    "indices": (7, "d"),
    "detail": (6, "d"),
    "dofs": (10, ",d"),
    "estimate": (10, ".4e"),
    "spatial": (8, ".2e"),
    "parametric": (10, ".2e"),
    "tail": (8, ".2e"),
    "energy": (11, ".7g"),
    "added": (5, "d"),
    "iterations": (10, "d"),
    "seconds": (7, ".3f"),
}
HEADER = " ".join(["step", *(f"{name:>{width}}" for name, (width, _) in _COLUMNS.items())])


def row(number: int, step: Step) -> str:
    values = vars(step) | {"added": len(step.added)}
    return " ".join([f"{number:4d}", *(f"{values[name]:{width}{style}}" for name, (width, style) in _COLUMNS.items())])


class History(tuple[Step, ...]):
    """The steps of a run. It prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        return "\n".join([HEADER, *(row(number, step) for number, step in enumerate(self))])


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `adapt` returns: the last solution, its estimate, whether that met the tolerance, and the steps."""

    solution: Solution
    estimate: Estimate
    converged: bool
    history: History

    def plot(self) -> Figure:
        """The convergence of the estimate and its parts, and the index set. Needs the extra `plot`."""
        from .._output.plots import plot_result

        return plot_result(self)

    def __repr__(self) -> str:
        verdict = "Converged" if self.converged else "Not converged"
        return f"{self.history}\n{verdict}: estimate {self.estimate.total:.4e} with {self.history[-1].dofs:,} unknowns"

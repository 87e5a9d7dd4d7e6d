"""An adaptive run: the fall of the estimate, and the index set that it arrived at."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .canvas import figure_of, given_axes, name_rows, new_figure, require_matplotlib, say

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._adapt.history import Step
    from ..._chaos.indices import IndexSet

_PARTS = (
    ("estimate", "black", "o-"),
    ("spatial", "C0", "s--"),
    ("parametric", "C1", "^--"),
    ("tail", "C2", "v:"),
    ("temporal", "C3", "d:"),
)
_MOST_LABELS = 16


def plot_run(
    history: Sequence[Step[Any]], indices: IndexSet, converged: bool, names: Sequence[str], ax: object = None
) -> Figure:
    """`names` are those of the parameters. A user's `ax` is one for each panel, or one for the estimate alone."""
    require_matplotlib()
    count = 2 if indices.terms else 1
    if ax is None:
        axes = list(new_figure(5.5 * count, 4.2).subplots(1, count, squeeze=False)[0])
    else:
        axes = given_axes(ax, range(1, count + 1))
    _draw_convergence(axes[0], history)
    axes[0].set_title(f"{'converged' if converged else 'not converged'}: estimate {history[-1].estimate:.3g}")
    if len(axes) == 2:
        _draw_indices(axes[1], indices, names)
    return figure_of(axes[0])


def _draw_convergence(ax: Axes, history: Sequence[Step[Any]]) -> None:
    from matplotlib.ticker import LogFormatterSciNotation

    unknowns = [step.unknowns for step in history]
    ax.set(xlabel="unknowns", ylabel="estimated error")
    for name, colour, style in _PARTS:
        values = np.array([getattr(step, name) for step in history])
        if (values > 0).any():
            size = 6 if name == "estimate" else 4
            values = np.where(values > 0, values, np.nan)
            ax.loglog(unknowns, values, style, color=colour, label=name, markersize=size)
    if ax.lines:
        ax.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1, 0)))
        # A part that is all but zero must not flatten the other curves.
        totals = [step.estimate for step in history if 0 < step.estimate < np.inf]
        if totals and ax.get_ylim()[0] < min(totals) / 300:
            ax.set_ylim(min(totals) / 300, max(totals) * 2)
        ax.grid(alpha=0.3)
        ax.legend()
    else:
        ax.set(xticks=[], yticks=[])
        say(ax, "the estimate is zero")


def _draw_indices(ax: Axes, indices: IndexSet, names: Sequence[str]) -> None:
    """A column for each index and a row for each active parameter, coloured by degree."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

    members, parameters, degrees = indices.entries
    active, rows = np.unique(parameters, return_inverse=True)
    counted = f"{len(indices):,} {'index' if len(indices) == 1 else 'indices'}"
    ax.set_title(f"{counted} in {len(active)} of {indices.terms} parameters")
    ax.set(xlabel="number of the index", ylabel="parameter")
    ax.set(xlim=(-0.5, len(indices) - 0.5), ylim=(max(len(active), 1) - 0.5, -0.5))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    stride = max(1, math.ceil(len(active) / _MOST_LABELS))
    labelled = np.arange(0, len(active), stride)
    name_rows(ax, labelled, (names[m] for m in active[labelled]))
    if not len(active):
        say(ax, "only the zero index")
        return
    square = 0.44 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
    # The edge keeps a square visible when it is narrower than a pixel.
    squares = PolyCollection(
        list(np.column_stack([members, rows])[:, None] + square),
        array=degrees,
        cmap=colormaps["viridis"].resampled(int(degrees.max())),
        clim=(0.5, degrees.max() + 0.5),
        edgecolors="face",
        linewidths=0.4,
        snap=False,
    )
    ax.add_collection(squares, autolim=False)
    ax.figure.colorbar(squares, ax=ax, label="degree", ticks=MaxNLocator(integer=True, min_n_ticks=1))

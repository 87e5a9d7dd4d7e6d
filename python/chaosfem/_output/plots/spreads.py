"""The spread of many values: a profile along a row of points, or else value by value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._base.types import Floats, Ints
from ..._results.expansion import Expansion, Polynomials
from ..._results.indexing import entries
from .canvas import AXIS_NAMES, new_figure, print_in_full, set_plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 4
_MOST_MARKERS = 30
_MOST_BAND_POINTS = 4000
_MOST_QUANTILE_POINTS = 1000
_SAMPLES = 2**12
_BANDS = ((0.05, 0.95, 0.22), (0.25, 0.75, 0.35))
"""Two probabilities and an opacity."""
# Points are in a row if few of their steps turn back, and their way is not much longer than their extent.
_TURNING_SHARE = 0.1
_LONGEST_WAY = 6


def plot_spread(expansion: Polynomials) -> Figure:
    panels = _panels(expansion)
    figure = new_figure(7, max(4, 3 * len(panels)))
    axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for ax, panel in zip(axes, panels, strict=True):
        distances = _distances(panel.places.points) if panel.places else None
        if distances is None:
            _draw_band(ax, panel)
        else:
            _draw_profile(ax, panel, distances)
        print_in_full(ax)
        set_plain(ax.yaxis.label, panel.label, 40)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure


def _panels(expansion: Polynomials) -> list[Polynomials]:
    """Rows of values: the columns of a narrow table, or else all values in one."""
    if len(expansion.shape) == 1:
        return [expansion]
    if len(expansion.shape) > 2 or not 0 < expansion.shape[1] <= _MOST_PANELS:
        modes = expansion.modes.reshape(-1, len(expansion.indices))
        return [Expansion(modes, expansion.indices, expansion.inputs, expansion.label, expansion.size)]
    columns = [entries(expansion, np.s_[:, column]) for column in range(expansion.shape[1])]
    if expansion.places and expansion.places.has_vectors:
        for column, name in zip(columns, AXIS_NAMES, strict=False):
            column.label = f"{expansion.label} along {name}"
    return list(columns)


def _distances(points: Floats) -> Floats | None:
    """Along the points, from the first. None if they are scattered rather than in a row."""
    if len(points) < 3:
        return None
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    directions = steps[lengths > 0] / lengths[lengths > 0, None]
    # A right angle is no turning back, whatever its rounding.
    turns_back = (directions[1:] * directions[:-1]).sum(axis=1) < -1e-6
    if not turns_back.size or turns_back.mean() > _TURNING_SHARE:
        return None
    if lengths.sum() > _LONGEST_WAY * np.linalg.norm(np.ptp(points, axis=0)):
        return None
    return np.append(0, np.cumsum(lengths))


def _draw_profile(ax: Axes, expansion: Polynomials, distances: Floats) -> None:
    mean = expansion.mean()
    std = expansion.std()
    ax.plot(distances, mean, "o-" if len(mean) <= _MOST_MARKERS else "-", color="C0", markersize=4, label="mean")
    ax.set(xlabel="distance along the points", xlim=(0, distances[-1]))
    if not expansion.varies().any():
        return
    rows = _telling_rows(mean, std)
    quantiles = entries(expansion, rows).quantile(np.array(_BANDS)[:, :2], _SAMPLES)
    for (low, high, opacity), (below, above) in zip(_BANDS, quantiles, strict=True):
        label = f"{low:.0%} to {high:.0%}"
        ax.fill_between(distances[rows], below, above, color="C0", alpha=opacity, linewidth=0, label=label)


def _telling_rows(mean: Floats, std: Floats) -> Ints:
    """All, or of more values than pixels the ends and the extremes of each group."""
    rows = np.arange(len(mean))
    if len(rows) <= _MOST_QUANTILE_POINTS:
        return rows
    groups = np.array_split(rows, _MOST_QUANTILE_POINTS // 2)
    lowest = [group[np.argmin(mean[group] - std[group])] for group in groups]
    highest = [group[np.argmax(mean[group] + std[group])] for group in groups]
    return np.unique([0, *lowest, *highest, rows[-1]])


def _draw_band(ax: Axes, expansion: Polynomials) -> None:
    from matplotlib.ticker import MaxNLocator

    mean = expansion.mean()
    spread = 2 * expansion.std()
    rows = np.arange(len(mean))
    band = "± 2 standard deviations"
    if len(rows) <= _MOST_MARKERS:
        ax.plot(rows, mean, "o", color="C0", label="mean")
        ax.vlines(rows, mean - spread, mean + spread, color="C0", alpha=0.3, linewidth=7, label=band)
        ax.set_xlim(-0.5, max(len(rows), 1) - 0.5)
    else:
        # More values than pixels are drawn as the envelopes of groups.
        starts = rows[:: -(-len(rows) // _MOST_BAND_POINTS)]
        lowest = np.minimum.reduceat
        highest = np.maximum.reduceat
        ends = np.column_stack([lowest(mean, starts), highest(mean, starts)]).ravel()
        ax.plot(
            *((rows, mean) if len(starts) == len(rows) else (starts.repeat(2), ends)),
            color="C0",
            label="mean",
        )
        below = lowest(mean - spread, starts)
        above = highest(mean + spread, starts)
        ax.fill_between(starts, below, above, color="C0", alpha=0.3, linewidth=0, label=band)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("number of the value")

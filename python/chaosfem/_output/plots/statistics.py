"""The distribution and the sensitivities of one value, and the spread of many."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._results.expansion import Expansion, Polynomials
from .canvas import ROUNDING, new_figure, parameter_name, require_matplotlib, say, set_plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_BARS = 12
_MOST_MARKERS = 30
_MOST_BAND_POINTS = 4000


def plot_expansion(expansion: Polynomials) -> Figure:
    require_matplotlib()
    if len(expansion.shape) > 1:
        figure = new_figure(7, 3 * expansion.shape[1])
        for axis, ax in enumerate(figure.subplots(expansion.shape[1], sharex=True)):
            label = f"{expansion.label} along {'xyz'[axis]}"
            _draw_band(ax, Expansion(expansion.modes[:, axis], expansion.indices, expansion.laws, label))
        return figure
    if expansion.shape:
        figure = new_figure(7, 4)
        _draw_band(figure.add_subplot(), expansion)
        return figure
    figure = new_figure(10, 4)
    density, bars = figure.subplots(1, 2)
    mean = expansion.mean()
    std = expansion.std()
    density.set_ylabel("probability density")
    set_plain(density.xaxis.label, expansion.label, 55)
    density.locator_params(axis="x", nbins=6)
    bars.set(title="Sobol indices", xlabel="share of the variance", ylabel="parameter")
    if std > ROUNDING * abs(mean):
        density.set_title(f"mean {mean:.6g}, standard deviation {std:.3g}")
        _draw_density(density, expansion)
        _draw_sobol(bars, expansion)
    else:
        reach = abs(mean) / 10 or 1
        density.set(title=f"always {mean:.6g}", xlim=(mean - reach, mean + reach), yticks=[])
        density.axvline(mean, color="C0", linewidth=2)
        bars.set_yticks([])
        say(bars, "no variance")
    return figure


def _draw_density(ax: Axes, expansion: Polynomials) -> None:
    values = next(expansion.sampled(2**16 if len(expansion.active) <= 32 else 2**14))[1][0]
    # Far tails would squeeze the bulk into a few bins. They still count, so the heights are true densities.
    first, low, high, last = np.quantile(values, [0.002, 0.05, 0.95, 0.998])
    reach = 0.1 * (last - first) or expansion.std()
    edges = np.linspace(max(values.min(), first - reach), min(values.max(), last + reach), 61)
    widths = np.diff(edges)
    heights = np.histogram(values, edges)[0] / len(values) / np.where(widths > 0, widths, np.inf)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6)
    ax.axvline(expansion.mean(), color="black", linewidth=1.2, label="mean")
    for value, label in ((low, "5% and 95%"), (high, None)):
        ax.axvline(value, color="black", linewidth=1, linestyle=":", label=label)
    ax.set_ylim(0, 1.2 * heights.max() or 1)
    ax.legend(loc="upper right", ncols=2, framealpha=1)


def _draw_sobol(ax: Axes, expansion: Polynomials) -> None:
    first, total = expansion.sobol()
    shown = np.arange(len(total))
    if len(shown) > _MOST_BARS:
        shown, rest = np.split(np.argsort(-total, kind="stable"), [_MOST_BARS])
        ax.set_title(f"Sobol indices: the {_MOST_BARS} largest of {len(total)}")
        ax.set_xlabel(f"share of the variance (the others' totals sum to {total[rest].sum():.2g})")
    rows = np.arange(len(shown))
    ax.barh(rows - 0.2, first[shown], 0.4, color="C0", label="first order")
    totals = ax.barh(rows + 0.2, total[shown], 0.4, color="C1", label="total")
    ax.bar_label(totals, fmt="%.3g", padding=3, fontsize="small")
    ax.set_xlim(0, 1.13 * total.max())
    ax.set_yticks(rows, [parameter_name(m) for m in shown])
    # The spare rows keep a few bars slim, and hold the legend.
    ax.set_ylim(max(len(shown), 4) + 0.12 * len(shown), -0.7)
    ax.legend(loc="lower right", ncols=2)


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
    set_plain(ax.yaxis.label, expansion.label, 40)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)

"""The distribution and the sensitivities of one value."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._results.expansion import Polynomials, Sobol
from .canvas import label_length, name_rows, new_figure, print_in_full, require_matplotlib, say, set_plain
from .spreads import plot_spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_BARS = 12


def plot_expansion(expansion: Polynomials) -> Figure:
    require_matplotlib()
    if expansion.shape:
        return plot_spread(expansion)
    mean = expansion.mean()
    std = expansion.std()
    varies = expansion.varies()
    groupings = ["parameter", "field"] if varies and _has_telling_fields(expansion) else ["parameter"]
    figure = new_figure(6 + 4 * len(groupings), 4)
    density, *bars = figure.subplots(1, 1 + len(groupings))
    density.set_ylabel("probability density")
    set_plain(density.xaxis.label, expansion.label, 55)
    density.locator_params(axis="x", nbins=6)
    print_in_full(density, "x")
    for ax, grouping in zip(bars, groupings, strict=True):
        ax.set(title="Sobol indices", xlabel="share of the variance", ylabel=grouping)
    if varies:
        density.set_title(f"mean {mean:.6g}, standard deviation {std:.3g}")
        _draw_density(density, expansion)
        for ax, grouping in zip(bars, groupings, strict=True):
            _draw_sobol(ax, expansion.sobol(by_field=grouping == "field"))
    else:
        reach = abs(mean) / 10 or 1
        density.set(title=f"always {mean:.6g}", xlim=(mean - reach, mean + reach), yticks=[])
        density.axvline(mean, color="C0", linewidth=2)
        bars[0].set_yticks([])
        say(bars[0], "no variance")
    if label_length(*density.get_xlim()) > 6:
        density.locator_params(axis="x", nbins=4)
    return figure


def _has_telling_fields(expansion: Polynomials) -> bool:
    """Whether the indices by field say more than those by parameter, and have names to say it with."""
    owners = expansion.inputs.owners
    return 1 < len(owners) < len(expansion.laws) and any(owner.name for owner in owners)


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


def _draw_sobol(ax: Axes, sobol: Sobol) -> None:
    first, total, names = sobol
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
    name_rows(ax, rows, (names[m] for m in shown))
    # The spare rows keep a few bars slim, and hold the legend.
    ax.set_ylim(max(len(shown), 4) + 0.12 * len(shown), -0.7)
    ax.legend(loc="lower right", ncols=2)

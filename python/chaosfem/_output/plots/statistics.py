"""Random values: the density and the Sobol indices of one value, or the spread of many."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._base.arrays import unique
from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..._results import sampled
from ..._results.arithmetic import entries
from ..._results.chaos import SobolIndices, sobol
from ..._results.values import RandomValues, Uncertain
from .canvas import (
    AXIS_NAMES,
    figure_of,
    given_axes,
    label_length,
    name_rows,
    new_figure,
    print_in_full,
    require_matplotlib,
    say,
    set_plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 12
_MOST_PANELS = 4
_MOST_CURVES = 10
_LOG_SKEW = 5
_MOST_MARKERS = 30
_MOST_BAND_POINTS = 4000
_MOST_QUANTILE_POINTS = 1000
_SAMPLES = 2**12
_BANDS = ((0.05, 0.95, 0.22), (0.25, 0.75, 0.35))
"""Two probabilities and an opacity."""
# Points are in a row if few of their steps turn back, and their way is not much longer than their extent.
_TURNING_SHARE = 0.1
_LONGEST_WAY = 6


def plot_expansion(expansion: Uncertain, ax: object = None) -> Figure:
    """A user's `ax` is one for each panel. Of one value, the Sobol indices are left out where it has too few."""
    require_matplotlib()
    if (times := expansion.instants) is not None:
        return _plot_in_time(expansion, times, ax)
    return _plot_spread(expansion, ax) if expansion.shape else _plot_value(expansion, ax)


def _plot_value(expansion: Uncertain, given: object) -> Figure:
    mean = expansion.mean()
    if np.isnan(mean):
        raise InputError(f"{expansion.label} is outside the mesh, so there is nothing to draw")
    std = expansion.std()
    varies = expansion.varies()
    groupings = _sobol_groupings(expansion, varies)
    if given is None:
        density, *bars = new_figure(6 + 4 * len(groupings), 4).subplots(1, 1 + len(groupings), squeeze=False)[0]
    else:
        density, *bars = given_axes(given, range(1, len(groupings) + 2))
    groupings = groupings[: len(bars)]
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
            _draw_sobol(ax, _sobol_indices(expansion, grouping))
    else:
        reach = abs(mean) / 10 or 1
        density.set(title=f"always {mean:.6g}", xlim=(mean - reach, mean + reach), yticks=[])
        density.axvline(mean, color="C0", linewidth=2)
        for ax in bars:
            ax.set_yticks([])
            say(ax, "no variance")
    if label_length(*density.get_xlim()) > 6:
        density.locator_params(axis="x", nbins=4)
    return figure_of(density)


def _sobol_indices(values: Uncertain, grouping: str) -> SobolIndices:
    if isinstance(values, RandomValues):
        return sobol(values, by_field=grouping == "field")
    assert isinstance(values, sampled.Sampled)
    return sampled.sobol(values)


def _sobol_groupings(values: Uncertain, varies: bool) -> list[str]:
    """The indices by field are shown too if they say more than those by parameter, and have names to say it with."""
    if not isinstance(values, RandomValues):
        has_indices = isinstance(values, sampled.Sampled) and values.variants and len(values.design.sources) > 1
        return ["field"] if has_indices else []
    basis = values.basis
    owners = basis.inputs.owners
    has_named_fields = 1 < len(owners) < len(basis.inputs.laws) and any(owner.name for owner in owners)
    return ["parameter", "field"] if varies and has_named_fields else ["parameter"]


def _draw_density(ax: Axes, expansion: Uncertain) -> None:
    is_costly = isinstance(expansion, RandomValues) and len(expansion.basis.active) > 32
    count = 2**14 if is_costly else 2**16
    _, (values,) = next(expansion.sampled(count))
    # Far tails would squeeze the bulk into a few bins. They still count, so the heights are true densities.
    first, low, high, last = np.quantile(values, [0.002, 0.05, 0.95, 0.998])
    reach = 0.1 * (last - first) or expansion.std()
    bins = min(2 + math.isqrt(len(values)), 60)
    edges = np.linspace(max(values.min(), first - reach), min(values.max(), last + reach), bins + 1)
    widths = np.diff(edges)
    heights = np.histogram(values, edges)[0] / len(values) / np.where(widths > 0, widths, np.inf)
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6)
    ax.axvline(expansion.mean(), color="black", linewidth=1.2, label="mean")
    for value, label in ((low, "5% and 95%"), (high, None)):
        ax.axvline(value, color="black", linewidth=1, linestyle=":", label=label)
    ax.set_ylim(0, 1.2 * heights.max() or 1)
    ax.legend(loc="upper right", ncols=2, framealpha=1)


def _draw_sobol(ax: Axes, shares: SobolIndices) -> None:
    total = shares.total
    shown = np.arange(len(total))
    if len(shown) > _MOST_BARS:
        shown, rest = np.split(np.argsort(-total, kind="stable"), [_MOST_BARS])
        ax.set_title(f"Sobol indices: the {_MOST_BARS} largest of {len(total)}")
        ax.set_xlabel(f"share of the variance (the others' totals sum to {total[rest].sum():.2g})")
    rows = np.arange(len(shown))
    ax.barh(rows - 0.2, shares.first[shown], 0.4, color="C0", label="first order")
    totals = ax.barh(rows + 0.2, total[shown], 0.4, color="C1", label="total")
    ax.bar_label(totals, fmt="%.3g", padding=3, fontsize="small")
    ax.set_xlim(0, 1.13 * total.max())
    name_rows(ax, rows, (shares.names[m] for m in shown))
    # The spare rows keep a few bars slim, and hold the legend.
    ax.set_ylim(max(len(shown), 4) + 0.12 * len(shown), -0.7)
    ax.legend(loc="lower right", ncols=2)


def _plot_spread(expansion: Uncertain, given: object) -> Figure:
    """A profile along a row of points, or else value by value."""
    panels = _panels(expansion)
    if given is None:
        axes = list(new_figure(7, max(4, 3 * len(panels))).subplots(len(panels), sharex=True, squeeze=False)[:, 0])
    else:
        axes = given_axes(given, [len(panels)])
    for ax, panel in zip(axes, panels, strict=True):
        distances = _distances(panel.places.points) if panel.places else None
        if distances is None:
            _draw_band(ax, panel)
        else:
            _draw_profile(ax, panel, distances)
            ax.set(xlabel="distance along the points", xlim=(0, distances[-1]))
        print_in_full(ax)
        set_plain(ax.yaxis.label, panel.label, 40)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return figure_of(axes[0])


def _plot_in_time(values: Uncertain, times: Floats, given: object) -> Figure:
    """A mean with its bands for each value, in one picture. Of many values, an even choice is drawn."""
    ax = new_figure(7, 4.2).subplots() if given is None else given_axes(given, [1])[0]
    numbers = np.arange(math.prod(values.shape)).reshape(values.shape)
    count = numbers[0].size
    shown = unique(np.linspace(0, count - 1, min(count, _MOST_CURVES)).round().astype(int))
    for colour, column in enumerate(shown.tolist()):
        curve = values.chosen(numbers.reshape(len(times), -1)[:, column])
        place = ", ".join(str(int(each)) for each in np.unravel_index(column, values.shape[1:]))
        _draw_profile(ax, curve, times, f"C{colour}", f"[:, {place}]" if count > 1 else None)
    # Times that span decades in even steps of their logarithm are a pumping test's.
    if times[0] > 0 and np.median(times) < times[-1] / _LOG_SKEW:
        ax.set_xscale("log")
    ax.set_xlabel("time" if len(shown) == count else f"time ({len(shown)} of {count:,} values)")
    print_in_full(ax, "y")
    set_plain(ax.yaxis.label, values.label, 40)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False)
    return figure_of(ax)


def _panels(expansion: Uncertain) -> list[Uncertain]:
    """Rows of values: the columns of a narrow table, or else all values in one."""
    if len(expansion.shape) == 1:
        return [expansion]
    if len(expansion.shape) > 2 or not 0 < expansion.shape[1] <= _MOST_PANELS:
        return [expansion.derived(expansion.modes.reshape(-1, expansion.columns), expansion.label)]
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


def _draw_profile(
    ax: Axes, expansion: Uncertain, distances: Floats, colour: str = "C0", name: str | None = None
) -> None:
    """One of several has a `name`, and its bands have none."""
    mean = expansion.mean()
    std = expansion.std()
    ax.plot(
        distances, mean, "o-" if len(mean) <= _MOST_MARKERS else "-", color=colour, markersize=4, label=name or "mean"
    )
    if not expansion.varies().any():
        return
    rows = _extreme_rows(mean, std)
    quantiles = entries(expansion, rows).quantile(np.array(_BANDS)[:, :2], _SAMPLES)
    for (low, high, opacity), (below, above) in zip(_BANDS, quantiles, strict=True):
        label = None if name else f"{low:.0%} to {high:.0%}"
        ax.fill_between(distances[rows], below, above, color=colour, alpha=opacity, linewidth=0, label=label)


def _extreme_rows(mean: Floats, std: Floats) -> Ints:
    """All, or of more values than pixels the ends and the extremes of each group."""
    rows = np.arange(len(mean))
    if len(rows) <= _MOST_QUANTILE_POINTS:
        return rows
    groups = np.array_split(rows, _MOST_QUANTILE_POINTS // 2)
    lowest = [group[np.argmin(mean[group] - std[group])] for group in groups]
    highest = [group[np.argmax(mean[group] + std[group])] for group in groups]
    return unique([0, *lowest, *highest, rows[-1]])


def _draw_band(ax: Axes, expansion: Uncertain) -> None:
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
        starts = rows[:: math.ceil(len(rows) / _MOST_BAND_POINTS)]
        if len(starts) == len(rows):
            ax.plot(rows, mean, color="C0", label="mean")
        else:
            extremes = np.column_stack([np.minimum.reduceat(mean, starts), np.maximum.reduceat(mean, starts)])
            ax.plot(starts.repeat(2), extremes.ravel(), color="C0", label="mean")
        below = np.minimum.reduceat(mean - spread, starts)
        above = np.maximum.reduceat(mean + spread, starts)
        ax.fill_between(starts, below, above, color="C0", alpha=0.3, linewidth=0, label=band)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("number of the value")

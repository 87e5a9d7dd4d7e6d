"""Pictures of a calibration: the fit, the prior beside the posterior, and the worth of further measurements."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._base.runtime import running
from ..._base.types import Bools, Floats
from ..._fields.draws import Design
from ..._results.fit import Fit
from ..._results.nodal import OnMesh
from ..._results.sampled import NodalSampled, Sampled
from ..._results.values import Uncertain
from ..._terms.problem import Problem
from .canvas import figure_of, frame, given_axes, new_figure, require_matplotlib, set_plain
from .fields import Panel, plot_panels
from .sections import section_through_peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND = (0.05, 0.5, 0.95)
_MOST_PANELS = 12
_MOST_IN_LEGEND = 8
_PIXELS = 120_000
_WIDE = 30
"""An axis of positive values is logarithmic if they span this ratio."""


def plot_fit(fit: Fit, ax: object) -> Figure:
    require_matplotlib()
    axes = list(new_figure(9, 3.6).subplots(1, 2)) if ax is None else given_axes(ax, (1, 2))
    misses = np.quantile(fit.residuals, _BAND, axis=0)
    computed = fit.values + fit.noises * misses
    is_in_time = fit.times is not None and np.ptp(fit.times) > 0
    places = fit.times if is_in_time and fit.times is not None else np.arange(len(fit.values), dtype=float)
    kinds = np.array([_kind(label) for label in fit.labels])[fit.which]
    # Heads and flows have no common axis. The misses show them all.
    shown = kinds == max(dict.fromkeys(kinds), key=lambda kind: (kinds == kind).sum())
    if not shown.all():
        axes[0].set_title(f"{kinds[shown][0]} only")
    if is_in_time:
        _draw_in_time(axes[0], fit, places, computed, shown)
    else:
        values, ranges = fit.values[shown], np.diff(computed[:, shown], axis=0)
        axes[0].errorbar(values, computed[1, shown], ranges, fit.noises[shown], "o", markersize=3, linewidth=0.8)
        axes[0].axline((values[0],) * 2, slope=1, color="0.6", linewidth=0.8)
        axes[0].set(xlabel="measured, with its noise", ylabel="computed, with its 90% range")
    for own in axes[1:]:
        own.axhspan(-2, 2, color="0.92")
        colours = [f"C{number * is_in_time % 10}" for number in fit.which]
        own.vlines(places, misses[0], misses[2], colours, linewidth=0.8)
        own.scatter(places, misses[1], 9, colours)
        own.set(xlabel="time" if is_in_time else "measurement", ylabel="computed less measured, in noises")
        own.set_xscale(_scale(places))
        if not is_in_time:
            own.locator_params("x", integer=True, min_n_ticks=1)
    return figure_of(axes[0])


def _kind(label: str) -> str:
    if label.startswith(("Flux", "Leakage", "Storage")):
        return "flows"
    return "gradients" if label.startswith("Gradient") else "values of u"


def _draw_in_time(ax: Axes, fit: Fit, times: Floats, computed: Floats, shown: Bools) -> None:
    marks = []
    numbers = np.unique(fit.which[shown])
    for number in numbers:
        own = np.flatnonzero(fit.which == number)
        own = own[np.argsort(times[own])]
        colour = f"C{number % 10}"
        ax.fill_between(times[own], computed[0, own], computed[2, own], color=colour, alpha=0.3, linewidth=0)
        ax.plot(times[own], computed[1, own], color=colour, linewidth=1)
        marks += ax.plot(times[own], fit.values[own], "o", color=colour, markersize=3)
    ax.set(xlabel="time", ylabel="measured, and 90% of computed", xscale=_scale(times))
    if len(marks) <= _MOST_IN_LEGEND:
        for text, number in zip(ax.legend(marks, ["-"] * len(marks), fontsize="small").texts, numbers, strict=True):
            set_plain(text, fit.labels[number], 40)


def _scale(values: Floats) -> str:
    return "log" if 0 < _WIDE * values.min() < values.max() else "linear"


def plot_inputs(pairs: list[tuple[Sampled, Sampled]], problem: Problem | None) -> Figure:
    """Each pair is an input's prior and its posterior."""
    require_matplotlib()
    numbers = [pair for pair in pairs if not isinstance(pair[1], NodalSampled)][:_MOST_PANELS]
    if not numbers:
        return _plot_fields(*pairs[0], problem)
    columns = min(len(numbers), 3)
    rows = math.ceil(len(numbers) / columns)
    figure = new_figure(3.4 * columns + 1.5, 2.6 * rows)
    for place, pair in enumerate(numbers, start=1):
        ax = figure.add_subplot(rows, columns, place)
        (_draw_ranges if pair[1].shape else _draw_densities)(ax, *pair)
        set_plain(ax.xaxis.label, pair[1].label, 40)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _draw_densities(ax: Axes, prior: Sampled, posterior: Sampled) -> None:
    """Each has the height one, since the posterior may be far narrower."""
    scale = (
        _scale(np.quantile(prior.draws, [0.01, 0.99]))
        if min(prior.draws.min(), posterior.draws.min()) > 0
        else "linear"
    )
    for values, label, colour in ((prior, "prior", "0.7"), (posterior, "posterior", "C0")):
        counts, edges = np.histogram(np.log(values.draws) if scale == "log" else values.draws, 25)
        edges = np.exp(edges) if scale == "log" else edges
        ax.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.7, label=label)
        ax.stairs(counts / counts.max(), edges, color=colour)
    ax.set(xscale=scale, yticks=[])


def _draw_ranges(ax: Axes, prior: Sampled, posterior: Sampled) -> None:
    places = np.arange(posterior.shape[0])
    low, _, high = np.quantile(prior.draws, _BAND, axis=0)
    ax.bar(places, high - low, 1, low, color="0.85", label="prior")
    low, _, high = np.quantile(posterior.draws, _BAND, axis=0)
    ax.vlines(places, low, high, color="C0", label="posterior")
    ax.set_ylabel("90% range of each parameter")


def _plot_fields(prior: Sampled, posterior: Sampled, problem: Problem | None) -> Figure:
    assert isinstance(prior, NodalSampled)
    assert isinstance(posterior, NodalSampled)
    with running():
        section = section_through_peak(posterior, None)
        means, stds = (
            np.array(pair) for pair in zip(*(section.sample(each, _PIXELS) for each in (prior, posterior)), strict=True)
        )
    panels = [
        Panel(f"{kind} {statistic}", both[number], colours, spanned=both[np.isfinite(both)], has_contours=False)
        for statistic, both, colours in (("mean", means, "viridis"), ("std", stds, "magma"))
        for number, kind in enumerate(("prior", "posterior"))
    ]
    return plot_panels(
        posterior.mesh, section, panels, list(new_figure(10, 7, "compressed").subplots(2, 2).flat), problem
    )


def plot_worth(
    shares: Floats, candidates: Uncertain | None, problem: Problem | None, plane: tuple[str, float] | None, ax: object
) -> Figure:
    require_matplotlib()
    given = None if ax is None else given_axes(ax, (1,))
    title = "share of the variance that a measurement removes"
    if isinstance(candidates, OnMesh) and shares.ndim == 1:
        field = NodalSampled(Sampled(shares[None], Design.of((), 0)), candidates.mesh, candidates.order)
        with running():
            section = section_through_peak(field, plane)
            values, _ = section.sample(field, _PIXELS)
        return plot_panels(field.mesh, section, [Panel(title, values, "viridis", spanned=shares)], given, problem)

    (own,) = given or [new_figure(6, 4).subplots()]
    places = candidates and candidates.places
    if places and not places.are_times and shares.ndim == 1 and np.ptp(places.points[:, :2], axis=0).all():
        figure_of(own).colorbar(own.scatter(places.points[:, 0], places.points[:, 1], c=shares, vmin=0), ax=own)
        frame(own, (0, 1), places.points[:, :2].min(axis=0), places.points[:, :2].max(axis=0), margin=0.05)
    elif places and places.are_times:
        own.plot(places.points[:, 0], shares.reshape(len(shares), -1).max(axis=1), "o-")
        own.set_xlabel("time")
    else:
        own.bar(np.arange(shares.size), shares.ravel())
        own.set_xlabel("candidate")
    own.set_title(title)
    return figure_of(own)

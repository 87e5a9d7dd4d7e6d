"""The paths of particles within the outline of their domain, and the distribution of their times."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._base.types import Floats
from .canvas import draw_segments, figure_of, frame, given_axes, new_figure, require_matplotlib, say
from .features import draw_features
from .outlines import outline_of_cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._results.particles import Tracks
    from ..._terms.problem import Problem

_MOST_BINS = 40
# Times that span more than this factor get a logarithmic axis.
_WIDEST_LINEAR = 20
# Times that differ by less than this share show only the errors of the solvers.
_CONSTANT = 1e-5


def plot_tracks(tracks: Tracks, problem: Problem | None = None, ax: object = None) -> Figure:
    """A solid is seen from above and from the front. A user's `ax` is one for each panel, or one for the first."""
    require_matplotlib()
    views = [(0, 1)] if tracks.mesh.dim == 2 else [(0, 1), (0, 2)]
    count = len(views) + 1
    panels = list(new_figure(5 * count, 4.5).subplots(1, count)) if ax is None else given_axes(ax, (1, count))
    for panel, axes in zip(panels, views, strict=False):
        _draw_paths(panel, tracks, list(axes))
        if problem:
            draw_features(panel, problem, axes)
    if len(panels) == count:
        _draw_times(panels[-1], tracks)
    figure = figure_of(panels[0])
    if ax is None:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=6, frameon=False)
    return figure


def _draw_paths(ax: Axes, tracks: Tracks, axes: list[int]) -> None:
    from matplotlib.collections import LineCollection

    outline = outline_of_cells(tracks.mesh, axes)
    draw_segments(ax, outline, color="black", linewidth=1, capstyle="round")
    shown = len(tracks.paths)
    starts = np.atleast_2d(tracks.start)[:, axes]
    paths = [path[:, axes] for path in tracks.paths]
    alpha = max(len(starts) / shown, 0.3)
    ax.add_collection(LineCollection(paths, color="C0", linewidth=0.8, alpha=alpha), autolim=False)

    ends = tracks.ends.reshape(-1, tracks.mesh.dim)[:shown, axes]
    times = tracks.times.ravel()[:shown]
    ax.plot(*starts.T, "o", color="black", markersize=6 if len(starts) == 1 else 3, label="start", zorder=3)
    staying = ("x", "C3", "stalls") if tracks.until == np.inf else (".", "C2", f"at time {tracks.until:.4g}")
    leaving = ".", "C1", "enters" if tracks.backward else "leaves"
    for points, (marker, colour, label) in ((ends[np.isfinite(times)], leaving), (ends[np.isinf(times)], staying)):
        if len(points):
            ax.plot(*points.T, marker, color=colour, label=label)
    frame(ax, axes, outline.min(axis=(0, 1)), outline.max(axis=(0, 1)), margin=0.03)
    count = tracks.times.size
    ax.set_title(f"{shown:,} of {count:,} paths" if shown < count else f"{count:,} path{'s' * (count > 1)}")


def _draw_times(ax: Axes, tracks: Tracks) -> None:
    times = tracks.times[np.isfinite(tracks.times)]
    ax.set(xlabel="travel time", ylabel="share of the particles")
    if not times.size:
        ax.set(xticks=[], yticks=[])
        say(ax, "no particle leaves")
        return
    low, median, high = tracks.quantiles([0.05, 0.5, 0.95])
    ax.set_title(
        "; ".join(filter(None, [f"median {median:.4g}" * bool(np.isfinite(median)), tracks.describe_staying()]))
    )

    edges = _bin_edges(times)
    if edges[-1] > _WIDEST_LINEAR * edges[0] > 0:
        ax.set_xscale("log")
        edges = np.geomspace(edges[0], edges[-1], len(edges))
    else:
        ax.locator_params(axis="x", nbins=6)
    shares = np.histogram(times, edges)[0] / len(tracks.known_times)
    ax.stairs(shares, edges, fill=True, color="C0", alpha=0.6)
    ax.set_ylim(0, 1.2 * shares.max())
    for value, style, label in ((median, "-", "median"), (low, ":", "5% and 95%"), (high, ":", None)):
        if np.isfinite(value):
            ax.axvline(value, color="black", linewidth=1, linestyle=style, label=label)
    if np.isfinite(low):
        ax.legend(loc="upper right", ncols=2, framealpha=1)


def _bin_edges(times: Floats) -> Floats:
    """Evenly spaced. Equal times fill the middle one of many bins."""
    first = float(times.min())
    last = float(times.max())
    if last - first > _CONSTANT * last:
        return np.linspace(first, last, min(int(np.sqrt(len(times))) + 2, _MOST_BINS + 1))
    reach = last / 10 or 1
    return np.linspace(first - reach, last + reach, 2 * (_MOST_BINS // 2 + 1))

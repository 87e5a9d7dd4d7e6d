"""The mean and the standard deviation of a solution."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..._base.runtime import running
from ..._base.types import Floats
from .canvas import (
    AXIS_NAMES,
    LONGEST_TO_SCALE,
    ROUNDING,
    draw_segments,
    frame,
    new_figure,
    require_matplotlib,
    say,
)
from .sections import Section, section_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._results.solution import Solution

_PIXELS = 300_000
# A field that varies by less than this share shows only the linear solver's error.
_CONSTANT = 1e-8


def plot_solution(solution: Solution, plane: tuple[str, float] | None = None) -> Figure:
    require_matplotlib()
    with running():
        section = section_of(solution, plane)
        mean, std = section.sample(solution, _PIXELS)
    std[std < ROUNDING * np.abs(mean)] = 0
    panels = [("mean", mean, "viridis"), ("standard deviation", std, "magma")]
    if len(solution.indices) == 1:
        panels = [("mean (no variance)", mean, "viridis")]
    figure, axes = _layout(section, len(panels))
    mesh = solution.mesh
    topology = solution.mesh.topology
    for ax, (title, values, colours) in zip(axes, panels, strict=True):
        _draw_field(ax, section, values, colours)
        if mesh.dim == 2:
            outline = mesh.points[topology.facet_vertices(topology.facets.exterior)]
            draw_segments(ax, outline, color="black", linewidth=0.8, capstyle="round")
        else:
            normal = 3 - sum(section.axes)
            title += f" at {AXIS_NAMES[normal]} = {section.low[normal]:.7g}"
        ax.set_title(title)
    return figure


def _layout(section: Section, count: int) -> tuple[Figure, list[Axes]]:
    """Wide domains go one above the other."""
    ratio = section.size[0] / section.size[1]
    if not 1 / LONGEST_TO_SCALE <= ratio <= LONGEST_TO_SCALE:
        ratio = 3 if ratio > 1 else 1 / 2
    rows, columns = (count, 1) if ratio > 1.7 else (1, count)
    width = min(6.5, (2.6 if ratio > 1.7 else 3.5) * ratio)
    # Compressing keeps labels on the page, but would push the titles of narrow panels together.
    layout = "compressed" if ratio > 0.6 else "constrained"
    figure = new_figure(columns * (max(width, 1.5) + 2), rows * (width / ratio + 1), layout)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_field(ax: Axes, section: Section, values: Floats, colours: str) -> None:
    across, up = section.lines(_PIXELS)
    known = np.ma.masked_invalid(values)
    if known.count():
        low = float(known.min())
        high = float(known.max())
        if constant := high - low <= _CONSTANT * abs(high):
            low, high = (low - 0.05 * abs(low), high + 0.05 * abs(high)) if high else (0, 1)
        half = (across[1] - across[0]) / 2, (up[1] - up[0]) / 2
        extent = across[0] - half[0], across[-1] + half[0], up[0] - half[1], up[-1] + half[1]
        image = ax.imshow(known, colours, vmin=low, vmax=high, origin="lower", extent=extent)
        if not constant:
            levels = np.linspace(low, high, 11)[1:-1]
            ax.contour(across, up, known, levels, colors="white", linewidths=0.4, linestyles="solid", alpha=0.5)
        bar = ax.figure.colorbar(image, cax=_beside(ax))
        bar.formatter.set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    else:
        say(ax, "the domain is thinner than a pixel")
    frame(ax, section.axes, section.low[list(section.axes)], section.high[list(section.axes)])


def _beside(ax: Axes) -> Axes:
    """Room for a colour bar of the picture's height and a fixed width in inches."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    from_right_edge = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    return ax.inset_axes((0.12, 0, 0.16, 1), transform=blended_transform_factory(from_right_edge, ax.transAxes))

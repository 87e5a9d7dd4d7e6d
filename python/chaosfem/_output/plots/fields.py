"""Panels of values over a section, such as the mean and the standard deviation of a solution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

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
from .colour_scale import ColourScale, colour_scale
from .sections import Section, section_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._mesh.mesh import Mesh
    from ..._results.nodal import Nodal

_PIXELS = 300_000
_MOST_IN_LINE = 3
_DARK_SHARE = 0.6
"""The lower part of a colour map, on which white lines show best."""
_LIFT = 1e-5


class Panel(NamedTuple):
    title: str
    values: Floats
    """At the pixels of a section."""
    colours: str
    size: float = 0.0
    """Of the numbers that the values were computed from, if those are larger."""
    spanned: Floats | None = None
    """The values that the colours span, if not its own."""


def plot_solution(solution: Nodal, plane: tuple[str, float] | None = None) -> Figure:
    require_matplotlib()
    with running():
        section = section_of(solution.mesh, plane, lambda section, pixels: section.sample(solution, pixels)[0])
        mean, std = section.sample(solution, _PIXELS)
    std[std < ROUNDING * np.maximum(np.abs(mean), solution.size)] = 0
    panels = [Panel("mean", mean, "viridis", solution.size), Panel("standard deviation", std, "magma")]
    if len(solution.indices) == 1:
        panels = [Panel("mean (no variance)", mean, "viridis", solution.size)]
    return plot_panels(solution.mesh, section, panels)


def plot_panels(mesh: Mesh, section: Section, panels: list[Panel]) -> Figure:
    figure, axes = _layout(section, len(panels))
    topology = mesh.topology
    for ax, panel in zip(axes, panels, strict=True):
        _draw_field(ax, section, panel)
        title = panel.title
        if mesh.dim == 2:
            outline = mesh.points[topology.facet_vertices(topology.facets.exterior)]
            draw_segments(ax, outline, color="black", linewidth=0.8, capstyle="round")
        else:
            normal = 3 - sum(section.axes)
            title += f" at {AXIS_NAMES[normal]} = {section.low[normal]:.10g}"
        ax.set_title(title)
    return figure


def _layout(section: Section, count: int) -> tuple[Figure, list[Axes]]:
    """Wide domains go one above the other."""
    ratio = section.size[0] / section.size[1]
    if not 1 / LONGEST_TO_SCALE <= ratio <= LONGEST_TO_SCALE:
        ratio = 3 if ratio > 1 else 1 / 2
    in_line = min(count, _MOST_IN_LINE)
    lines = math.ceil(count / in_line)
    rows, columns = (in_line, lines) if ratio > 1.7 else (lines, in_line)
    width = min(6.5, (2.6 if ratio > 1.7 else 3.5) * ratio)
    # Compressing keeps labels on the page, but would push the titles of narrow panels together.
    layout = "compressed" if ratio > 0.6 else "constrained"
    figure = new_figure(columns * (max(width, 1.5) + 2), rows * (width / ratio + 1), layout)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_field(ax: Axes, section: Section, panel: Panel) -> None:
    corners = section.low[list(section.axes)], section.high[list(section.axes)]
    across, up = map(np.linspace, *corners, panel.values.shape[::-1])
    known = np.ma.masked_invalid(panel.values)
    frame(ax, section.axes, *corners)
    if not known.count():
        say(ax, "the domain is thinner than a pixel")
        return
    spanned = panel.values if panel.spanned is None else panel.spanned
    scale = colour_scale(spanned[np.isfinite(spanned)], panel.size)
    half = (across[1] - across[0]) / 2, (up[1] - up[0]) / 2
    extent = across[0] - half[0], across[-1] + half[0], up[0] - half[1], up[-1] + half[1]
    image = ax.imshow(known, panel.colours, origin="lower", extent=extent, aspect=ax.get_aspect())
    image.set_clim(scale.low, scale.high)
    bar = ax.figure.colorbar(image, cax=_beside(ax), extend=scale.extension)
    bar.set_ticks(scale.levels.tolist(), labels=[_level_text(level) for level in scale.levels])
    if not scale.is_constant:
        _draw_contours(ax, across, up, known, scale)


def _draw_contours(ax: Axes, across: Floats, up: Floats, values: Floats, scale: ColourScale) -> None:
    """Pale on the dark colours, and dark on the pale ones."""
    spread = scale.high - scale.low
    colours = ["white" if level < scale.low + _DARK_SHARE * spread else "black" for level in scale.levels]
    # A plateau at a round value must lie on one side of its level, whatever its noise.
    lifted = values + _LIFT * spread
    contours = ax.contour(across, up, lifted, scale.levels, colors=colours, linewidths=0.6, linestyles="solid")
    ax.clabel(contours, fmt=_level_text, fontsize="x-small", inline_spacing=2)


def _level_text(level: float) -> str:
    return f"{level:.12g}".replace("e-0", "e-").replace("-", "−")


def _beside(ax: Axes) -> Axes:
    """Room for a colour bar of the picture's height and a fixed width in inches."""
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    from_right_edge = ax.figure.dpi_scale_trans + ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
    return ax.inset_axes((0.12, 0, 0.16, 1), transform=blended_transform_factory(from_right_edge, ax.transAxes))

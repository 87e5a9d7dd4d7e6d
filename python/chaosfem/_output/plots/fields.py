"""Panels of values over a section, such as the mean and the standard deviation of a solution."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ..._base.runtime import running
from ..._base.types import ROUNDING, Bools, Floats
from .canvas import (
    AXIS_NAMES,
    LONGEST_TO_SCALE,
    draw_segments,
    figure_of,
    frame,
    given_axes,
    new_figure,
    require_matplotlib,
    say,
)
from .features import draw_features, strongest_pump, wells_of
from .outlines import outline_of_cells
from .sections import Section, section_through_peak

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ..._mesh.mesh import Mesh
    from ..._results.nodal import OnMesh
    from ..._terms.problem import Problem

_PIXELS = 300_000
_MOST_IN_LINE = 3
_LEGEND_HEIGHT = 0.35
_DARK_SHARE = 0.6
"""The lower part of a colour map, on which white lines show best."""
_LIFT = 1e-5
"""Contours are drawn this share of the range too low, so that a plateau at a round value is on one side of them."""
_CONSTANT = 1e-8
"""A field that varies by less than this share shows only the linear solver's error."""
_MOST_STEPS = 12
_TICK_HEIGHT = 0.2
"""In inches, the room for a number on a colour bar."""
_JUMP = 0.5
"""Neighbouring pixels that differ by this share of the step between contours have a jump between them."""
_END_GAP = 0.01
"""No contour is within this share of the range from an end, where it would trace the noise on a plateau."""
# Values that cover less than `_PEAK_AREA` of the picture, yet more than `_PEAK_HEIGHT` of the range, are a peak, such
# as the cone at a well. The colours leave it out, but span at least `_LEAST_KEPT` of the range. In a problem without
# wells, a peak is a small hot part, and they show it.
_PEAK_AREA = 0.004
_PEAK_HEIGHT = 0.35
_LEAST_KEPT = 0.05

Extension = Literal["neither", "min", "max", "both"]
_EXTENSIONS: tuple[Extension, ...] = ("neither", "min", "max", "both")


class Panel(NamedTuple):
    title: str
    values: Floats
    """At the pixels of a section."""
    colours: str
    size: float = 0.0
    """Of the numbers that the values were computed from, if those are larger."""
    spanned: Floats | None = None
    """The values that the colours span, if not its own."""
    levels: Floats | None = None
    """Of the contours, if not round ones."""
    has_contours: bool = True


class ColourScale(NamedTuple):
    low: float
    high: float
    levels: Floats
    """Of the contours, and of the ticks on the colour bar. A constant field has its value alone."""
    is_constant: bool = False
    extension: Extension = "neither"
    """The ends that values go beyond."""


def plot_solution(
    solution: OnMesh, plane: tuple[str, float] | None = None, ax: object = None, problem: Problem | None = None
) -> Figure:
    """A user's `ax` is a pair, or one for the mean alone. The features of the `problem` lie over each panel."""
    require_matplotlib()
    axes = None if ax is None else given_axes(ax, (1, 2))
    with running():
        section = section_through_peak(solution, plane, strongest_pump(problem) if problem else None)
        mean, std = section.sample(solution, _PIXELS)
    std[std < ROUNDING * np.maximum(np.abs(mean), solution.size)] = 0
    varies = solution.columns > 1
    panels = [
        Panel("mean" if varies else "mean (no variance)", mean, "viridis", solution.size),
        Panel("standard deviation", std, "magma"),
    ]
    return plot_panels(solution.mesh, section, panels[: len(axes) if axes else 1 + varies], axes, problem)


def plot_panels(
    mesh: Mesh, section: Section, panels: list[Panel], given: list[Axes] | None = None, problem: Problem | None = None
) -> Figure:
    """With a user's axes, the legend of the problem's features is left to the user."""
    axes = given or _layout(section, len(panels))
    for ax, panel in zip(axes, panels, strict=True):
        _draw_field(ax, section, panel, cuts_peaks=not problem or bool(wells_of(problem)))
        if problem:
            draw_features(ax, problem, section.axes)
        title = panel.title
        if mesh.dim == 2:
            draw_segments(ax, outline_of_cells(mesh, section.axes), color="black", linewidth=0.8, capstyle="round")
        else:
            normal = 3 - sum(section.axes)
            title += f" at {AXIS_NAMES[normal]} = {section.low[normal]:.10g}"
        ax.set_title(title)
    figure = figure_of(axes[0])
    handles, labels = axes[0].get_legend_handles_labels()
    if handles and not given:
        figure.set_figheight(figure.get_figheight() + _LEGEND_HEIGHT)
        figure.legend(handles, labels, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _layout(section: Section, count: int) -> list[Axes]:
    """Wide domains go one above the other."""
    ratio = section.size[0] / section.size[1]
    if not 1 / LONGEST_TO_SCALE <= ratio <= LONGEST_TO_SCALE:
        ratio = 3 if ratio > 1 else 1 / 2
    in_line = min(count, _MOST_IN_LINE)
    lines = math.ceil(count / in_line)
    is_wide = ratio > 1.7
    rows, columns = (in_line, lines) if is_wide else (lines, in_line)
    height = 2.6 if is_wide else 3.5
    width = min(6.5, height * ratio)
    # Compressing keeps labels on the page, but would push the titles of narrow panels together.
    layout = "compressed" if ratio > 0.6 else "constrained"
    figure = new_figure(columns * (max(width, 1.5) + 2), rows * (width / ratio + 1), layout)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _draw_field(ax: Axes, section: Section, panel: Panel, *, cuts_peaks: bool) -> None:
    low = section.low[list(section.axes)]
    high = section.high[list(section.axes)]
    rows, columns = panel.values.shape
    across = np.linspace(low[0], high[0], columns)
    up = np.linspace(low[1], high[1], rows)
    known = np.ma.masked_invalid(panel.values)
    frame(ax, section.axes, low, high)
    if not known.count():
        say(ax, "the domain is thinner than a pixel")
        return
    spanned = panel.values if panel.spanned is None else panel.spanned
    scale = colour_scale(spanned[np.isfinite(spanned)], panel.size, cuts_peaks=cuts_peaks)
    if panel.levels is not None:
        scale = scale._replace(levels=panel.levels)
    half = (across[1] - across[0]) / 2, (up[1] - up[0]) / 2
    extent = across[0] - half[0], across[-1] + half[0], up[0] - half[1], up[-1] + half[1]
    image = ax.imshow(known, panel.colours, origin="lower", extent=extent, aspect=ax.get_aspect())
    image.set_clim(scale.low, scale.high)
    bar = ax.figure.colorbar(image, cax=_beside(ax), extend=scale.extension)
    ticks = _legible(scale.levels, ax)
    bar.set_ticks(ticks.tolist(), labels=[_level_text(level) for level in ticks])
    if scale.extension in ("max", "both"):
        bar.ax.set_title(f"up to {_rounded_text(known.max(), scale)}", fontsize="small", loc="left", pad=12)
    if panel.levels is None and len(scale.levels) > 1:
        known = np.ma.masked_where(_is_at_jump(panel.values, scale.levels[1] - scale.levels[0]), known)
    if panel.has_contours and not scale.is_constant:
        _draw_contours(ax, across, up, known, scale)


def _legible(levels: Floats, ax: Axes) -> Floats:
    """As many as have room beside a flat picture."""
    height = ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi
    return levels[:: math.ceil(len(levels) / max(height // _TICK_HEIGHT, 2)) or 1]


def _is_at_jump(values: Floats, step: float) -> Bools:
    """The pixels beside a jump, as at a contact. Contours would pile up there, and their labels hide a thin part."""
    is_beside = np.zeros(values.shape, bool)
    for own, marks in ((values, is_beside), (values.T, is_beside.T)):
        marks[1:] |= np.abs(np.diff(own, axis=0)) > _JUMP * step
    return is_beside


def _rounded_text(value: float, scale: ColourScale) -> str:
    """To about a hundredth of the colours' range."""
    return _level_text(round(float(value), 2 - math.ceil(math.log10(scale.high - scale.low))))


def _draw_contours(ax: Axes, across: Floats, up: Floats, values: Floats, scale: ColourScale) -> None:
    """Pale on the dark colours, and dark on the pale ones."""
    spread = scale.high - scale.low
    colours = ["white" if level < scale.low + _DARK_SHARE * spread else "black" for level in scale.levels]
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


def colour_scale(values: Floats, size: float = 0, *, cuts_peaks: bool = True) -> ColourScale:
    """`values` are a picture's, all finite. `size` is that of the numbers that they were computed from, if larger."""
    lowest = float(values.min())
    highest = float(values.max())
    spread = highest - lowest
    noise = _CONSTANT * max(abs(highest), size)
    if spread <= noise:
        value = float(f"{highest:.7g}") if abs(highest) > noise else 0.0
        margin = 0.05 * abs(value)
        low, high = (value - margin, value + margin) if value else (0, 1)
        return ColourScale(low, high, np.array([value]), is_constant=True)

    bulk_low, bulk_high = np.quantile(values, [_PEAK_AREA, 1 - _PEAK_AREA]).tolist()
    cuts_low = cuts_peaks and bulk_low - lowest > _PEAK_HEIGHT * spread
    cuts_high = cuts_peaks and highest - bulk_high > _PEAK_HEIGHT * spread
    low = bulk_low if cuts_low else lowest
    high = bulk_high if cuts_high else highest
    if (lack := _LEAST_KEPT * spread - (high - low)) > 0:
        low -= lack * cuts_low / (cuts_low + cuts_high)
        high += lack * cuts_high / (cuts_low + cuts_high)
    return ColourScale(low, high, _round_levels(low, high), extension=_EXTENSIONS[cuts_low + 2 * cuts_high])


def _round_levels(low: float, high: float) -> Floats:
    """The multiples of 1, 2 or 5 times a power of ten that lie in the range."""
    least_step = (high - low) / _MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least_step)
    gap = _END_GAP * (high - low)
    first = math.ceil((low + gap) / step)
    last = math.floor((high - gap) / step)
    return step * np.arange(first, last + 1, dtype=float)

"""A mesh: regions as pale fills, and boundaries as strong lines."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.arrays import unique
from ..._base.errors import InputError, InputTypeError
from ..._base.types import Bools, Floats, Ints
from ..._mesh.geometry import outward_normals
from ..display import smallest_group
from .canvas import (
    ITEMS_PER_PATH,
    LONGEST_TO_SCALE,
    draw_segments,
    frame,
    label_length,
    new_figure,
    print_in_full,
    require_matplotlib,
    set_plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..._mesh.mesh import Mesh

_LEGEND_ROWS = 10  # of regions, and of boundaries
_EDGE = (0.25, 0.25, 0.25)
_NO_REGION = (0.97, 0.97, 0.97)
_TO_LIGHT = (0.25, -0.55, 0.8)


def plot_mesh(mesh: Mesh, ax: Axes | None = None) -> Axes:
    require_matplotlib()
    from matplotlib import colormaps

    ax = _axes_for(mesh, ax)
    facets = mesh.topology.facets
    regions = smallest_group(len(mesh.cells), mesh.regions.values())
    boundaries = smallest_group(len(facets.uses), facets.named.values())
    # The last colour is that of the number -1. Greys are left out, since they mean "no name".
    pale = np.delete(colormaps["Set3"](range(12)), 8, 0)
    strong = np.delete(colormaps["tab10"](range(10)), 7, 0)
    fills = np.vstack([np.resize(pale[:, :3], (len(mesh.regions), 3)), _NO_REGION])
    lines = np.vstack([np.resize(strong[:, :3], (len(mesh.boundaries), 3)), _EDGE])
    if mesh.dim == 2:
        _draw_plane(ax, mesh, regions, fills, boundaries, lines)
    else:
        regions = regions[facets.sides(facets.exterior)[0]]
        boundaries = boundaries[facets.exterior]
        _draw_surface(ax, mesh, fills[regions], lines[boundaries], boundaries >= 0)
    _add_legend(ax, mesh, _shown(mesh.regions, regions, fills), _shown(mesh.boundaries, boundaries, lines))
    ax.set_title(f"{len(mesh.cells):,} {mesh.cell_type} cell{'s' * (len(mesh.cells) > 1)}")
    return ax


def _axes_for(mesh: Mesh, ax: Axes | None) -> Axes:
    from matplotlib.axes import Axes

    if ax is None:
        return new_figure(7.5, 5, "compressed").add_subplot(projection="3d" if mesh.dim == 3 else None)
    if not isinstance(ax, Axes):
        raise InputTypeError(f"ax must be a Matplotlib Axes, not {type(ax).__name__}")
    if (ax.name == "3d") != (mesh.dim == 3):
        raise InputError(
            f'a {mesh.dim}D mesh needs an ax made {"with" if mesh.dim == 3 else "without"} projection="3d"'
        )
    return ax


def _line_width(count: int) -> float:
    """Thinner for more cells, so that a picture of a fine mesh shows its grading rather than black."""
    return float(np.clip(25 / np.sqrt(count), 0.04, 0.6))


def _draw_plane(ax: Axes, mesh: Mesh, regions: Ints, fills: Floats, boundaries: Ints, lines: Floats) -> None:
    topology = mesh.topology
    for number in unique(regions[regions >= 0]):
        _fill(ax, mesh.points[mesh.cells[regions == number]], fills[number])
    edges = mesh.points[topology.facet_vertices(np.arange(len(boundaries)))]
    draw_segments(ax, edges, color=_EDGE, linewidth=_line_width(len(mesh.cells)), snap=False)
    draw_segments(ax, edges[topology.facets.exterior], color="black", linewidth=1, capstyle="round")
    for number in unique(boundaries[boundaries >= 0]):
        draw_segments(ax, edges[boundaries == number], color=tuple(lines[number]), linewidth=2.5, capstyle="round")
    frame(ax, (0, 1), *_bounds(edges[topology.facets.exterior]), margin=0.03)


def _bounds(corners: Floats) -> tuple[Floats, Floats]:
    return corners.min(axis=(0, 1)), corners.max(axis=(0, 1))


def _fill(ax: Axes, polygons: Floats, colour: Floats) -> None:
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    parts = (polygons[k : k + ITEMS_PER_PATH] for k in range(0, len(polygons), ITEMS_PER_PATH))
    paths = [Path.make_compound_path_from_polys(part) for part in parts]
    # With antialiasing, seams would show between the paths.
    style: dict[str, Any] = {"color": tuple(colour), "linewidth": 0, "antialiased": False, "snap": False}
    ax.add_collection(PathCollection(paths, rasterized=len(polygons) > 50_000, **style), autolim=False)


def _draw_surface(ax: Any, mesh: Mesh, fills: Floats, lines: Floats, named: Bools) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

    topology = mesh.topology
    corners = mesh.points[topology.facet_vertices(topology.facets.exterior)]
    low, high = _bounds(corners)
    cells, _ = topology.facets.sides(topology.facets.exterior)
    light = np.abs(outward_normals(corners, topology.centres(mesh.cells[cells])) @ _TO_LIGHT)
    surface = Poly3DCollection(
        corners,
        facecolors=fills * (0.72 + 0.27 * light[:, None]),
        edgecolors=lines,
        linewidths=_line_width(len(corners)) * (2 if named.any() else 1),
        rasterized=len(corners) > 20_000,
    )
    ax.add_collection3d(surface)
    x, y, z = zip(low, high, strict=True)
    ax.set(xlabel="x", ylabel="y", zlabel="z", xlim=x, ylim=y, zlim=z)
    sides = np.maximum((high - low) / (high - low).max(), 1 / LONGEST_TO_SCALE)
    ax.set_box_aspect(sides, zoom=0.88)
    print_in_full(ax)
    for name, side, *ends in zip("xyz", sides, low, high, strict=True):
        _make_room(getattr(ax, f"{name}axis"), label_length(*ends))
        # The outer labels of y would print over those of x and z.
        ax.locator_params(
            axis=name,
            nbins=max(3 if name == "y" else 1, round(5 * side)),
            prune="both" if name == "y" else None,
        )


def _make_room(axis: Any, letters: int) -> None:
    """In 3D, Matplotlib keeps labels at a fixed distance, whatever their length."""
    extra = max(letters - 4, 0)
    axis.set_tick_params(pad=3.5 + 2 * extra)
    axis.labelpad = 4 + 6 * extra


def _shown(names: Iterable[str], numbers: Ints, colours: Floats) -> dict[str, tuple[float, ...]]:
    """The colours of the names that can be seen."""
    present = set(unique(numbers).tolist())
    return {name: tuple(colours[k]) for k, name in enumerate(names) if k in present}


def _add_legend(ax: Axes, mesh: Mesh, regions: dict[str, Any], boundaries: dict[str, Any]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    fills = [(Patch(facecolor=c, edgecolor=_EDGE, linewidth=0.5), name) for name, c in regions.items()]
    lines = [(Line2D([], [], color=c, linewidth=2.5), name) for name, c in boundaries.items()]
    rows: list[tuple[Any, str]] = []
    for what, entries in (("regions", fills), ("boundaries", lines)):
        shown = len(entries) if len(entries) <= _LEGEND_ROWS else _LEGEND_ROWS - 1
        rows += entries[:shown]
        if shown < len(entries):
            rows.append((Patch(visible=False), f"{len(entries) - shown} more {what}"))
    if rows:
        # Names go in afterwards, since Matplotlib drops those that start with an underscore.
        place = (1.02 if mesh.dim == 2 else 1.12, 0.5)
        legend = ax.legend(
            [h for h, _ in rows], ["-"] * len(rows), loc="center left", bbox_to_anchor=place, frameon=False
        )
        for text, (_, name) in zip(legend.get_texts(), rows, strict=True):
            set_plain(text, name, 28)

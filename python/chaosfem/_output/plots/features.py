"""A problem's rivers, boreholes and wells, drawn over a map."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.types import Floats
from ..._fields.composite import parts_of
from ..._fields.kl.kriging import KrigingShift
from ..._mesh.bores import Bore
from ..._terms.domains import Boundary, Cells
from ..._terms.problem import Problem
from ..._terms.terms import Load, Mass, of_kind
from .canvas import draw_segments
from .outlines import outline_of_cells, outline_of_facets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# All three show on dark colours and on pale ones, and lie above contours and their labels.
_RIVER: dict[str, Any] = {"color": "deepskyblue", "linewidth": 2, "zorder": 5}
_MARK: dict[str, Any] = {"linestyle": "none", "markeredgecolor": "black", "scalex": False, "scaley": False}
_BOREHOLE: dict[str, Any] = {**_MARK, "marker": "^", "color": "white", "markersize": 5, "zorder": 6}
_WELL: dict[str, Any] = {**_MARK, "marker": "o", "color": "red", "markersize": 5, "zorder": 7}


def draw_features(ax: Axes, problem: Problem, axes: Sequence[int] = (0, 1)) -> None:
    """In 3D they are projected onto these two axes of space.

    Each kind that is there has one artist with a label, for a legend. The limits of `ax` stay as they are.
    """
    rivers = np.concatenate([np.empty((0, 2, 2)), *_rivers(problem, axes)])
    if len(rivers):
        draw_segments(ax, rivers, capstyle="round", **_RIVER)
        ax.plot([], [], label="river or leakage", scalex=False, scaley=False, **_RIVER)

    # The points of a 2D field in a solid have no height.
    boreholes = [points[:, list(axes)] for points in _boreholes(problem) if points.shape[1] > max(axes)]
    if boreholes:
        ax.plot(*np.unique(np.concatenate(boreholes), axis=0).T, label="borehole", **_BOREHOLE)

    if wells := wells_of(problem):
        screens = np.array([bore.ends for bore, _ in wells])
        screens = screens[..., list(axes)]
        if (is_long := (screens[:, 0] != screens[:, 1]).any(axis=1)).any():
            draw_segments(ax, screens[is_long], color=_WELL["color"], linewidth=2, zorder=_WELL["zorder"])
        ax.plot(*screens[:, 0].T, label="well", **_WELL)


def wells_of(problem: Problem) -> list[tuple[Bore, Load]]:
    return [(load.domain, load) for load in of_kind(Load, problem.terms) if isinstance(load.domain, Bore)]


def strongest_pump(problem: Problem) -> Floats | None:
    """The middle of the well that takes most at the mean of the parameters, if any has a steady rate that does."""
    wells = wells_of(problem)
    centre = np.zeros(len(problem.laws))
    rates = [load.data.at(load.data_q_points(problem.mesh), problem.numbering, centre)[0] for _, load in wells]
    return wells[np.argmin(rates)][0].ends.mean(axis=0) if min(rates, default=0) < 0 else None


def _rivers(problem: Problem, axes: Sequence[int]) -> Iterator[Floats]:
    """The outlines of the masses on interior facets, and of those on some cells but not all."""
    mesh = problem.mesh
    for mass in problem.exchanges:
        if isinstance(mass.domain, Boundary):
            if len(facets := np.setdiff1d(mass.places(mesh), mesh.topology.facets.exterior)):
                yield outline_of_facets(mesh, axes, facets)
        elif isinstance(mass.domain, Cells) and len(cells := mass.places(mesh)) < len(mesh.cells):
            yield outline_of_cells(mesh, axes, cells)


def _boreholes(problem: Problem) -> list[Floats]:
    """The points of the measurements of each field that has any."""
    terms = [*problem.terms, *problem.stored]
    coefficients = [problem.stiffness.coefficient, *(mass.coefficient for mass in of_kind(Mass, terms))]
    return [shift.observed for shift in parts_of([*coefficients, *(term.data for term in terms)], KrigingShift)]

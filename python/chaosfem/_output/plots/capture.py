"""The map of a capture zone."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._base.runtime import running
from ..._results.capture import OutlinedZone, Zone
from .canvas import given_axes, require_matplotlib
from .fields import Panel, plot_panels
from .sections import Section, chosen_section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS = {2: 120_000, 3: 2_500}
"""In a solid, each pixel costs a particle in each draw."""
_LEVELS = np.array([0.05, 0.5, 0.95])
_WIDEST_VIEW = 3
"""The picture is at most so many times as wide as the zones of all draws."""


def plot_zone(zone: Zone, plane: tuple[str, float] | None, ax: object) -> Figure:
    """Without a plane, a solid is cut at the height of the first well's middle."""
    require_matplotlib()
    axes = None if ax is None else given_axes(ax, (1,))
    if plane is None and zone.mesh.dim == 3:
        plane = "z", float(zone.bores[0].ends[:, 2].mean())
    section = chosen_section(zone.mesh, plane)
    if isinstance(zone, OutlinedZone):
        section = _around(zone, section)
    points = section.points(_PIXELS[zone.mesh.dim])
    with running():
        values = zone.on_map(points.reshape(-1, zone.mesh.dim)).reshape(points.shape[:2])
    title = f"probability of capture within {zone.time:.6g}"
    panel = Panel(title, values, "viridis", spanned=np.array([0.0, 1.0]), levels=_LEVELS)
    return plot_panels(zone.mesh, section, [panel], axes, zone.problem)


def _around(zone: OutlinedZone, whole: Section) -> Section:
    low, high = zone.bounds()
    reach = _WIDEST_VIEW * (high - low).max() / 2
    centre = (low + high) / 2
    return replace(whole, low=np.maximum(whole.low, centre - reach), high=np.minimum(whole.high, centre + reach))

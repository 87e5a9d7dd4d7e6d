"""The public capture zone."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, instance, positive
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._mesh.bores import Bore
from .._mesh.location import Located
from .._output.formats import write_zone
from .._output.plots.capture import plot_zone
from .._results import capture as inner
from .._results.nodal import locate
from .._results.tracker import wells_of
from .._terms.problem import Problem
from .._terms.terms import Load
from .expansion import allows_outside
from .facade import facade, unwrap
from .tracks import Particles
from .wells import Well

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@facade
class CaptureZone:
    """What `capture_zone` returns: the probability that the water at a point reaches one of the wells in time."""

    def __init__(self, zone: inner.Zone) -> None:
        self._inner = zone

    def at(self, points: ArrayLike, *, outside: str = "error") -> Any:
        """The share of the draws in which each point is in the zone. In 3D, ask for all points at once.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            One point gives a number.
        outside : "error" or "nan"
            What a point outside the mesh gives.
        """
        given = finite_array("points", points)
        with running():
            cells, reference = locate(self._inner.mesh, "points", given, allows_outside(outside))
            found = self._inner.probabilities(Located(np.atleast_2d(given), cells, reference))
        return found.reshape(given.shape[:-1])[()]

    def plot(self, *, plane: tuple[str, float] | None = None, ax: Axes | None = None) -> Figure:
        """Draw the probability around the zone, with any wells, rivers and boreholes. Needs the extra `plot`.

        Parameters
        ----------
        plane : (axis, value), optional
            In 3D, the slice to show. By default it is level, and passes through the middle of the first well.
        ax : Matplotlib Axes, optional
            In place of a new figure.
        """
        return plot_zone(self._inner, plane, ax)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the probability for a GIS, a spreadsheet or ParaView.

        Parameters
        ----------
        path : str or path
            It ends in .tif for a GeoTIFF, or in .csv, .vtu or .xdmf for the values at the nodes.
        cell_size, crs, plane
            For .tif, as in `Solution.write`.
        """
        write_zone(self._inner, path, cell_size=cell_size, crs=crs, plane=plane)

    def __repr__(self) -> str:
        zone = self._inner
        wells = f"{len(zone.bores)} well{'s' * (len(zone.bores) > 1)}"
        draws = f"{zone.count:,} draw{'s' * (zone.count > 1)}"
        return f"<CaptureZone of {wells} within the time {zone.time:.6g}, from {draws}>"


def zone_of(particles: Particles, wells: Well | Sequence[Well], time: float) -> CaptureZone:
    """Check the other arguments of `capture_zone`, and find it."""
    numbers = _well_numbers(particles.problem(), wells)
    time = positive("time", time)
    with running():
        return CaptureZone(inner.capture_zone(particles.flows(), numbers, time))


def _well_numbers(problem: Problem, given: Any) -> list[int]:
    wells = [given] if isinstance(given, Well) else given
    if not isinstance(wells, list | tuple):
        raise InputTypeError(f"wells must be a Well of the problem, or a list of them, not {type(given).__name__}")
    if not wells:
        raise InputError("wells must hold at least one Well")
    known = wells_of(problem)
    numbers = []
    for position, well in enumerate(wells):
        load = unwrap(instance(f"wells[{position}]", well, Well))
        found = [number for number, (term, bore) in enumerate(known.items()) if _is_same(load, term, bore)]
        if not found:
            advice = "Give a Well from its wells=" if known else "It has no wells"
            raise InputError(f"{well!r} is not in the problem. {advice}")
        numbers += found
    return list(dict.fromkeys(numbers))


def _is_same(well: Load, term: Load, bore: Bore) -> bool:
    """A copy of a well, as from a pickle, counts too."""
    assert isinstance(well.domain, Bore)
    if well.domain is bore:
        return True
    one, other = (
        (own.ends.tolist(), own.radius, data.constant, [p.token for p in data.parameters])
        for own, data in ((well.domain, well.data), (bore, term.data))
    )
    return one == other

"""The public solution."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite_array, frozen
from .._base.errors import InputError
from .._base.runtime import running
from .._output import archive
from .._output.formats import write_result
from .._output.plots import plot_solution
from .._results import solution as inner
from .._results.doubts import warn_of_draws
from .._results.quantities import Extreme
from .._results.sampled import Sampled
from .._results.transient import Transient
from .._results.values import Values
from .._terms.problem import Problem
from .capture import CaptureZone, zone_of
from .collective import collective
from .expansion import Expansion, allows_outside, checked_quantiles
from .facade import wrap
from .mesh import Mesh
from .quantities import Quantity, checked_quantity
from .samples import Samples
from .tracks import Particles, Tracks, tracks_of
from .wells import Well

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes

PROBLEMS_IN_TIME: WeakKeyDictionary[inner.Solution, Problem | None] = WeakKeyDictionary()
"""Those of the fields from `at_time`, for their maps. Such a field solves no problem itself."""


class Solution(Expansion):
    """The solution at the nodes of a mesh: an `Expansion` with one row of `modes` for each node.

    `solve`, `adapt` and `load` give one.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.unit_square(terms=2), cf.IndexSet.total_degree(2, 3))
    >>> u.modes.shape
    (81, 10)
    >>> print(f"{u.mean().max():.4f} {u.std().max():.4f}")
    0.0748 0.0068
    >>> print(u.at((0.5, 0.5)).sobol().total.round(2))
    [0.94 0.08]
    """

    def __init__(self) -> None:
        """Solutions are results. They cannot be made by hand."""
        self._inner: inner.Solution
        super().__init__()

    @property
    def mesh(self) -> Mesh:
        """The mesh that the solution lives on."""
        return wrap(Mesh, self._inner.mesh)

    @property
    def order(self) -> int:
        """The order of the elements: 1 or 2."""
        return self._inner.order

    @property
    def nodes(self) -> NDArray[np.float64]:
        """The coordinates of the rows of `modes`: the mesh's points, and at order 2 the midpoints after them."""
        return frozen(self._inner.nodes)

    @property
    def energy(self) -> float:
        """The energy norm: the root of E[∫ T |grad u|² + ∫ h u² on Robin boundaries]."""
        return self._inner.record.energy

    @property
    def iterations(self) -> int:
        """The iterations that the linear solver took."""
        return self._inner.record.iterations

    @collective
    def at(self, points: ArrayLike, *, outside: str = "error") -> Expansion:
        """The solution at one point, or at several.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            Where to read the values.
        outside : "error" or "nan"
            With "nan", a point outside the mesh has NaN for its values and all their statistics.
        """
        with running():
            return wrap(Expansion, self._inner.at(finite_array("points", points), allows_outside(outside)))

    @collective
    def quantity(self, quantity: Quantity) -> Any:
        """A quantity of interest, as an `Expansion` of one value. A `Maximum` or a `Minimum` gives `Samples`.

        Parameters
        ----------
        quantity : PointValue, Average, Flux, Leakage, Gradient, Maximum or Minimum
            What to compute.
        """
        checked = checked_quantity("quantity", quantity)
        with running():
            found = checked.of(self._inner)
            if isinstance(checked, Extreme) and isinstance(found, Sampled):
                found = found.mapped(lambda draws: draws, repr(quantity))
                warn_of_draws(found, checked.misses(self._inner))
                return wrap(Samples, found)
        found.label = repr(quantity)
        if isinstance(found, Values) and checked.can_be_goal:
            found.all_misses = replace(found.all_misses, quantities=(found.label,))
        return wrap(Expansion, found)

    @collective
    def flux_at(self, points: ArrayLike) -> Expansion:
        """The flux -T grad u, as an `Expansion` of shape (dim,) or (n, dim).

        It conserves mass in every cell. The first call solves for it, and the solution then keeps it.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            They must lie in the mesh. On a facet between two materials, either side's value may come.

        Examples
        --------
        >>> import chaosfem as cf
        >>> conductivity = cf.AffineField(0, [1], cf.Uniform(1, 3))
        >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, dirichlet={"left": 1, "right": 0})
        >>> along_x, _ = cf.solve(problem, [(0,)]).flux_at((0.3, 0.4)).std()
        >>> print(f"{along_x:.4f}")
        0.5774
        """
        given = finite_array("points", points)
        with running():
            flux = self._inner.flux_at(given)
        flux.sites = given
        return wrap(Expansion, flux)

    @collective
    def track(
        self,
        start: ArrayLike | None = None,
        *,
        porosity: Any,
        backward: bool = False,
        until: float | None = None,
        samples: int = 1000,
        seed: Any = 0,
        starts: ArrayLike | None = None,
    ) -> Tracks:
        """Follow the flux from some points, with a particle from each in each sample of the parameters.

        A particle moves at the flux over the porosity, until it leaves the domain or a well or a sink takes it. The
        first call solves for the flux, and the solution then keeps it.

        Parameters
        ----------
        start, starts : array of shape (dim,) or (n, dim)
            Two names for the points. They lie in the mesh, or on its boundary.
        porosity : number, spatial function, distribution, field, or a dict of these by region
            It must be positive, and is averaged over each cell. In 2D it includes the thickness, except in `Unconfined`
            cells, where each sample has its own saturated thickness. It may share inputs with the problem.
        backward : bool
            Whether to go against the flow, to where the water came from. Times are still positive.
        until : float, optional
            The time at which particles stop.
        samples : int
            The number of particles from each point.
        seed : optional
            As in `sample`, which draws the same parameters.

        Returns
        -------
        Tracks
            It has the `times` (infinite where a particle does not leave), `exits`, `ends`, `paths`, `parameters` and
            `plot()`.

        Examples
        --------
        >>> import chaosfem as cf
        >>> conductivity = cf.AffineField(0, [1], cf.Uniform(1, 3))
        >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, dirichlet={"left": 1, "right": 0})
        >>> tracks = cf.solve(problem, [(0,)]).track((0, 0.4), porosity=0.3)
        >>> print(tracks.exits[0].round(3), f"{tracks.times[0] * tracks.parameters[0, 0]:.3f}")
        [1.  0.4] 0.300
        """
        return tracks_of(Particles.of_solution(self._inner, porosity, samples, seed), start, starts, backward, until)

    @collective
    def capture_zone(
        self, wells: Well | Sequence[Well], time: float, *, porosity: Any, samples: int = 1000, seed: Any = 0
    ) -> CaptureZone:
        """The probability that the water at a point reaches one of some wells within a time.

        Parameters
        ----------
        wells : Well or list of Well
            Of the problem. Each must pump in some sample.
        time : float
            In the problem's unit of time.
        porosity, samples, seed
            As in `track`.

        Returns
        -------
        CaptureZone
            It has `at(points)`, `plot()` and `write(path)`.

        Examples
        --------
        >>> import chaosfem as cf
        >>> well = cf.Well((500, 500), -cf.Parameter(cf.Uniform(200, 600)), radius=0.2)
        >>> problem = cf.Diffusion(cf.Mesh.rectangle((0, 1000), (0, 1000), cells=10), 50, wells=[well])
        >>> zone = cf.solve(problem, [(0,), (1,)]).capture_zone(well, 365, porosity=5)
        >>> print(zone.at([(550, 500), (596, 500), (650, 500)]).round(1))
        [1.  0.5 0. ]
        """
        return zone_of(Particles.of_solution(self._inner, porosity, samples, seed), wells, time)

    @collective
    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the mean and the standard deviation, with any wells, rivers and boreholes. Needs the extra `plot`.

        Parameters
        ----------
        plane : (axis, value), optional
            In 3D, the slice to show, such as ("z", 0.5). By default it passes through the well that pumps most, or
            else through the highest mean.
        ax : Matplotlib Axes or a pair of them, optional
            In place of a new figure. A single one gets the mean alone.
        """
        return plot_solution(self._inner, plane, ax, known_problem(self._inner))

    @collective
    def write(
        self,
        path: str | os.PathLike[str],
        *,
        modes: bool = False,
        flux: bool = False,
        quantiles: ArrayLike | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the mean, the standard deviation and any quantiles for ParaView, a GIS or a spreadsheet.

        Parameters
        ----------
        path : str or path
            It ends in .vtu or .xdmf for ParaView, in .tif for a GeoTIFF, or in .csv for a table of the nodes. With
            `times`, .pvd lists a .vtu file for each. XDMF needs the extra `xdmf`, and GeoTIFF the extra `gis`.
        modes : bool
            For ParaView, whether to write every chaos coefficient too.
        flux : bool
            For ParaView, whether to write the mean and the standard deviation of `flux_at` too.
        quantiles : float or list of floats, optional
            For .tif and .csv, probabilities in [0, 1]. Each gives a band or a column, such as "q0.95".
        cell_size : float, optional
            For .tif, the side of a pixel in the mesh's units. By default it gives 40,000 to 250,000 pixels.
        crs : str, int or a CRS object, optional
            For .tif, the coordinate system that the mesh is in, such as "EPSG:32633".
        plane : (axis, value), optional
            For .tif in 3D, the slice to write. By default it is the top of the mesh, whatever its shape.
        """
        write_result(
            self._inner,
            path,
            checked_quantiles(quantiles),
            modes=modes,
            flux=flux,
            cell_size=cell_size,
            crs=crs,
            plane=plane,
        )

    @collective
    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the solution in a file, for `load`.

        Parameters
        ----------
        path : str or path
            An earlier file there stays whole until the new one is complete.
        """
        archive.save(self._inner, path)

    def __repr__(self) -> str:
        nodes = self._inner.layers.nodes
        indices = len(self._inner.indices)
        return (
            f"<Solution on {len(self.mesh.cells)} {self.mesh.cell_type} cells of order {self.order}: "
            f"{nodes} nodes x {indices} indices, energy {self.energy:.6g}>"
        )


def known_problem(solution: inner.Solution | Transient) -> Problem | None:
    """None after a file was loaded without it."""
    try:
        return solution.problem()
    except InputError:
        return PROBLEMS_IN_TIME.get(solution) if isinstance(solution, inner.Solution) else None

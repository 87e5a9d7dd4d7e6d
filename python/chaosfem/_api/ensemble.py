"""The public ensemble."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite_array, frozen, instance, integer
from .._base.errors import InputError
from .._base.runtime import running
from .._fields.draws import LANES
from .._fields.realisation import InDraw
from .._output.ensemble_file import save_ensemble
from .._output.formats import write_result
from .._output.plots import plot_expansion, plot_solution
from .._output.plots.calibration import plot_fit
from .._results import ensemble as inner
from .._results.fit import Fit
from .._results.flux_field import FluxMaps
from .._results.over_time import time_number
from .._results.quantities import SectionFlow
from .._sampling import flows
from .._sampling.scenarios import design_for, solved
from . import posterior
from .capture import CaptureZone, zone_of
from .expansion import allows_outside, checked_quantiles
from .facade import unwrap, wrap
from .mesh import Mesh
from .problem import Diffusion, checked_times, realised
from .quantities import Average, PointValue, Quantity, checked_quantity
from .samples import Samples
from .solution_in_time import require_no_plane
from .tracks import Particles, Tracks, tracks_of
from .wells import Well

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes


class _NoPosterior(InputError, AttributeError):
    """`hasattr` and `help` take it for a missing attribute."""


class Ensemble(Samples):
    """True solves of a problem: `Samples` with a value for each node. `sample`, `calibrate` and `load` give one.

    After `sample(outputs=...)` it has a value for each of those quantities instead. With `times`, its values and all
    that is read from it have time as their first axis.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.sample(cf.gallery.unit_square(terms=2), 256)
    >>> u.values.shape
    (256, 81)
    >>> print(f"{u.mean().max():.3f} {u.std().max():.3f}")
    0.075 0.007
    """

    def __init__(self) -> None:
        """Ensembles are results. They cannot be made by hand."""
        self._ensemble: inner.Ensemble
        self._problem: Diffusion | None
        super().__init__()

    @property
    def mesh(self) -> Mesh:
        """The mesh that the draws were solved on."""
        return wrap(Mesh, self._ensemble.mesh)

    @property
    def order(self) -> int:
        """The order of the elements: 1 or 2."""
        return self._ensemble.order

    @property
    def nodes(self) -> NDArray[np.float64]:
        """The coordinates of the nodes: the mesh's points, and at order 2 the midpoints after them."""
        return frozen(self._ensemble.mesh.topology.node_points(self.order))

    @property
    def failures(self) -> dict[int, str]:
        """By the number of each draw that has no solution, why and where. Its values are NaN."""
        return dict(self._ensemble.failures)

    def at(self, points: ArrayLike, *, outside: str = "error") -> Samples:
        """The solution at one point, or at several.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            Where to read the values.
        outside : "error" or "nan"
            With "nan", a point outside the mesh has NaN for its values and all their statistics.
        """
        given = finite_array("points", points)
        is_allowed = allows_outside(outside)
        if self._ensemble.outputs is not None and given.ndim == 1:
            kept = self.quantity(PointValue(given))
            unwrap(kept).sites = given
            return kept
        with running():
            ensemble = self._ensemble
            field = ensemble.nodal() if ensemble.times is None else ensemble.over_time()
            return wrap(Samples, field.at(given, is_allowed))

    def at_time(self, time: float) -> Ensemble:
        """After a run with `times`, the whole field at one of them, to plot, write or read as a steady one.

        Parameters
        ----------
        time : float
            One of `times`.
        """
        if self._ensemble.times is None:
            raise InputError("the ensemble has no times")
        return public_ensemble(self._ensemble.at_time(time_number(self._ensemble.times, time)), self._problem)

    def quantity(self, quantity: Quantity) -> Samples:
        """A quantity of interest in each draw.

        Parameters
        ----------
        quantity : PointValue, Average, Flux, Leakage, Storage, Gradient, Maximum or Minimum
            What to compute. After `sample(outputs=...)` it must be one of those.
        """
        checked = checked_quantity("quantity", quantity)
        with running():
            if isinstance(checked, SectionFlow):
                return wrap(Samples, flows.section_flow(self._ensemble, checked, repr(quantity)))
            return wrap(Samples, self._ensemble.quantity(checked, repr(quantity)))

    def flux_at(self, points: ArrayLike) -> Samples:
        """The flux -T grad u in each draw, as `Samples` of shape (dim,) or (n, dim).

        It conserves mass in every cell. Each call solves the draws again, so ask for all points at once.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            They must lie in the mesh. On a facet between two materials, either side's value may come.

        Examples
        --------
        >>> import chaosfem as cf
        >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.Uniform(1, 3), dirichlet={"left": 1, "right": 0})
        >>> along_x, _ = cf.sample(problem, 256).flux_at((0.3, 0.4))
        >>> print(f"{along_x.mean():.2f} {along_x.std():.2f}")
        2.00 0.58
        """
        given = finite_array("points", points)
        with running():
            flux = flows.flux_at(self._ensemble, given)
        flux.sites = given
        return wrap(Samples, flux)

    def track(
        self,
        start: ArrayLike | None = None,
        *,
        porosity: Any,
        backward: bool = False,
        until: float | None = None,
        samples: int | None = None,
        starts: ArrayLike | None = None,
    ) -> Tracks:
        """Follow the flux from some points, with a particle from each in each draw. Each call solves the draws again.

        Parameters
        ----------
        start, starts, porosity, backward, until
            As in `Solution.track`.
        samples : int, optional
            Only the first so many draws get particles.

        Returns
        -------
        Tracks
            As in `Solution.track`. It also has the times as `samples`. They are NaN in a draw that has failed.

        Examples
        --------
        >>> import chaosfem as cf
        >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.Uniform(1, 3), dirichlet={"left": 1, "right": 0})
        >>> time = cf.sample(problem, 256).track((0, 0.4), porosity=0.3).samples
        >>> print(f"{time.quantile(0.5):.2f}")
        0.15
        """
        return tracks_of(Particles.of_ensemble(self._ensemble, porosity, samples), start, starts, backward, until)

    def capture_zone(
        self, wells: Well | Sequence[Well], time: float, *, porosity: Any, samples: int | None = None
    ) -> CaptureZone:
        """The share of the draws in which the water at a point reaches one of some wells within a time.

        Parameters
        ----------
        wells, time, porosity
            As in `Solution.capture_zone`.
        samples : int, optional
            Only the first so many draws count.

        Returns
        -------
        CaptureZone
            It has `at(points)`, `plot()` and `write(path)`.
        """
        return zone_of(Particles.of_ensemble(self._ensemble, porosity, samples), wells, time)

    def problem(self, k: int) -> Diffusion:
        """One draw as a problem without randomness. Its coefficient is the same function of x on any mesh.

        Parameters
        ----------
        k : int
            The number of the draw. A negative one counts from the end.
        """
        ensemble = self._ensemble
        number = integer("k", k, -ensemble.count, ensemble.count - 1) % ensemble.count
        ensemble.problem()
        assert self._problem is not None
        batch, lane = divmod(number, LANES)
        return realised(self._problem, InDraw(ensemble.design.batch(batch, number + 1), lane))

    def with_problem(self, other: Diffusion, *, times: ArrayLike | None = None) -> Ensemble:
        """The same draws of the inputs in a scenario, such as one with a further well. The two combine draw by draw.

        Parameters
        ----------
        other : Diffusion
            It has the same input objects, and any mesh. It may leave some out, or have further ones.
        times : rising numbers, optional
            Those of the scenario. By default they are this ensemble's.
        """
        ensemble = self._ensemble
        posed = unwrap(instance("other", other, Diffusion))
        instants = ensemble.times if posed.storage else None
        if times is not None:
            instants = checked_times(posed, times)
        if instants is None and posed.storage and posed.schedules:
            raise InputError("other changes in time, but the ensemble is steady. Give times=")
        with running():
            posed = posed.steady() if instants is None else posed
            design = design_for(posed, ensemble.design, ensemble.fit.inputs if ensemble.fit else ())
            scenario = solved(posed, ensemble.order, design, ensemble.count, instants, ensemble.outputs)
        return public_ensemble(replace(scenario, fit=ensemble.fit), other)

    @property
    def inputs(self) -> Mapping[str, Samples]:
        """By name, each random input in these draws, in its own units.

        A whole field has a value at each point of the mesh, and NaN outside its region. Another field has one for
        each of its parameters.
        """
        return posterior.Inputs(posterior.finders_of(self._ensemble))

    @property
    def converged(self) -> bool:
        """Whether the chains of a posterior agree, and are worth as many draws as were asked for. True for a prior."""
        return self._ensemble.fit is None or self._ensemble.fit.converged

    def _fit(self, use: str) -> Fit:
        if self._ensemble.fit is None:
            raise _NoPosterior(f"{use} is for a posterior, which `calibrate` gives")
        return self._ensemble.fit

    @property
    def best(self) -> Ensemble:
        """The most probable point of a posterior, as an ensemble of one draw. Each use solves it.

        A scenario's further inputs are at their medians.
        """
        return public_ensemble(posterior.best_of(self._ensemble, self._fit("best")), self._problem)

    def plot_fit(self, *, ax: AnyAxes | None = None) -> Figure:
        """Draw a posterior's computed values against the measured ones, and the misses. Needs the extra `plot`.

        Parameters
        ----------
        ax : Matplotlib Axes, or two of them, optional
            In place of a new figure.
        """
        return plot_fit(self._fit("plot_fit"), ax)

    def plot_inputs(self, name: str | None = None) -> Figure:
        """Draw the prior beside a posterior. Needs the extra `plot`.

        Parameters
        ----------
        name : str, optional
            One of `inputs`. By default it draws all but whole fields, or without others the first of those.
        """
        self._fit("plot_inputs")
        return posterior.prior_beside_posterior(self._ensemble, name)

    def to_arviz(self) -> Any:
        """A posterior's inputs by chain, with the measurements, as ArviZ's `DataTree`. Needs the extra `arviz`."""
        return posterior.to_arviz(self._ensemble, self._fit("to_arviz"))

    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the mean and the standard deviation, or with `times` the average over them. Needs the extra `plot`.

        Parameters
        ----------
        plane, ax
            As in `Solution.plot`.
        """
        if self._ensemble.outputs is not None:
            return plot_expansion(self._inner, ax)
        if self._ensemble.times is not None:
            require_no_plane(plane)
            return self.quantity(Average()).plot(ax=ax)
        return plot_solution(self._ensemble.nodal(), plane, ax, self._ensemble.origin)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        draws: bool = False,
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
            As in `Solution.write`. After `sample(outputs=...)` it ends in .csv, and the table has those.
        draws : bool
            For ParaView, whether to write every draw too.
        flux : bool
            For ParaView, whether to write the mean and the std of `flux_at` too. That solves the draws again.
        quantiles, cell_size, crs, plane
            As in `Solution.write`.
        """
        ensemble = self._ensemble
        names = None if ensemble.outputs is None else list(ensemble.outputs)

        def find_flux(number: int | None = None) -> FluxMaps:
            return flows.flux_maps(ensemble if number is None else ensemble.at_time(number))

        write_result(
            self._inner,
            path,
            checked_quantiles(quantiles),
            modes=draws,
            flux=flux,
            find_flux=find_flux,
            names=names,
            cell_size=cell_size,
            crs=crs,
            plane=plane,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the ensemble in a file, for `load` or for `sample(start=...)`.

        Parameters
        ----------
        path : str or path
            An earlier file there stays whole until the new one is complete.
        """
        save_ensemble(self._ensemble, path)

    def __repr__(self) -> str:
        ensemble = self._ensemble
        *counts, width = self._inner.shape
        times = "".join(f"{count} time{'s' * (count > 1)} x " for count in counts)
        kept = f"{width} nodes" if ensemble.outputs is None else f"{width} output{'s' * (width > 1)}"
        return (
            f"<Ensemble on {len(self.mesh.cells)} {self.mesh.cell_type} cells of order {self.order}: "
            f"{ensemble.count:,} draw{'s' * (ensemble.count > 1)} x {times}{kept}>"
        ) + (f"\n{posterior.diagnostics(ensemble, ensemble.fit)}" if ensemble.fit else "")


def public_ensemble(ensemble: inner.Ensemble, problem: Diffusion | None) -> Ensemble:
    public = wrap(Ensemble, ensemble.samples)
    public._ensemble = ensemble  # noqa: SLF001
    public._problem = problem  # noqa: SLF001
    return public


def inner_ensemble(ensemble: Ensemble) -> inner.Ensemble:
    return ensemble._ensemble  # noqa: SLF001

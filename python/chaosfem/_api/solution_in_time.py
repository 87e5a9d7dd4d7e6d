"""The public solution with times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

from .._base.errors import InputError
from .._base.runtime import running
from .._results import solution as inner
from .._results.over_time import time_number
from .._results.sampled import Sampled
from .._results.transient import NO_PARTICLES, Transient
from .collective import collective
from .expansion import Expansion
from .facade import unwrap, wrap
from .quantities import Average, Quantity, checked_quantity
from .samples import Samples
from .solution import PROBLEMS_IN_TIME, Solution, known_problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes


class SolutionInTime(Solution):
    """A `Solution` at several `times`. Its values, and all that is read from it, have time as their first axis.

    Its flows and `flux_at` are those of T grad u. The flows balance the sources, and `flux_at` is not equilibrated.
    """

    @property
    def _in_time(self) -> Transient:
        transient: Any = self._inner
        return transient  # type: ignore[no-any-return]

    @property
    def energy(self) -> float:
        """The largest at any of the times, of the root of E ∫ T |grad u|² + E ∫ S (u - initial)² / t."""
        return max(snapshot.record.energy for snapshot in self._in_time.snapshots)

    @property
    def iterations(self) -> int:
        """The iterations that the linear solver took, in all steps."""
        return self._in_time.snapshots[0].record.iterations

    def at_time(self, time: float) -> Solution:
        """The whole field at one time, to plot, write or read as a steady one.

        Parameters
        ----------
        time : float
            One of `times`.
        """
        snapshot = self._in_time.snapshots[time_number(self._in_time.instants, time)]
        PROBLEMS_IN_TIME[snapshot] = known_problem(self._in_time)
        return wrap(Solution, snapshot)

    @collective
    def quantity(self, quantity: Quantity) -> Any:
        """A quantity at each time, as an `Expansion`. A `Maximum` or a `Minimum` gives `Samples`.

        Parameters
        ----------
        quantity : PointValue, Average, Flux, Leakage, Storage, Gradient, Maximum or Minimum
            What to compute.
        """
        with running():
            found = self._in_time.quantity(checked_quantity("quantity", quantity), repr(quantity))
        return wrap(Samples if isinstance(found, Sampled) else Expansion, found)

    def track(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: the flow changes in time."""
        raise InputError(NO_PARTICLES)

    def capture_zone(self, *_: Any, **__: Any) -> NoReturn:
        """Refuse: the flow changes in time."""
        raise InputError(NO_PARTICLES)

    @collective
    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the average over the domain against time, with its bands. Needs the extra `plot`.

        Parameters
        ----------
        plane : None
            A slice is drawn by `at_time(t).plot(plane=...)`.
        ax : Matplotlib Axes, optional
            In place of a new figure.
        """
        require_no_plane(plane)
        average: Expansion = self.quantity(Average())
        return average.plot(ax=ax)

    def __repr__(self) -> str:
        count, nodes = self._inner.shape
        return (
            f"<Solution on {len(self.mesh.cells)} {self.mesh.cell_type} cells of order {self.order}: "
            f"{count} time{'s' * (count > 1)} x {nodes} nodes x {len(self._inner.indices)} indices>"
        )


def require_no_plane(plane: object) -> None:
    if plane is not None:
        raise InputError("a slice is of one time: use at_time(t).plot(plane=...)")


def public_solution(solution: inner.Solution | Transient) -> Solution:
    return wrap(SolutionInTime if isinstance(solution, Transient) else Solution, solution)


def inner_solution(solution: Solution) -> inner.Solution | Transient:
    return unwrap(solution)

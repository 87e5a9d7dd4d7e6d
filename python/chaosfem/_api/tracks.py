"""The public result of particle tracking."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import checked_seed, finite_array, frozen, integer, is_number, point_text, positive
from .._base.runtime import running
from .._mesh.functions import SpatialFunction
from .._output.plots.tracks import plot_tracks
from .._results import particles as inner
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._sampling import flows
from .facade import facade, wrap
from .samples import Samples
from .spatial import spatial_function

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@facade
class Tracks:
    """What `track` returns: a particle for each sample of a solution's parameters, or each draw of an ensemble."""

    def __init__(self, tracks: inner.Tracks) -> None:
        self._inner = tracks

    @property
    def times(self) -> NDArray[np.float64]:
        """The time that each particle takes to leave. It is infinite for one that never does."""
        return frozen(self._inner.times)

    @property
    def samples(self) -> Samples | None:
        """The times as `Samples`, which have standard errors and combine with the ensemble's other results.

        It is None for the tracks of a solution, and an error unless every particle leaves.
        """
        if self._inner.sampled is None:
            return None
        inner.finite_times(self._inner.times)
        return wrap(Samples, self._inner.sampled)

    @property
    def exits(self) -> NDArray[np.float64]:
        """The point at which each particle leaves, as (samples, dim). It is NaN for one that never does."""
        return frozen(np.where(np.isfinite(self._inner.times)[:, None], self._inner.ends, np.nan))

    @property
    def parameters(self) -> NDArray[np.float64]:
        """As (samples, parameters), in their own units. `problem.at` of a row is that particle's problem.

        Those of an ensemble have no columns. There, `ensemble.problem(k)` is the problem of particle k.
        """
        return frozen(self._inner.parameters)

    def plot(self) -> Figure:
        """Draw the first paths over the domain, and the distribution of all times. Needs the extra `plot`."""
        return plot_tracks(self._inner)

    def __repr__(self) -> str:
        count = len(self.times)
        staying = int(np.isinf(self.times).sum())
        low, median, high = self._inner.quantiles([0.05, 0.5, 0.95])
        if staying == count:
            outcome = "none leaves"
        elif f"{low:.4g}" == f"{high:.4g}":
            outcome = f"time {median:.4g}"
        else:
            outcome = f"median time {median:.4g}, 90% between {low:.4g} and {high:.4g}"
        if 0 < staying < count:
            outcome += f"; {staying:,} never leave{'s' * (staying == 1)}"
        return f"<Tracks of {count:,} particle{'s' * (count > 1)} from {point_text(self._inner.start)}: {outcome}>"


def tracks_of(solution: Solution, start: ArrayLike, porosity: Any, samples: int, seed: Any) -> Tracks:
    """Check the arguments of `Solution.track`, and follow its particles."""
    point = finite_array("start", start)
    porosity = _checked_porosity(porosity)
    samples = integer("samples", samples, 1)
    with running():
        return Tracks(inner.track(solution, point, porosity, samples, checked_seed(seed)))


def tracks_of_draws(ensemble: Ensemble, start: ArrayLike, porosity: Any, samples: int | None) -> Tracks:
    """The same for `Ensemble.track`."""
    point = finite_array("start", start)
    porosity = _checked_porosity(porosity)
    count = ensemble.count if samples is None else integer("samples", samples, 1, ensemble.count)
    with running():
        return Tracks(flows.track(ensemble, point, porosity, count))


def _checked_porosity(porosity: Any) -> SpatialFunction:
    return positive("porosity", porosity) if is_number(porosity) else spatial_function("porosity", porosity)

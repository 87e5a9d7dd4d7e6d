"""The public result of particle tracking."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import checked_seed, finite_array, frozen, integer, is_number, number, point_text, positive
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._fields.data import Data
from .._fields.parameters import Parameters
from .._mesh.mesh import Mesh
from .._output.plots.tracks import plot_tracks
from .._results import particles as inner
from .._results.ensemble import Ensemble
from .._results.solution import Solution
from .._results.solution_flows import SolutionFlows
from .._results.transient import NO_PARTICLES
from .._sampling.ensemble_flows import EnsembleFlows
from .._terms.problem import Problem
from .coefficients import as_composite
from .facade import facade, wrap
from .samples import Samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes


@facade
class Tracks:
    """What `track` returns: a particle from each start, in each sample of a solution or each draw of an ensemble.

    Arrays have a row for each of those. With rows of starts, their next axis is that of the starts.
    """

    def __init__(self, tracks: inner.Tracks) -> None:
        self._inner = tracks

    @property
    def times(self) -> NDArray[np.float64]:
        """The time that each particle takes to leave. It is infinite for one that never does, or not by `until`."""
        return frozen(self._inner.times)

    @property
    def samples(self) -> Samples | None:
        """The times as `Samples`, which have standard errors and combine with the ensemble's other results.

        It is None for the tracks of a solution, and an error unless every particle leaves.
        """
        if self._inner.sampled is None:
            return None
        inner.finite_times(self._inner.times, self._inner.until)
        return wrap(Samples, self._inner.sampled)

    @property
    def exits(self) -> NDArray[np.float64]:
        """The point at which each particle leaves. It is NaN for one that does not."""
        return frozen(np.where(np.isfinite(self._inner.times)[..., None], self._inner.ends, np.nan))

    @property
    def ends(self) -> NDArray[np.float64]:
        """The last point of each particle: where it leaves, where it stalls, or where it is at the time `until`."""
        return frozen(self._inner.ends)

    @property
    def paths(self) -> list[Any]:
        """`paths[k]` holds the points of the path in draw k as rows, or with rows of starts a list of such paths.

        The first 100 draws keep their paths. With more than 100 starts fewer do, but always the first.
        """
        tracks = self._inner
        paths = [frozen(path) for path in tracks.paths]
        count = len(tracks.start)
        return paths if tracks.start.ndim == 1 else [paths[k : k + count] for k in range(0, len(paths), count)]

    @property
    def parameters(self) -> NDArray[np.float64]:
        """As (samples, parameters), in their own units. `problem.at` of a row is that particle's problem.

        Those of an ensemble have no columns. There, `ensemble.problem(k)` is the problem of particle k.
        """
        return frozen(self._inner.parameters)

    def plot(self, *, ax: AnyAxes | None = None) -> Figure:
        """Draw the paths with any wells and rivers, and the distribution of all times. Needs the extra `plot`.

        Parameters
        ----------
        ax : Matplotlib Axes or a list of them, optional
            In place of a new figure: one for each panel, or a single one for the paths from above.
        """
        return plot_tracks(self._inner, self._inner.problem, ax)

    def __repr__(self) -> str:
        tracks = self._inner
        count = tracks.times.size
        low, median, high = tracks.quantiles([0.05, 0.5, 0.95])
        if np.isinf(tracks.known_times).all():
            outcomes = ["none leaves" + f" by {tracks.until:.4g}" * (tracks.until < np.inf)]
        elif f"{low:.4g}" == f"{high:.4g}":
            outcomes = [f"time {median:.4g}", tracks.describe_staying()]
        else:
            outcomes = [f"median time {median:.4g}, 90% between {low:.4g} and {high:.4g}", tracks.describe_staying()]
        if failed := count - len(tracks.known_times):
            outcomes.append(f"{failed:,} in failed draws")
        starts = len(tracks.start)
        origin = point_text(tracks.start) if tracks.start.ndim == 1 else f"{starts:,} start{'s' * (starts > 1)}"
        particles = f"{count:,} particle{'s' * (count > 1)}{' backward' * tracks.backward}"
        return f"<Tracks of {particles} from {origin}: {'; '.join(filter(None, outcomes))}>"


class Particles(NamedTuple):
    """The checked arguments that `track` and `capture_zone` share. The flows are found last, since they cost most."""

    problem: Callable[[], Problem]
    flows: Callable[[], inner.Flows]

    @classmethod
    def of_solution(cls, solution: Solution, porosity: Any, samples: int, seed: Any) -> Particles:
        data = _porosity_data(porosity, solution.mesh)
        samples = integer("samples", samples, 1)
        seed = checked_seed(seed)
        return cls(solution.problem, lambda: SolutionFlows(solution, data, samples, seed))

    @classmethod
    def of_ensemble(cls, ensemble: Ensemble, porosity: Any, samples: int | None) -> Particles:
        if ensemble.fineness:
            raise InputError(NO_PARTICLES)
        first_anonymous = Parameters(()).serial
        data = _porosity_data(porosity, ensemble.mesh)
        count = ensemble.count if samples is None else integer("samples", samples, 1, ensemble.count)
        return cls(ensemble.problem, lambda: EnsembleFlows(ensemble, data, count, first_anonymous))


def tracks_of(
    particles: Particles, start: ArrayLike | None, starts: ArrayLike | None, backward: bool, until: float | None
) -> Tracks:
    """Check the other arguments of `track`, and follow its particles."""
    if (start is None) == (starts is None):
        raise InputTypeError("track needs its points once: as its first argument, as start= or as starts=")
    points = finite_array("start", start) if starts is None else finite_array("starts", starts)
    if not isinstance(backward, bool | np.bool_):
        raise InputTypeError(f"backward must be True or False, not {backward!r}")
    limit = np.inf if until is None or number("until", until) == np.inf else positive("until", until)
    with running():
        starts_at = inner.locate_starts(particles.problem().mesh, points)
        return Tracks(inner.track(particles.flows(), starts_at, backward=bool(backward), until=limit))


def _porosity_data(porosity: Any, mesh: Mesh) -> Data:
    composite = as_composite("porosity", positive("porosity", porosity) if is_number(porosity) else porosity)
    composite.check_regions("porosity", mesh, must_cover=False)
    return composite.values("porosity")

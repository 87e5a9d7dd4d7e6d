"""The public error estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._adapt.transient import estimate_in_time
from .._base.checks import frozen, instance, one_of
from .._base.errors import InputError
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._chaos import indices as inner
from .._estimators.contributions import Contributions
from .._estimators.estimators import BoundEstimator, ComplementaryEstimator, DetailEstimator, EstimatorOptions
from .._estimators.norms import PointwiseNorm
from .._paper.algorithm import affordable_detail
from .._paper.forms import FORMS, papers_estimator
from .._results import solution as steady
from .._results.transient import Transient
from .collective import require_one_call, solution_digest
from .facade import wrap
from .indices import IndexSet, sized_indices
from .solution import Solution
from .solution_in_time import inner_solution

_OWN_ESTIMATORS = {
    "auto": EstimatorOptions(ComplementaryEstimator),
    "bound": EstimatorOptions(BoundEstimator),
    "pointwise": EstimatorOptions(DetailEstimator, PointwiseNorm),
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the error, and its parts.

    In the energy norm, `total` is the root of the sum of the squares of `spatial`, `parametric`, `tail`,
    `projection` and `temporal`, and the indicators add in squares too. For a goal, they all add as they are. With
    `times`, all are those of the time that is furthest from its tolerance.

    Parameters
    ----------
    total : float
        The estimate.
    spatial : float
        What a finer mesh would remove.
    parametric : float
        What the indices of `detail` would remove.
    tail : float
        What lies beyond `detail`, inactive parameters included. It is part of `total` only if the library chose
        `detail` itself. With a given set or the paper's, `total` is the paper's η.
    projection : float
        What the chaos expansion of a `Parametric` or `derived` input may add.
    detail : IndexSet
        The indices beyond the solution's on which the error was solved for.
    cell_indicators : array
        The part of `spatial` in each cell. That of modes on coarse levels is shared out in proportion.
    index_indicators : array
        The part of `parametric` on each index of `detail`.
    temporal : float
        What shorter steps in time would remove.
    """

    total: float
    spatial: float
    parametric: float
    tail: float
    projection: float
    detail: IndexSet
    cell_indicators: NDArray[np.float64]
    index_indicators: NDArray[np.float64]
    temporal: float = 0.0

    def __repr__(self) -> str:
        projection = f", projection {self.projection:.2e}" if self.projection else ""
        temporal = f", temporal {self.temporal:.2e}" if self.temporal else ""
        return (
            f"<Estimate {self.total:.4e}: spatial {self.spatial:.2e}, parametric {self.parametric:.2e} "
            f"on {len(self.detail)} indices, tail {self.tail:.2e}{projection}{temporal}>"
        )


def estimate(
    solution: Solution,
    detail: IndexSet | ArrayLike | None = None,
    *,
    form: str = "auto",
    as_published: bool = False,
    threads: int | None = None,
    comm: Any = None,
) -> Estimate:
    """Estimate a solution's error in the energy norm.

    Parameters
    ----------
    solution : Solution
        From `solve`, `adapt`, or `load` with its problem. With `times`, the estimate is that of the time with the
        largest relative error.
    detail : IndexSet or rows of degrees, optional
        The indices on which the parametric error is solved for. They must differ from the solution's. By default
        cheap indicators choose them; "B0" and "B1" take the paper's set if it has at most 2,000 members.
    form : str
        "auto" bounds the parametric error by duality, and "bound" makes the total the guaranteed `bound`. The others
        ask only what the detail set would gain: "pointwise", or the paper's "B0" or "B1".
    as_published : bool
        Whether to make the two changes to the local problems that give the paper's printed numbers.
    threads : int, optional
        As in `solve`.
    comm : mpi4py communicator, optional
        As in `solve`. By default it is that of the solution.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.unit_square(terms=5), cf.IndexSet.total_degree(5, 1))
    >>> error = cf.estimate(u)
    >>> error.spatial > 5 * error.parametric  # so a finer mesh helps most
    True
    """
    target = inner_solution(instance("solution", solution, Solution))
    communicator = target.comm if comm is None else communicator_of(comm)
    with running(threads, communicator):
        form = resolved_form(checked_form(form), instance("as_published", as_published, bool))
        if isinstance(target, Transient):
            if detail is not None or form != "auto":
                raise InputError("the estimate of a solution in time takes no detail and no form")
            return as_estimate(estimate_in_time(target, target.comm))
        given = None if detail is None else _checked_detail(detail, target)
        arguments = {
            "form": form,
            "as_published": as_published,
            "detail": None if given is None else given.codes,
        }
        require_one_call(
            communicator, "estimate", target.problem(), None, solution=solution_digest(target), **arguments
        )
        solved = target.solved(communicator)
        estimator = estimator_of(form, as_published).on(solved.discretisation)
        chosen = affordable_detail(solved) if given is None and form in FORMS else given
        (error,) = estimator.estimate([solved], chosen)
        return as_estimate(error.contributions())


def checked_form(form: str) -> str:
    return one_of("form", form, ["auto", "bound", *FORMS, "pointwise"])


def resolved_form(form: str, as_published: bool) -> str:
    """The printed numbers belong to the paper's forms."""
    if as_published and form == "auto":
        return "B0"
    if as_published and form not in FORMS:
        raise InputError(f"as_published=True goes with the paper's forms, 'B0' and 'B1', not with {form!r}")
    return form


def estimator_of(form: str, as_published: bool) -> EstimatorOptions:
    return papers_estimator(form, as_published) if form in FORMS else _OWN_ESTIMATORS[form]


def as_estimate(contributions: Contributions) -> Estimate:
    on_finest = contributions.cells.sum()
    cells = contributions.cells * (1 + contributions.coarse / on_finest if on_finest else 1)
    return Estimate(
        **contributions.errors()._asdict(),
        detail=wrap(IndexSet, contributions.detail),
        cell_indicators=frozen(cells**contributions.power),
        index_indicators=frozen(contributions.indices**contributions.power),
    )


def _checked_detail(detail: IndexSet | ArrayLike, solution: steady.Solution) -> inner.IndexSet:
    chosen = sized_indices("detail", detail, solution.problem())
    is_shared = solution.indices.find(chosen) >= 0
    if is_shared.any():
        shared = chosen[int(is_shared.argmax())]
        raise InputError(f"detail must not overlap the solution's indices, but both have {shared}")
    return chosen

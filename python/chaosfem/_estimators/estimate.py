"""A posteriori estimates of the error in the energy norm."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import instance
from .._base.errors import InputError
from .._base.runtime import running
from .._chaos.indices import IndexSet
from .._galerkin.discretisation import Discretisation
from .._galerkin.flux_sample import FluxSample
from .._galerkin.system import Solved, sized_indices
from .._mesh.cell_types import QUAD
from .._paper.hats import Hats, require_squares
from .._results.solution import Solution
from .bubbles import Bubbles
from .contributions import Contributions, Estimate
from .detail import grown_detail, papers_detail
from .forms import checked_form, make_form
from .local_problems import cell_squares
from .parametric import index_squares
from .ranking import Ranking, rank

_LARGEST_PAPERS_DETAIL = 2000
# The tail is only estimated, so the detail set grows while the tail holds more than this share of the total.
_LARGEST_TAIL, _MOST_GROWTHS = 0.3, 2


class Estimator:
    """The estimators of one discretisation, whatever the index set."""

    def __init__(self, discretisation: Discretisation, form: str, as_published: bool, spatial: bool = True) -> None:
        if as_published:
            require_squares(discretisation.mesh, discretisation.order)
            if form == "pointwise":
                raise InputError("as_published=True goes with the paper's forms, 'B0' and 'B1', not with 'pointwise'")
        self.form = make_form("B0" if as_published and form == "auto" else form, discretisation)
        self._discretisation, self._as_published, self.spatial = discretisation, as_published, spatial

    @cached_property
    def local(self) -> Hats | Bubbles:
        made = self._discretisation
        if self.form.is_papers and made.mesh._kind is QUAD and made.order == 1:
            return Hats(made, self._as_published)
        return Bubbles(made)

    def rankings(self, solutions: list[Solved], also: IndexSet | None) -> list[Ranking]:
        if not self._discretisation.coefficient.laws:
            return [Ranking.empty(solved.indices) for solved in solutions]
        sample = FluxSample(self._discretisation)
        return [rank(solved, sample, self.form, also) for solved in solutions]

    def contributions(self, solved: Solved, detail: IndexSet | None) -> Contributions:
        made = self._discretisation
        cells = np.zeros(len(made.mesh.cells))
        if self.spatial:
            residual = self.local.residual(solved, self.form)
            cells = cell_squares(solved, residual, residual.energies(residual.block))[made.mesh._topology.position]
            del residual
        projection, rankings = (made.coefficient.error * solved.scale) ** 2, self.rankings([solved], detail)

        def on(chosen: IndexSet) -> Contributions:
            squares = index_squares(solved, chosen, self.form)
            return Contributions(
                cells, chosen, squares, rankings[0].tail(chosen, squares), projection, detail is None, 0.5
            )

        return on_own_detail(solved, rankings, on) if detail is None else on(detail)


def on_own_detail(solved: Solved, rankings: list[Ranking], on: Callable[[IndexSet], Contributions]) -> Contributions:
    """Choose the detail set, and widen it while the tail is large."""
    found = on(grown_detail(solved, solved.indices._emptied(), rankings))
    for _ in range(_MOST_GROWTHS):
        if found.tail <= _LARGEST_TAIL * found.total:
            break
        if len(grown := grown_detail(solved, found.detail, rankings)) == len(found.detail):
            break
        found = on(grown)
    return found


def estimate(
    solution: Solution,
    detail: IndexSet | ArrayLike | None = None,
    *,
    form: str = "auto",
    as_published: bool = False,
    threads: int | None = None,
) -> Estimate:
    """Estimate a solution's error in the energy norm.

    Parameters
    ----------
    solution
    detail
        The indices Q on which the parametric error is solved for. By default they are chosen by cheap
        indicators; "B0" and "B1" take the paper's set if it has at most 2,000 members.
    form
        "auto", "pointwise", or the paper's "B0" or "B1".
    as_published
        Make the two changes to the local problems that give the paper's printed numbers.
    threads
    """
    instance("solution", solution, Solution)
    form, as_published = checked_form(form), instance("as_published", as_published, bool)
    with running(threads):
        solved = solution._solved()
        estimator = Estimator(solved.discretisation, form, as_published)
        chosen = None
        if detail is not None:
            chosen = sized_indices("detail", detail, solved.discretisation.problem)
            if (shared := solved.indices._find(chosen) >= 0).any():
                raise InputError(
                    f"detail must not overlap the solution's indices, but both have {chosen[int(shared.argmax())]}"
                )
        elif estimator.form.is_papers:
            with suppress(_core.LimitExceeded):
                chosen = papers_detail(solved, _LARGEST_PAPERS_DETAIL + len(solved.indices))
        return estimator.contributions(solved, chosen).as_estimate()

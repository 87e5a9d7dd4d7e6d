"""A posteriori estimates of the error in the energy norm, or in the mean of a quantity."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._checks import frozen, instance
from .._errors import InputError
from .._galerkin.discretisation import Discretisation, default_degree
from .._galerkin.system import Solved, sized_indices
from .._geometry.cell_types import QUAD
from .._random.indices import IndexSet
from .._results.solution import Solution
from .._runtime import running
from .._types import Floats
from .bubbles import Bubbles
from .detail import grown_detail, papers_detail
from .forms import checked_form, make_form
from .hats import Hats, require_squares
from .local_problems import CellErrors
from .parametric import index_squares
from .ranking import FluxSample

_LARGEST_PAPERS_DETAIL = 2000
# The tail is only estimated, so the detail set grows while the tail holds more than this share of the total.
_LARGEST_TAIL, _MOST_GROWTHS = 0.3, 2


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate of the error and its parts.

    In the energy norm, `total` is the root of the sum of the squares of `spatial`, `parametric`, `tail` and
    `projection`, and the indicators add in squares too. For a goal they all add as they are.
    """

    total: float
    spatial: float
    """What a finer mesh would remove."""
    parametric: float
    """What the indices of `detail` would remove."""
    tail: float
    """What lies beyond `detail`, inactive parameters included. It is part of `total` only if the library
    chose `detail` itself, since with a given set or the paper's, `total` is the paper's η."""
    projection: float
    """What the chaos expansion of a `Parametric` coefficient may add."""
    detail: IndexSet
    cell_indicators: Floats
    index_indicators: Floats
    """One for each index of `detail`."""

    def __repr__(self) -> str:
        projection = f", projection {self.projection:.2e}" if self.projection else ""
        return (
            f"<Estimate {self.total:.4e}: spatial {self.spatial:.2e}, parametric {self.parametric:.2e} "
            f"on {len(self.detail)} indices, tail {self.tail:.2e}{projection}>"
        )


@dataclass(frozen=True)
class Contributions:
    """Parts of the error that add up: squares of the energy error, or shares of the error in a goal."""

    cells: Floats
    detail: IndexSet
    indices: Floats
    tail: float
    projection: float
    counts_tail: bool
    power: float
    """That turns a sum of contributions into an error."""

    @property
    def total(self) -> float:
        return float(self.cells.sum() + self.indices.sum() + self.counts_tail * self.tail + self.projection)

    def as_estimate(self) -> Estimate:
        sums = (self.total, self.cells.sum(), self.indices.sum(), self.tail, self.projection)
        total, spatial, parametric, tail, projection = (float(value**self.power) for value in sums)
        if not math.isfinite(total):
            raise _core.Breakdown("the error estimate overflowed")
        indicators = (frozen(values**self.power) for values in (self.cells, self.indices))
        return Estimate(total, spatial, parametric, tail, projection, self.detail, *indicators)


class Estimator:
    """The estimators of one discretisation, whatever the index set."""

    def __init__(self, discretisation: Discretisation, form: str, as_published: bool, spatial: bool = True) -> None:
        if as_published:
            require_squares(discretisation.mesh, discretisation.order)
            if form == "pointwise":
                raise InputError("as_published=True goes with the paper's forms, 'B0' and 'B1', not with 'pointwise'")
        self.form = make_form("B0" if as_published and form == "auto" else form, discretisation)
        self._discretisation, self._as_published, self._spatial = discretisation, as_published, spatial

    @cached_property
    def _local(self) -> Hats | Bubbles:
        made = self._discretisation
        if self.form.is_papers and made.mesh._kind is QUAD and made.order == 1:
            return Hats(made, self._as_published)
        return Bubbles(made)

    def contributions(self, primal: Solved, detail: IndexSet | None, dual: Solved | None = None) -> Contributions:
        """With a dual solution, each part of the error in the goal is the product of the two errors there."""
        made, solutions = self._discretisation, [primal] if dual is None else [primal, dual]
        cells = np.zeros(len(made.mesh.cells))
        if self._spatial:
            errors = [self._local.errors(solved, self.form) for solved in solutions]
            cells = (errors[0].squares if dual is None else _goal_cell_errors(primal, *errors))[
                made.mesh._topology.position
            ]
        projection = made.coefficient.error ** (2 if dual is None else 1) * primal.energy * solutions[-1].energy
        rankings = []
        if made.coefficient.laws:
            sample = FluxSample(primal, self.form)
            rankings = [sample.rank(solved, detail) for solved in solutions]

        def on(chosen: IndexSet) -> Contributions:
            squares = [index_squares(solved, chosen, self.form) for solved in solutions]
            tails = [ranking.tail(chosen, own) for ranking, own in zip(rankings, squares, strict=False)] or [0.0]
            indices, tail = (
                np.sqrt(squares[0]) * np.sqrt(squares[-1]),
                math.sqrt(tails[0]) * math.sqrt(tails[-1]),
            )
            return Contributions(cells, chosen, indices, tail, projection, detail is None, 0.5 if dual is None else 1)

        if detail is not None:
            return on(detail)
        found = on(grown_detail(primal, primal.indices._take(slice(0)), rankings))
        for _ in range(_MOST_GROWTHS):
            if found.tail <= _LARGEST_TAIL * found.total:
                break
            if len(grown := grown_detail(primal, found.detail, rankings)) == len(found.detail):
                break
            found = on(grown)
        return found


def _goal_cell_errors(primal: Solved, own: CellErrors, dual: CellErrors) -> Floats:
    errors = np.sqrt(own.squares) * np.sqrt(dual.squares)
    # An error in the Dirichlet values reaches the goal through the dual flux, not the dual error.
    for defect in own.defects:
        gaps = primal.forcing.as_block(primal.indices, defect.coefficients.reshape(defect.dofs.size, -1))
        products = (gaps * dual.fixed_residual[defect.dofs.ravel() - dual.first_fixed]).reshape(len(defect.cells), -1)
        np.add.at(errors, defect.cells, np.abs(products.sum(axis=1)))
    return errors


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
        # The bubbles need a rule of at least the default degree.
        solved = solution._solved(max(solution._record.quadrature, default_degree(solution.mesh, solution.order)))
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

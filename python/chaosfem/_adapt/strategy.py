"""The choices that steer the adaptive loop."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.checks import fraction, instance, one_of
from .._chaos.indices import IndexSet
from .._estimators.contributions import Contributions
from .._estimators.detail import papers_detail
from .._estimators.forms import checked_form
from .._galerkin.problem import Diffusion
from .._galerkin.system import Solved, checked_indices
from .marking import Marks, balanced_marks, papers_marks


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How `adapt` estimates, marks and refines. The default is the best that we know.

    Parameters
    ----------
    form
        The estimator, as in `estimate`.
    detail
        "auto" picks the detail set by cheap indicators and counts the tail. "paper" takes all neighbours.
    marking
        "auto" weighs cells against indices by error removed per unknown, and may add both in a step. "paper"
        does one or the other, and starts from total degree 1.
    refinement
        "auto" bisects triangles and tetrahedra locally. "uniform" splits all cells. "none" keeps the mesh,
        and then the estimate is of the distance to the exact solution on that mesh.
    theta
        The share of the squared error that is marked in a step, in (0, 1].
    as_published
        As in `estimate`.
    """

    form: str = "auto"
    detail: str = "auto"
    marking: str = "auto"
    refinement: str = "auto"
    theta: float | None = None
    as_published: bool = False

    def __post_init__(self) -> None:
        checked_form(self.form)
        one_of("detail", self.detail, ("auto", "paper"))
        one_of("marking", self.marking, ("auto", "paper"))
        one_of("refinement", self.refinement, ("auto", "uniform", "none"))
        instance("as_published", self.as_published, bool)
        if self.theta is not None:
            fraction("theta", self.theta, allow_one=True)

    @classmethod
    def bespalov_xu(cls, theta: float = 0.9, *, as_published: bool = False) -> Strategy:
        """The paper's Algorithm 6.1."""
        return cls(
            form="B0",
            detail="paper",
            marking="paper",
            refinement="uniform",
            theta=theta,
            as_published=as_published,
        )

    def _first_indices(self, problem: Diffusion, given: IndexSet | None, has_goal: bool) -> IndexSet:
        terms = len(problem._laws)
        if given is not None:
            indices = checked_indices(given, problem)
        else:
            indices = IndexSet.total_degree(terms, 1 if self.marking == "paper" else 0)
        # A random shift of all Dirichlet values has no energy, so no estimate would ever ask for it.
        # Nor does the mean of a goal need the parameters of any other data, though its variance does.
        data = problem._data
        for field in data.fields() if has_goal else (condition.value for condition in data.dirichlet):
            indices |= IndexSet._units(np.unique(problem._numbers(field)), terms)
        return indices if self.marking == "paper" else indices._closure()

    def _detail(self, solved: Solved) -> IndexSet | None:
        return papers_detail(solved) if self.detail == "paper" else None

    def _mark(self, solved: Solved, errors: Contributions, tolerance: float) -> Marks:
        made = solved.discretisation
        local = self.refinement == "auto" and made.mesh._kind.is_simplex
        if self.marking == "paper":
            return papers_marks(errors, self.theta or 0.9, local)
        theta = self.theta or (0.9 if self.refinement == "none" else 0.5 if made.order == 1 else 0.65)
        return balanced_marks(solved, errors, theta, local, tolerance ** (1 / errors.power))

    def _solver_rtol(self, relative_error: float) -> float:
        """For a solve whose discretisation error is expected to be this."""
        return 2e-7 if self.marking == "paper" else min(max(0.02 * relative_error, 1e-13), 1e-3)

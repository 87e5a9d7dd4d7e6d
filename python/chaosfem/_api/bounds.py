"""The public guarantees."""

import math

from .._base.checks import instance
from .._base.errors import InputError, warn
from .._base.runtime import running
from .._estimators import bracket as inner
from .._estimators.densities import NoBound
from .collective import collective
from .facade import unwrap
from .quantities import Average, Flux, Leakage, checked_quantity
from .solution import Solution


@collective
def bound(solution: Solution, *, threads: int | None = None) -> float:
    """A guaranteed upper bound on a solution's error in the energy norm, spatial and parametric.

    It assumes only that its quadrature resolves the data within each cell; docs/accuracy.md gives the details.
    Where the theory has no finite bound, the result is infinite, and a warning says why.

    Parameters
    ----------
    solution : Solution
        From `solve`, `adapt`, `assemble`, or `load` with its problem. It need not solve its system accurately.
    threads : int, optional
        As in `solve`.

    Examples
    --------
    With T = 1 and f = 1, the exact solution on the unit square has the squared energy 0.03514425:

    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.unit_square(terms=0))
    >>> true_error = (0.03514425 - u.energy**2) ** 0.5
    >>> true_error < cf.bound(u) < 1.2 * true_error
    True
    """
    _require_steady(solution)
    try:
        with running(threads, unwrap(solution).comm):
            return inner.energy_bound(unwrap(solution).solved())
    except NoBound as cause:
        warn(f"the error has no finite bound: {cause}")
        return math.inf


@collective
def bracket(
    solution: Solution, quantity: Average | Flux | Leakage, *, threads: int | None = None
) -> tuple[float, float]:
    """Two limits that are guaranteed to hold the exact mean of a quantity, under the assumptions of `bound`.

    They are infinite, with a warning, where `bound` is, and for a flux through a Dirichlet boundary that touches
    another one.

    Parameters
    ----------
    solution : Solution
        As in `bound`.
    quantity : Average, Flux or Leakage
        A value at a point has no such limits.
    threads : int, optional
        As in `solve`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.unit_square(terms=0), order=2)
    >>> low, high = cf.bracket(u, cf.Average())
    >>> low < 0.03514425 < high < low + 1e-4
    True
    """
    _require_steady(solution)
    checked = checked_quantity("quantity", quantity)
    try:
        with running(threads, unwrap(solution).comm):
            return inner.bracket(unwrap(solution).solved(), checked)
    except NoBound as cause:
        warn(f"the mean of {quantity!r} has no finite bracket: {cause}")
        return -math.inf, math.inf


def _require_steady(solution: Solution) -> None:
    if instance("solution", solution, Solution).times is not None:
        raise InputError(
            "a solution in time has no guaranteed bound, since its error at one time comes from all steps before. "
            "Use `estimate`, or the estimate of `adapt`"
        )

"""The choice of a step's quadrature rule."""

import math

from .._terms.centres import CellSample
from .._terms.problem import Problem
from .method import Method

ONE_POINT = 1
"""The degree of that rule."""

_SHARE = 0.05
"""Of the tolerance, which the error of quadrature may take. The estimate does not count it."""
_FEWEST_CELLS = 4000
"""On a smaller mesh, the test costs more than one point saves."""


def quadrature_degree(problem: Problem, order: int, method: Method, rtol: float) -> int:
    """One point is enough for linear simplices that resolve the data. `rtol` is the run's, or zero if not known."""
    mesh = problem.mesh
    may_be_one = method.one_point and order == 1 and mesh.kind.is_simplex and len(mesh.cells) >= _FEWEST_CELLS
    if may_be_one and rtol:
        cells = CellSample(mesh)
        errors = [term.centre_error(cells) for term in problem.terms]
        # The random part's tolerance in the energy norm is the root of rtol.
        if all(error.whole <= _SHARE * rtol and error.random <= _SHARE * math.sqrt(rtol) for error in errors):
            return ONE_POINT
    return method.marking.quadrature_degree(mesh, order)

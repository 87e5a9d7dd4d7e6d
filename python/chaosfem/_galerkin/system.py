"""The linear system for one index set, and its solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._errors import InputError
from .._random.indices import IndexSet
from .._random.tilt import EXACT
from .._types import Floats
from .conjugate_gradients import LinearMap, conjugate_gradients
from .discretisation import Discretisation
from .forcing import Forcing
from .operators import galerkin_operator
from .preconditioners import make_preconditioner
from .problem import Diffusion


def sized_indices(name: str, given: IndexSet | ArrayLike, problem: Diffusion) -> IndexSet:
    indices, terms = given if isinstance(given, IndexSet) else IndexSet(given), len(problem._laws)
    if not indices or (terms == 0 and not indices._degrees):
        return IndexSet._of(indices._codes, terms)
    if indices.terms != terms:
        raise InputError(
            f"{name} must have one degree for each of the problem's {terms} parameters, not {indices.terms}"
        )
    return indices


def checked_indices(given: IndexSet | ArrayLike | None, problem: Diffusion) -> IndexSet:
    if given is None:
        if problem._laws:
            raise InputError(f"indices are needed, such as IndexSet.total_degree({len(problem._laws)}, 2)")
        return IndexSet._zero(0)
    indices = sized_indices("indices", given, problem)
    if indices._zero_position < 0:
        raise InputError("indices must include the zero index, which carries the mean")
    return indices


@dataclass(frozen=True)
class Solved:
    """A Galerkin solution as the estimators take it."""

    forcing: Forcing
    indices: IndexSet
    block: Floats
    """All nodes, in the space's numbering."""
    energy: float
    iterations: int

    @property
    def discretisation(self) -> Discretisation:
        return self.forcing.discretisation


class System:
    def __init__(
        self,
        discretisation: Discretisation,
        indices: IndexSet,
        preconditioner: str = "auto",
        rtol: float = EXACT,
    ) -> None:
        """The operator is accurate enough for solves to `rtol`."""
        self.discretisation, self.indices, self._preconditioner = discretisation, indices, preconditioner
        self._rtol = rtol
        self.operator = galerkin_operator(discretisation, indices, max(EXACT, 10.0 ** np.floor(np.log10(rtol) - 2)))

    @cached_property
    def preconditioner(self) -> LinearMap:
        return make_preconditioner(self._preconditioner, self.discretisation, self.indices, self._rtol)

    def lift(self, forcing: Forcing, block: Floats) -> None:
        """Set the fixed nodes."""
        block[self.discretisation.space.free :] = forcing.as_block(self.indices, forcing.fixed_values)

    def solve(self, forcing: Forcing, rtol: float, block: Floats | None = None) -> Solved:
        """Start from `block`, which is overwritten, if it is given."""
        space, width = self.discretisation.space, _core.padded(len(self.indices))
        free, lifted = space.free, bool(forcing.fixed_values.any())
        residual, energy, slope = forcing.as_block(self.indices, forcing.load[:free]), 0.0, None
        cold = block is None
        if block is None:
            block = _core.zeros(space.size, width)
            if lifted:
                # Starting from the boundary's average keeps a large offset out of the residual.
                block[:free] = forcing.as_block(self.indices, forcing.fixed_values.mean(axis=0, keepdims=True))
        if lifted or not cold:
            self.lift(forcing, block)
            image = _core.empty(space.size, width)
            self.operator(block, image)
            energy, slope = _core.dot(block, image), image[:free]
            # Orthogonality makes B(u + d, u + d) = B(u, u) + d · (A u + F) for the steps of CG.
            _core.combine(-1, slope, 1, residual)
            forcing.add_to(slope, self.indices, forcing.load)
        if not free:
            return Solved(forcing, self.indices, block, max(energy, 0) ** 0.5, 0)
        iterations, energy = conjugate_gradients(
            self.operator, self.preconditioner, block[:free], residual, rtol, energy, slope
        )
        if not cold and not lifted:
            # 2 F(u) - B(u, u) misses the Galerkin energy by the square of the solver's error only.
            energy = max(energy + 2 * _core.dot(block[:free], residual), 0.0)
        return Solved(forcing, self.indices, block, energy**0.5, iterations)

"""The linear system for one index set, and its solution."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._solvers.conjugate_gradients import LinearMap, conjugate_gradients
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

    @cached_property
    def scale(self) -> float:
        """What relative errors refer to: the energy norm, but without the offset if that makes it smaller."""
        forcing = self.forcing
        if not (forcing.data.robin and forcing.offset):
            return self.energy
        from_offset = forcing.offset_energy(self.block[:, self.indices._zero_position] - forcing.offset)
        return math.sqrt(max(self.energy**2 - max(from_offset, 0), 1e-15 * self.energy**2))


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

    def energy(self, forcing: Forcing, block: Floats) -> float:
        """B(u, u)^½"""
        shifted, image, zero = block.copy(), _core.empty(*block.shape), self.indices._zero_position
        shifted[:, zero] -= forcing.offset
        self.operator(shifted, image)
        return math.sqrt(max(_core.dot(shifted, image) + forcing.offset_energy(shifted[:, zero]), 0))

    def solve(self, forcing: Forcing, rtol: float, start: Floats | None = None) -> Solved:
        """`start` is overwritten. Until the end, the block holds u less the offset."""
        space, offset, zero = self.discretisation.space, forcing.offset, self.indices._zero_position
        free, load = space.free, forcing.load
        if offset and forcing.data.robin:
            load = load.copy()
            load[:, 0] -= offset * forcing.robin_integrals
        block = _core.zeros(space.size, _core.padded(len(self.indices))) if start is None else start
        self.lift(forcing, block)
        if offset:
            block[free if start is None else 0 :, zero] -= offset
        lifted = bool(block[free:].any())

        residual, energy, slope, iterations = forcing.as_block(self.indices, load[:free]), 0.0, None, 0
        if lifted or start is not None:
            image = _core.empty(*block.shape)
            self.operator(block, image)
            energy, slope = _core.dot(block, image), image[:free]
            # Orthogonality makes B(u + d, u + d) = B(u, u) + d · (A u + F) for the steps of CG.
            _core.combine(-1, slope, 1, residual)
            forcing.add_to(slope, self.indices, load)
        if free:
            _check_scale(forcing)
            maps = self.operator, self.preconditioner
            iterations, energy = conjugate_gradients(*maps, block[:free], residual, rtol, energy, slope)
        if start is not None and not lifted:
            # 2 F(u) - B(u, u) misses the Galerkin energy by the square of the solver's error only.
            energy += 2 * _core.dot(block[:free], residual)
        if offset:
            energy += forcing.offset_energy(block[:, zero])
            block[:, zero] += offset
            self.lift(forcing, block)
        return Solved(forcing, self.indices, block, math.sqrt(max(energy, 0)), iterations)


def _check_scale(forcing: Forcing) -> None:
    """Energies that underflow would pass for convergence."""
    mean = float(forcing.discretisation.coefficient.mean[0])
    load, fixed = (
        max(values.max(initial=0), -values.min(initial=0)) for values in (forcing.load, forcing.fixed_values)
    )
    if (load or fixed) and max(load / math.sqrt(mean), fixed * math.sqrt(mean)) < 1e-120:
        raise InputError("the data is too small for double precision: rescale its units")

"""The linear system for one index set."""

import math
from functools import cached_property

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import EXACT
from .._fem.layout import LinearMap
from .._solvers.conjugate_gradients import Outcome, Start, conjugate_gradients
from .discretisation import Discretisation
from .forcing import Forcing
from .preconditioners import make_preconditioner
from .solved import Solved

_SPARE_DIGITS = 2
"""The operator's tables are more accurate than a solve by at least so many digits."""
_SMALLEST_NORM = 1e-120
"""The square of a smaller energy norm, times that of a tolerance, could underflow and pass for convergence."""


class System:
    """The operator is accurate enough for solves to `rtol`."""

    def __init__(
        self, discretisation: Discretisation, indices: IndexSet, preconditioner: str = "auto", rtol: float = EXACT
    ) -> None:
        self.discretisation = discretisation
        self.indices = indices
        self.layout = discretisation.space.layout(len(indices))
        self.preconditioner_name = preconditioner
        # A whole power of ten lets solves with similar tolerances share their tables.
        table_tolerance = 10.0 ** (math.floor(math.log10(rtol)) - _SPARE_DIGITS)
        self.operator = discretisation.operator(indices, max(table_tolerance, EXACT))

    @cached_property
    def preconditioner(self) -> LinearMap:
        return make_preconditioner(self.preconditioner_name, self.discretisation, self.indices)

    def set_fixed_rows(self, block: Floats, forcing: Forcing) -> None:
        forcing = forcing.around(self.indices)
        self.layout.fixed_rows(block)[:] = forcing.columns.as_block(self.indices, forcing.fixed_values)

    def energy(self, forcing: Forcing, block: Floats) -> float:
        """B(u, u)^½"""
        mean_column = self.indices.zero_position
        shifted = block.copy()
        shifted[:, mean_column] -= forcing.level
        image = self.layout.empty()
        self.operator(shifted, image)
        square = self.layout.dot(shifted, image) + forcing.level_energy(shifted, self.indices, shifted[:, mean_column])
        return math.sqrt(max(square, 0))

    def solve(self, forcing: Forcing, rtol: float, start: Floats | None = None) -> Solved:
        """`start` is overwritten."""
        forcing = forcing.around(self.indices)
        block = self.layout.zeros() if start is None else start
        mean_mode = block[:, self.indices.zero_position]
        self.set_fixed_rows(block, forcing)
        if forcing.level:
            known = self.layout.fixed_rows(mean_mode) if start is None else mean_mode
            known -= forcing.level

        iterations, energy, gain, leftover = self._improve(block, forcing, rtol, warm=start is not None)

        if forcing.level:
            energy += forcing.level_energy(block, self.indices, mean_mode)
            mean_mode += forcing.level
            self.set_fixed_rows(block, forcing)
        if math.isinf(energy):
            raise InputError("the data is too large for double precision: rescale its units")
        return Solved(forcing, self.indices, block, math.sqrt(max(energy, 0)), iterations, gain, leftover)

    def _improve(self, block: Floats, forcing: Forcing, rtol: float, warm: bool) -> Outcome:
        """Solve for the free rows of u - level. Unless the start is `warm`, they are zero."""
        layout = self.layout
        load = layout.free_rows(forcing.load_without_level())
        residual = forcing.columns.as_block(self.indices, load)
        tests = self.discretisation.elements.tests
        forcing.add_random_load(residual, self.indices, tests, level=forcing.level)
        lifted = layout.team.any(layout.fixed_rows(block).any())
        start = None
        if lifted or warm:
            image = layout.empty()
            self.operator(block, image)
            start = Start(layout.dot(block, image), layout.free_rows(image))
            _core.combine(-1, start.slope, 1, residual)
            # The steps d of CG are orthogonal to the error, so B(u + d, u + d) = B(u, u) + d · (A u + F).
            forcing.columns.add_to(start.slope, self.indices, load)
            forcing.add_random_load(start.slope, self.indices, tests, level=forcing.level)
        if not self.discretisation.space.whole.free:
            return Outcome(0, start.energy if start else 0.0)

        _check_scale(forcing)
        unknowns = layout.free_rows(block)
        outcome = conjugate_gradients(
            self.operator, self.preconditioner, layout.unknowns, unknowns, residual, rtol, start
        )
        if warm and not lifted:
            # 2 F(u) - B(u, u) misses the Galerkin energy by the square of the solver's error only.
            return outcome._replace(energy=outcome.energy + 2 * layout.dot(unknowns, residual))
        return outcome


def _check_scale(forcing: Forcing) -> None:
    discretisation = forcing.discretisation
    root = math.sqrt(discretisation.team.each(discretisation.coefficient.mean[0])[0])
    load = discretisation.team.max(_largest_magnitude(forcing.load))
    fixed = _largest_magnitude(forcing.all_fixed_values)
    if (load or fixed) and max(load / root, fixed * root) < _SMALLEST_NORM:
        raise InputError("the data is too small for double precision: rescale its units")


def _largest_magnitude(values: Floats) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))

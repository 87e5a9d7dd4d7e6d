"""The stochastic Galerkin system on one index set: B(u, v) = F(v) for all v that vanish on the Dirichlet facets."""

import math
from functools import cached_property

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.gram_factors import EXACT
from .._chaos.indices import IndexSet
from .._fem.layout import LinearMap
from .._solvers.conjugate_gradients import Outcome, Start, conjugate_gradients
from .preconditioners import make_preconditioner
from .right_hand_side import RightHandSide
from .solved import Solved

_SPARE_DIGITS = 2
"""The operator's tables are more accurate than a solve by at least so many digits."""
_SMALLEST_NORM = 1e-120
"""The square of a smaller energy norm, times that of a tolerance, could underflow and pass for convergence."""


class GalerkinModel:
    """The columns of its blocks are the modes on `indices`. It solves to `rtol` in the energy norm."""

    def __init__(
        self, rhs: RightHandSide, indices: IndexSet, rtol: float = EXACT, preconditioner: str = "auto"
    ) -> None:
        self.rhs = rhs.around(indices)
        self.discretisation = rhs.discretisation
        self.indices = indices
        self.layout = self.discretisation.space.layout(len(indices))
        self._rtol = rtol
        self._preconditioner_name = preconditioner
        # A whole power of ten lets solves with similar tolerances share their tables.
        table_tolerance = max(10.0 ** (math.floor(math.log10(rtol)) - _SPARE_DIGITS), EXACT)
        self.operator = self.discretisation.operator(indices, table_tolerance)

    @cached_property
    def preconditioner(self) -> LinearMap:
        return make_preconditioner(self._preconditioner_name, self.discretisation, self.indices)

    def stiffness(self, block: Floats) -> Floats:
        image = self.layout.empty()
        self.operator(block, image)
        return image

    def load(self) -> Floats:
        return self.rhs.load_block(self.indices, self.discretisation.elements.tests)

    def solve(self, start: Floats | None = None, rhs: RightHandSide | None = None, rtol: float | None = None) -> Solved:
        """The steady solution, by default for the model's own `rhs` and `rtol`. `start` is overwritten."""
        rhs = rhs.around(self.indices) if rhs else self.rhs
        layout = self.layout
        reference = rhs.reference_value
        block = layout.zeros() if start is None else start
        mean_mode = block[:, self.indices.zero_position]
        self.set_fixed_rows(block, rhs)
        if reference:
            known = layout.fixed_rows(mean_mode) if start is None else mean_mode
            known -= reference

        load = rhs.columns.as_block(self.indices, layout.free_rows(rhs.load_without_reference()))
        rhs.add_random_load(load, self.indices, self.discretisation.elements.tests, reference=reference)
        has_unknowns = self.discretisation.space.whole.free > 0
        if has_unknowns:
            _check_scale(rhs)
        preconditioner = self.preconditioner if has_unknowns else self.operator
        iterations, energy, gain, leftover = self.improve(
            self.operator, preconditioner, block, load, rtol or self._rtol, is_warm=start is not None
        )

        if reference:
            energy += rhs.reference_energy(block, self.indices, mean_mode)
            mean_mode += reference
            self.set_fixed_rows(block, rhs)
        if math.isinf(energy):
            raise InputError("the data is too large for double precision: rescale its units")
        return Solved(rhs, self.indices, block, math.sqrt(max(energy, 0)), iterations, gain, leftover)

    def set_fixed_rows(self, block: Floats, rhs: RightHandSide | None = None) -> None:
        rhs = rhs or self.rhs
        self.layout.fixed_rows(block)[:] = rhs.columns.as_block(self.indices, rhs.fixed_values)

    def energy(self, block: Floats, rhs: RightHandSide | None = None) -> float:
        """B(u, u)^½"""
        rhs = rhs or self.rhs
        shifted = block.copy()
        mean_mode = shifted[:, self.indices.zero_position]
        mean_mode -= rhs.reference_value
        square = self.layout.dot(shifted, self.stiffness(shifted))
        return math.sqrt(max(square + rhs.reference_energy(shifted, self.indices, mean_mode), 0))

    def improve(
        self, operator: LinearMap, preconditioner: LinearMap, block: Floats, load: Floats, rtol: float, is_warm: bool
    ) -> Outcome:
        """Solve for the block's free rows, which are zero unless it `is_warm`. The `load` turns into the residual."""
        layout = self.layout
        residual = load
        is_lifted = layout.comm.any(layout.fixed_rows(block).any())
        start = None
        if is_lifted or is_warm:
            image = layout.empty()
            operator(block, image)
            start = Start(layout.dot(block, image), layout.free_rows(image))
            _core.combine(-1, start.slope, 1, residual)
            # The steps d of CG are orthogonal to the error, so B(u + d, u + d) = B(u, u) + d · (2 A u + residual).
            _core.combine(1, residual, 2, start.slope)
        if not self.discretisation.space.whole.free:
            return Outcome(0, start.energy if start else 0.0)

        unknowns = layout.free_rows(block)
        outcome = conjugate_gradients(operator, preconditioner, layout.unknowns, unknowns, residual, rtol, start)
        if is_warm and not is_lifted:
            # 2 F(u) - B(u, u) misses the Galerkin energy by the square of the solver's error only.
            return outcome._replace(energy=outcome.energy + 2 * layout.dot(unknowns, residual))
        return outcome


def _check_scale(rhs: RightHandSide) -> None:
    discretisation = rhs.discretisation
    root = math.sqrt(discretisation.comm.each(discretisation.coefficient.mean[0])[0])
    load = discretisation.comm.max(_largest_magnitude(rhs.load))
    fixed = _largest_magnitude(rhs.all_fixed_values)
    if (load or fixed) and max(load / root, fixed * root) < _SMALLEST_NORM:
        raise InputError("the data is too small for double precision: rescale its units")


def _largest_magnitude(values: Floats) -> float:
    return float(max(values.max(initial=0), -values.min(initial=0)))

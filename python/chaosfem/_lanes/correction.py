"""True solves that start from an expansion, and so give its error.

With the expansion's values v in a draw, the error e = u - v solves

    A e = F - A v.

Two digits of e are enough, which takes a few iterations. The elements, the rule and multigrid's transfers are those of
the Galerkin solve, so that little has to be set up.
"""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fem.elements import Elements
from .._fields.draws import Batch, Drawn
from .._galerkin.discretisation import Discretisation
from .._solvers.multigrid import Hierarchy
from .model import LaneModel, System
from .solver import LaneSolver

_RTOL = 0.01
"""Of the largest value of e."""
_FLOW_DOUBT = 10 * _RTOL
"""Of what a solve changes in a flow, which is a derivative of u."""
_HARMLESS_DOUBT = 0.03
"""Of the std of a flow over a batch."""
_MOST_SOLVES = 3
_ROUNDINGS = 10
"""A nodal value has about so many units of rounding."""


class Correction(NamedTuple):
    """The draws are on the last axis."""

    errors: Floats
    """At the nodes, in the mesh's numbering."""
    energies: Floats
    """e · A e"""
    flows: Floats
    """Of the true solves, through each outlet."""
    flow_doubts: Floats
    """By how much those may be off."""


class CorrectingModel(LaneModel):
    """Without a `hierarchy`, the solver is the sampler's own."""

    def __init__(self, discretisation: Discretisation, hierarchy: Hierarchy | None) -> None:
        self._galerkin = discretisation
        self._hierarchy = hierarchy
        super().__init__(discretisation.problem, discretisation.order)

    def _find_elements(self, order: int, degree: int | None = None) -> Elements:
        galerkin = self._galerkin
        return galerkin.elements if galerkin.comm.is_serial else super()._find_elements(order, galerkin.degree)

    def _find_coefficient(self) -> Drawn:
        if self.elements is not self._galerkin.elements:
            return super()._find_coefficient()
        return self.problem.stiffness.coefficient.drawn_like(self._galerkin.coefficient)

    def _find_pattern(self) -> _core.SparseMatrix:
        return self.space.pattern

    def _find_solver(self, free_pattern: _core.SparseMatrix) -> LaneSolver:
        hierarchy = self._hierarchy
        return LaneSolver(free_pattern, lambda: hierarchy, _RTOL) if hierarchy else super()._find_solver(free_pattern)

    def correction(self, batch: Batch, values: Floats) -> Correction:
        """`values` are the expansion's, as (nodes in the mesh's numbering, lanes)."""
        space = self.space
        with np.errstate(all="ignore"):
            system = self.assemble(batch, self.drawn_coefficient(batch))
            start = space.to_block(values)
            start -= system.reference
            residual = system.load - self.product(system, start)
            block = start
            flows = self._flows_of(system, block, batch)
            # The flows of a poor start are far off, and then take a further solve.
            for _ in range(_MOST_SOLVES):
                block = self._improved(block, residual, system, batch)
                residual = system.load - self.product(system, block)
                before = flows
                flows = self._flows_of(system, block, batch)
                doubts = _FLOW_DOUBT * np.abs(flows - before)
                # The flow through a lone outlet is known from the loads.
                is_lone = doubts.any(axis=1).sum() <= 1
                if is_lone or (doubts.mean(axis=1) <= _HARMLESS_DOUBT * flows.std(axis=1)).all():
                    break

            # A lone outlet is off by just the imbalance that the solve leaves.
            imbalance = np.abs(np.einsum("nl->l", residual[: space.free]))
            doubts += 2 * imbalance * is_lone + self._rounding_of_flows(system)
            block -= start
            energies = _core.column_dots(block, self.product(system, block))
        return Correction(_core.take_rows(block, space.new_of, block.shape[1]), energies, flows, doubts)

    def _improved(self, block: Floats, residual: Floats, system: System, batch: Batch) -> Floats:
        free = self.space.free
        change = _core.empty(*block.shape)
        change[free:] = system.fixed_values - block[free:]
        self._solve_free_rows(system, residual, change, batch)
        return np.add(change, block, out=change)

    def _rounding_of_flows(self, system: System) -> Floats:
        """What the expansion's flows may be off by, since its values hold the reference value too."""
        ones = np.broadcast_to(1.0, system.ground.shape)
        rounding = self.fixed.rounding(system.couplings, ones) + np.finfo(float).eps * system.ground.sum(axis=0)
        return np.asarray(_ROUNDINGS * rounding * np.abs(system.reference))

    def _flows_of(self, system: System, block: Floats, batch: Batch) -> Floats:
        if not self.outlets:
            return system.given_outflows
        reactions = system.load[self.space.free :] - self.fixed.image(system.couplings, system.ground, block)
        masses = zip(self.masses, system.masses, strict=True)
        uptakes = [form.outflows(draws, block, system.reference).sum(axis=1) for form, draws in masses]
        return self.flows(system, block, reactions, uptakes, batch)

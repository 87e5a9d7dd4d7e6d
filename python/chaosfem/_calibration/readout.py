"""Some quantities of a batch's solution, and the slopes of a weighted sum of them."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Floats
from .._fem.matrices import from_scipy, selection, times_block, to_scipy
from .._fields.draws import LANES
from .._lanes.adjoint import OutputSlopes
from .._lanes.normal_flux import NormalFlux
from .._lanes.terms import LaneLink
from .._lanes.transient import BatchInTime, TransientLanes
from .._mesh.link_rules import ContactRule
from .._mesh.sections import SectionRule
from .._results.quantities import Extreme, Outflow, Quantity, SectionFlow, Weighted
from .._solvers.model import Instant


class Readout:
    """Tables are (quantities, lanes). A section's flow is -T grad u as it is, or on a contact c times the jump."""

    def __init__(self, lanes: TransientLanes, quantities: Sequence[Quantity]) -> None:
        from scipy.sparse import csr_array, vstack

        space = lanes.space
        mesh, order = space.mesh, space.order
        self._lanes = lanes
        rows = [csr_array((1, space.nodes.count))] * len(quantities)
        self._sinks = {}
        self._extremes = {}
        self._sections: list[tuple[int, NormalFlux, Floats]] = []
        self._contacts: list[tuple[int, LaneLink, Floats]] = []
        for number, quantity in enumerate(quantities):
            if isinstance(quantity, Weighted):
                rows[number] = to_scipy(quantity.weights(mesh, order))
            elif isinstance(quantity, Outflow):
                self._sinks[number] = quantity.column(mesh, lanes.sinks)
            elif isinstance(quantity, Extreme):
                self._extremes[number] = quantity.sign, space.new_of[quantity.nodes(mesh, order)]
            else:
                assert isinstance(quantity, SectionFlow)
                self._add_section(number, quantity.rule(mesh, order))
        self._weights = from_scipy(csr_array(vstack(rows))) @ selection(space.new_of, space.size)
        self._spreading = self._weights.transposed()

    def _add_section(self, number: int, section: SectionRule) -> None:
        lanes = self._lanes
        is_plain = np.ones(len(section.sides[0][1]), bool)
        for link in lanes.links:
            facets, signs = section.crossed_by(link.rule.linked_cells)
            if isinstance(link.rule, ContactRule) and signs.any():
                is_plain[facets[signs != 0]] = False
                self._contacts.append((number, link, -signs[:, None, None]))
        for rule, shares in section.only(is_plain).sides:
            flux = NormalFlux(rule, lanes.space, lanes.problem.stiffness)
            self._sections.append((number, flux, -shares[:, None, None] * np.ones((*rule.measures.shape, 1))))

    def at(self, model: BatchInTime, instant: Instant) -> Floats:
        u = instant.u
        table = times_block(self._weights, u)
        if self._sinks:
            table[list(self._sinks)] = model.flows(instant)[list(self._sinks.values())]
        for number, (sign, nodes) in self._extremes.items():
            table[number] = sign * (sign * u[nodes]).max(axis=0)
        for number, flux, shares in self._sections:
            factors = self._lanes.factors_on(flux.cells, model.batch, u)
            table[number] += (shares * flux.at(model.batch, u, factors)).sum(axis=(0, 1))
        for number, link, signs in self._contacts:
            table[number] += (signs * link.flows(model.batch, u)).sum(axis=(0, 1))
        return table

    def slopes(self, instant: Instant, weights: Floats) -> OutputSlopes:
        in_u = times_block(self._spreading, weights)
        for number, (sign, nodes) in self._extremes.items():
            in_u[nodes[(sign * instant.u[nodes]).argmax(axis=0)], np.arange(LANES)] += weights[number]
        sinks = None
        if weights[list(self._sinks)].any():
            sinks = np.zeros((len(self._lanes.sinks), LANES))
            np.add.at(sinks, list(self._sinks.values()), weights[list(self._sinks)])
        sections = [(flux, shares * weights[number]) for number, flux, shares in self._sections]
        contacts = [(link, signs * weights[number]) for number, link, signs in self._contacts]
        return OutputSlopes(in_u, sinks, sections, contacts)

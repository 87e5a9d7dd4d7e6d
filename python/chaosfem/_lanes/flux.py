"""The equilibrated flux of each draw in a batch. It is that of _flux/equilibrated.py, for the draw's own problem.

A draw is a true solution, so its weak balance needs no repair. The weights of the equilibration come from each draw's
own T and c. A nonlinear draw is solved once more, with its T and its flows frozen at its solution.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import _core
from .._base.types import Bools, Floats, Ints
from .._fields.data import ONE
from .._fields.draws import LANES, Batch, RepeatingBatch
from .._flux.equilibrated import FluxElements, summed_by_place
from .._galerkin.columns import Columns
from .._galerkin.loads import load_form
from .._galerkin.right_hand_side import AT_REST
from .._mesh.entity_rules import FacetRule
from .._mesh.quadrature import quadrature
from .._mesh.quadrature_points import CellRule, QuadraturePoints
from .._terms.domains import Boundary, Cells
from .._terms.problem import Problem
from .._terms.terms import Load
from .model import LaneModel, Solved, System
from .nonlinear import NonlinearLanes
from .terms import LaneMass, MassDraws

_WORK_BLOCKS = 5
"""A batch holds about so many blocks as large as the coefficients of its flux."""


class _NoneSolved(Exception):
    """Every draw of a batch has failed."""


class _Terms(NamedTuple):
    """What the loads and the masses of a batch mean for its flux. Cells are in the core's order."""

    sources: Floats
    """The moments of what enters each cell, as (cells, nodes, lanes)."""
    leakances: Floats
    """∫ c over each cell, as (cells, lanes)."""
    loaded: Ints
    inflows: Floats
    """The moments of what enters through the `loaded` facets."""
    facets: Ints
    matrices: Floats
    """∫ c φ_i φ_j on the `facets` of the masses, as (facets, lanes, moments, moments). It is zero on a closed one."""


class LaneFlux:
    """It is set up once. Any number of threads may then take a batch each."""

    def __init__(self, problem: Problem, order: int) -> None:
        mesh = problem.mesh
        self._model = model = LaneModel(problem, order)
        self._nonlinear = NonlinearLanes(problem, order) if problem.nonlinear_label else None
        self._space = space = FluxElements(model.elements)
        self.element = space.element
        self._sweeps = space.sweeps
        self._last_resorts = space.last_resorts()
        self._projection = space.projection
        self._loads = [self._load_places(term) for term in model.load_terms]
        self._masses = [_Mass(form, space) for form in model.masses]

        centre = quadrature(mesh.kind, 1)
        self._centres = [CellRule(mesh, centre)]
        self._central_values = []
        if space.rule.framing:
            rule = space.rule
            copies = range(rule.copies)
            self._centres = [CellRule(mesh, centre, _CopyFrames(rule, copy)) for copy in copies]
            drawn = problem.stiffness.coefficient.drawn
            self._central_values = [drawn(_central_points(rule, mesh.topology.order, copy)) for copy in copies]
        self._core_mesh = lru_cache(maxsize=1)(_CoreMeshes(space, self._centres))

    @property
    def bytes_per_batch(self) -> int:
        return self._model.bytes_per_batch + 8 * LANES * _WORK_BLOCKS * self._space.partition.count * self.element.size

    def _solved(self, batch: Batch, values: Floats | None) -> Solved:
        model = self._model
        if not self._nonlinear:
            return model.solve(batch)
        with np.errstate(all="ignore"):
            if values is None:
                u = self._nonlinear.solve(batch).block
            else:
                u = np.pad(values.take(model.space.old_of, axis=1).T, ((0, 0), (0, LANES - len(values))), mode="edge")
            is_solved = ~np.isnan(u[0]) & (np.arange(LANES) < batch.count)
            failures = dict.fromkeys(np.flatnonzero(~is_solved[: batch.count]).tolist(), "")
            if not is_solved.any():
                raise _NoneSolved
            # The other lanes need some problem too.
            stand_ins = np.where(is_solved, np.arange(LANES), is_solved.argmax())
            batch = RepeatingBatch(batch, stand_ins)
            frozen = self._nonlinear.frozen(model, batch, u.take(stand_ins, axis=1))
            return model.solve_system(model.assemble(batch, *frozen), batch)._replace(failures=failures)

    def coefficients(self, batch: Batch, values: Floats | None = None) -> Floats:
        """Of T grad u, as (cells in the core's order, coefficients, lanes).

        Lanes that are not wanted are zero, and those that have failed NaN. The solutions' `values`, as (draws, nodes),
        spare a nonlinear problem its iterations.
        """
        try:
            solved = self._solved(batch, values)
        except _NoneSolved:
            return np.full((self._space.partition.count, self.element.size, LANES), np.nan)
        # As in the solve, the lanes that are not wanted may hold anything.
        with np.errstate(all="ignore"):
            block, resistivities = _core.project_draws(
                self._model.elements.basis, self._projection, solved.system.coefficient, solved.block
            )
            by_cell = block.reshape(-1, self.element.size, LANES)
            if self._central_values:
                resistivities = 1 / np.stack([drawn(batch)[: len(by_cell)] for drawn in self._central_values], axis=1)
            terms = self._terms(solved, batch)

            # The core takes the sources that the flux fails to balance.
            source_rows = by_cell[:, self.element.sources]
            np.subtract(terms.sources, source_rows, out=source_rows)
            self._equilibrate(block, resistivities, terms, batch.count)
            source_rows[:] = terms.sources

            # In a draw at rest, particles would follow the rounding errors.
            is_void = _is_at_rest(solved.system) | (np.arange(LANES) >= batch.count)
        if is_void.any():
            block[:, is_void] = 0
        block[:, list(solved.failures)] = np.nan
        return by_cell

    def _equilibrate(self, block: Floats, resistivities: Floats, terms: _Terms, count: int) -> None:
        """Draws go together if the same facets are open in them. As a rule, that is all."""
        is_open = terms.matrices[..., 0, 0] > 0
        size = self.element.facet_nodes.shape[1]
        of_dirichlet = np.zeros((len(self._model.space.fixed_facets), size, size, LANES))
        groups: dict[bytes, list[int]] = {}
        for lane in range(count):
            groups.setdefault(terms.facets[is_open[:, lane]].astype(np.int32).tobytes(), []).append(lane)

        for open_facets, lanes in groups.items():
            stand_ins = [lane if lane in lanes else lanes[0] for lane in range(LANES)]
            of_masses = np.linalg.inv(terms.matrices[is_open[:, lanes[0]]][:, stand_ins]).astype(np.float64)
            resistances = np.concatenate([of_dirichlet, np.moveaxis(of_masses, 1, -1)])
            own = block if len(groups) == 1 else block.copy()
            loads = terms.inflows.reshape(-1, LANES)
            self._core_mesh(open_facets).equilibrate_draws(
                resistances, resistivities, terms.leakances, own, terms.loaded, loads, self._sweeps
            )
            if own is not block:
                block[:, lanes] = own[:, lanes]

    def _load_places(self, term: Load) -> tuple[Ints | slice, Floats | None]:
        """Its facets, or its cells in the core's order. A fixed vector comes with its moments in those."""
        mesh = self._space.mesh
        domain = term.domain
        if isinstance(domain, Boundary):
            return domain.places(mesh), None
        if isinstance(domain, Cells) and term.data.parameters:
            return mesh.topology.position[domain.places(mesh)], None
        tests = self._space.cell_tests
        vector = np.zeros((tests.size, 1))
        shape = term if isinstance(domain, Cells) else replace(term, data=ONE)
        load_form(shape, self._model.elements, Columns(self._model.problem, [])).add_to(vector, tests)
        moments = vector[tests.functions.dofs]
        cells = slice(None) if isinstance(domain, Cells) else np.flatnonzero(moments.any(axis=(1, 2)))
        return cells, moments[cells]

    def _terms(self, solved: Solved, batch: Batch) -> _Terms:
        cells = self._space.partition.count
        size = self.element.facet_nodes.shape[1]
        sources = _core.zeros(cells * self.element.node_count, LANES).reshape(cells, -1, LANES)
        leakances = _core.zeros(cells, LANES)
        leakances += self._last_resorts[:, None]
        loaded, inflows = [np.empty(0, int)], [np.empty((0, size, LANES))]
        facets, matrices = [np.empty(0, int)], [np.empty((0, LANES, size, size))]

        for term, (places, shape), draws in zip(self._model.load_terms, self._loads, solved.system.loads, strict=True):
            moments = draws.by_place if shape is None else shape * draws.rate
            assert moments is not None
            if isinstance(term.domain, Boundary):
                loaded.append(np.asarray(places))
                inflows.append(moments)
            else:
                sources[places] += moments

        for mass, of_mass in zip(self._masses, solved.system.masses, strict=True):
            # A place is open if it lets a flow through at all of its points.
            weights = of_mass.weights * (of_mass.weights > 0).all(axis=1, keepdims=True)
            if mass.is_on_facets:
                loaded.append(mass.places)
                inflows.append(mass.inflows(of_mass, solved))
                facets.append(mass.places)
                matrices.append(mass.matrices(weights))
            else:
                sources[mass.places] += mass.inflows(of_mass, solved)
                leakances[mass.places] += np.einsum("pql->pl", weights)
        for link in self._model.links:
            for numbers, moments in self._space.link_loads(link.rule, link.flows(batch, solved.block), sources):
                loaded.append(numbers)
                inflows.append(moments)
        return _Terms(sources, leakances, *summed_by_place(loaded, inflows), *summed_by_place(facets, matrices))


class _Mass:
    """`places` are facets, or cells in the core's order."""

    def __init__(self, form: LaneMass, space: FluxElements) -> None:
        rule = form.rule
        self.is_on_facets = isinstance(rule, FacetRule)
        self.places = rule.numbers if self.is_on_facets else space.mesh.topology.position[rule.cells]
        self._nodes, self._shapes = space.functions.trace(rule)

    def inflows(self, draws: MassDraws, solved: Solved) -> Floats:
        """∫ c (ambient - u) φ_i, as (places, nodes of a place, lanes)."""
        uptake = self._shapes.transpose(0, 2, 1) @ (draws.weights * (self._shapes @ solved.block[self._nodes]))
        return np.asarray(draws.ambient.by_place - solved.system.reference * draws.conductance.by_place - uptake)

    def matrices(self, weights: Floats) -> Floats:
        weighted = weights.transpose(0, 2, 1)[..., None] * self._shapes[:, None]
        return np.asarray(self._shapes.transpose(0, 2, 1)[:, None] @ weighted)


@dataclass(frozen=True, eq=False)
class _CoreMeshes:
    """Makes the core's mesh, for the bytes of the numbers of some open facets."""

    space: FluxElements
    centres: list[CellRule]

    def __call__(self, open_facets: bytes) -> _core.FluxMesh:
        ones = np.ones(self.space.partition.count)
        return self.space.core_mesh(self.centres, ones, np.frombuffer(open_facets, np.int32))


@dataclass(frozen=True)
class _CopyFrames:
    """One copy's part of `StiffnessForm.central_frames`, for t = 1."""

    rule: CellRule
    copy: int
    copies = 1
    is_constant = False

    def frames(self, q_points: QuadraturePoints) -> Floats:
        assert self.rule.framing is not None
        frames = self.rule.framing.frames(_central_points(self.rule, q_points.cells, self.copy))
        return np.asarray(frames[: q_points.size] / np.sqrt(self.rule.copies))


def _central_points(rule: CellRule, cells: Ints, copy: int) -> QuadraturePoints:
    return rule.q_points.sample(rule.central_q_points(cells) + copy * _core.BATCH_SIZE)


def _is_at_rest(system: System) -> Bools:
    """Whether each draw is its reference value, to rounding."""
    is_level = np.abs(system.fixed_values).max(axis=0, initial=0) <= AT_REST * np.abs(system.reference)
    if not is_level.any():
        return np.asarray(is_level)
    whole = np.abs(system.load + system.reference * system.ground).max(axis=0)
    return np.asarray(is_level & (np.abs(system.load).max(axis=0) <= AT_REST * whole))

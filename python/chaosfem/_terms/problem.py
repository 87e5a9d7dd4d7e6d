"""A problem: a stiffness and a list of further terms on a mesh."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.schedules import Schedule
from .._base.types import Floats, Ints
from .._fields.data import ONE, ZERO, Data
from .._fields.parameters import Numbering, Parameters, distinct
from .._fields.realisation import AtParameters, Realisation
from .._mesh.bores import Bore
from .._mesh.link_rules import LinkRule
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import probe_q_points
from .contacts import cut_for
from .domains import Boundary, Cells, Contact, Link, Outlet, Screen, Seepage, Sink, Store
from .terms import Dirichlet, Load, Mass, Stiffness, Term, of_kind

_CHECKED_CELLS = 256
"""Posing a problem looks at the data in so many cells. A solve checks all of its points."""


class Problem:
    """`storage` multiplies ∂u/∂t. Its data is the initial state, unless the problem `starts_steady`.

    The parameters of the coefficients come first, and then those of the data, each in the order of the terms.
    Every random coefficient is given all of the first, so that they share one numbering.
    """

    def __init__(
        self,
        mesh: Mesh,
        stiffness: Stiffness,
        terms: Sequence[Term],
        storage: Mass | None = None,
        starts_steady: bool = False,
    ) -> None:
        self.mesh = mesh
        all_terms = [*terms, storage] if storage else terms
        coefficients = [stiffness.coefficient, *(term.coefficient for term in of_kind(Mass, all_terms))]
        owners = distinct(owner for coefficient in coefficients for owner in coefficient.parameters)
        self.stiffness = stiffness
        if not _are_same(stiffness.coefficient.parameters, owners):
            self.stiffness = replace(stiffness, coefficient=stiffness.coefficient.among(owners))
        self._terms = tuple(_among(term, owners) if isinstance(term, Mass) else term for term in terms)
        self.storage = storage and _among(storage, owners)
        self.starts_steady = starts_steady
        data = [term.data for term in all_terms]
        data += [term.floor for term in of_kind(Mass, terms) if term.floor]
        if table := stiffness.water_table:
            data += [table.bottom, table.top]
        self.numbering = Numbering([*owners, *(owner for each in data for owner in each.parameters)])
        self.laws = self.numbering.laws

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.mesh, self.stiffness, self._terms, self.storage, self.starts_steady)

    def on(self, mesh: Mesh) -> Problem:
        """The same terms on a mesh of the domain that has the same cut, unchecked."""
        return Problem(mesh, self.stiffness, self._terms, self.storage, self.starts_steady)

    def posed_on(self, mesh: Mesh) -> Problem:
        """On any mesh of the domain."""
        return self.on(cut_for(mesh, self._terms))

    def at(self, y: Floats) -> Problem:
        """The problem without randomness at one value of the parameters, unchecked."""
        return self.realised(self.realisation(y))

    def realised(self, realisation: Realisation) -> Problem:
        terms = [term.at(realisation) for term in self._terms]
        storage = self.storage and self.storage.at(realisation)
        return Problem(self.mesh, self.stiffness.at(realisation), terms, storage, self.starts_steady)

    def steady(self) -> Problem:
        """For a call without times. It has no storage, but keeps all parameters."""
        for term in self._terms:
            if any(data.timed for data in _data_of(term)):
                lack = "times= to solve, adapt or sample" if self.storage else "storage=, initial= and times="
                raise InputError(f"{term.label} has a Series, so the problem changes in time: give {lack}")
        if not self.storage:
            return self
        *others, last = self._terms
        owners = distinct([*last.data.parameters, *self.storage.data.parameters])
        steady = Problem(self.mesh, self.stiffness, [*others, replace(last, data=replace(last.data, owners=owners))])
        steady.check()
        return steady

    @cached_property
    def schedules(self) -> list[Schedule]:
        timed = (pair for term in self.terms for data in _data_of(term) for pair in data.timed)
        return list(dict.fromkeys(schedule for schedule, _ in timed))

    @cached_property
    def timed_terms(self) -> list[list[Term]]:
        """For each schedule, the terms with the data that it multiplies. Each list has all Dirichlet conditions."""
        by_term = [(term, dict(term.data.timed)) for term in self.terms]
        return [
            [
                replace(term, data=parts.get(schedule, ZERO))
                for term, parts in by_term
                if schedule in parts or isinstance(term, Dirichlet)
            ]
            for schedule in self.schedules
        ]

    def frozen_terms(self, factors: Floats) -> list[Term]:
        """At a time. The `factors` are one, and then the value of each schedule."""
        values = dict(zip(self.schedules, factors[1:].tolist(), strict=True))
        terms = [replace(term, data=term.data.frozen(values)) for term in self.terms]
        return [
            replace(term, floor=term.floor.frozen(values)) if isinstance(term, Mass) and term.floor else term
            for term in terms
        ]

    @cached_property
    def stored(self) -> list[Mass]:
        """The storage, if it holds anywhere."""
        return of_kind(Mass, self._holding([self.storage] if self.storage else []))

    def initial_values(self) -> list[Dirichlet]:
        """The conditions that hold the Dirichlet nodes at the initial state."""
        return [replace(condition, data=self.storage.data if self.storage else ZERO) for condition in self.dirichlet]

    def realisation(self, y: Floats) -> Realisation:
        return AtParameters(self.numbering, (y - [law.centre for law in self.laws]) / [law.scale for law in self.laws])

    @cached_property
    def terms(self) -> list[Term]:
        """Those that hold somewhere on the mesh."""
        return self._holding(self._terms)

    @cached_property
    def masses(self) -> list[Mass]:
        return of_kind(Mass, self.terms)

    @cached_property
    def links(self) -> list[Mass]:
        return [term for term in self.masses if term.is_link]

    @cached_property
    def exchanges(self) -> list[Mass]:
        """The masses that have an ambient value."""
        return [term for term in self.masses if not term.is_link]

    def link_rules(self) -> list[LinkRule]:
        """They tell which functions the links couple."""
        domains = [term.domain for term in self.links]
        return [domain.rule(self.mesh, 4) for domain in domains if isinstance(domain, Link)]

    def with_screens(self, screens: Sequence[Mass]) -> Problem:
        """With these in place of its own."""
        inlets = {term.domain.bore: term.domain.slices[0] for term in screens if isinstance(term.domain, Screen)}
        terms = [
            replace(term, inlet=inlets.get(term.domain))
            if isinstance(term, Load) and isinstance(term.domain, Bore)
            else term
            for term in self._terms
            if not isinstance(term.domain, Screen)
        ]
        return Problem(self.mesh, self.stiffness, [*terms, *screens], self.storage, self.starts_steady)

    @cached_property
    def nonlinear_label(self) -> str | None:
        """That of the first term that depends on u, if any does."""
        terms: list[Stiffness | Mass] = [self.stiffness, *self.masses]
        return next((term.label for term in terms if term.is_nonlinear), None)

    def require_linear(self, call: str) -> None:
        if self.nonlinear_label:
            remedy = "Use `sample`" if self.laws else "Use `solve`, on finer meshes to see its error, or `sample`"
            raise InputError(f"{call} needs a linear problem, but {self.nonlinear_label} depends on u. {remedy}")

    @cached_property
    def dirichlet(self) -> list[Dirichlet]:
        return of_kind(Dirichlet, self.terms)

    @cached_property
    def fixed_facets(self) -> Ints:
        return np.concatenate([np.empty(0, int), *(term.domain.places(self.mesh) for term in self.dirichlet)])

    def outlets(self) -> list[Outlet]:
        """The boundaries through which something can leave, and with any leakage all of it and each region's.

        Inside the domain, only facets with a condition let something leave.
        """
        facets = self.mesh.topology.facets
        has_outflow = np.zeros(len(facets.uses), bool)
        has_outflow[self.mesh.topology.outer_facets] = True
        for term in self.terms:
            if isinstance(term.domain, Boundary) and not isinstance(term.domain, Contact):
                has_outflow[term.domain.places(self.mesh)] = True
        outlets: list[Outlet] = [name for name, numbers in facets.named.items() if has_outflow[numbers].all()]
        if any(isinstance(term.domain, Cells) for term in self.masses):
            outlets += [Cells(), *(Cells((region,)) for region in self.mesh.regions)]
        return [*outlets, *self._seepages()]

    def _seepages(self) -> list[Seepage]:
        """Where a boundary's own flow would be the same, only for rivers, drains and radiation."""
        on_facets = [
            term for term in self.terms if isinstance(term.domain, Boundary) and not isinstance(term.domain, Contact)
        ]
        masses = of_kind(Mass, on_facets)
        named = self.mesh.topology.facets.named

        def names_at(terms: Iterable[Mass | Load]) -> set[str]:
            places = [term.domain.places(self.mesh) for term in terms if isinstance(term.domain, Boundary)]
            return {name for name, facets in named.items() if any(np.isin(own, facets).any() for own in places)}

        names = names_at(masses) & names_at(
            [*of_kind(Load, on_facets), *(term for term in masses if term.is_nonlinear)]
        )
        return [Seepage(name) for name in named if name in names]

    def stores(self) -> list[Store]:
        """With any storage, all of it and each region's."""
        return [Store(Cells.of(region)) for region in (None, *self.mesh.regions)] if self.storage else []

    def sinks(self) -> list[Sink]:
        return [*self.outlets(), *self.stores()]

    def dual_terms(self, outlet: Outlet | None = None) -> list[Term]:
        """Those that drive a solution whose Dirichlet and ambient values are one at the `outlet`, and else zero."""
        terms: list[Term] = []
        for condition in self.dirichlet:
            if isinstance(outlet, str) and (inside := condition.domain.within(outlet)):
                terms.append(replace(condition, domain=inside, data=ONE))
                terms.append(replace(condition, domain=condition.domain.without(outlet), data=ZERO))
            else:
                terms.append(replace(condition, data=ZERO))
        for mass in self.exchanges:
            if outlet is not None and (domain := mass.domain.within(outlet)):
                terms.append(replace(mass, domain=domain, data=ONE))
        return self._holding(terms)

    def check(self) -> None:
        """Raise or warn of what can be seen without a solve."""
        mesh = self.mesh
        self.numbering.check_names()
        self._check_overlaps()
        masses = self.exchanges if self.starts_steady else [*self.exchanges, *self.stored]
        anchored_cells = [
            mesh.topology.facets.sides(term.places(mesh))[0] if isinstance(term.domain, Boundary) else term.places(mesh)
            for term in masses
        ]
        self.check_anchored(anchored_cells, [rule.linked_cells for rule in self.link_rules()])
        q_points = probe_q_points(mesh, _CHECKED_CELLS)
        self.stiffness.check(q_points)
        for term in (*self.terms, *self.stored):
            if not isinstance(term, Dirichlet):
                term.check(q_points)
        for term in self.masses:
            if term.is_nonlinear and not any(data.timed for data in _data_of(term)):
                self._check_ambient(term)

    def _check_ambient(self, term: Mass) -> None:
        q_points = term.data_q_points(self.mesh)
        ambient, *floors = (data.at(q_points, self.numbering, np.zeros(len(self.laws))) for data in _data_of(term))
        if term.radiates and ambient.min() < 0:
            raise InputError(
                f"{term.data.name} is {ambient.min():g}, which is below absolute zero. Radiation is in kelvin"
            )
        if floors and (ambient < floors[0]).all():
            raise InputError(f"the stage of {term.label} is below its bottom everywhere: give River(c, stage, bottom)")

    def check_anchored(self, cells_of_masses: Iterable[Ints], linked_cells: Sequence[Ints]) -> None:
        """Each connected part needs a Dirichlet facet or a mass, or its solution is only known up to a constant.

        The rows of `linked_cells` connect parts.
        """
        topology = self.mesh.topology
        cell_parts = topology.cell_parts
        is_anchored = np.zeros(len(topology.parts), bool)
        is_anchored[topology.parts[self.fixed_facets]] = True
        for cells in cells_of_masses:
            is_anchored[cell_parts[cells]] = True
        links = cell_parts[np.concatenate([np.empty((0, 2), int), *linked_cells])]
        while (is_passing := is_anchored[links[:, 0]] != is_anchored[links[:, 1]]).any():
            is_anchored[links[is_passing]] = True
        loose_cells = np.flatnonzero(~is_anchored[cell_parts])
        if loose_cells.size:
            centre = topology.centres(self.mesh.cells[loose_cells[:1]])[0]
            consequence = ", so its solution is not unique"
            if self.starts_steady:
                consequence = ", so it has no steady state to start from. Give initial= a value"
            elif self.storage:
                consequence = f" or storage{consequence}"
            raise InputError(
                f"the part of the mesh with cell {loose_cells[0]}, near {point_text(centre)}, has no Dirichlet "
                f"condition and no Robin condition with h > 0, nor any leakage{consequence}"
            )

    def _holding(self, terms: Iterable[Term]) -> list[Term]:
        def holds(term: Term) -> bool:
            if isinstance(term, Mass):
                return len(term.places(self.mesh)) > 0
            return not isinstance(term.domain, Boundary) or len(term.domain.places(self.mesh)) > 0

        return list(filter(holds, terms))

    def _check_overlaps(self) -> None:
        """A Dirichlet condition or a contact leaves no room for another."""
        topology = self.mesh.topology
        for condition in self.terms:
            if isinstance(condition, Load) or not (
                isinstance(condition, Dirichlet) or isinstance(condition.domain, Contact)
            ):
                continue
            fixed = condition.domain.places(self.mesh)
            for term in self.terms:
                if term is condition or not isinstance(term.domain, Boundary):
                    continue
                shared = fixed[np.isin(fixed, term.domain.places(self.mesh))]
                if shared.size:
                    centre = point_text(topology.centres(topology.facet_vertices(shared[:1]))[0])
                    raise InputError(
                        f"two conditions hold on the facet at {centre}: {condition.label} and {term.label}"
                    )


def _data_of(term: Term) -> list[Data]:
    return [term.data, term.floor] if isinstance(term, Mass) and term.floor else [term.data]


def _are_same(first: Sequence[Parameters], second: Sequence[Parameters]) -> bool:
    return [owner.token for owner in first] == [owner.token for owner in second]


def _among(term: Mass, owners: tuple[Parameters, ...]) -> Mass:
    own = term.coefficient.parameters
    return term if not own or _are_same(own, owners) else replace(term, coefficient=term.coefficient.among(owners))

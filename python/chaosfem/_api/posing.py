"""The way from the arguments of `Diffusion` to its terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import instance
from .._base.errors import InputError, InputTypeError, warn
from .._base.types import Floats
from .._fields.composite import Aquifer, Composite
from .._fields.data import ZERO, Data
from .._fields.draws import Design
from .._mesh.bores import Bore
from .._mesh.mesh import Mesh
from .._results.draw_by_draw import sources_of
from .._terms.domains import Boundary, Cells, Contact, Domain
from .._terms.problem import Problem
from .._terms.screens import screen_of
from .._terms.terms import Dirichlet, Factor, Load, Mass, Stiffness, WaterTable
from .coefficients import as_composite
from .facade import unwrap
from .nonlinear import Drain, Radiation, River
from .series import as_timed, regions_of
from .wells import Well

_EVEN_CONTRAST = 2
"""Of T along a screen. Up to it, an even rate and one head give much the same."""

_CELSIUS = (5, 70)
"""Temperatures between these are common in degrees Celsius. In kelvin, space and liquid helium lie below them, and
liquid nitrogen above."""

_NONLINEAR = (Radiation, River, Drain)
_CONDITIONS = (list, tuple, *_NONLINEAR)


class _Given(NamedTuple):
    name: str
    composite: Composite
    must_cover: bool


class Posing:
    """It reads the arguments one by one, and keeps what each mesh must be checked against."""

    def __init__(self) -> None:
        self._given: list[_Given] = []
        self._wells: dict[str, Well] = {}

    def check_regions(self, mesh: Mesh) -> None:
        for name, composite, must_cover in self._given:
            composite.check_regions(name, mesh, must_cover=must_cover)

    def stiffness(self, coefficient: Composite) -> Stiffness:
        self._given.append(_Given("the coefficient", coefficient, must_cover=True))
        if not coefficient.materials:
            raise InputError("the coefficient must be positive, but its dict has no material")
        factors: dict[int, Factor] = {}
        aquifers: dict[Cells, Aquifer] = {}
        for material in coefficient.materials:
            cells = Cells(material.regions)
            if isinstance(material.of_u, Aquifer):
                aquifers[cells] = material.of_u
            elif material.of_u is not None:
                known = factors.get(id(material.of_u), Factor((), material.of_u))
                factors[id(material.of_u)] = known._replace(domains=(*known.domains, cells))
        return Stiffness(*coefficient.conductivity(), tuple(factors.values()), self._water_table(aquifers))

    def _water_table(self, aquifers: dict[Cells, Aquifer]) -> WaterTable | None:
        def joined(name: str, parts: dict[Cells, Composite]) -> Data:
            total = replace(ZERO, name=name)
            for cells, part in parts.items():
                for region in cells.regions:
                    part = Composite.by_region({region: part})
                self._given.append(_Given(name, part, must_cover=False))
                total = total.plus(part.data(name))
            return total

        if not aquifers:
            return None
        tops = {cells: top for cells, (_, top) in aquifers.items() if top}
        bottom = joined("the bottom of Unconfined", {cells: bottom for cells, (bottom, _) in aquifers.items()})
        return WaterTable(tuple(aquifers), tuple(tops), bottom, joined("the top of Unconfined", tops))

    def source(self, given: Any) -> Load:
        if isinstance(given, Well):
            raise InputTypeError("a Well is not given as the source, but as wells=[well]")
        return Load("source", Cells(), self._data("source", given))

    def dirichlet(self, given: Any, taken: tuple[str, ...]) -> list[Dirichlet]:
        """One value holds on all of the boundary but the parts that are `taken`."""
        if given is not None and not isinstance(given, Mapping):
            return [Dirichlet("dirichlet", Boundary(None, outside=taken), self._data("dirichlet", given))]
        terms = []
        for name, value in (given or {}).items():
            label = f"dirichlet[{name!r}]"
            terms.append(Dirichlet(label, _boundary(label, name), self._data(label, value)))
        return terms

    def neumann(self, name: str, flux: Any) -> Load:
        label = f"neumann[{name!r}]"
        return Load(label, _boundary(label, name), self._data(label, flux))

    def robin(self, name: str, given: Any) -> list[Mass]:
        label = f"robin[{name!r}]"
        return self._masses(label, _boundary(label, name), given, "h")

    def leakage(self, given: Any) -> list[Mass]:
        if not isinstance(given, Mapping):
            return [] if given is None else self._masses("leakage", Cells(), given, "c")
        terms = []
        for name, own in given.items():
            terms += self._masses(f"leakage[{name!r}]", Cells((instance("a region", name, str),)), own, "c")
        return terms

    def contacts(self, given: Any) -> list[Mass]:
        if given is not None and not isinstance(given, Mapping):
            raise InputTypeError(
                f"contact must be a dict by pair of regions or by boundary, not {type(given).__name__}"
            )
        terms = []
        for key, value in (given or {}).items():
            label = f"contact[{key!r}]"
            match key:
                case str():
                    domain = Contact(key)
                case (str() as first, str() as second) if first != second:
                    domain = Contact(None, between=(first, second))
                case _:
                    raise InputError(f"the key of {label} must name two different regions, or one interior boundary")
            terms.append(Mass(label, domain, self._composite(label, value).mass_coefficient(label), ZERO))
        return terms

    def wells(self, given: Any) -> list[Load]:
        wells = [given] if isinstance(given, Well) else given or []
        if not isinstance(wells, list | tuple):
            raise InputTypeError(f"wells must be a list of Well, not {type(given).__name__}")
        labels = [f"wells[{number}]" for number in range(len(wells))]
        terms = [unwrap(instance(label, well, Well)) for label, well in zip(labels, wells, strict=True)]
        self._wells = dict(zip(labels, wells, strict=True))
        return [
            Load(label, term.domain, replace(term.data, name=f"the rate of {label}"))
            for label, term in zip(labels, terms, strict=True)
        ]

    def screens(self, problem: Problem) -> list[Mass]:
        """The links of the wells that have one head. They depend on the mesh and on T."""
        links = []
        for label, well in self._wells.items():
            bore = unwrap(well).domain
            if not isinstance(bore, Bore) or bore.end is None:
                continue
            design = Design.of(sources_of(problem.numbering), 0)
            screen, contrast = screen_of(bore, problem.mesh, problem.stiffness, map(design.batch, range(2)))
            is_uneven = contrast > _EVEN_CONTRAST
            if is_uneven and well.one_head is False:
                warn(
                    f"T varies {contrast:.3g}-fold along {label}, but its rate is spread evenly, so the layers differ "
                    "in their heads there. Give one_head=True, or for a heater one Well in each layer"
                )
            if is_uneven if well.one_head is None else well.one_head:
                name = f"the screen of {label}"
                links.append(Mass(name, screen, as_composite(name, 1).mass_coefficient(name), ZERO))
        return links

    def storage(self, given: Any, initial: Any) -> Mass | None:
        """Its data is the initial state, which is zero for a steady start."""
        if given is None and initial is None:
            return None
        if given is None:
            raise InputError("initial needs storage: a problem without it has no memory of its past")
        if initial is None:
            raise InputError("storage needs initial: a value, a spatial function, a field, or 'steady'")
        if isinstance(initial, str) and initial != "steady":
            raise InputError(f"initial must be a value, a spatial function, a field, or 'steady', not {initial!r}")
        coefficient = self._composite("storage", given).mass_coefficient("storage")
        state = self._composite("initial", 0 if isinstance(initial, str) else initial).data("initial")
        return Mass("storage", Cells(), coefficient, state)

    def _masses(self, label: str, domain: Domain, given: Any, symbol: str) -> list[Mass]:
        """From one condition, or a list of them. Messages call the coefficient of a pair by its `symbol`."""
        conditions = {label: given}
        if isinstance(given, list | tuple) and all(isinstance(each, _CONDITIONS) for each in given):
            conditions = {f"{label}[{number}]": each for number, each in enumerate(given)}
        return [self._mass(own, domain, condition, symbol) for own, condition in conditions.items()]

    def _mass(self, label: str, domain: Domain, condition: Any, symbol: str) -> Mass:
        def mass(name: str, coefficient: Any, of_data: str, data: Any) -> Mass:
            mixture = self._composite(f"{name} of {label}", coefficient).mass_coefficient(f"{name} of {label}")
            return Mass(label, domain, mixture, self._data(f"{of_data} of {label}", data))

        match condition:
            case Radiation(emissivity, ambient):
                return replace(mass("the emissivity", emissivity, "the ambient temperature", ambient), radiates=True)
            case River(conductance, stage, bottom):
                river = mass("the conductance", conductance, "the stage", stage)
                return replace(river, floor=self._data(f"the bottom of {label}", bottom))
            case Drain(conductance, level):
                drain = mass("the conductance", conductance, "the level", level)
                return replace(drain, floor=drain.data)
            case (coefficient, ambient) if not any(isinstance(each, _NONLINEAR) for each in condition):
                return mass(symbol, coefficient, "the ambient value", ambient)
        raise InputTypeError(
            f"{label} must be a pair ({symbol}, ambient) or a list of pairs, not {condition!r}. "
            "A Radiation, a River or a Drain may stand for a pair"
        )

    def _data(self, name: str, value: Any) -> Data:
        if isinstance(value, _NONLINEAR):
            raise InputTypeError(f"{name} cannot be a {type(value).__name__}, which is a value of robin= or leakage=")
        timed = as_timed(name, value)
        self._given += [_Given(name, composite, must_cover=False) for _, composite in timed.parts]
        if len(timed.parts) > 1:
            self._composite(name, regions_of(value))
        return timed.data(name)

    def _composite(self, name: str, value: Any) -> Composite:
        composite = as_composite(name, value)
        self._given.append(_Given(name, composite, must_cover=False))
        return composite


def by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputTypeError(f"{argument} must be a dict by boundary name, not {type(given).__name__}")
    return given or {}


def warn_of_ambient_values(problem: Problem) -> None:
    """For a problem whose Dirichlet value is zero because none was given."""
    if not problem.dirichlet:
        return
    for term in problem.exchanges:
        ambient = _central_values(term, problem)
        if ambient.any():
            warn(
                f"the boundary that has no condition is held at zero by default, but {term.label} has the ambient "
                f"value {ambient[np.abs(ambient).argmax()]:g}. Pass dirichlet=None for no flux there, or dirichlet=0 "
                "to confirm"
            )
            return


def warn_of_celsius(problem: Problem) -> None:
    """Radiation needs kelvin, and so then do all of the problem's temperatures."""
    if not any(term.radiates for term in problem.exchanges):
        return
    at_start = problem.frozen_terms(np.array([1.0, *(schedule.at(0.0) for schedule in problem.schedules)]))
    for term in (*at_start, *problem.stored):
        if isinstance(term, Load) or not _CELSIUS[0] < (highest := _central_values(term, problem).max()) < _CELSIUS[1]:
            continue
        warn(
            f"{term.data.name} is {highest:g}, which looks like degrees Celsius. With Radiation, all temperatures are "
            "in kelvin: add 273.15, unless it is truly so cold"
        )
        return


def _central_values(term: Mass | Dirichlet, problem: Problem) -> Floats:
    """Of its data, with each parameter at its mean."""
    return term.data.at(term.data_q_points(problem.mesh), problem.numbering, np.zeros(len(problem.laws)))


def _boundary(label: str, name: object) -> Boundary:
    if not isinstance(name, str):
        raise InputError(f"unknown boundary {name!r} in {label}: the names of boundaries are strings")
    return Boundary(name)

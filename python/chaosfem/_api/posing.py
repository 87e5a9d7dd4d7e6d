"""The way from the arguments of `Diffusion` to its terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import instance
from .._base.errors import InputError, InputTypeError, warn
from .._fields.composite import Composite
from .._fields.data import Data
from .._mesh.mesh import Mesh
from .._terms.domains import Boundary, Cells, Domain
from .._terms.problem import Problem
from .._terms.terms import Dirichlet, Load, Mass, Stiffness
from .coefficients import as_composite
from .facade import unwrap
from .series import as_timed, regions_of
from .wells import Well


class _Given(NamedTuple):
    name: str
    composite: Composite
    must_cover: bool


class Posing:
    """It reads the arguments one by one, and keeps what each mesh must be checked against."""

    def __init__(self) -> None:
        self._given: list[_Given] = []

    def check_regions(self, mesh: Mesh) -> None:
        for name, composite, must_cover in self._given:
            composite.check_regions(name, mesh, must_cover=must_cover)

    def stiffness(self, coefficient: Composite) -> Stiffness:
        self._given.append(_Given("the coefficient", coefficient, must_cover=True))
        if not coefficient.materials:
            raise InputError("the coefficient must be positive, but its dict has no material")
        return Stiffness(*coefficient.conductivity())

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

    def wells(self, given: Any) -> list[Load]:
        wells = [given] if isinstance(given, Well) else given or []
        if not isinstance(wells, list | tuple):
            raise InputTypeError(f"wells must be a list of Well, not {type(given).__name__}")
        labels = [f"wells[{number}]" for number in range(len(wells))]
        terms = [unwrap(instance(label, well, Well)) for label, well in zip(labels, wells, strict=True)]
        return [
            Load(label, term.domain, replace(term.data, name=f"the rate of {label}"))
            for label, term in zip(labels, terms, strict=True)
        ]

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
        """From a pair, or a list of pairs. Messages call the coefficient by its `symbol`."""
        pairs = {label: given}
        if isinstance(given, list | tuple) and all(isinstance(pair, list | tuple) for pair in given):
            pairs = {f"{label}[{number}]": pair for number, pair in enumerate(given)}
        terms = []
        for own, pair in pairs.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputTypeError(f"{own} must be a pair ({symbol}, ambient) or a list of pairs, not {pair!r}")
            name = f"{symbol} of {own}"
            coefficient = self._composite(name, pair[0]).mass_coefficient(name)
            terms.append(Mass(own, domain, coefficient, self._data(f"the ambient value of {own}", pair[1])))
        return terms

    def _data(self, name: str, value: Any) -> Data:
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
    for term in problem.masses:
        ambient = term.data.at(term.data_q_points(problem.mesh), problem.numbering, np.zeros(len(problem.laws)))
        if ambient.any():
            warn(
                f"the boundary that has no condition is held at zero by default, but {term.label} has the ambient "
                f"value {ambient[np.abs(ambient).argmax()]:g}. Pass dirichlet=None for no flux there, or dirichlet=0 "
                "to confirm"
            )
            return


def _boundary(label: str, name: object) -> Boundary:
    if not isinstance(name, str):
        raise InputError(f"unknown boundary {name!r} in {label}: the names of boundaries are strings")
    return Boundary(name)

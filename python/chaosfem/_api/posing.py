"""The way from the arguments of `Diffusion` to its terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import instance
from .._base.errors import InputError, InputTypeError, warn
from .._fields.blend import Blend
from .._fields.data import Data
from .._fields.mixture import Mixture
from .._mesh.boundary import Boundary
from .._mesh.mesh import Mesh
from .._terms.diffusion import Diffusion
from .._terms.dirichlet import Dirichlet, dirichlet_conditions
from .._terms.leakage import Leakage
from .._terms.neumann import Neumann
from .._terms.problem import Problem
from .._terms.robin import Robin
from .._terms.source import Source
from .._terms.term import Term
from .coefficients import as_blend
from .facade import unwrap
from .wells import Well


class _Given(NamedTuple):
    name: str
    blend: Blend
    must_cover: bool


class Posing:
    """It reads the arguments one by one, and keeps what each mesh must be checked against."""

    def __init__(self) -> None:
        self._given: list[_Given] = []

    def check_regions(self, mesh: Mesh) -> None:
        for name, blend, must_cover in self._given:
            blend.check_regions(name, mesh, must_cover=must_cover)

    def diffusion(self, coefficient: Blend) -> Diffusion:
        self._given.append(_Given("the coefficient", coefficient, must_cover=True))
        if not coefficient.pieces:
            raise InputError("the coefficient must be positive, but its dict has no material")
        return Diffusion(*coefficient.conductivity())

    def source(self, given: Any) -> Source:
        if isinstance(given, Well):
            raise InputTypeError("a Well is not given as the source, but as wells=[well]")
        return Source(self._data("source", given))

    def dirichlet(self, given: Any, taken: tuple[str, ...]) -> list[Dirichlet]:
        """One value holds on all of the boundary but the parts that are `taken`."""
        if given is not None and not isinstance(given, Mapping):
            return [Dirichlet("dirichlet", Boundary(None, without=taken), self._data("dirichlet", given))]
        terms = []
        for name, value in (given or {}).items():
            label = f"dirichlet[{name!r}]"
            terms.append(Dirichlet(label, _boundary(label, name), self._data(label, value)))
        return terms

    def neumann(self, name: str, flux: Any) -> Neumann:
        label = f"neumann[{name!r}]"
        return Neumann(label, _boundary(label, name), self._data(label, flux))

    def robin(self, name: str, pair: Any) -> Robin:
        label = f"robin[{name!r}]"
        transfer, ambient = _pair(label, pair, "(h, ambient)")
        value = self._data(f"the ambient value of {label}", ambient)
        return Robin(label, _boundary(label, name), value, self._transfer(f"h of {label}", transfer))

    def leakage(self, given: Any) -> list[Leakage]:
        if not isinstance(given, Mapping):
            return [] if given is None else [self._leakage("leakage", None, given)]
        return [
            self._leakage(f"leakage[{name!r}]", instance("a region", name, str), pair) for name, pair in given.items()
        ]

    def wells(self, given: Any) -> list[Term]:
        wells = [given] if isinstance(given, Well) else given or []
        if not isinstance(wells, list | tuple):
            raise InputTypeError(f"wells must be a list of Well, not {type(given).__name__}")
        labels = [f"wells[{number}]" for number in range(len(wells))]
        return [
            replace(unwrap(instance(label, well, Well)), label=label) for label, well in zip(labels, wells, strict=True)
        ]

    def _leakage(self, label: str, region: str | None, pair: Any) -> Leakage:
        transfer, level = _pair(label, pair, "(c, level)")
        return Leakage(
            label, region, self._transfer(f"c of {label}", transfer), self._data(f"the level of {label}", level)
        )

    def _data(self, name: str, value: Any) -> Data:
        return self._blend(name, value).data(name)

    def _transfer(self, name: str, value: Any) -> Mixture:
        return self._blend(name, value).transfer(name)

    def _blend(self, name: str, value: Any) -> Blend:
        blend = as_blend(name, value)
        self._given.append(_Given(name, blend, must_cover=False))
        return blend


def by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputTypeError(f"{argument} must be a dict by boundary name, not {type(given).__name__}")
    return given or {}


def warn_of_other_levels(problem: Problem) -> None:
    """For a problem whose Dirichlet value is zero because none was given."""
    if not dirichlet_conditions(problem.terms):
        return
    for term in problem.terms:
        if not isinstance(term, Robin | Leakage):
            continue
        (data,) = term.data()
        levels = data.at(term.label, term.data_sites(problem.mesh), problem.numbering, np.zeros(len(problem.laws)))
        if levels.any():
            warn(
                f"the boundary that has no condition is held at zero by default, but {term.label} has the level "
                f"{levels[np.abs(levels).argmax()]:g}. Pass dirichlet=None for no flux there, or dirichlet=0 to confirm"
            )
            return


def _boundary(label: str, name: object) -> Boundary:
    if not isinstance(name, str):
        raise InputError(f"unknown boundary {name!r} in {label}: the names of boundaries are strings")
    return Boundary(name)


def _pair(label: str, pair: Any, form: str) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputTypeError(f"{label} must be a pair {form}, not {pair!r}")
    return pair[0], pair[1]

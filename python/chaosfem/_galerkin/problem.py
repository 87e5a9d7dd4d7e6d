"""The diffusion problem, and its data resolved on the mesh."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._base.checks import Immutable, instance, point_text
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Bools, Floats, Ints
from .._chaos.laws.law import Law
from .._fields.affine import AffineField, Parameters, as_field
from .._fields.coefficient import Coefficient
from .._fields.field_coefficients import Affine
from .._fields.field_values import FieldValues
from .._mesh.functions import SpatialFunction, spatial_function
from .._mesh.mesh import Mesh
from .._mesh.sites import probe_sites


@dataclass(frozen=True)
class Condition:
    """One boundary condition. For a Robin condition, `value` is the ambient value."""

    label: str
    facets: Ints
    value: AffineField
    transfer: SpatialFunction | None = None
    active: Bools | None = None
    """The facets where a Robin condition has its value; it is zero on the others."""


@dataclass(frozen=True)
class Data:
    """Everything that drives a solution: the problem's own data, or a quantity's for the dual problem."""

    source: AffineField
    dirichlet: tuple[Condition, ...]
    neumann: tuple[Condition, ...]
    robin: tuple[Condition, ...]
    point_source: Floats | None = None

    def fields(self) -> Iterator[AffineField]:
        yield self.source
        for condition in (*self.dirichlet, *self.neumann, *self.robin):
            yield condition.value


class Diffusion(Immutable):
    """The problem -div(T grad u) = f, with n the outward normal.

    Parameters
    ----------
    mesh
    coefficient
        T: a spatial function, an `AffineField`, `exp(field)`, `square(field)` or a `Parametric`.
    source
        f. Like the boundary values, it is a spatial function or an `AffineField`.
    dirichlet
        The value of u: by boundary name, or one for all of the boundary that `neumann` and `robin` do not
        name. With a dict, or None, what nothing names has no flux.
    neumann
        By boundary name, g in T du/dn = g. On a line or surface inside the domain, g is a source.
    robin
        By boundary name, (h, ambient) in T du/dn = h (ambient - u). h is a spatial function.
    """

    def __init__(
        self,
        mesh: Mesh,
        coefficient: Any,
        *,
        source: Any = 0,
        dirichlet: Any = 0,
        neumann: Mapping[str, Any] | None = None,
        robin: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> None:
        self._mesh = instance("mesh", mesh, Mesh)
        self._coefficient = (
            coefficient if isinstance(coefficient, Coefficient) else Affine(as_field("coefficient", coefficient))
        )
        self._source = as_field("source", source)
        self._dirichlet: AffineField | dict[str, AffineField] = (
            _fields_by_name("dirichlet", dirichlet)
            if dirichlet is None or isinstance(dirichlet, Mapping)
            else as_field("dirichlet", dirichlet)
        )
        self._neumann = _fields_by_name("neumann", neumann)
        self._robin = {name: _robin_pair(name, pair) for name, pair in _by_name("robin", robin).items()}
        self._check()

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def coefficient(self) -> Any:
        """T, as an `AffineField` if it was given as one or as a spatial function."""
        return self._coefficient.field if isinstance(self._coefficient, Affine) else self._coefficient

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The distributions: those of the coefficient, the source, and Dirichlet, Neumann and Robin data."""
        return sum((owner.distributions for owner in self._owners), ())

    def with_mesh(self, mesh: Mesh) -> Diffusion:
        """The same problem on another mesh of the domain."""
        moved = self._on(instance("mesh", mesh, Mesh))
        moved._check()
        return moved

    def _on(self, mesh: Mesh) -> Diffusion:
        moved = Diffusion.__new__(Diffusion)
        moved.__dict__.update(self.__getstate__(), _mesh=mesh)
        return moved

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_data", "_laws")}

    @cached_property
    def _owners(self) -> tuple[Parameters, ...]:
        dirichlet = self._dirichlet.values() if isinstance(self._dirichlet, dict) else [self._dirichlet]
        fields = [
            self._source,
            *dirichlet,
            *self._neumann.values(),
            *(ambient for _, ambient in self._robin.values()),
        ]
        owners = [*self._coefficient._parameters, *(owner for field in fields for owner in field._parameters)]
        return tuple({owner.token: owner for owner in owners}.values())

    @cached_property
    def _laws(self) -> tuple[Law, ...]:
        return sum((owner.laws for owner in self._owners), ())

    def _numbers(self, field: AffineField) -> Ints:
        """The problem's number for each parameter of one of its fields."""
        ends = np.cumsum([len(owner.laws) for owner in self._owners])
        ranges = {
            owner.token: np.arange(end - len(owner.laws), end) for owner, end in zip(self._owners, ends, strict=True)
        }
        return np.concatenate([np.empty(0, int), *(ranges[owner.token] for owner in field._parameters)])

    @cached_property
    def _data(self) -> Data:
        facets_of = self._mesh._boundary_facets
        neumann = [Condition(f"neumann[{name!r}]", facets_of(name), g) for name, g in self._neumann.items()]
        robin = [Condition(f"robin[{name!r}]", facets_of(name), u, h) for name, (h, u) in self._robin.items()]
        if isinstance(self._dirichlet, dict):
            dirichlet = [Condition(f"dirichlet[{name!r}]", facets_of(name), g) for name, g in self._dirichlet.items()]
        else:
            rest = self._mesh._topology.facets.exterior
            for condition in neumann + robin:
                rest = np.setdiff1d(rest, condition.facets, assume_unique=True)
            dirichlet = [Condition("dirichlet", rest, self._dirichlet)]
        dirichlet, neumann, robin = ([c for c in kind if len(c.facets)] for kind in (dirichlet, neumann, robin))
        return Data(self._source, tuple(dirichlet), tuple(neumann), tuple(robin))

    def _check(self) -> None:
        data, topology = self._data, self._mesh._topology
        conditions = [*data.dirichlet, *data.neumann, *data.robin]
        owners = np.full(len(topology.facets.uses), -1, np.int32)
        for number, condition in enumerate(conditions):
            if (taken := condition.facets[owners[condition.facets] >= 0]).size:
                where = point_text(topology.centres(topology.facet_vertices(taken[:1]))[0])
                raise InputError(
                    f"two conditions hold on the facet at {where}: "
                    f"{conditions[owners[taken[0]]].label} and {condition.label}"
                )
            owners[condition.facets] = number
        check_anchored(self._mesh, [condition.facets for condition in (*data.dirichlet, *data.robin)])
        with running():
            sites = probe_sites(self._mesh, 256)
            self._coefficient._check(sites)
            _ = FieldValues("source", self._source, sites).mean

    def __repr__(self) -> str:
        return f"<Diffusion with {len(self._laws)} parameters, coefficient {self._coefficient!r}, on {self._mesh!r}>"


def check_anchored(mesh: Mesh, anchors: list[Ints]) -> None:
    """Each connected part needs one of these facets, or its solution is only known up to a constant."""
    topology = mesh._topology
    anchored = np.zeros(len(topology.parts), bool)
    for facets in anchors:
        anchored[topology.parts[facets]] = True
    if not (held := anchored[topology.parts[topology.facets.of_cells[:, 0]]]).all():
        cell = np.argmin(held)
        raise InputError(
            f"the part of the mesh with cell {cell}, near {point_text(topology.centres(mesh.cells[[cell]])[0])}, has "
            "no Dirichlet condition and no Robin condition with h > 0, so its solution is not unique"
        )


def _by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputTypeError(f"{argument} must be a dict by boundary name, not {type(given).__name__}")
    return given or {}


def _fields_by_name(argument: str, given: Any) -> dict[str, AffineField]:
    return {name: as_field(f"{argument}[{name!r}]", value) for name, value in _by_name(argument, given).items()}


def _robin_pair(name: str, pair: Any) -> tuple[SpatialFunction, AffineField]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputTypeError(f"robin[{name!r}] must be a pair (h, ambient), not {pair!r}")
    transfer = spatial_function(f"h of robin[{name!r}]", pair[0])
    if isinstance(transfer, float) and transfer < 0:
        raise InputError(f"h of robin[{name!r}] must not be negative, but is {transfer}")
    return transfer, as_field(f"the ambient value of robin[{name!r}]", pair[1])

"""The public problem. It turns its arguments into a list of terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import finite_array, instance
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._fields.field_coefficients import Affine
from .._mesh.boundary import Boundary
from .._terms import diffusion
from .._terms.dirichlet import Dirichlet
from .._terms.neumann import Neumann
from .._terms.problem import Problem
from .._terms.robin import Robin
from .._terms.source import Source
from .coefficients import Coefficient
from .facade import facade, unwrap, wrap
from .fields import AffineField, as_field
from .mesh import Mesh
from .spatial import spatial_function


@facade
class Diffusion:
    """The problem -div(T grad u) = f, with its boundary conditions. Below, n is the outward normal.

    Parameters
    ----------
    mesh : Mesh
        The domain, with the names that the other arguments use.
    coefficient
        T: a spatial function, an `AffineField`, `exp(field)`, `square(field)` or a `Parametric`.
    source
        f. Like the boundary values, it is a spatial function or an `AffineField`.
    dirichlet
        The value of u: a dict by boundary name, or one value for all of the boundary that `neumann` and
        `robin` do not name. With a dict, or None, a boundary that has no condition has no flux.
    neumann : dict, optional
        By boundary name, g in T du/dn = g. On a line or surface inside the domain, g is a source.
    robin : dict, optional
        By boundary name, (h, ambient) in T du/dn = h (ambient - u). h is a spatial function.

    Examples
    --------
    A wall of uncertain conductivity, held at 20 degrees on one side and cooled by air on the other:

    >>> import chaosfem as cf
    >>> conductivity = cf.AffineField(0, [1], cf.Uniform(0.5, 1.5))
    >>> wall = cf.Mesh.rectangle((0, 0.2), (0, 1), cells=4)
    >>> problem = cf.Diffusion(wall, conductivity, dirichlet={"left": 20}, robin={"right": (25, -5)})
    >>> len(problem.parameters)
    1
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
        self._coefficient: Coefficient | AffineField
        if isinstance(coefficient, Coefficient):
            self._coefficient = coefficient
            first = diffusion.Diffusion(unwrap(coefficient))
        else:
            self._coefficient = wrap(AffineField, as_field("coefficient", coefficient))
            first = diffusion.Diffusion(Affine(unwrap(self._coefficient)))

        neumann = _by_name("neumann", neumann)
        robin = _by_name("robin", robin)
        others = [
            Source(as_field("source", source)),
            *_dirichlet_terms(dirichlet, taken=(*neumann, *robin)),
            *(_neumann_term(name, flux) for name, flux in neumann.items()),
            *(_robin_term(name, pair) for name, pair in robin.items()),
        ]
        self._inner = _checked(Problem(unwrap(mesh), first, others))

    @property
    def mesh(self) -> Mesh:
        """The mesh that the problem is posed on."""
        return self._mesh

    @property
    def coefficient(self) -> Any:
        """T. It is an `AffineField` if it was given as one, or as a spatial function."""
        return self._coefficient

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The distributions: those of the coefficient, the source, and the Dirichlet, Neumann and Robin data."""
        return self._inner.numbering.distributions

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Such as "clay" or "sand[3]", from the fields' names. One without a name is "y[5]", by its number."""
        return self._inner.numbering.names

    def with_mesh(self, mesh: Mesh) -> Diffusion:
        """The same problem on another mesh.

        Parameters
        ----------
        mesh : Mesh
            Of the same domain, with the names that the problem uses.
        """
        moved = copy.copy(self)
        moved._mesh = instance("mesh", mesh, Mesh)  # noqa: SLF001
        moved._inner = _checked(self._inner.on(unwrap(mesh)))  # noqa: SLF001
        return moved

    def at(self, y: ArrayLike) -> Diffusion:
        """The same problem without randomness, at one value of the parameters.

        Parameters
        ----------
        y : array of shape (parameters,)
            In the units of their distributions, and within their supports.

        Examples
        --------
        >>> import chaosfem as cf
        >>> conductivity = cf.AffineField(0, [1], cf.Uniform(1, 3))
        >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), conductivity, dirichlet={"left": 1, "right": 0})
        >>> print(f"{cf.solve(problem.at([2.5])).quantity(cf.Flux('right')).mean():.2f}")
        2.50
        """
        laws = self._inner.laws
        values = finite_array("y", y)
        if values.shape != (len(laws),):
            raise InputError(f"y must have shape ({len(laws)},), not {values.shape}")
        for number, (law, value) in enumerate(zip(laws, values, strict=True)):
            if not law.low <= value <= law.high:
                raise InputError(f"y[{number}] = {value:g} is outside the support of {law.name}")
        realised = _checked(self._inner.at(values))
        coefficient = realised.diffusion.coefficient
        assert isinstance(coefficient, Affine)
        problem = wrap(Diffusion, realised)
        problem._mesh = self._mesh  # noqa: SLF001
        problem._coefficient = wrap(AffineField, coefficient.field)  # noqa: SLF001
        return problem

    def __repr__(self) -> str:
        count = len(self.parameters)
        return (
            f"<Diffusion with {count} parameters, coefficient {self._inner.diffusion.coefficient!r}, on {self.mesh!r}>"
        )


def checked_problem(problem: Diffusion) -> Problem:
    return unwrap(instance("problem", problem, Diffusion))


def _checked(problem: Problem) -> Problem:
    with running():
        problem.check()
    return problem


def _by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputTypeError(f"{argument} must be a dict by boundary name, not {type(given).__name__}")
    return given or {}


def _boundary(label: str, name: object) -> Boundary:
    if not isinstance(name, str):
        raise InputError(f"unknown boundary {name!r} in {label}: the names of boundaries are strings")
    return Boundary(name)


def _dirichlet_terms(given: Any, taken: tuple[str, ...]) -> list[Dirichlet]:
    """One value holds on all of the boundary but the parts that are `taken`."""
    if given is not None and not isinstance(given, Mapping):
        return [Dirichlet("dirichlet", Boundary(None, without=taken), as_field("dirichlet", given))]
    terms = []
    for name, value in (given or {}).items():
        label = f"dirichlet[{name!r}]"
        terms.append(Dirichlet(label, _boundary(label, name), as_field(label, value)))
    return terms


def _neumann_term(name: str, flux: Any) -> Neumann:
    label = f"neumann[{name!r}]"
    return Neumann(label, _boundary(label, name), as_field(label, flux))


def _robin_term(name: str, pair: Any) -> Robin:
    label = f"robin[{name!r}]"
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputTypeError(f"{label} must be a pair (h, ambient), not {pair!r}")
    transfer = spatial_function(f"h of {label}", pair[0])
    if isinstance(transfer, float) and transfer < 0:
        raise InputError(f"h of {label} must not be negative, but is {transfer}")
    return Robin(label, _boundary(label, name), as_field(f"the ambient value of {label}", pair[1]), transfer)

"""The public problem. It turns its arguments into a list of terms."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from .._base.checks import finite_array, instance
from .._base.errors import InputError
from .._base.runtime import running
from .._base.types import Floats
from .._fields.composite import Composite
from .._fields.field_coefficients import Affine
from .._fields.realisation import Realisation
from .._fields.whole import WholeParameter, counted
from .._mesh import mesh as inner
from .._terms.problem import Problem
from .._terms.terms import Stiffness, Term
from .coefficients import Coefficient, as_composite
from .facade import facade, unwrap, wrap
from .fields import AffineField, as_field
from .mesh import Mesh
from .posing import Posing, by_name, warn_of_ambient_values, warn_of_celsius
from .series import rising_times
from .wells import Well


class _Default(int):
    """A value that the user did not give."""


_ZERO_BY_DEFAULT = _Default(0)


@facade
class Diffusion:
    """The problem -div(T grad u) = f, with its boundary conditions, or with storage S du/dt - div(T grad u) = f.

    Below, n is the outward normal.

    Parameters
    ----------
    mesh : Mesh
        The domain, with the names that the other arguments use.
    coefficient
        T: a spatial function, a distribution, a field, `exp(field)`, `square(field)`, a `Parametric`, an
        `Anisotropic`, a `Nonlinear` or an `Unconfined`, or a dict of these by region.
    source
        f. Like all boundary and ambient values, it is a spatial function, a distribution, a field or an exponential,
        or a dict of these by region. Any of these may have a `Series` as a factor or a summand.
    dirichlet
        The value of u: a dict by boundary name, or one value for all of the boundary that `neumann` and
        `robin` do not name. With a dict, or None, a boundary that has no condition has no flux.
    neumann : dict, optional
        By boundary name, g in T du/dn = g. On a line or surface inside the domain, g is a source.
    robin : dict, optional
        By boundary name, (h, ambient) in T du/dn = h (ambient - u). h is any scalar coefficient, and may be zero.
        Or a `Radiation`, a `River` or a `Drain`. A list of these adds up, and so does a Neumann condition on the
        same facets.
    leakage : pair, list or dict, optional
        (c, ambient), which adds c (ambient - u) to the source, or any other value of `robin`. Or these by region.
    wells : sequence of Well, optional
        Further sources.
    contact : dict, optional
        By pair of regions, or by the name of a boundary inside the domain, a conductance c. There u jumps, and the flux
        is c times the jump. c is any scalar coefficient, and may be zero.
    storage : optional
        S: any scalar coefficient that is not negative, or a dict of these by region. For heat it is ρc. It counts in
        calls with `times`. Others give the steady state.
    initial : optional
        u at time zero: a value like those of `source`, or "steady". It goes with `storage`.

    Examples
    --------
    A wall of uncertain conductivity, held at 20 degrees on one side and cooled by air on the other:

    >>> import chaosfem as cf
    >>> wall = cf.Mesh.rectangle((0, 0.2), (0, 1), cells=4)
    >>> problem = cf.Diffusion(wall, cf.Uniform(0.5, 1.5), dirichlet={"left": 20}, robin={"right": (25, -5)})
    >>> len(problem.parameters)
    1
    """

    def __init__(
        self,
        mesh: Mesh,
        coefficient: Any,
        *,
        source: Any = 0,
        dirichlet: Any = _ZERO_BY_DEFAULT,
        neumann: Mapping[str, Any] | None = None,
        robin: Mapping[str, Any] | None = None,
        leakage: Any = None,
        wells: Sequence[Well] | None = None,
        contact: Mapping[str | tuple[str, str], Any] | None = None,
        storage: Any = None,
        initial: Any = None,
    ) -> None:
        self._mesh = instance("mesh", mesh, Mesh)
        self._posing = posing = Posing()
        self._composite = as_composite("coefficient", coefficient)
        first = posing.stiffness(self._composite)
        is_posed = isinstance(coefficient, Coefficient | AffineField)
        self._coefficient = coefficient if is_posed else _public_coefficient(self._composite, first)
        is_deterministic_dict = isinstance(coefficient, Mapping) and not self._composite.parameters
        if is_deterministic_dict and isinstance(self._coefficient, AffineField):
            # Its `mean` is then the dict itself.
            self._coefficient = wrap(AffineField, as_field("coefficient", coefficient))

        neumann = by_name("neumann", neumann)
        robin = by_name("robin", robin)
        others: list[Term] = [
            posing.source(source),
            *posing.dirichlet(dirichlet, taken=(*neumann, *robin)),
            *(posing.neumann(name, flux) for name, flux in neumann.items()),
            *(term for name, given in robin.items() for term in posing.robin(name, given)),
            *posing.leakage(leakage),
            *posing.wells(wells),
            *posing.contacts(contact),
        ]
        stored = posing.storage(storage, initial)
        self._inner = _posed(
            Problem(unwrap(mesh), first, others, stored, isinstance(initial, str)), unwrap(mesh), posing
        )
        if dirichlet is _ZERO_BY_DEFAULT:
            warn_of_ambient_values(self._inner)
        warn_of_celsius(self._inner)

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
        """The distributions: those of T, h, c and S, and then those of the data, in the order of the arguments.

        A problem with a `gaussian_field` has no such list.
        """
        return checked_problem(self).numbering.distributions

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
        moved._inner = _posed(self._inner, unwrap(mesh), self._posing)  # noqa: SLF001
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
        laws = checked_problem(self).laws
        values = finite_array("y", y)
        if values.shape != (len(laws),):
            raise InputError(f"y must have shape ({len(laws)},), not {values.shape}")
        for number, (law, value) in enumerate(zip(laws, values, strict=True)):
            if not law.low <= value <= law.high:
                raise InputError(f"y[{number}] = {value:g} is outside the support of {law.name}")
        return realised(self, self._inner.realisation(values))

    def __repr__(self) -> str:
        inputs = counted(self._inner.numbering.owners)
        return f"<Diffusion with {inputs}, coefficient {self._coefficient!r}, on {self.mesh!r}>"


def checked_problem(problem: Diffusion) -> Problem:
    """For a call that needs a list of its parameters."""
    posed = unwrap(instance("problem", problem, Diffusion))
    for owner in posed.numbering.owners:
        if isinstance(owner, WholeParameter):
            field = "a field" if owner.name is None else f"the field {owner.name!r}"
            raise InputError(
                f"{field} from gaussian_field keeps all of its variance, so it has no finite list of parameters. "
                "Use `sample` and the ensemble's `problem(k)`, or cut the field short with karhunen_loeve"
            )
    return posed


def checked_times(problem: Problem, times: ArrayLike) -> Floats:
    checked = rising_times("times", times)
    if checked[0] < 0:
        raise InputError(f"times must not be negative, since time starts at 0, but the first is {checked[0]:g}")
    if not problem.storage:
        raise InputError("times needs a problem that changes in time: give Diffusion storage= and initial=")
    return checked


def realised(problem: Diffusion, realisation: Realisation) -> Diffusion:
    """The same problem without randomness."""
    fixed = copy.copy(problem)
    fixed._inner = posed = _checked(unwrap(problem).realised(realisation), problem._posing)  # noqa: SLF001
    fixed._composite = composite = realisation.of_composite(problem._composite)  # noqa: SLF001
    fixed._coefficient = _public_coefficient(composite, posed.stiffness)  # noqa: SLF001
    return fixed


def _posed(problem: Problem, mesh: inner.Mesh, posing: Posing) -> Problem:
    """With the cut and the screens that belong to this mesh."""
    with running():
        problem = _checked(problem.with_screens([]).posed_on(mesh), posing)
        screens = posing.screens(problem)
    return problem.with_screens(screens) if screens else problem


def _checked(problem: Problem, posing: Posing) -> Problem:
    with running():
        posing.check_regions(problem.mesh)
        problem.check()
    return problem


def _public_coefficient(composite: Composite, simplest: Stiffness) -> Coefficient | AffineField:
    if isinstance(simplest.coefficient, Affine) and simplest.directions is None and not simplest.is_nonlinear:
        return wrap(AffineField, simplest.coefficient.field)
    return Coefficient(composite)

"""The public Karhunen-Loève expansion."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import fraction, frozen, instance, integer
from .._base.errors import InputError
from .._chaos.laws.distributions import Normal
from .._fields.affine import Field, Group
from .._fields.kl.domain import Domain
from .._fields.kl.expansion import MOST_TERMS, Eigenmodes, expanded
from .._fields.kl.kriging import checked_measurements
from .._fields.kl.prior import prior_of
from .._fields.parameters import Parameters
from .facade import unwrap
from .fields import AffineField
from .mesh import Mesh
from .spatial import SpatialFunction, spatial_function


class KarhunenLoeve(AffineField):
    """The `AffineField` that `karhunen_loeve` returns."""

    def __init__(self, field: Field, found: Eigenmodes, domain: Domain) -> None:
        self._inner = field
        self._found = found
        self._domain = domain

    @property
    def eigenvalues(self) -> NDArray[np.float64]:
        """The eigenvalues of the covariance operator on the domain, falling."""
        return frozen(self._found.eigenvalues)

    @property
    def variance_fraction(self) -> float:
        """The share of the variance, integrated over the domain, that the terms keep."""
        return self._found.variance_fraction

    def _own_domain(self) -> Domain:
        return self._domain

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, keeping {self.variance_fraction:.1%} of the variance>"


def karhunen_loeve(
    mesh: Mesh,
    covariance: Any,
    *,
    terms: int | None = None,
    variance_fraction: float | None = None,
    mean: SpatialFunction = 0,
    distribution: Any = Normal(),
    normalize: bool = True,
    region: str | None = None,
    observed: tuple[ArrayLike, ArrayLike] | None = None,
    noise: ArrayLike = 0,
    name: str | None = None,
) -> KarhunenLoeve:
    """Expand a random field on the domain of a mesh in the eigenfunctions of its covariance.

    Parameters
    ----------
    mesh : Mesh
        Gives the domain only: the modes do not depend on how fine it is.
    covariance : callable, or a GSTools model
        Such as `Matern(std, length, nu)`, or any function that takes two arrays of points to their matrix.
        A GSTools model's nugget is no part of the field, and adds to the variance of each measurement's error.
    terms : int, optional
        The number of modes. Give this or `variance_fraction`.
    variance_fraction : float, optional
        The share of the variance to keep. One that would take more than some seconds to reach is refused.
    mean : spatial function
        The mean of the field, before any measurements.
    distribution : distribution, or one for each term
        Of the parameters.
    normalize : bool
        If true, the field has the stated mean and covariance whatever the distribution. If false, each mode is
        an eigenfunction times the root of its eigenvalue.
    region : str, optional
        The name of the only region on which the field is to exist.
    observed : (points, values), optional
        Measurements of the field, with shapes (n, dim) and (n,). They condition a normal field by simple kriging.
        The terms, the eigenvalues and the share of the variance are then those of the conditional field.
        The points may lie a little outside the mesh.
    noise : float, or one for each measurement
        The standard deviation of the measurements' independent errors.
    name : str, optional
        What results call the parameters.

    Returns
    -------
    AffineField
        It also has `eigenvalues` and `variance_fraction`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> mesh = cf.Mesh.rectangle(cells=4)
    >>> field = cf.karhunen_loeve(mesh, cf.Matern(std=1, length=0.5, nu=2.5), variance_fraction=0.9)
    >>> len(field.modes), round(field.variance_fraction, 2)
    (5, 0.92)

    An exact measurement fixes the field at its point:

    >>> field = cf.karhunen_loeve(mesh, cf.Matern(1, 0.5, 2.5), terms=20, observed=([(0.3, 0.4)], [1.5]))
    >>> measured = field.at((0.3, 0.4))
    >>> print(f"{measured.mean():.6f} {measured.std():.6f}")
    1.500000 0.000000
    """
    instance("mesh", mesh, Mesh)
    base = spatial_function("mean", mean)
    if (terms is None) == (variance_fraction is None):
        raise InputError("give exactly one of terms and variance_fraction")
    if terms is not None:
        terms = integer("terms", terms, 1, MOST_TERMS)
    else:
        variance_fraction = fraction("variance_fraction", variance_fraction)
    domain = Domain(unwrap(mesh), region)
    prior = prior_of(covariance, domain.mesh)
    measurements = checked_measurements(observed, noise, prior, base, domain)
    if measurements is not None:
        _check_normal(distribution, normalize)

    base, found = expanded(domain, prior, base, measurements, terms, variance_fraction)
    parameters = Parameters.of(distribution, len(found.eigenvalues), name)
    weights = np.sqrt(found.eigenvalues) / (parameters.scales if normalize else 1)
    group = Group(parameters, found.modes, weights, centred=bool(normalize))
    return KarhunenLoeve(Field(base, [group]), found, domain)


def _check_normal(distribution: Any, normalize: bool) -> None:
    """Kriging gives the conditional law only of a normal field, and only of one with the stated moments."""
    count = len(distribution) if isinstance(distribution, list | tuple | np.ndarray) else 1
    for law in Parameters.of(distribution, count).laws:
        if not law.gaussian:
            raise InputError(
                f"only a normal field can be conditioned on measurements, but distribution is {law.name}. "
                "Leave distribution out; for a positive quantity, observe its logarithm and use exp(field)"
            )
        if not normalize and (law.centre, law.scale) != (0, 1):
            raise InputError(
                f"with normalize=False and {law.name} the field lacks the stated mean and covariance, "
                "so it cannot be conditioned on measurements. Leave normalize out"
            )

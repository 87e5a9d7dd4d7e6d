"""The public Karhunen-Loève expansion."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import fraction, frozen, instance, integer
from .._base.errors import InputError
from .._chaos.laws.distributions import Normal
from .._fields.affine import Field, Group
from .._fields.kl.karhunen_loeve import MOST_TERMS, Eigenmodes, eigenmodes
from .._fields.parameters import Parameters
from .facade import unwrap
from .fields import AffineField
from .mesh import Mesh
from .spatial import SpatialFunction, spatial_function


class KarhunenLoeve(AffineField):
    """The `AffineField` that `karhunen_loeve` returns."""

    def __init__(self, field: Field, found: Eigenmodes) -> None:
        self._inner = field
        self._found = found

    @property
    def eigenvalues(self) -> NDArray[np.float64]:
        """The eigenvalues of the covariance operator on the domain, falling."""
        return frozen(self._found.eigenvalues)

    @property
    def variance_fraction(self) -> float:
        """The share of the variance, integrated over the domain, that the terms keep."""
        return self._found.variance_fraction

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
) -> KarhunenLoeve:
    """Expand a random field on the domain of a mesh in the eigenfunctions of its covariance.

    Parameters
    ----------
    mesh : Mesh
        Gives the domain only: the modes do not depend on how fine it is.
    covariance : callable
        Such as `Matern(std, length, nu)`, or any function that takes two arrays of points to their matrix.
    terms : int, optional
        The number of modes. Give this or `variance_fraction`.
    variance_fraction : float, optional
        The share of the variance to keep.
    mean : spatial function
        The mean of the field.
    distribution : distribution, or one for each term
        Of the parameters.
    normalize : bool
        If true, the field has the stated mean and covariance whatever the distribution. If false, each mode is
        an eigenfunction times the root of its eigenvalue.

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
    """
    instance("mesh", mesh, Mesh)
    base = spatial_function("mean", mean)
    if (terms is None) == (variance_fraction is None):
        raise InputError("give exactly one of terms and variance_fraction")
    if terms is not None:
        terms = integer("terms", terms, 1, MOST_TERMS)
    else:
        variance_fraction = fraction("variance_fraction", variance_fraction)

    found = eigenmodes(unwrap(mesh), covariance, terms, variance_fraction)
    parameters = Parameters.of(distribution, len(found.eigenvalues))
    weights = np.sqrt(found.eigenvalues) / (parameters.scales if normalize else 1)
    group = Group(parameters, found.modes, weights, centred=bool(normalize))
    return KarhunenLoeve(Field(base, [group]), found)

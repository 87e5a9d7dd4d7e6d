"""The public normal field with all of its variance."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, instance, positive
from .._base.errors import InputError
from .._base.runtime import running
from .._base.types import Floats
from .._chaos.laws.distributions import Normal
from .._fields.affine import Field, Group
from .._fields.gaussian.process import whole_field
from .._fields.kl.domain import Domain, RegionModes
from .._fields.kl.kriging import checked_measurements
from .._fields.kl.prior import prior_of
from .._fields.modes import FunctionModes, Modes
from .._fields.parameters import Parameters
from .._fields.whole import WholeParameter
from .facade import unwrap
from .fields import AffineField
from .mesh import Mesh
from .spatial import SpatialFunction, spatial_function


class GaussianField(AffineField):
    """The `AffineField` that `gaussian_field` returns."""

    def __init__(self, field: Field, domain: Domain, description: str) -> None:
        self._inner = field
        self._domain = domain
        self._description = description

    def _own_domain(self) -> Domain:
        return self._domain

    def __repr__(self) -> str:
        return f"<Gaussian field {self._description}>"


def gaussian_field(
    mesh: Mesh,
    covariance: Any,
    *,
    mean: SpatialFunction = 0,
    region: str | None = None,
    observed: tuple[ArrayLike, ArrayLike] | None = None,
    noise: ArrayLike = 0,
    spacing: ArrayLike | None = None,
    name: str | None = None,
) -> GaussianField:
    """A normal random field with all of its variance, however rough or short its covariance is.

    It stands wherever a field may, in a problem for `sample`. It has no finite expansion, so `solve` and `adapt` need
    `karhunen_loeve` instead. A draw is one function of x on every mesh of the domain. A field from a 2D mesh also
    works in 3D, and is then constant along z.

    Parameters
    ----------
    mesh : Mesh
        Gives the domain, and the default `spacing`.
    covariance : callable, or a GSTools model
        Such as `Exponential(std, length)`, or any function that takes two arrays of points to their matrix.
        A GSTools model's nugget is no part of the field, and adds to the variance of each measurement's error.
    mean : spatial function
        The mean of the field, before any measurements.
    region : str, optional
        The name of the only region on which the field is to exist.
    observed : (points, values), optional
        Measurements of the field, with shapes (n, dim) and (n,). They condition it by simple kriging.
        The points may lie a little outside the mesh.
    noise : float, or one for each measurement
        The standard deviation of the measurements' independent errors.
    spacing : float, or one for each of the covariance's principal axes, optional
        The finest scale that the draws hold. Below it they are smooth, but keep their variance. By default it is
        about the size of a typical cell, and follows the correlation length and the measurements.
    name : str, optional
        What results call the field.

    Returns
    -------
    AffineField
        It has no `modes` or `distributions`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> mesh = cf.Mesh.rectangle(cells=32)
    >>> cf.gaussian_field(mesh, cf.Exponential(std=1.5, length=0.2), observed=([(0.3, 0.4)], [1.5]))
    <Gaussian field with std 1.5, given 1 measurement, on a grid of 35 x 35>
    """
    instance("mesh", mesh, Mesh)
    base = spatial_function("mean", mean)
    name = Parameters.of(Normal(), 1, name).name
    domain = Domain(unwrap(mesh), region)
    steps = None if spacing is None else _checked_spacing(spacing, domain.whole.dim)
    prior = prior_of(covariance, domain.mesh)
    measurements = checked_measurements(observed, noise, prior, base, domain)
    with running():
        base, process = whole_field(domain, prior, base, measurements, steps)

    modes: Modes = FunctionModes([process.amplitude])
    if region is not None:
        modes = RegionModes(modes, domain)
    process.mean, process.modes = base, modes
    group = Group(WholeParameter((Normal(),), name=name, process=process), modes, np.ones(1))
    count = 0 if measurements is None else len(measurements.values)
    description = "" if name is None else f"{name!r} "
    description += f"with std {process.amplitude.std:.3g}"
    if count:
        description += f", given {count} measurement{'s' * (count > 1)}"
    description += f", on a grid of {' x '.join(map(str, process.shape))}"
    return GaussianField(Field(base, [group]), domain, description)


def _checked_spacing(spacing: ArrayLike, dim: int) -> Floats:
    steps = finite_array("spacing", spacing)
    if steps.shape not in ((), (dim,)):
        raise InputError(f"spacing must be a number or one for each of the {dim} axes, not of shape {steps.shape}")
    return np.array([positive("spacing", step) for step in np.broadcast_to(steps, dim)])

"""The public well."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite_array, frozen, one_of, point_text, positive
from .._base.errors import InputError
from .._mesh.bores import Bore
from .._terms.terms import Load
from .facade import facade
from .series import as_timed

_RESOLUTION = 1e-12
"""A bore must be wider and longer than this share of its coordinates."""


@facade
class Well:
    """A rate that is spread over a disc, a ball or a cylinder. The mesh need not resolve it.

    Where a part of that lies outside the mesh, the rest takes the whole rate.

    Parameters
    ----------
    x : array of shape (dim,) or (2, 3)
        The centre of a disc or a ball, or in 3D the two ends of a cylinder's axis.
    rate : number, distribution, field, exponential or Series
        What flows into the domain, so it is negative for pumping. A bare distribution is one parameter of this well.
    radius : float
        Of the bore.
    one_head : bool, optional
        Whether a cylinder has one head, so that the layers share its rate by how well they conduct. By default it has
        if T varies more than twofold along it. With False, that brings a warning.

    Examples
    --------
    >>> import chaosfem as cf
    >>> well = cf.Well((500, 500), -cf.lognormal(800, 100, name="pump"), radius=0.2)
    >>> cf.Diffusion(cf.Mesh.rectangle((0, 1000), (0, 1000), cells=10), 50, wells=[well]).parameter_names
    ('pump',)
    """

    def __init__(self, x: ArrayLike, rate: Any, *, radius: float, one_head: bool | None = None) -> None:
        self._one_head = None if one_head is None else bool(one_of("one_head", one_head, (True, False)))
        self._x = finite_array("x", x)
        if self._x.shape not in ((2,), (3,), (2, 3)):
            raise InputError(f"x must be one point, or in 3D the two ends of a cylinder, not of shape {self._x.shape}")
        start, *others = np.atleast_2d(self._x)
        bore = Bore(start, others[0] if others else None, positive("radius", radius))
        smallest = _RESOLUTION * np.abs(self._x).max()
        if bore.length is not None and bore.length <= smallest:
            raise InputError(f"the two ends of a well are both at {point_text(start)}. Give one point for a ball")
        if bore.radius <= smallest or not 0 < bore.volume < np.inf:
            raise InputError(f"double precision cannot resolve the radius {radius:g} at {point_text(start)}")
        self._rate = rate
        self._bore = bore
        self._inner = Load("a well", bore, as_timed("rate", rate).data("rate"))

    @property
    def x(self) -> NDArray[np.float64]:
        """The centre, or the two ends."""
        return frozen(self._x)

    @property
    def rate(self) -> Any:
        """As it was given."""
        return self._rate

    @property
    def radius(self) -> float:
        """Of the bore."""
        return self._bore.radius

    @property
    def one_head(self) -> bool | None:
        """As it was given."""
        return self._one_head

    def __repr__(self) -> str:
        place = " to ".join(point_text(point) for point in np.atleast_2d(self._x))
        return f"<Well at {place} with radius {self.radius:g} and rate {self.rate!r}>"

"""The laws of `scipy.stats` distributions, users' own subclasses among them.

A frozen distribution is y = loc + stretch z. All the numerical work is done on z, so it is shared
between distributions of one shape, and no digit is lost to the user's units.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._base.errors import PrecisionError
from ..._base.types import Floats
from .density import Density, no_variance
from .law import Law

T = TypeVar("T")

_LEVELS = np.array([0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98])
"""The quantiles at these probabilities show `Density` where the mass lies."""
_TABULATED_DEGREES = 128
_WIDEST_GAUSS_EXPONENT = 100
"""Where the exponent changes by more than this over the support, a Gauss rule is longer than panels are."""
_MOST_CACHED = 4096
_CACHE: dict[Hashable, Any] = {}


class _Shape(Protocol):
    """The moments of z, and its standardised recurrence, which is cut short where the moments end."""

    @property
    def mean(self) -> float: ...
    @property
    def std(self) -> float: ...
    @property
    def symmetric(self) -> bool: ...
    def recurrence(self, count: int) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Variable:
    """The variable z. Variables with equal keys have the same distribution."""

    key: tuple[Any, ...]
    name: str = field(compare=False)
    distribution: Any = field(compare=False)
    support: tuple[float, float] = field(compare=False)

    def density(self) -> Density:
        return shared(self, self._new_density)

    def _new_density(self) -> Density:
        distribution = self.distribution
        with np.errstate(all="ignore"):
            quantiles = (distribution.icdf if hasattr(distribution, "icdf") else distribution.ppf)(_LEVELS)
        bins = getattr(getattr(distribution, "dist", None), "_hbins", ())
        return Density(self.name, distribution.logpdf, self.support, quantiles, np.asarray(bins, dtype=float))


class ScipyLaw(Law):
    """One of SciPy's own distributions, which a name and the arguments describe."""

    def __init__(self, variable: Variable, shape: _Shape, name: str, arguments: dict[str, Any]) -> None:
        self.name = name
        self._variable = variable
        self._shape = shape
        self._arguments = arguments
        self._loc = arguments["loc"]
        self._stretch = arguments["scale"]
        try:
            self.centre = self._loc + self._stretch * shape.mean
            self.scale = self._stretch * shape.std
        except OverflowError:
            self.centre = self.scale = math.inf
        if not (math.isfinite(self.centre) and 0 < self.scale < math.inf):
            raise no_variance(name)
        self.low, self.high = (self._loc + self._stretch * end for end in variable.support)
        self.symmetric = shape.symmetric

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        a, b = self._shape.recurrence(count)
        if len(a) < count:
            raise PrecisionError(
                f"{self.name} lacks the moments that are needed: degree {count} takes those of order "
                f"{2 * count}, which are infinite or cannot be computed in double precision. The highest "
                f"degree that works is {len(a)}, and a Galerkin solve needs at least one degree more than "
                "its indices have. Cut the tails, or write the parameter as a function of a normal one"
            )
        return a, b

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        self.recurrence(degree)
        # A Gauss rule is the shortest, but it grows with the support, of which the mass may fill little.
        if self.bounded and max(-lowest, highest) * (self.high - self.low) <= _WIDEST_GAUSS_EXPONENT * self.scale:
            with contextlib.suppress(PrecisionError):
                return super().tilted_rule(degree, lowest, highest)
        rule = self._variable.density().tilted_rule(degree, lowest, highest)
        if rule is None:
            raise PrecisionError(
                f"exp(a) of a heavy-tailed parameter has no finite moments: for y from {self.name}, the "
                "mean of exp(c y) is infinite, or beyond double precision, for some c in "
                f"[{lowest / self.scale:.6g}, {highest / self.scale:.6g}]. Use smaller modes, or a "
                "distribution with lighter tails"
            )
        return rule

    def inverse_cdf(self, levels: Floats) -> Floats:
        from scipy.stats import rv_continuous

        distribution = self._variable.distribution
        # A family without a formula would solve an equation for each level.
        if type(distribution.dist)._ppf is rv_continuous._ppf:  # noqa: SLF001 (what SciPy's subclasses override)
            z = np.interp(levels, *self._variable.density().quantile_table())
        else:
            z = distribution.ppf(levels)
        return np.asarray(self._loc + self._stretch * z, dtype=np.float64)

    def describe(self) -> dict[str, Any]:
        return {"kind": "scipy", **self._arguments, "shapes": list(self._arguments["shapes"])}


class OwnLaw(ScipyLaw):
    """A user's own distribution, which only tables can describe."""

    _quantiles: tuple[Floats, Floats] | None = None

    def _quantile_table(self) -> tuple[Floats, Floats]:
        if self._quantiles is None:
            probabilities, z = self._variable.density().quantile_table()
            self._quantiles = probabilities, self._loc + self._stretch * z
        return self._quantiles

    def inverse_cdf(self, levels: Floats) -> Floats:
        # SciPy would solve an equation per sample, and a loaded solution would draw different ones.
        return np.interp(levels, *self._quantile_table())

    def describe(self) -> dict[str, Any]:
        a, b = self._shape.recurrence(_TABULATED_DEGREES)
        probabilities, quantiles = self._quantile_table()
        return {
            "kind": "tabulated",
            "name": self.name,
            "centre": self.centre,
            "scale": self.scale,
            "low": self.low if math.isfinite(self.low) else None,
            "high": self.high if math.isfinite(self.high) else None,
            "symmetric": self.symmetric,
            "a": a.tolist(),
            "b": b.tolist(),
            "probabilities": probabilities.tolist(),
            "quantiles": quantiles.tolist(),
        }


def shared(key: Hashable, build: Callable[[], T]) -> T:
    """Return the one object for `key`. Racing threads may each build it, but all get the first."""
    value: T | None = _CACHE.get(key)
    if value is None:
        if len(_CACHE) > _MOST_CACHED:
            _CACHE.clear()
        value = _CACHE.setdefault(key, build())
    assert value is not None
    return value

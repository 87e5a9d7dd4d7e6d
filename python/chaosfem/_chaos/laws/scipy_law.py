"""The laws of `scipy.stats` distributions, users' own subclasses among them, and what a file keeps of those.

A frozen distribution is y = loc + stretch z. All the numerical work is done on z, so it is shared
between distributions of one shape, and no digit is lost to the user's units.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..._base.checks import finite, finite_array, frozen, positive
from ..._base.errors import InputError, PrecisionError
from ..._base.types import Floats
from .classical import Classical
from .density import Density, no_variance
from .law import Law

T = TypeVar("T")

_PROBABILITIES = np.array([0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98])
"""The quantiles at these probabilities show `Density` where the mass lies."""
_TABULATED_DEGREES = 128
_WIDEST_GAUSS_EXPONENT = 100
"""Where the exponent changes by more than this over the support, a Gauss rule is longer than panels are."""
_MOST_CACHED = 4096
_CACHE: dict[Hashable, Any] = {}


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
        inverse_cdf = distribution.icdf if hasattr(distribution, "icdf") else distribution.ppf
        with np.errstate(all="ignore"):
            quantiles = inverse_cdf(_PROBABILITIES)
        bins = getattr(getattr(distribution, "dist", None), "_hbins", ())
        return Density(self.name, distribution.logpdf, self.support, quantiles, np.asarray(bins, dtype=float))


class ScipyLaw(Law):
    """One of SciPy's own distributions, which a name and the arguments describe."""

    def __init__(self, variable: Variable, shape: Classical | Density, name: str, arguments: dict[str, Any]) -> None:
        self.name = name
        self._variable = variable
        self._shape = shape
        self._arguments = arguments
        self._loc = arguments["loc"]
        self._stretch = arguments["scale"]
        self.centre = self._loc + self._stretch * shape.mean
        self.scale = self._stretch * shape.std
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

    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        self.recurrence(degree)
        # A Gauss rule is the shortest, but it grows with the support, of which the mass may fill little.
        if self.bounded and max(-lowest, highest) * (self.high - self.low) <= _WIDEST_GAUSS_EXPONENT * self.scale:
            with contextlib.suppress(PrecisionError):
                return super().exponential_rule(degree, lowest, highest)
        rule = self._variable.density().exponential_rule(degree, lowest, highest)
        if rule is None:
            raise PrecisionError(
                f"exp(a) of a heavy-tailed parameter has no finite moments: for y from {self.name}, the "
                "mean of exp(c y) is infinite, or beyond double precision, for some c in "
                f"[{lowest / self.scale:.6g}, {highest / self.scale:.6g}]. Use smaller modes, or a "
                "distribution with lighter tails"
            )
        return rule

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        from scipy.stats import rv_continuous

        distribution = self._variable.distribution
        # A family without a formula would solve an equation for each probability.
        if type(distribution.dist)._ppf is rv_continuous._ppf:  # noqa: SLF001 (what SciPy's subclasses override)
            z = np.interp(probabilities, *self._variable.density().quantile_table())
        else:
            z = distribution.ppf(probabilities)
        return np.asarray(self._loc + self._stretch * z, dtype=np.float64)

    def describe(self) -> dict[str, Any]:
        return {"kind": "scipy", **self._arguments, "shapes": list(self._arguments["shapes"])}


class OwnLaw(ScipyLaw):
    """A user's own distribution, which only tables can describe."""

    @cached_property
    def _quantile_table(self) -> tuple[Floats, Floats]:
        probabilities, z = self._variable.density().quantile_table()
        return probabilities, self._loc + self._stretch * z

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        # SciPy would solve an equation per sample, and a loaded solution would draw different ones.
        return np.interp(probabilities, *self._quantile_table)

    def describe(self) -> dict[str, Any]:
        a, b = self._shape.recurrence(_TABULATED_DEGREES)
        probabilities, quantiles = self._quantile_table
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


class TabulatedLaw(Law):
    """An `OwnLaw` as a file keeps it: its recurrence and its quantiles."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._description = copy.deepcopy(description)
        self.name = str(description["name"])
        self.symmetric = description["symmetric"] is True
        self.centre = finite("centre", description["centre"])
        self.scale = positive("scale", description["scale"])
        self.low = -math.inf if description["low"] is None else finite("low", description["low"])
        self.high = math.inf if description["high"] is None else finite("high", description["high"])
        self._a, self._b, self._probabilities, self._quantiles = (
            frozen(finite_array(name, description[name])) for name in ("a", "b", "probabilities", "quantiles")
        )
        for one, other in ((self._a, self._b), (self._probabilities, self._quantiles)):
            if one.ndim != 1 or one.size == 0 or one.shape != other.shape:
                raise InputError("its tables are empty or differ in length")
        if not (self.low < self.high and (self._b > 0).all() and (np.diff(self._probabilities) >= 0).all()):
            raise InputError("its tables are not those of a distribution")

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        if count > len(self._a):
            raise PrecisionError(
                f"degree {count} is needed, but the highest degree saved for {self.name} is {len(self._a)}"
            )
        return self._a[:count], self._b[:count]

    def exponential_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        if not self.bounded:
            raise InputError(f"exp(a) needs the density of {self.name}, which is not saved: pass the problem")
        return super().exponential_rule(degree, lowest, highest)

    def inverse_cdf(self, probabilities: Floats) -> Floats:
        return np.interp(probabilities, self._probabilities, self._quantiles)

    def describe(self) -> dict[str, Any]:
        return copy.deepcopy(self._description)


def shared(key: Hashable, build: Callable[[], T]) -> T:
    """Return the one object for `key`. Racing threads may each build it, but all get the first."""
    value: T | None = _CACHE.get(key)
    if value is None:
        if len(_CACHE) > _MOST_CACHED:
            _CACHE.clear()
        value = _CACHE.setdefault(key, build())
    assert value is not None
    return value

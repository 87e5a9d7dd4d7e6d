"""The laws of `scipy.stats` distributions, users' own subclasses among them.

A frozen distribution is y = loc + stretch z. All the numerical work is done on z, so it is shared
between distributions of one shape, and no digit is lost to the user's units.
"""

import contextlib
import copy
import json
import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._base.checks import finite, finite_array, frozen, is_number, positive
from ..._base.errors import FileFormatError, InputError, InputTypeError
from ..._base.types import Floats
from .classical import CLASSICAL
from .density import Density, log_density, no_variance
from .distributions import Normal, TruncatedNormal, Uniform, law_of
from .law import Law

T = TypeVar("T")

_LEVELS = np.array([0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98])
_TABULATED_DEGREES = 128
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
class _Variable:
    """The variable z. Variables with equal keys have the same distribution."""

    key: tuple[Any, ...]
    name: str = field(compare=False)
    distribution: Any = field(compare=False)
    support: tuple[float, float] = field(compare=False)

    def density(self) -> Density:
        return _shared(self, self._new_density)

    def _new_density(self) -> Density:
        distribution = self.distribution
        with np.errstate(all="ignore"):
            quantiles = (distribution.icdf if hasattr(distribution, "icdf") else distribution.ppf)(_LEVELS)
        bins = getattr(getattr(distribution, "dist", None), "_hbins", ())
        return Density(self.name, distribution.logpdf, self.support, quantiles, np.asarray(bins, dtype=float))


class _ScipyLaw(Law):
    """One of SciPy's own distributions, which a name and the arguments describe."""

    def __init__(self, variable: _Variable, shape: _Shape, name: str, arguments: dict[str, Any]) -> None:
        self.name, self._variable, self._shape, self._arguments = name, variable, shape, arguments
        loc, stretch = self._loc, self._stretch = arguments["loc"], arguments["scale"]
        try:
            self.centre, self.scale = loc + stretch * shape.mean, stretch * shape.std
        except OverflowError:
            self.centre = self.scale = math.inf
        if not (math.isfinite(self.centre) and 0 < self.scale < math.inf):
            raise no_variance(name)
        self.low, self.high = (loc + stretch * end for end in variable.support)
        self.symmetric = shape.symmetric

    def recurrence(self, count: int) -> tuple[Floats, Floats]:
        a, b = self._shape.recurrence(count)
        if len(a) < count:
            raise InputError(
                f"{self.name} lacks the moments that are needed: degree {count} takes those of order "
                f"{2 * count}, which are infinite or cannot be computed in double precision. The highest "
                f"degree that works is {len(a)}, and a Galerkin solve needs at least one degree more than "
                "its indices have. Cut the tails, or write the parameter as a function of a normal one"
            )
        return a, b

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        self.recurrence(degree)
        # A Gauss rule is the shortest, but it grows with the support, of which the mass may fill little.
        if self.bounded and max(-lowest, highest) * (self.high - self.low) <= 100 * self.scale:
            with contextlib.suppress(InputError):
                return super().tilted_rule(degree, lowest, highest)
        rule = self._variable.density().tilted_rule(degree, lowest, highest)
        if rule is None:
            raise InputError(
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
        if type(distribution.dist)._ppf is rv_continuous._ppf:
            z = np.interp(levels, *self._variable.density().quantile_table())
        else:
            z = distribution.ppf(levels)
        return np.asarray(self._loc + self._stretch * z, dtype=np.float64)

    def describe(self) -> dict[str, Any]:
        return {"kind": "scipy", **self._arguments, "shapes": list(self._arguments["shapes"])}


class _OwnLaw(_ScipyLaw):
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


class _TabulatedLaw(Law):
    """What a file keeps of a user's own distribution."""

    def __init__(self, description: dict[str, Any]) -> None:
        self._description = copy.deepcopy(description)
        self.name, self.symmetric = str(description["name"]), description["symmetric"] is True
        self.centre, self.scale = (
            finite("centre", description["centre"]),
            positive("scale", description["scale"]),
        )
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
            raise InputError(
                f"degree {count} is needed, but the highest degree saved for {self.name} is {len(self._a)}"
            )
        return self._a[:count], self._b[:count]

    def tilted_rule(self, degree: int, lowest: float, highest: float) -> tuple[Floats, Floats]:
        if not self.bounded:
            raise InputError(f"exp(a) needs the density of {self.name}, which is not saved: pass the problem")
        return super().tilted_rule(degree, lowest, highest)

    def inverse_cdf(self, levels: Floats) -> Floats:
        return np.interp(levels, self._probabilities, self._quantiles)

    def describe(self) -> dict[str, Any]:
        return copy.deepcopy(self._description)


def scipy_law(distribution: Any) -> Law:
    """Return the law of a frozen continuous `scipy.stats` distribution. Equal distributions share one."""
    # Nothing can be one of SciPy's distributions before SciPy is imported.
    if (stats := sys.modules.get("scipy.stats")) is not None:
        if isinstance(distribution, stats.rv_histogram):
            distribution = distribution.freeze()
        family = getattr(distribution, "dist", distribution)
        ancestors = {kind.__name__ for kind in type(distribution).__mro__}
        if isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in ancestors:
            raise InputError(f"a distribution must be continuous, but {getattr(family, 'name', family)} is discrete")
        if isinstance(distribution, stats.rv_continuous):
            raise InputTypeError(
                f"the distribution {family.name} is not frozen: call it with its parameters, "
                f"as in {family.name}({family.shapes + ', ' if family.shapes else ''}loc=0, scale=1)"
            )
        if isinstance(family, stats.rv_continuous):
            return _frozen_law(family, distribution.args, distribution.kwds)
        if "_ProbabilityDistribution" in ancestors:
            return _random_variable_law(distribution)
        if ancestors & {"multi_rv_frozen", "multi_rv_generic"}:
            raise InputError(
                f"{type(distribution).__name__} is vector-valued: give one scalar distribution per parameter"
            )
    given = f"the class {distribution.__name__}" if isinstance(distribution, type) else type(distribution).__name__
    raise InputTypeError(
        "a distribution must be a Uniform(...), Normal(...), TruncatedNormal(...) or a frozen continuous "
        f"scipy.stats distribution, not {given}"
    )


def scipy_law_from_description(description: dict[str, Any]) -> Law:
    """Undo `describe` for the laws of `scipy_law`. The description may come from any file."""
    try:
        if description["kind"] == "tabulated":
            return _shared(json.dumps(description, sort_keys=True), lambda: _TabulatedLaw(description))
        if description["kind"] != "scipy":
            raise InputError(f"the kind {description['kind']!r} is unknown")
        if (family := _scipy_family(description["name"])) is None:
            raise InputError(f"scipy.stats has no continuous distribution {description['name']!r}")
        if len(shapes := description["shapes"]) != family.numargs:
            raise InputError(f"{family.name} has {family.numargs} shape parameters, not {len(shapes)}")
        return _frozen_law(family, tuple(shapes), {name: description[name] for name in ("loc", "scale")})
    except KeyError as error:
        raise FileFormatError(f"the description of a distribution lacks {error}") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise FileFormatError(f"the description of a distribution is invalid: {error}") from None


def _shared(key: Hashable, build: Callable[[], T]) -> T:
    """Return the one object for `key`. Racing threads may each build it, but all get the first."""
    value: T | None = _CACHE.get(key)
    if value is None:
        if len(_CACHE) > 4096:
            _CACHE.clear()
        value = _CACHE.setdefault(key, build())
    assert value is not None
    return value


def _scipy_family(name: object) -> Any:
    from scipy import stats

    family = vars(stats).get(name) if isinstance(name, str) else None
    return family if isinstance(family, stats.rv_continuous) else None


def _frozen_law(family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Law:
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, args, strict=False)), **keywords}
    for name in names:
        if np.ndim(given[name]) != 0:
            raise InputError(
                f"{family.name} is vector-valued, since its {name} is an array: "
                "give one scalar distribution per parameter"
            )
        if not is_number(given[name]):
            raise InputTypeError(f"{name} of {family.name} must be a number, not {type(given[name]).__name__}")
    shapes = tuple(float(given[name]) for name in names[:-2])
    loc = finite(f"loc of {family.name}", given["loc"])
    stretch = positive(f"scale of {family.name}", given["scale"])
    texts = [f"{value:.12g}" for value in shapes]
    shape_name = f"{family.name}({', '.join(texts)})"
    texts += [f"loc={loc:.12g}"] * (loc != 0) + [f"scale={stretch:.12g}"] * (stretch != 1)
    name = f"{family.name}({', '.join(texts)})"
    with np.errstate(all="ignore"):
        low, high = (float(end) for end in family.support(*shapes))
    if not low < high:
        raise InputError(f"{name} has invalid shape parameters ({family.shapes})")
    arguments = {"name": family.name, "shapes": shapes, "loc": loc, "scale": stretch}

    original = _scipy_family(family.name)
    if type(original) is not type(family) or (original.a, original.b) != (family.a, family.b):
        standard = family(*shapes)
        # Values are part of the key, because a user's formula may read variables that have since changed.
        key = type(family), shapes, low, high, _fingerprint(standard, low, high), _histogram(family)
        return _own_law(_Variable(key, shape_name, standard, (low, high)), name, arguments)
    if family.name == "norm" or (family.name == "t" and shapes == (math.inf,)):
        return law_of(Normal(loc, stretch))
    if family.name == "uniform":
        return law_of(Uniform(loc, loc + stretch))
    if family.name == "truncnorm":
        return law_of(TruncatedNormal(loc, stretch, loc + stretch * low, loc + stretch * high))
    if not all(map(math.isfinite, shapes)):
        raise InputError(f"{name} has invalid shape parameters ({family.shapes}): they must be finite")
    if family.name == "levy_stable" and shapes[0] < 2:
        # Its density takes minutes to show that.
        raise no_variance(name)
    if family.name == "vonmises":
        # Its density repeats along the whole line; this is one period of it.
        return _frozen_law(_scipy_family("vonmises_line"), args, keywords)

    def build() -> Law:
        variable = _Variable((family.name, shapes), shape_name, original(*shapes), (low, high))
        shape = CLASSICAL[family.name](*shapes) if family.name in CLASSICAL else variable.density()
        return _ScipyLaw(variable, shape, name, arguments)

    return _shared(tuple(arguments.values()), build)


def _random_variable_law(variable: Any) -> Law:
    """Return the law of an object in the style of `scipy.stats.Normal(mu=0, sigma=1)`."""
    stats, name = sys.modules["scipy.stats"], str(variable)
    low, high = variable.support()
    if np.ndim(low) != 0:
        raise InputError(f"{name} is vector-valued: give one scalar distribution per parameter")
    if not low < high:
        raise InputError(f"{name} has invalid parameters")
    if isinstance(variable, stats.Normal):
        return law_of(Normal(variable.mean(), variable.standard_deviation()))
    if isinstance(variable, stats.Uniform):
        return law_of(Uniform(low, high))
    key = type(variable), repr(variable), _fingerprint(variable, low, high)
    return _own_law(_Variable(key, name, variable, (float(low), float(high))), name, {"loc": 0.0, "scale": 1.0})


def _own_law(variable: _Variable, name: str, arguments: dict[str, Any]) -> Law:
    key = variable, name, arguments["loc"], arguments["scale"]
    return _shared(key, lambda: _OwnLaw(variable, variable.density(), name, arguments))


def _fingerprint(distribution: Any, low: float, high: float) -> Hashable:
    """Return the log density at points of every magnitude, or something unique if that tells nothing."""
    if math.isfinite(low) and math.isfinite(high):
        points = low + (high - low) * np.linspace(0.001, 0.998, 512)
    else:
        distances = np.geomspace(1e-12, 1e12, 512)
        anchor = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
        points = anchor + np.append(distances, -distances)
    with np.errstate(all="ignore"):
        values = log_density(distribution.logpdf, points)
    return values.tobytes() if np.isfinite(values).any() else object()


def _histogram(family: Any) -> Hashable:
    return tuple(np.asarray(getattr(family, name, ())).tobytes() for name in ("_hbins", "_hpdf"))

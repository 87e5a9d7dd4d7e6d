"""The way from any distribution, or from its description in a file, to its law."""

import json
import math
import sys
from collections.abc import Hashable
from dataclasses import fields
from typing import Any

import numpy as np

from ..._base.checks import finite, number, positive
from ..._base.errors import FileFormatError, InputError, InputTypeError
from .built_in import LAWS, built_in_law
from .classical import CLASSICAL
from .density import log_density, no_variance
from .distributions import Normal, TruncatedNormal, Uniform
from .law import Law
from .scipy_law import OwnLaw, ScipyLaw, TabulatedLaw, Variable, shared

_FINGERPRINT_POINTS = 512


def is_distribution(value: object) -> bool:
    """Whether it is meant as one. `law_of` says why if it cannot serve."""
    kinds = type(value).__mro__
    return kinds[0] in LAWS or any(kind.__module__.startswith("scipy.stats.") for kind in kinds)


def law_of(distribution: Any) -> Law:
    """Of a built-in or a frozen continuous `scipy.stats` distribution. Equal distributions share one."""
    if type(distribution) in LAWS:
        return built_in_law(distribution)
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
            raise _vector_valued(type(distribution).__name__)
    given = f"the class {distribution.__name__}" if isinstance(distribution, type) else type(distribution).__name__
    raise InputTypeError(
        "a distribution must be a Uniform(...), Normal(...), TruncatedNormal(...) or a frozen continuous "
        f"scipy.stats distribution, not {given}"
    )


def law_from_description(description: dict[str, Any]) -> Law:
    """Undo `Law.describe`. The description may come from any file."""
    infinite_ends = {"low": -math.inf, "high": math.inf}
    try:
        for kind in LAWS:
            if description["kind"] == kind.__name__:
                stored = {field.name: description[field.name] for field in fields(kind)}
                values = {name: infinite_ends.get(name) if value is None else value for name, value in stored.items()}
                return built_in_law(kind(**values))
        if description["kind"] == "tabulated":
            return shared(json.dumps(description, sort_keys=True), lambda: TabulatedLaw(description))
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


def _vector_valued(name: str) -> InputError:
    return InputError(f"{name} is vector-valued: give one scalar distribution per parameter")


def _scipy_family(name: object) -> Any:
    from scipy import stats

    family = vars(stats).get(name) if isinstance(name, str) else None
    return family if isinstance(family, stats.rv_continuous) else None


def _checked_arguments(family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """The family's name, and its arguments as numbers. A file describes the law by these."""
    shape_names = (family.shapes or "").replace(",", " ").split()
    names = [*shape_names, "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, args, strict=False)), **keywords}
    for name in names:
        if np.ndim(given[name]) != 0:
            raise _vector_valued(f"{family.name}, whose {name} is an array,")
    return {
        "name": family.name,
        "shapes": tuple(number(f"{name} of {family.name}", given[name]) for name in shape_names),
        "loc": finite(f"loc of {family.name}", given["loc"]),
        "scale": positive(f"scale of {family.name}", given["scale"]),
    }


def _call_text(name: str, shapes: tuple[float, ...], loc: float = 0.0, scale: float = 1.0) -> str:
    """The distribution as a user would write it."""
    texts = [f"{value:.12g}" for value in shapes]
    if loc != 0:
        texts.append(f"loc={loc:.12g}")
    if scale != 1:
        texts.append(f"scale={scale:.12g}")
    return f"{name}({', '.join(texts)})"


def _frozen_law(family: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Law:
    arguments = _checked_arguments(family, args, keywords)
    _, shapes, loc, stretch = arguments.values()
    name = _call_text(**arguments)
    shape_name = _call_text(family.name, shapes)
    with np.errstate(all="ignore"):
        low, high = (float(end) for end in family.support(*shapes))
    if not low < high:
        raise InputError(f"{name} has invalid shape parameters ({family.shapes})")

    original = _scipy_family(family.name)
    if type(original) is not type(family) or (original.a, original.b) != (family.a, family.b):
        standard = family(*shapes)
        # Values are part of the key, because a user's formula may read variables that have since changed.
        histogram = tuple(np.asarray(getattr(family, part, ())).tobytes() for part in ("_hbins", "_hpdf"))
        key = type(family), shapes, low, high, _fingerprint(standard, low, high), histogram
        return _own_law(Variable(key, shape_name, standard, (low, high)), name, arguments)
    if family.name == "norm" or (family.name == "t" and shapes == (math.inf,)):
        return built_in_law(Normal(loc, stretch))
    if family.name == "uniform":
        return built_in_law(Uniform(loc, loc + stretch))
    if family.name == "truncnorm":
        return built_in_law(TruncatedNormal(loc, stretch, loc + stretch * low, loc + stretch * high))
    if not all(map(math.isfinite, shapes)):
        raise InputError(f"{name} has invalid shape parameters ({family.shapes}): they must be finite")
    if family.name == "levy_stable" and shapes[0] < 2:
        # Its density takes minutes to show that.
        raise no_variance(name)
    if family.name == "vonmises":
        # Its density repeats along the whole line; this is one period of it.
        return _frozen_law(_scipy_family("vonmises_line"), args, keywords)

    def build() -> Law:
        variable = Variable((family.name, shapes), shape_name, original(*shapes), (low, high))
        if family.name not in CLASSICAL:
            return ScipyLaw(variable, variable.density(), name, arguments)
        try:
            return ScipyLaw(variable, CLASSICAL[family.name](*shapes), name, arguments)
        except OverflowError:
            raise no_variance(name) from None

    return shared(tuple(arguments.values()), build)


def _random_variable_law(variable: Any) -> Law:
    """Return the law of an object in the style of `scipy.stats.Normal(mu=0, sigma=1)`."""
    stats = sys.modules["scipy.stats"]
    name = str(variable)
    low, high = variable.support()
    if np.ndim(low) != 0:
        raise _vector_valued(name)
    if not low < high:
        raise InputError(f"{name} has invalid parameters")
    if isinstance(variable, stats.Normal):
        return built_in_law(Normal(variable.mean(), variable.standard_deviation()))
    if isinstance(variable, stats.Uniform):
        return built_in_law(Uniform(low, high))
    key = type(variable), repr(variable), _fingerprint(variable, low, high)
    return _own_law(Variable(key, name, variable, (float(low), float(high))), name, {"loc": 0.0, "scale": 1.0})


def _own_law(variable: Variable, name: str, arguments: dict[str, Any]) -> Law:
    key = variable, name, arguments["loc"], arguments["scale"]
    return shared(key, lambda: OwnLaw(variable, variable.density(), name, arguments))


def _fingerprint(distribution: Any, low: float, high: float) -> Hashable:
    """Return the log density at points of every magnitude, or something unique if that tells nothing."""
    if math.isfinite(low) and math.isfinite(high):
        points = low + (high - low) * np.linspace(0.001, 0.998, _FINGERPRINT_POINTS)
    else:
        distances = np.geomspace(1e-12, 1e12, _FINGERPRINT_POINTS)
        anchor = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
        points = anchor + np.append(distances, -distances)
    with np.errstate(all="ignore"):
        values = log_density(distribution.logpdf, points)
    return values.tobytes() if np.isfinite(values).any() else object()

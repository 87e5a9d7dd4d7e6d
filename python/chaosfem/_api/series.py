"""The public number that changes in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite, finite_array, is_array, is_number, one_of
from .._base.errors import InputError, InputTypeError
from .._base.schedules import Function, Schedule, Table, value_of
from .._base.types import Floats
from .._fields.composite import Composite, Timed
from .coefficients import as_composite
from .facade import facade, unwrap, wrap
from .fields import deterministic_factor


@facade
class Series:
    """A number that changes in time: a source, a well's rate, a boundary value or an ambient value.

    It may be a factor or a summand of one, as in `25 + series` or `series * cf.lognormal(1, 0.2)`. At the time of a
    jump, results are those from just before it.

    Parameters
    ----------
    times : array, or a function of the time
        They must rise. A function returns one number, and may jump.
    values : sequence
        One for each time. The last holds from then on. Any may be random: a distribution, a field or an exponential.
    kind : str
        With "step", each value holds from its time to the next. With "linear", they are joined by straight lines.
    before : optional
        The value up to the first time, and for `initial="steady"`. By default it is the first value.

    Examples
    --------
    A closed basin of unit area and storage, which is pumped at the rate 2 until time 3:

    >>> import chaosfem as cf
    >>> pumping = cf.Series([0, 3], [-2, 0])
    >>> basin = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, source=pumping, dirichlet=None, storage=1, initial=10)
    >>> cf.solve(basin, times=[1, 3, 5]).quantity(cf.Average()).mean().round(6)
    array([8., 4., 4.])
    """

    __array_ufunc__ = None

    def __init__(
        self,
        times: ArrayLike | Callable[[float], float],
        values: Sequence[Any] | ArrayLike | None = None,
        *,
        kind: str = "step",
        before: Any = None,
    ) -> None:
        is_linear = one_of("kind", kind, ("step", "linear")) == "linear"
        if callable(times):
            if values is not None or is_linear:
                raise InputError("a Series that is a function takes no values and no kind")
            first = value_of(times, 0.0) if before is None else finite("before", before)
            self._inner = Timed(((Function(times, first), as_composite("a Series", 1)),))
        else:
            self._inner = _tabulated(rising_times("the times of a Series", times), values, before, is_linear)

    def __add__(self, other: Any) -> Series:
        return wrap(Series, Timed(self._inner.parts + as_timed("what is added to a Series", other).parts))

    def __radd__(self, other: Any) -> Series:
        return wrap(Series, Timed(as_timed("what is added to a Series", other).parts + self._inner.parts))

    def __mul__(self, factor: Any) -> Series:
        if isinstance(factor, Series):
            raise InputTypeError("two Series take no product: give one Series with the product of their values")
        # A bare distribution is one new parameter, for all of the parts.
        composite = as_composite("the factor of a Series", factor)

        def times_factor(part: Composite) -> Composite:
            if part.parameters:
                return part.times(deterministic_factor("a random Series", factor))
            return composite.times(part.values("a Series").affine.base)

        return wrap(Series, Timed(tuple((schedule, times_factor(part)) for schedule, part in self._inner.parts)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Series:
        if finite("a Series' divisor", divisor) == 0:
            raise InputError("a Series cannot be divided by zero")
        return self * (1 / divisor)

    def __neg__(self) -> Series:
        return self * -1

    def __sub__(self, other: Any) -> Series:
        return self + -wrap(Series, as_timed("what is taken from a Series", other))

    def __rsub__(self, other: Any) -> Series:
        return other + -self if isinstance(other, Series) else (-self).__radd__(other)

    def __repr__(self) -> str:
        tables = [schedule.times for schedule, _ in self._inner.parts if isinstance(schedule, Table)]
        if not tables:
            return "<Series of a function of time>"
        times = np.unique(np.concatenate(tables))
        return f"<Series of {len(times)} value{'s' * (len(times) > 1)}, from time {times[0]:g} to {times[-1]:g}>"


def rising_times(name: str, given: object) -> Floats:
    times = np.atleast_1d(finite_array(name, given))
    if times.ndim != 1 or not times.size:
        raise InputError(f"{name} must be a list of at least one time, not of shape {times.shape}")
    if (is_late := np.diff(times) <= 0).any():
        first = is_late.argmax()
        raise InputError(f"{name} must rise, but {times[first]:.12g} is followed by {times[first + 1]:.12g}")
    return times


def _tabulated(times: Floats, values: Any, before: Any, is_linear: bool) -> Timed:
    """The numbers share one schedule. Each other value has its own, which is one at its times and else zero."""
    if not is_array(values):
        raise InputTypeError(f"a Series needs a list of values, one for each time, not {type(values).__name__}")
    if len(values) != len(times):
        raise InputError(f"a Series has {len(times)} times, but {len(values)} values")
    entries = list(values)
    entries.insert(0, entries[0] if before is None else before)
    numbers = np.zeros(len(entries))
    others: dict[int, tuple[Floats, Composite]] = {}
    for place, entry in enumerate(entries):
        name = f"values[{place - 1}] of a Series" if place or before is None else "before"
        if is_number(entry):
            numbers[place] = finite(name, entry)
            continue
        # As everywhere, a bare distribution is a new parameter each time. But the default `before` is the first value.
        key = 1 if place == 0 and before is None else place
        weights, _ = others.setdefault(key, (np.zeros(len(entries)), as_composite(name, entry)))
        weights[place] = 1

    parts: list[tuple[Schedule | None, Composite]] = []
    for weights, composite in [(numbers, as_composite("a Series", 1)), *others.values()]:
        parts.append((Table(times, weights[1:], float(weights[0]), is_linear), composite))
    return Timed(tuple(parts if numbers.any() or not others else parts[1:]))


def as_timed(name: str, value: Any) -> Timed:
    """From anything that may stand for a source or a boundary value."""
    if isinstance(value, Series):
        return unwrap(value)
    if not isinstance(value, Mapping) or not _has_series(value):
        return Timed(((None, as_composite(name, value)),))
    parts = []
    for region, own in value.items():
        own_parts = as_timed(f"{name}[{region!r}]", own).parts
        parts += [(schedule, Composite.by_region({region: part})) for schedule, part in own_parts]
    return Timed(tuple(parts))


def _has_series(value: Any) -> bool:
    return any(map(_has_series, value.values())) if isinstance(value, Mapping) else isinstance(value, Series)


def regions_of(value: Any) -> Any:
    """The value with a one in place of each Series. It is given on the same regions."""
    if isinstance(value, Mapping):
        return {region: regions_of(own) for region, own in value.items()}
    return 1 if isinstance(value, Series) else value

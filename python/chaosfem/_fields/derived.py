"""An input that is a user's function of other inputs, point by point: T(x, y) = f(a(x, y), b(x, y), ...)."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import plain_array, point_text
from .._base.errors import InputError, InputTypeError
from .._base.types import Floats
from .._mesh.functions import MeshFunction
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints, whole_batches
from .coefficient import CoefficientValues
from .data import Data
from .draws import DIFFERENCE, LANES, Batch, Drawn, Reversible, Slopes, in_whole_batches
from .parameters import Numbering
from .parametric import Projected, Response, anywhere
from .series import SeriesValues, TensorSeries
from .whole import counted

RTOL = 1e-4
"""Of the chaos expansion, by default. It is below what runs ask for, and within reach for fields of some ten terms."""

_TRIALS = 6
_SAME = 1e-6
"""Two evaluations agree if they differ by less than this share. A function may compute in single precision."""


class Derived(Projected):
    hopeless = 0.05
    """The polynomials of a jump miss it by more. They swing below zero, and a solve with them means nothing."""
    magnified_error = 10.0
    """Two or three degrees further on, G is indefinite."""

    def __init__(
        self, function: Callable[..., ArrayLike], inputs: Sequence[Data], label: str, rtol: float = RTOL
    ) -> None:
        super().__init__(Numbering(owner for given in inputs for owner in given.parameters), rtol)
        self.label = label
        self.is_single = all(given.is_single for given in inputs)
        self._function = function
        self._inputs = tuple(inputs)
        self._tensor_series: dict[bool, TensorSeries] = {}

    def as_mass(self, name: str) -> Self:
        """As the coefficient of a mass term, which may be zero."""
        mass = copy.copy(self)
        mass._role = name  # noqa: SLF001
        mass._may_vanish = True  # noqa: SLF001
        return mass

    def at(self, q_points: QuadraturePoints) -> CoefficientValues:
        if not (self.is_single and TensorSeries.suits(self.own.laws)):
            return super().at(q_points)
        if self._may_vanish not in self._tensor_series:
            self._tensor_series[self._may_vanish] = TensorSeries(self._at_samples, self.own.laws)
        series = self._tensor_series[self._may_vanish]
        self.judge(series.error)
        return SeriesValues(q_points, self.laws, self._numbering.numbers(self.own.owners), series)

    def _at_samples(self, y: Floats) -> Floats:
        """A single number in its role as a coefficient, for y as (parameters, samples)."""
        count = y.shape[1]
        q_points = LoosePoints(np.zeros((count, 2)))
        values = self.response(q_points)(y[:, whole_batches(np.arange(count))])[:count]
        return self._checked(values, q_points, y[:, values.argmin()])

    def response(self, q_points: QuadraturePoints) -> Response:
        responses = [given.response(q_points, self.own) for given in self._inputs]

        @np.errstate(over="ignore")
        def at(y: Floats) -> Floats:
            return self._finite([response(y) for response in responses], q_points)

        return at

    @np.errstate(over="ignore")
    def value(self, q_points: QuadraturePoints, y: Floats) -> Floats:
        self._require_pointwise(q_points)
        xi = (y - self.own.centres) / self.own.scales
        arguments = [given.at(q_points, self.own, xi) for given in self._inputs]
        return self._finite(arguments, q_points)

    def drawn(self, q_points: QuadraturePoints) -> Drawn:
        self._require_pointwise(q_points)
        rows = 1 if self.is_single else q_points.size
        where = anywhere() if self.is_single else q_points
        inputs = [given.drawn(where) for given in self._inputs]

        def arguments_in(batch: Batch) -> list[Floats]:
            with np.errstate(all="ignore"):
                return [drawn(batch)[:rows].ravel() for drawn in inputs]

        def at(batch: Batch) -> Floats:
            values = self._called(arguments_in(batch)).reshape(rows, LANES)
            return np.repeat(values, q_points.size, axis=0) if self.is_single else values

        @cache
        def ranges() -> list[tuple[Floats, Floats]]:
            """The least and the greatest of each argument, at a few values of the parameters."""
            trials = np.random.default_rng(0).uniform(-1, 1, (_TRIALS, len(self.own.laws)))
            values = [np.array([given.at(where, self.own, xi)[:rows] for xi in trials]) for given in self._inputs]
            return [(each.min(axis=0).repeat(LANES), each.max(axis=0).repeat(LANES)) for each in values]

        def pull(batch: Batch, weights: Floats, slopes: Slopes) -> None:
            """By central differences. An argument that keeps its sign is not stepped beyond zero."""
            arguments = arguments_in(batch)
            own = weights.sum(axis=0) if self.is_single else weights.ravel()
            for number, (drawn, (low, high)) in enumerate(zip(inputs, ranges(), strict=True)):
                value = arguments[number]
                steps = DIFFERENCE * np.where(low * high > 0, np.minimum(np.abs(value), high - low), high - low)
                below, above = (
                    self._called([each + sign * steps * (k == number) for k, each in enumerate(arguments)])
                    for sign in (-1, 1)
                )
                found = np.divide(own * (above - below), 2 * steps, out=np.zeros_like(steps), where=steps > 0)
                drawn.pull(batch, in_whole_batches(found.reshape(rows, LANES)), slopes)

        return Reversible(at, pull)

    def _require_pointwise(self, q_points: QuadraturePoints) -> None:
        """Refuse a function such as `a - a.mean()`. Its values would depend on which points and draws come together."""
        some = q_points.subset(np.linspace(0, q_points.size - 1, 8).astype(int))
        trials = [self.own_y(self.own, np.full(len(self.own.laws), shift)) for shift in (0.0, 0.01)]
        with np.errstate(over="ignore"):
            responses = [given.response(some, self.own) for given in self._inputs]
            arguments = [np.concatenate([response(y) for y in trials]) for response in responses]
        together = self._called([argument.copy() for argument in arguments])
        for place in (0, len(together) - 1):
            alone = self._called([argument[[place, place]] for argument in arguments])
            if not np.allclose(alone, together[place], rtol=_SAME, atol=0, equal_nan=True):
                raise InputError(
                    f"the function of {self.label} must work entry by entry, but its value for one entry changes "
                    "with the others, or from call to call. The arrays mix points and draws, so take no mean or "
                    "maximum over them"
                )

    def _finite(self, arguments: list[Floats], q_points: QuadraturePoints) -> Floats:
        values = self._called(arguments)
        if not np.isfinite(values).all():
            q_point = np.argmin(np.isfinite(values))
            raise InputError(
                f"{self.label} must be finite, but is {values[q_point]} at {self._place(q_points, q_point)}, "
                f"where its inputs are {point_text(argument[q_point] for argument in arguments)}"
            )
        return values

    def _called(self, arguments: list[Floats]) -> Floats:
        """A fresh array of the function's values, which need not be finite."""
        shape = arguments[0].shape
        try:
            # `np.where` evaluates both of its branches, so a warning need not mean a bad value.
            with np.errstate(all="ignore"):
                returned: Any = self._function(*arguments)
        except Exception as error:
            error.add_note(f"This came from {self.label}, called with an array of shape {shape} for each input.")
            raise
        try:
            values = np.ma.filled(returned * 1.0, np.nan) if np.ma.is_masked(returned) else plain_array(returned)
        except ValueError:
            raise InputError(f"the function of {self.label} must return shape {shape}, not ragged rows") from None
        if values.dtype.kind not in "biuf":
            raise InputTypeError(
                f"the function of {self.label} must return real numbers, "
                f"not {type(returned).__name__} of {values.dtype}"
            )
        if values.shape != shape:
            raise InputError(
                f"the function of {self.label} must return shape {shape}, as its inputs have, not {values.shape}"
            )
        return np.array(values, dtype=np.float64)

    def __repr__(self) -> str:
        return f"<{self.label.removeprefix('the ')} of {counted(self.own.owners)}>"


@dataclass(frozen=True, eq=False)
class Fixed(MeshFunction):
    """A derived input of which nothing is random."""

    derived: Derived

    def at(self, q_points: QuadraturePoints) -> Floats:
        return self.derived.value(q_points, np.empty(0))

"""Families of spatial modes a_m(x), evaluated many at a time, as arrays (modes, points).

Cosines and splines are evaluated by the core. The other families wrap a user's functions, or combine families.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._base.checks import finite_array, point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._mesh.functions import SpatialFunction, combination, evaluate, product
from .._mesh.quadrature_points import QuadraturePoints

BOX_MARGIN = 1e-2
"""Another mesh of the same curved domain may stick out of the first one's box by this share."""


class Modes(ABC):
    smooth: bool
    """Whether the modes are compiled and spread over the domain, rather than the user's own."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        """Return a function that gives factors[k] times mode which[k], with shape (len(which), points)."""

    @abstractmethod
    def function(self, number: int) -> SpatialFunction:
        """One mode, as a spatial function."""

    def bounds(self) -> Floats:
        """Upper bounds of the modes' magnitudes."""
        return np.full(len(self), np.inf)

    def sum_of_squares(self, which: Ints, factors: Floats, q_points: QuadraturePoints) -> Floats:
        """Σ_k (factors[k] × mode which[k])² at the points. It is only asked of modes with finite bounds."""
        return np.asarray(np.square(self.select(which, factors)(q_points)).sum(axis=0))


class FunctionModes(Modes):
    """The user's own spatial functions."""

    smooth = False

    def __init__(self, functions: Sequence[SpatialFunction]) -> None:
        self._functions = tuple(functions)

    def __len__(self) -> int:
        return len(self._functions)

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        def at(q_points: QuadraturePoints) -> Floats:
            values = _core.empty(len(which), q_points.size)
            for row, number, factor in zip(values, which, factors, strict=True):
                np.multiply(evaluate(f"modes[{number}]", self._functions[number], q_points), factor, out=row)
            return values

        return at

    def function(self, number: int) -> SpatialFunction:
        return self._functions[number]


class ConstantModes(Modes):
    """So many modes of one value everywhere."""

    smooth = True

    def __init__(self, count: int, value: float) -> None:
        self._count = count
        self._value = value

    def __len__(self) -> int:
        return self._count

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        return lambda q_points: np.repeat(self._value * factors[:, None], q_points.size, axis=1)

    def function(self, number: int) -> SpatialFunction:
        return self._value


class ProfiledModes(Modes):
    """Modes times one spatial function. Where that is zero, they are not evaluated."""

    smooth = False

    def __init__(self, modes: Modes, profile: SpatialFunction) -> None:
        self._modes = modes
        self._profile = profile

    def __len__(self) -> int:
        return len(self._modes)

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        plain = self._modes.select(which, factors)

        def at(q_points: QuadraturePoints) -> Floats:
            profile = evaluate("a field's factor", self._profile, q_points)
            present = np.flatnonzero(profile)
            if len(present) == q_points.size:
                return plain(q_points) * profile
            values = _core.zeros(len(which), q_points.size)
            if present.size:
                values[:, present] = plain(q_points.subset(present))[:, : present.size] * profile[present]
            return values

        return at

    def function(self, number: int) -> SpatialFunction:
        return product(f"modes[{number}]", self._profile, self._modes.function(number))


class SummedModes(Modes):
    """Mode by mode, the sum of several families, each with a weight for each mode."""

    smooth = False

    def __init__(self, parts: Sequence[tuple[Modes, Floats]]) -> None:
        self._parts = tuple(parts)

    def __len__(self) -> int:
        return len(self._parts[0][0])

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        first, *others = (modes.select(which, factors * weights[which]) for modes, weights in self._parts)
        return lambda q_points: sum((other(q_points) for other in others), first(q_points))

    def function(self, number: int) -> SpatialFunction:
        parts = [(float(weights[number]), modes.function(number)) for modes, weights in self._parts]
        return combination(f"modes[{number}]", parts)


class _CompiledModes(Modes):
    smooth = True

    @abstractmethod
    def _evaluator(self, which: Ints, factors: Floats) -> Callable[[Floats], Floats]:
        """As `select`, for coordinates (dim, points) that fill whole batches."""

    def select(self, which: Ints, factors: Floats) -> Callable[[QuadraturePoints], Floats]:
        at = self._evaluator(which, factors)
        return lambda q_points: at(q_points.x)

    def function(self, number: int) -> SpatialFunction:
        return partial(self._single, number)

    def _single(self, number: int, x: ArrayLike) -> Floats:
        points = finite_array("x", x)
        if points.shape[:1] not in ((2,), (3,)):
            raise InputError(f"x must have shape (dim, n), not {points.shape}")
        flat = points.reshape(len(points), -1)
        count = flat.shape[1]
        batched = np.pad(flat, ((0, 0), (0, -count % _core.BATCH_SIZE)), mode="edge")
        mode_at = self._evaluator(np.array([number]), np.ones(1))
        return mode_at(batched)[0, :count].reshape(points.shape[1:])


def check_dimension(made_in: int, used_in: int) -> None:
    """A field from a 2D mesh is constant along z, but one from a 3D mesh has no values in 2D."""
    if used_in < made_in:
        raise InputError(f"a field made on a {made_in}D mesh cannot be used in {used_in}D")


def _check_inside(x: Floats, box: Floats) -> None:
    """An expansion means nothing outside the box, of shape (dim, 2), that it was made on."""
    check_dimension(len(box), len(x))
    margin = BOX_MARGIN * (box[:, 1:] - box[:, :1])
    low = box[:, :1] - margin
    high = box[:, 1:] + margin
    own = x[: len(box)]
    reached = _core.row_ranges(own)
    if ((reached < low) | (reached > high)).any():
        is_outside = ((own < low) | (own > high)).any(axis=0)
        point = x[:, is_outside.argmax()]
        raise InputError(f"x = {point_text(point)} is outside the mesh that the Karhunen-Loève field was made on")


class WaveModes(_CompiledModes):
    """Mode m is amplitudes[m] Π_a cos(π (frequencies[m, a] (x_a - origin_a) + phases[m, a]))."""

    def __init__(self, amplitudes: Floats, frequencies: Floats, phases: Floats, box: Floats | None = None) -> None:
        dim = frequencies.shape[1]
        self._amplitudes = amplitudes
        self._box = box
        self._origin = np.zeros(dim) if box is None else box.mean(axis=1)
        # A wave is one cosine: its axis, frequency and phase. Many modes share one, and it is evaluated once.
        waves = np.stack(np.broadcast_arrays(np.arange(dim), frequencies, phases), axis=-1).reshape(-1, 3)
        numbers: dict[tuple[float, ...], int] = {}
        wave_of = [numbers.setdefault(tuple(wave), len(numbers)) for wave in waves.tolist()]
        self._waves = np.array(list(numbers)).reshape(-1, 3)
        self._wave_of = np.array(wave_of, int).reshape(-1, dim)

    def __len__(self) -> int:
        return len(self._amplitudes)

    def bounds(self) -> Floats:
        return np.abs(self._amplitudes)

    def sum_of_squares(self, which: Ints, factors: Floats, q_points: QuadraturePoints) -> Floats:
        return np.asarray(self._evaluator(which, factors, sum_squares=True)(q_points.x)[0])

    def _evaluator(self, which: Ints, factors: Floats, sum_squares: bool = False) -> Callable[[Floats], Floats]:
        used, wave_of = np.unique(self._wave_of[which], return_inverse=True)
        axes, frequencies, phases = self._waves[used].T
        waves = axes.astype(np.int32), frequencies, phases
        amplitudes = self._amplitudes[which] * factors

        def at(x: Floats) -> Floats:
            if self._box is not None:
                _check_inside(x, self._box)
            return _core.wave_modes(x[: len(self._origin)], self._origin, *waves, wave_of, amplitudes, sum_squares)

        return at


class SplineModes(_CompiledModes):
    """Cubic B-splines on a uniform grid, with coefficients (intervals + 3 per axis, modes)."""

    def __init__(self, origin: Floats, spacing: Floats, coefficients: Floats) -> None:
        self._origin = origin
        self._spacing = spacing
        self._coefficients = coefficients
        intervals = np.array(coefficients.shape[:-1]) - 3
        self._box = np.stack([origin, origin + spacing * intervals], axis=1)

    def __len__(self) -> int:
        return int(self._coefficients.shape[-1])

    def _evaluator(self, which: Ints, factors: Floats) -> Callable[[Floats], Floats]:
        chosen = np.zeros((*self._coefficients.shape[:-1], _core.padded(len(which))))
        np.multiply(self._coefficients.take(which, axis=-1), factors, out=chosen[..., : len(which)])

        def at(x: Floats) -> Floats:
            _check_inside(x, self._box)
            return _core.spline_modes(x[: len(self._box)], self._origin, self._spacing, chosen, len(which))

        return at

"""Coordinates along the principal axes of a covariance, in which its expansion is computed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base.checks import point_text
from ..._base.errors import InputError
from ..._base.types import Floats, Ints
from ..modes import SplineModes


@dataclass(frozen=True, eq=False)
class Frame:
    origin: Floats
    axes: Floats
    """Orthonormal rows."""


def in_frame(frame: Frame | None, points: Floats) -> Floats:
    """The coordinates of the rows of `points`. No frame stands for the mesh's own."""
    if frame is None:
        return points
    return np.asarray(np.einsum("sa,ba->sb", points - frame.origin, frame.axes))


class TurnedSplineModes(SplineModes):
    """Splines on a grid that is aligned with a frame."""

    def __init__(self, frame: Frame, origin: Floats, spacing: Floats, coefficients: Floats) -> None:
        super().__init__(origin, spacing, coefficients)
        self._frame = frame

    def _evaluator(self, which: Ints, factors: Floats) -> Callable[[Floats], Floats]:
        plain = super()._evaluator(which, factors)

        def at(x: Floats) -> Floats:
            if len(x) != len(self._box):
                raise InputError(f"a field made on a {len(self._box)}D mesh cannot be used in {len(x)}D")
            turned = in_frame(self._frame, x.T)
            try:
                return plain(np.ascontiguousarray(turned.T))
            except InputError:
                # The message must name the point in the user's coordinates.
                point = point_text(x[:, self._farthest_out(turned)])
                raise InputError(f"x = {point} is outside the mesh that the Karhunen-Loève field was made on") from None

        return at

    def _farthest_out(self, turned: Floats) -> int:
        offsets = np.abs(turned - self._box.mean(axis=1)) / np.ptp(self._box, axis=1)
        return int(offsets.max(axis=1).argmax())

"""The range of a field's colours, and the round levels of its contours."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._base.types import Floats

# A field that varies by less than this share shows only the linear solver's error.
_CONSTANT = 1e-8
_MOST_STEPS = 12
_END_GAP = 0.01
"""No contour is within this share of the range from an end, where it would trace the noise on a plateau."""
# A peak covers a small share of the picture, yet takes a large share of the range. It is cut off, but leaves at
# least a third share.
_PEAK_AREA = 0.004
_PEAK_HEIGHT = 0.35
_LEAST_KEPT = 0.05

Extension = Literal["neither", "min", "max", "both"]
_EXTENSIONS: tuple[Extension, ...] = ("neither", "min", "max", "both")


@dataclass(frozen=True)
class ColourScale:
    low: float
    high: float
    levels: Floats
    """Of the contours, and of the ticks on the colour bar. A constant field has its value alone."""
    is_constant: bool = False
    extension: Extension = "neither"
    """The ends that values go beyond."""


def colour_scale(values: Floats, size: float = 0) -> ColourScale:
    """`values` are a picture's, all finite. `size` is that of the numbers that they were computed from, if larger."""
    lowest = float(values.min())
    highest = float(values.max())
    spread = highest - lowest
    noise = _CONSTANT * max(abs(highest), size)
    if spread <= noise:
        value = float(f"{highest:.7g}") if abs(highest) > noise else 0.0
        low, high = (value - 0.05 * abs(value), value + 0.05 * abs(value)) if value else (0, 1)
        return ColourScale(low, high, np.array([value]), is_constant=True)

    # Without this, the cone at a well would take most of the colours and all of the contours.
    bulk_low, bulk_high = np.quantile(values, [_PEAK_AREA, 1 - _PEAK_AREA]).tolist()
    cuts_low = bulk_low - lowest > _PEAK_HEIGHT * spread
    cuts_high = highest - bulk_high > _PEAK_HEIGHT * spread
    low = bulk_low if cuts_low else lowest
    high = bulk_high if cuts_high else highest
    if (lack := _LEAST_KEPT * spread - (high - low)) > 0:
        low -= lack * cuts_low / (cuts_low + cuts_high)
        high += lack * cuts_high / (cuts_low + cuts_high)
    return ColourScale(low, high, _round_levels(low, high), extension=_EXTENSIONS[cuts_low + 2 * cuts_high])


def _round_levels(low: float, high: float) -> Floats:
    """The multiples of 1, 2 or 5 times a power of ten that lie in the range."""
    least_step = (high - low) / _MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least_step))
    step = next(digit * power for digit in (1, 2, 5, 10) if digit * power >= least_step)
    gap = _END_GAP * (high - low)
    return step * np.arange(math.ceil((low + gap) / step), math.floor((high - gap) / step) + 1, dtype=float)

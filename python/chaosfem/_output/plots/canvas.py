"""What the pictures share: figures, axes in space, lines by the million, and users' names as plain text."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..._base.errors import MissingExtraError
from ..._base.types import Floats, Ints
from ..display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text

AXIS_NAMES = "xyz"
# One path for each item is slow, and one path for all overflows the renderer.
ITEMS_PER_PATH = 2000
# Domains longer than this many widths are stretched, or nothing could be seen in them.
LONGEST_TO_SCALE = 12
_SHORT_LABEL = 5


def require_matplotlib() -> None:
    try:
        import matplotlib.pyplot  # noqa: F401
    except ImportError as error:
        raise MissingExtraError(
            'pictures need Matplotlib: run `pip install ".[plot]"` in your clone of chaosfem'
        ) from error


def new_figure(width: float, height: float, layout: str = "constrained") -> Figure:
    """Made by pyplot, so that `plt.show()` shows it."""
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout)


def set_plain(text: Text, content: str, longest: int) -> None:
    """Show `content` letter for letter, whatever dollar signs it has."""
    text.set(text=_shortened(content, longest), parse_math=False, usetex=False)


def name_rows(ax: Axes, rows: Ints, names: Iterable[str]) -> None:
    """Label these places on the y axis, letter for letter."""
    ax.set_yticks(rows, [_shortened(name, 24) for name in names], parse_math=False, usetex=False)


def _shortened(content: str, longest: int) -> str:
    content = printable(content)
    return content if len(content) <= longest else content[: longest - 1] + "…"


def frame(ax: Axes, axes: Sequence[int], low: Floats, high: Floats, margin: float = 0) -> None:
    """Label and scale a picture of two axes of space."""
    size = high - low
    low = low - margin * size
    high = high + margin * size
    ax.set(xlabel=AXIS_NAMES[axes[0]], ylabel=AXIS_NAMES[axes[1]], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    to_scale = size.max() <= LONGEST_TO_SCALE * size.min()
    ax.set_aspect("equal" if to_scale else "auto")
    print_in_full(ax)
    # Few enough for the long labels of map coordinates, and for narrow domains.
    is_narrow = size[0] < size[1] / 2
    intervals = 3 if label_length(low[0], high[0]) > _SHORT_LABEL else 5
    ax.locator_params(axis="x", nbins=1 if is_narrow else intervals)


def print_in_full(ax: Axes, axis: Literal["x", "y", "both"] = "both") -> None:
    """Ticks get no offset. Only numbers far from any unit in use get a common factor."""
    ax.ticklabel_format(axis=axis, useOffset=False, scilimits=(-5, 9))


def label_length(low: float, high: float) -> int:
    """About how many letters the ticks between these ends have."""
    decimals = max(0, 1 - math.floor(math.log10(high - low)))
    return len(f"{max(-low, high):.{decimals}f}")


def draw_segments(ax: Axes, segments: Floats, **style: Any) -> None:
    """Draw segments of shape (n, 2, 2)."""
    from matplotlib.collections import LineCollection

    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    lines = [broken[k : k + ITEMS_PER_PATH].reshape(-1, 2) for k in range(0, len(broken), ITEMS_PER_PATH)]
    ax.add_collection(LineCollection(lines, rasterized=len(segments) > 50_000, **style), autolim=False)


def say(ax: Axes, message: str) -> None:
    """Fill a panel that has nothing to show."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="0.35")

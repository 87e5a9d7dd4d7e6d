"""What the pictures share: figures, axes in space, lines by the million, and users' names as plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._base.errors import MissingExtraError
from ..._base.types import Floats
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
# A spread below this share of a value is rounding.
ROUNDING = 1e-12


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
    content = printable(content)
    shown = content if len(content) <= longest else content[: longest - 1] + "…"
    text.set(text=shown, parse_math=False, usetex=False)


def parameter_name(number: int | np.integer[Any]) -> str:
    return f"y[{number}]"


def frame(ax: Axes, axes: Sequence[int], low: Floats, high: Floats, margin: float = 0) -> None:
    """Label and scale a picture of two axes of space."""
    size = high - low
    low = low - margin * size
    high = high + margin * size
    ax.set(xlabel=AXIS_NAMES[axes[0]], ylabel=AXIS_NAMES[axes[1]], xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    to_scale = size.max() <= LONGEST_TO_SCALE * size.min()
    ax.set_aspect("equal" if to_scale else "auto")
    # Few enough for the long labels of map coordinates, and for narrow domains.
    narrow = size[0] < size[1] / 2
    ax.locator_params(axis="x", nbins=1 if narrow else 5)


def draw_segments(ax: Axes, segments: Floats, **style: Any) -> None:
    """Draw segments of shape (n, 2, 2)."""
    from matplotlib.collections import LineCollection

    broken = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    lines = [broken[k : k + ITEMS_PER_PATH].reshape(-1, 2) for k in range(0, len(broken), ITEMS_PER_PATH)]
    ax.add_collection(LineCollection(lines, rasterized=len(segments) > 50_000, **style), autolim=False)


def say(ax: Axes, message: str) -> None:
    """Fill a panel that has nothing to show."""
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="0.35")

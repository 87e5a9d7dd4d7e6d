"""What the pictures share: figures, axes in space, lines by the million, and users' names as plain text."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from ..._base.errors import InputError, InputTypeError, MissingExtraError
from ..._base.types import Floats, Ints
from ..display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.text import Text
    from numpy.typing import NDArray

    AnyAxes: TypeAlias = Axes | Sequence[Axes] | NDArray[Any]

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


def given_axes(ax: object, counts: Collection[int]) -> list[Axes]:
    """From a user's `ax`, which is one Axes or several. The picture can fill any of these `counts` of them."""
    from matplotlib.axes import Axes

    axes: list[Any] = list(ax.flat if isinstance(ax, np.ndarray) else ax if isinstance(ax, list | tuple) else [ax])
    for each in axes:
        if not isinstance(each, Axes):
            raise InputTypeError(f"ax must be a Matplotlib Axes or a list of them, not {type(each).__name__}")
        if each.name == "3d":
            raise InputError('this picture is flat, so it needs an ax made without projection="3d"')
    if len(axes) not in counts:
        raise InputError(f"ax must be {' or '.join(map(str, counts))} Axes for this picture, not {len(axes)}")
    return axes


def figure_of(ax: Axes) -> Figure:
    """The whole one, if the axes are in a subfigure."""
    return ax.figure.figure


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

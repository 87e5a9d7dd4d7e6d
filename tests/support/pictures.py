"""What a picture shows, read back from its axes."""

import numpy as np


def pixels(ax):
    """The coordinates of an image's pixels, and their values."""
    values = ax.images[0].get_array()
    left, right, bottom, top = ax.images[0].get_extent()
    rows, columns = values.shape
    across = left + (np.arange(columns) + 0.5) * (right - left) / columns
    up = bottom + (np.arange(rows) + 0.5) * (top - bottom) / rows
    return *np.meshgrid(across, up), values

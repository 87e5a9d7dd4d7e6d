"""The images of a well in the boundaries near it, in coordinates in which the medium is isotropic.

A *spring* spreads a flow evenly between two ends. A spring and its mirror image send nothing through the mirror. With
opposite signs they have one potential all over it, as Dirichlet values do. Between two opposite walls the images
repeat without end, and all but the nearest two merge into lines.

Source: J. Bear, Hydraulics of groundwater, 1979, on the method of images.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.types import Bools, Floats

_ALIKE = 0.7
"""Planes whose normals have a larger cosine are one boundary, of which only the nearest part reflects."""
_REACH = 30
"""Of the patch's size. A longer line of far images is more like an endless one, and loses more digits."""


class Springs(NamedTuple):
    ends: Floats
    """(springs, 2, dim)"""
    strengths: Floats

    def distances(self, points: Floats) -> Floats:
        """From each point to the nearest spring."""
        nearest = np.full(len(points), np.inf)
        for first, last in self.ends:
            along = last - first
            offsets = points - first
            shares = (np.vecdot(offsets, along) / (along @ along or 1)).clip(0, 1)
            np.minimum(nearest, np.linalg.norm(offsets - shares[:, None] * along, axis=1), out=nearest)
        return nearest


class Mirror(NamedTuple):
    point: Floats
    normal: Floats
    """Outward, and of length one."""
    sign: float
    """That of its images."""

    def depths(self, points: Floats) -> Floats:
        return np.asarray(np.vecdot(self.point - points, self.normal))

    def images(self, springs: Springs) -> Springs:
        return Springs(
            springs.ends + 2 * self.depths(springs.ends)[..., None] * self.normal, self.sign * springs.strengths
        )


def with_images(well: Springs, mirrors: list[Mirror], size: float, are_clear: Callable[[Floats], Bools]) -> Springs:
    """The `mirrors` come nearest first. `are_clear` tells which springs keep out of the patch, of this `size`."""
    chosen: list[Mirror] = []
    for mirror in mirrors:
        if all(mirror.normal @ other.normal < _ALIKE for other in chosen):
            chosen.append(mirror)

    def extended(springs: Springs, *images: Springs) -> Springs:
        ends, strengths = (np.concatenate(arrays) for arrays in zip(*images, strict=True))
        is_kept = are_clear(ends)
        return Springs(np.concatenate([springs.ends, ends[is_kept]]), np.append(springs.strengths, strengths[is_kept]))

    springs = well
    centre = well.ends[0].mean(axis=0)
    walls = [mirror for mirror in chosen if mirror.sign > 0]
    slabs = [(one, other) for k, one in enumerate(walls) for other in walls[:k] if one.normal @ other.normal < -_ALIKE]
    slab = min(slabs, key=lambda pair: sum(float(wall.depths(centre)) for wall in pair), default=())
    if (thickness := sum(float(wall.depths(centre)) for wall in slab)) > 0:
        length = _REACH * size
        distances = [wall.depths(centre) + thickness + np.array([[0], [length]]) for wall in slab]
        ends = np.array([centre + own * wall.normal for own, wall in zip(distances, slab, strict=True)])
        springs = extended(well, *(wall.images(well) for wall in slab), Springs(ends, np.full(2, length / thickness)))
    for mirror in chosen:
        if not any(mirror is wall for wall in slab):
            springs = extended(springs, mirror.images(springs))
    return springs

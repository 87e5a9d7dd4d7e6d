"""How far each mode's mesh must grow, so that their spatial errors fit a budget for the least work.

A mode's squared error falls like nodes^-rate. Work is counted in modes on the present mesh.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.types import ROUNDING, Bools, Floats
from .marking import best_items

_MESH_WORK = 12
"""Refining a mesh and setting its solve up costs about as much as so many modes."""
STRETCH = 1.35
"""A step may grow by so much more than usual, if that spares another."""
_PASSES = 6


@dataclass(frozen=True)
class Budget:
    errors: Floats
    """Of each mode on the present mesh."""
    allowed: float
    """Their sum at the end."""
    rate: float

    @cached_property
    def _weights(self) -> Floats:
        """The mode with the largest error climbs furthest, and so pays for the meshes."""
        return np.asarray(1.0 + _MESH_WORK * (np.arange(len(self.errors)) == self.errors.argmax()))

    @cached_property
    def _merits(self) -> Floats:
        """Error over work. No mode can climb beyond the meshes, so the strongest modes share those and their merit."""
        falling = -np.sort(-self.errors)
        shared = (np.cumsum(falling) / (_MESH_WORK + np.arange(1, len(falling) + 1))).max()
        return np.asarray(np.minimum(self.errors, shared))

    @property
    def is_met(self) -> bool:
        return bool(self.errors.sum() <= self.allowed)

    @cached_property
    def growths(self) -> Floats:
        """By how much each mode's nodes would grow, if every size of mesh were at hand. By Lagrange's rule."""
        growths = np.ones(len(self.errors))
        if self.is_met:
            return growths
        shapes = self._merits ** (1 / (1 + self.rate))
        grows = self.errors > 0
        for _ in range(_PASSES):
            left = self.allowed - self.errors[~grows].sum()
            if left <= 0 or not grows.any():
                break
            growths = np.maximum(shapes * ((shapes * self._weights)[grows].sum() / left) ** (1 / self.rate), 1)
            grows = growths > 1
        return growths

    @property
    def work(self) -> float:
        return float((self._weights * self.growths).sum())

    def first_growth(self, usual: float) -> float:
        """That of the next step, such that later ones of the `usual` growth end on the finest mesh."""
        whole = float(self.growths.max())
        later_steps = max(math.ceil(math.log(whole / STRETCH) / math.log(usual)) - 1, 0)
        return float(whole / usual**later_steps)

    def climbers(self, first_growth: float, growth: float) -> Bools:
        """The modes that the next mesh needs. It has `first_growth` times the nodes, and later steps have `growth`."""
        if self.is_met:
            return np.zeros(len(self.errors), bool)
        later_steps = round(math.log(max(self.growths.max() / first_growth, 1)) / math.log(growth))
        while self.errors.sum() * (first_growth * growth**later_steps) ** -self.rate > self.allowed:
            later_steps += 1
        sizes = np.append(1, first_growth * growth ** np.arange(later_steps + 1))
        # An item is one step of one mode. The strongest takes them all, and the others make up the rest.
        gains = -np.diff(sizes**-self.rate)[:, None] * self.errors
        costs = np.broadcast_to(sizes[1:, None], gains.shape)
        strongest = self.errors.argmax()
        wanted = self.errors.sum() - self.allowed - gains[:, strongest].sum()
        gains[:, strongest] = 0
        climbs = np.zeros(len(self.errors), bool)
        # A step that is sized for the strongest mode alone leaves nothing wanted, but for rounding.
        if wanted > ROUNDING * self.errors.sum():
            climbs |= best_items(gains.ravel(), costs.ravel(), wanted).reshape(gains.shape).any(axis=0)
        climbs[strongest] = True
        return climbs

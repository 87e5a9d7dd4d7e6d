"""Karhunen-Loève expansions: analytic on boxes for the separable exponential, and else numerical."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats
from ..._mesh.mesh import Mesh
from ..._mesh.quadrature import quadrature
from ..._mesh.quadrature_points import CellRule
from ..modes import Modes, SplineModes, WaveModes
from .covariance import SeparableExponential, axis_lengths
from .frame import Frame, TurnedSplineModes, in_frame

MOST_TERMS = 100_000


class Eigenmodes(NamedTuple):
    """The leading eigenfunctions of a covariance operator, normalised in L²."""

    modes: Modes
    eigenvalues: Floats
    variance_fraction: float
    """The share of the variance, integrated over the domain, that they keep."""


def eigenmodes(
    mesh: Mesh, covariance: Any, terms: int | None, variance_fraction: float | None, frame: Frame | None = None
) -> Eigenmodes:
    """So many `terms`, or as many as keep `variance_fraction`. The covariance takes coordinates in the `frame`."""
    box = np.stack([mesh.points.min(axis=0), mesh.points.max(axis=0)], axis=1)
    if isinstance(covariance, SeparableExponential) and frame is None and _fills(mesh, box):
        return Eigenmodes(*_separable_modes(box, covariance, terms, variance_fraction))
    from .covariance_modes import covariance_modes

    points = in_frame(frame, mesh.points)
    found = covariance_modes(points, mesh.cells, covariance, terms=terms, variance_fraction=variance_fraction)
    splines = found.origin, found.spacing, found.coefficients
    modes = SplineModes(*splines) if frame is None else TurnedSplineModes(frame, *splines)
    return Eigenmodes(modes, found.eigenvalues, found.variance_fraction)


def _fills(mesh: Mesh, box: Floats) -> bool:
    volume = CellRule(mesh, quadrature(mesh.kind, 2)).measures.sum()
    return math.isclose(volume, np.prod(box[:, 1] - box[:, 0]), rel_tol=1e-9)


def _line_frequencies(ratio: float, count: int) -> Floats:
    """For exp(-ratio |s - t|) on (-1, 1), mode k is cos(w s - k π/2) with w = k π/2 + arctan(ratio / w)."""
    shifts = np.arange(count) * np.pi / 2
    # The equation is concave and rising in w, so Newton's steps from below never overshoot.
    w = shifts + np.arctan(ratio / (shifts + min(math.sqrt(ratio), np.pi / 2)))
    for _ in range(60):
        step = (w - shifts - np.arctan(ratio / w)) / (1 + ratio / (w * w + ratio * ratio))
        w -= step
        if (np.abs(step) <= 1e-15 * w).all():
            break
    return w


def _separable_modes(
    box: Floats, covariance: SeparableExponential, terms: int | None, variance_fraction: float | None
) -> tuple[Modes, Floats, float]:
    halves = (box[:, 1] - box[:, 0]) / 2
    most = terms or MOST_TERMS
    ratios = (halves / axis_lengths(covariance, len(box)))[:, None]
    frequencies = np.array([_line_frequencies(ratio, most + 1) for ratio in ratios[:, 0]])
    shares = (ratios / (frequencies**2 + ratios**2)).tolist()

    # By falling eigenvalue, and in a tie by falling index along x. Sorted factors make ties exact.
    def entry(index: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        return -math.prod(sorted(shares[axis][k] for axis, k in enumerate(index))), tuple(-k for k in index)

    chosen: list[tuple[int, ...]] = []
    queue = [entry((0,) * len(box))]
    kept = []
    total = 0.0
    while len(chosen) < most and total < (variance_fraction or math.inf):
        share, negated = heapq.heappop(queue)
        index = tuple(-k for k in negated)
        chosen.append(index)
        kept.append(-share)
        total -= share
        for axis in range(len(box)):
            if not any(index[axis + 1 :]):
                heapq.heappush(queue, entry((*index[:axis], index[axis] + 1, *index[axis + 1 :])))
    if variance_fraction is not None and total < variance_fraction:
        raise InputError(f"variance_fraction={variance_fraction} needs over {most} terms, which keep {total:.6f}")

    odd = np.array(chosen) % 2
    w = frequencies[np.arange(len(box)), np.array(chosen)]
    squared_norms = halves * (1 + (1 - 2 * odd) * np.sin(2 * w) / (2 * w))
    modes = WaveModes(squared_norms.prod(axis=1) ** -0.5, w / (np.pi * halves), -0.5 * odd, box)
    return modes, np.array(kept) * covariance.std**2 * np.prod(2 * halves), total

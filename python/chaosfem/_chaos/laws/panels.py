"""Quadrature on panels for a density that is known only by its values.

Each panel has a Gauss rule that carries the measure, and a Lobatto rule that checks it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats

NODES = 24
"""Of each panel's Gauss rule."""
DEPTH = 700.0
"""Weights below exp(-DEPTH) underflow."""
ACCEPTED_ERROR = 1e-6
"""The largest quadrature error that is accepted, from densities that are themselves inexact."""
ACCEPTED_LEAK = 1e-8
"""The largest share of a polynomial's norm that may lie beyond the cut of an infinite tail."""


@dataclass(frozen=True)
class Panels:
    """One row per panel, from left to right. A row holds the Gauss nodes, then the Lobatto nodes."""

    left: Floats
    right: Floats
    offsets: Floats
    """(z - median) / spread."""
    log_weights: Floats
    noise: Floats
    """The relative rounding error of the density's formula, which no halving removes."""
    cut: tuple[bool, bool]
    """Whether the density goes on beyond the first panel, and beyond the last."""


class Recurrence(NamedTuple):
    """The recurrence of the panels' measure, and how well the panels resolve each of its polynomials."""

    a: Floats
    b: Floats
    errors: Floats
    """By degree and panel, how far the two rules disagree on p_k²."""
    shares: Floats
    """By degree and panel, the Gauss rule's integral of p_k²."""
    leaks: Floats
    """By degree, an estimate of what lies beyond the panels."""


def log_density(log_pdf: Callable[[Floats], Floats], z: Floats) -> Floats:
    """Evaluate, with zero density where the formula breaks down. The total mass shows if that mattered."""
    try:
        values = np.asarray(log_pdf(z), dtype=np.float64)
    except ArithmeticError:
        if len(z) == 1:
            return np.full(1, -np.inf)
        return np.concatenate([log_density(log_pdf, half) for half in np.array_split(z, 2)])
    return np.where(np.isfinite(values), values, -np.inf)


def tilted_recurrence(panels: Panels, degree: int, tilt: float) -> Recurrence:
    """Stieltjes's procedure on the Gauss nodes, up to `degree` or the first polynomial that they miss."""
    offsets = panels.offsets
    exponents = panels.log_weights + tilt * offsets
    # The polynomials are held times the roots of the weights.
    previous = np.zeros_like(offsets)
    current = np.exp((exponents - exponents[:, :NODES].max()) / 2)
    a = []
    norms = []
    errors = []
    shares = []
    leaks = []
    for _ in range(degree + 1):
        norm = np.sqrt(np.square(current[:, :NODES]).sum())
        current /= norm
        squares = np.square(current)
        by_gauss = squares[:, :NODES].sum(axis=1)
        by_lobatto = squares[:, NODES:].sum(axis=1)
        norms.append(norm)
        shares.append(by_gauss)
        errors.append(np.fmin(np.abs(by_gauss - by_lobatto), 1.0))
        leaks.append(_leak(panels, squares))
        if not (errors[-1].sum() < 0.5 and leaks[-1] <= ACCEPTED_LEAK):
            break
        a.append((offsets[:, :NODES] * squares[:, :NODES]).sum())
        following = (offsets - a[-1]) * current - norm * previous
        previous = current
        current = following
    return Recurrence(np.array(a), np.array(norms[1:]), np.array(errors), np.array(shares), np.array(leaks))


def _leak(panels: Panels, squares: Floats) -> float:
    """The integrand at each cut, as if it went on for as far again as the cut lies from the median."""
    outermost_nodes = ((0, NODES), (-1, -1))
    total = 0.0
    for (panel, node), is_cut in zip(outermost_nodes, panels.cut, strict=True):
        if is_cut:
            widths_from_median = abs(panels.offsets[panel, node] / np.ptp(panels.offsets[panel]))
            total += widths_from_median * squares[panel, node]
    _, weights = unit_rule()
    return float(total / weights[-1])


@cache
def unit_rule() -> tuple[Floats, Floats]:
    """Return the nodes and weights on [0, 1] of a Gauss rule, then of the Lobatto rule of equal degree."""
    legendre = np.polynomial.legendre
    gauss, gauss_weights = legendre.leggauss(NODES)
    k = np.arange(1.0, NODES - 1)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))
    lobatto = np.concatenate([[-1.0], (inner - inner[::-1]) / 2, [1.0]])
    lobatto_weights = 1 / legendre.legvander(lobatto, NODES)[:, -1] ** 2
    weights = np.append(gauss_weights / gauss_weights.sum(), lobatto_weights / lobatto_weights.sum())
    return (np.append(gauss, lobatto) + 1) / 2, weights

"""A few numbers that tell whether a stored solution belongs to a problem.

Saved files hold them, so the recipe is part of the file format.
"""

import numpy as np

from .._base.types import Floats
from .diffusion import Diffusion
from .dirichlet import Dirichlet
from .neumann import Neumann
from .probe import Probe
from .problem import Problem
from .robin import Robin
from .source import Source

_TITLES = [kind.title for kind in (Diffusion, Source, Dirichlet, Neumann, Robin)]
"""Wells count with the source, and leakage with the Robin conditions."""
_SHIFTS = (0.5, -0.3)
SHAPE = (len(_TITLES), len(_SHIFTS), 2)

_ROUNDING = 1e-10
"""Sums that differ by less than this share of their scale count as equal."""


def fingerprint(problem: Problem) -> Floats:
    """For each kind of term and two values of the parameters: a weighted sum of the data, and its scale."""
    sums = np.zeros(SHAPE)
    for trial, shift in enumerate(_SHIFTS):
        probe = Probe(problem.mesh, problem.numbering, shift)
        for term in problem.terms:
            sums[_TITLES.index(term.title), trial] += term.digest(probe)
    return sums


def first_difference(first: Floats, second: Floats) -> str | None:
    """The title of the first kind of term in which two fingerprints differ."""
    gaps = np.abs(first - second).max(axis=2)
    scales = np.maximum(first[..., 1], second[..., 1])
    differs = (gaps > _ROUNDING * scales).any(axis=1)
    return _TITLES[differs.argmax()] if differs.any() else None

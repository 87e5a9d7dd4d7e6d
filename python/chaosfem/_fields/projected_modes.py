"""The chaos modes of a derived input that serves as data.

Its expansion is found once for each mesh, at the centres of the term's places. That tells which modes matter, and gives
the sparse grids that then serve at any other points. Of its modes, data takes those on a solution's indices and the
largest others, as it does of an exponential.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from .._base.ties import coarsened
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .data import Data, Weighted, most_added
from .parameters import Numbering
from .parametric import Projected
from .series import HIGHEST_DEGREE

_SAMPLED_Q_POINTS = 1024
_LEAST_SPREAD = 1e-8
"""Of the values. The error is relative to the spread, so a smaller one would have their rounding errors expanded."""

_KNOWN: WeakKeyDictionary[Mesh, WeakKeyDictionary[Data, list[ProjectedModes]]] = WeakKeyDictionary()


class ProjectedModes:
    def __init__(self, name: str, term: Weighted, numbering: Numbering, q_points: QuadraturePoints) -> None:
        self._name = name
        self._term = term
        self._numbering = numbering
        self.error = 0.0
        """That of the expansion, relative to about the largest standard deviation."""
        self._members = IndexSet.zero(len(numbering.laws))
        self._squares = np.zeros(1)
        self._found = None
        self._spread = 0.0

        present, weight = term.support(name, q_points)
        if not present.size:
            return
        function = term.function
        count = 1 if function.is_single else min(len(present), _SAMPLED_Q_POINTS)
        evenly = np.linspace(0, len(present) - 1, count).astype(int)
        sample = q_points.subset(present[evenly])
        self._spread = _spread(function, sample)
        self._found = found = function.data_projection(sample, self._spread or 1.0, None)
        self._members = function.members(found, numbering)
        self._squares = np.square(found.values[:, :count] * weight[evenly]).sum(axis=1)
        # The estimate solves on the indices of the data, and a coefficient may not bear higher degrees.
        is_too_high = self._members.highest_degrees() > HIGHEST_DEGREE
        dropped = self._squares[is_too_high].sum() / (self._squares[1:].sum() or 1)
        self._squares[is_too_high] = 0
        self.error = math.hypot(found.error, math.sqrt(dropped))
        function.judge(self.error)

    @classmethod
    def of(cls, data: Data, numbering: Numbering, q_points: QuadraturePoints) -> list[ProjectedModes]:
        """For each derived input of the data. `q_points` has some in each place of its term."""
        known = _KNOWN.setdefault(q_points.mesh, WeakKeyDictionary())
        if data not in known or any(modes._numbering.owners != numbering.owners for modes in known[data]):  # noqa: SLF001
            known[data] = [cls(data.name, term, numbering, q_points) for term in data.projected]
        return known[data]

    def rows(self, indices: IndexSet, q_points: QuadraturePoints) -> Iterator[tuple[int, Floats]]:
        """Yield the position of each index in which it has a mode, and that mode."""
        present, weight = self._term.support(self._name, q_points)
        if not present.size:
            return
        function = self._term.function
        if function.is_single and self._found:
            members = self._members
            modes = self._found.values[:, :1]
        else:
            where = q_points.subset(present)
            found = function.data_projection(where, self._spread or _spread(function, where) or 1.0, self._found)
            members = function.members(found, self._numbering)
            modes = found.values[:, : present.size]
        for position, mode in zip(indices.find(members).tolist(), modes, strict=True):
            if position >= 0:
                row = np.zeros(q_points.size)
                row[present] = weight * mode
                yield position, row

    def chosen(self, _q_points: QuadraturePoints, around: IndexSet, aim: float) -> tuple[IndexSet, float]:
        """As `ExponentialModes.chosen`."""
        is_given = around.find(self._members) >= 0
        others = np.flatnonzero(~is_given & (self._squares > 0))
        if not others.size:
            return self._members.take(is_given), 0.0
        others = others[np.argsort(-coarsened(self._squares[others]), kind="stable")]
        squares = self._squares[others]
        rests = np.append(np.cumsum(squares[:0:-1])[::-1], 0.0)
        lacking = rests / np.cumsum(squares)
        last = min(int(np.argmax(lacking <= aim)), most_added(around))
        chosen = self._members.take(is_given) | self._members.take(others[: last + 1])
        return chosen.closure(), float(lacking[last])


def _spread(function: Projected, q_points: QuadraturePoints) -> float:
    """Roughly, the largest standard deviation at the points."""
    from .._chaos.sparse_grid.projection import trial_parameters

    response = function.response(q_points)
    central = response(function.own.centres)
    deviations = np.array([response(y) - central for y in trial_parameters(function.own.laws)])
    return float(max(np.sqrt(np.square(deviations).mean(axis=0).max()), _LEAST_SPREAD * np.abs(central).max()))

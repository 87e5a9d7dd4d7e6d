"""A well with one head in pieces, each with an even rate. Those rates are fitted to the flux's own sources."""

from itertools import groupby

import numpy as np

from .._base.types import Floats
from .._fem.raviart_thomas import RaviartThomas
from .._mesh.bores import Bore
from .._mesh.mesh import Mesh
from .._terms.domains import Screen

_DISTINCT = 1e-3
"""Pieces whose shares of the cells differ by less than about this get one rate."""


class ScreenPieces:
    """A piece joins the slices whose middles lie in one cell."""

    def __init__(self, screen: Screen, mesh: Mesh, element: RaviartThomas) -> None:
        start, end = screen.bore.ends
        slices = sorted(screen.slices, key=lambda own: float((own.start - start) @ (end - start)))
        holders, _ = mesh.topology.locate(np.array([own.ends.mean(axis=0) for own in slices]))
        runs = [[slices[k] for k in run] for _, run in groupby(range(len(slices)), holders.__getitem__)]
        self.bores = [Bore(run[0].start, run[-1].end, screen.bore.radius) for run in runs]

        rules = [bore.rule(mesh) for bore in self.bores]
        cells = np.unique(np.concatenate([rule.cells for rule in rules]))
        shares = np.zeros((len(cells), len(rules)))
        for column, rule in zip(shares.T, rules, strict=True):
            np.add.at(column, np.searchsorted(cells, rule.cells), rule.weights / rule.weights.sum())
        self._fit = np.linalg.pinv(shares, _DISTINCT)
        self._rows = mesh.topology.position[cells, None] * element.size + np.arange(element.size)[element.sources]

    def rates(self, parts: list[tuple[Floats, Floats]]) -> Floats:
        """What each piece lets in, as (pieces, draws). A part is a block of coefficients, and weights for each draw."""
        sinks = sum(np.einsum("cm,dm->cd", block[self._rows].sum(axis=1), weights) for block, weights in parts)
        return np.asarray(-np.einsum("pc,cd->pd", self._fit, sinks))

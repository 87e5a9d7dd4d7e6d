"""A well with one head in pieces, each with an even rate. Those rates are fitted to the flux's own sources."""

from itertools import groupby

import numpy as np

from .._base.types import Floats
from .._fem.raviart_thomas import RaviartThomas
from .._mesh.bores import Bore
from .._mesh.mesh import Mesh
from .._terms.domains import Screen
from .patch_flux import bore_loads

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

        cells = np.unique(np.concatenate([bore.rule(mesh).cells for bore in self.bores]))
        self._loads = np.stack([bore_loads(bore, mesh, element, cells) for bore in self.bores], axis=-1)
        self._fit = np.linalg.pinv(self._loads.sum(axis=1), _DISTINCT)
        self._uniform = element.uniform_source[:, None]
        self._rows = mesh.topology.position[cells, None] * element.size + np.arange(element.size)[element.sources]

    def evened(self, block: Floats) -> Floats:
        """A copy of a flux, whose sources within each cell are spread as the pieces' are.

        The mesh tells only a few moments of the slices' rates apart, so those may swing widely within a cell.
        """
        totals = block[self._rows].sum(axis=1)
        sources = np.einsum("cnp,pm->cnm", self._loads, np.einsum("pc,cm->pm", self._fit, totals))
        evened = block.copy()
        evened[self._rows] = sources + self._uniform * (totals - sources.sum(axis=1))[:, None]
        return evened

    def rates(self, parts: list[tuple[Floats, Floats]]) -> Floats:
        """What each piece lets in, as (pieces, draws). A part is a block of coefficients, and weights for each draw."""
        sinks = sum(np.einsum("cm,dm->cd", block[self._rows].sum(axis=1), weights) for block, weights in parts)
        return np.asarray(-np.einsum("pc,cd->pd", self._fit, sinks))

"""The equilibrated flux on a part of the mesh, from solutions that are known at the nodes.

A solution also solves its problem on a *window* of the cells, with its own values on the *cut* that bounds the window.
The equilibration is local. So away from the cut, the window's flux is as good as that of the whole mesh.
"""

from dataclasses import replace

import numpy as np

from .._base.types import Bools, Floats
from .._fields.data import ZERO
from .._fields.draws import LANES, Batch
from .._mesh.bores import Bore
from .._mesh.mesh import Mesh
from .._mesh.neighbourhoods import cells_at
from .._terms.domains import Boundary
from .._terms.problem import Problem
from .._terms.terms import Dirichlet, Term
from .flux import LaneFlux
from .model import Solved


def has_windows(problem: Problem) -> bool:
    """Whether all of its terms are linear, and act within cells or facets."""
    return not problem.nonlinear_label and not problem.links


class WindowFlux(LaneFlux):
    """Its `coefficients` need the values at all nodes of the mesh. The window takes in any bore that it touches."""

    def __init__(self, problem: Problem, order: int, has_cell: Bools) -> None:
        mesh = problem.mesh
        has_cell = has_cell.copy()
        bores = {term.domain: term.domain.rule(mesh).cells for term in problem.terms if isinstance(term.domain, Bore)}
        while touched := [bore for bore, cells in bores.items() if has_cell[cells].any()]:
            for bore in touched:
                has_cell[bores.pop(bore)] = True

        cut = max(mesh.boundaries, key=len, default="") + " cut"
        window = _part_of(mesh, has_cell, cut)
        terms: list[Term] = [
            replace(term, domain=term.domain.without(cut)) if isinstance(term.domain, Boundary) else term
            for term in problem.terms
            if not (isinstance(term.domain, Bore) and term.domain in bores)
        ]
        super().__init__(Problem(window, problem.stiffness, [*terms, Dirichlet(cut, Boundary(cut), ZERO)]), order)

        space = self._model.space
        self._nodes = np.zeros(space.size, int)
        self._nodes[space.new_of[space.nodes.of_cells]] = mesh.topology.nodes(order).of_cells[has_cell]
        places = np.full(len(mesh.cells), -1, np.int32)
        places[has_cell] = window.topology.position
        self.places = np.where(cells_at(mesh, mesh.cells[~has_cell]), -1, places)[mesh.topology.order]
        """For the mesh's cells in the core's order, their places in the coefficients. Those at the cut have none."""

    def _solved(self, batch: Batch, values: Floats | None) -> Solved:
        assert values is not None
        model = self._model
        block = values.take(self._nodes, axis=1)[np.arange(LANES).clip(max=len(values) - 1)].T
        with np.errstate(all="ignore"):
            system = model.assemble(batch, model.drawn_coefficient(batch))
        block = np.subtract(block, system.reference, order="C")
        return Solved(replace(system, fixed_values=block[model.space.free :]), block, system.given_outflows)


def _part_of(mesh: Mesh, has_cell: Bools, cut: str) -> Mesh:
    """The cells keep their order. The new boundary gets the name `cut`."""
    facets = mesh.topology.facets
    uses = np.bincount(facets.of_cells[has_cell].ravel(), minlength=len(facets.uses))
    named = {name: rows[uses[facets.named[name]] > 0] for name, rows in mesh.boundaries.items()}
    named[cut] = mesh.topology.facet_vertices(np.flatnonzero((uses == 1) & (facets.uses[:, 2] == 2)))
    used = np.unique(mesh.cells[has_cell])
    numbers = np.zeros(len(mesh.points), np.int32)
    numbers[used] = np.arange(len(used))
    regions = {name: np.flatnonzero(mesh.region_mask(name)[has_cell]) for name in mesh.regions}
    boundaries = {name: numbers[rows] for name, rows in named.items()}
    parents = np.full((len(used), 2), -1, np.int32)
    return Mesh(mesh.kind, mesh.points[used], numbers[mesh.cells[has_cell]], regions, boundaries, parents)

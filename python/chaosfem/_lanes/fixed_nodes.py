"""The nodes that Dirichlet conditions fix, in each draw of a batch: their elimination, and the flows through them.

They are numbered last. So their couplings end the lower triangle, and no step here passes over the rest of it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .. import _core
from .._base.types import Floats, Ints
from .._fem.elements import Elements
from .._fem.matrices import row_numbers
from .._fields.draws import Batch
from .._flux.outlets import FixedFacets
from .._terms.problem import Problem
from .normal_flux import NormalFlux
from .terms import Scatter


class FixedNodes:
    """`boundaries` names the outlets that are no cells. They come first among all outlets."""

    def __init__(
        self, problem: Problem, elements: Elements, pattern: _core.SparseMatrix, boundaries: list[str]
    ) -> None:
        self._space = space = elements.space
        _, columns, _ = pattern.arrays()
        rows = row_numbers(pattern)
        is_lower = columns < rows
        is_own = is_lower & (rows >= space.free)
        self._first = int(is_lower.sum() - is_own.sum())
        self._rows = rows[is_own]
        self._columns = columns[is_own]
        self._to_rows = Scatter(self._rows - space.free)

        # A coupling leads to a free node, or to another fixed one.
        self._with_free = np.flatnonzero(self._columns < space.free)
        self._with_fixed = np.flatnonzero(self._columns >= space.free)
        self._to_free = Scatter(self._columns[self._with_free])
        self._to_fixed = Scatter(self._columns[self._with_fixed] - space.free)

        facets = [space.mesh.boundary_facets(name) for name in boundaries]
        self.facets = FixedFacets(elements, facets) if facets and len(space.fixed_facets) else None
        self.borders = NormalFlux(self.facets.borders, space, problem.stiffness) if self.facets else None

    @contextmanager
    def eliminated(self, couplings: Floats, ground: Floats, load: Floats, block: Floats) -> Iterator[None]:
        """Within this context, the free rows of `ground` and `load` are those of the system for the free nodes."""
        rows = self._to_free.rows
        kept = ground[rows], load[rows]
        self.add_to_ground(couplings, ground)
        self.add_to_load(couplings, block, load)
        yield
        ground[rows], load[rows] = kept

    def add_to_ground(self, couplings: Floats, ground: Floats) -> None:
        self._to_free.add(-couplings[self._first :][self._with_free], ground)

    def add_to_load(self, couplings: Floats, block: Floats, load: Floats) -> None:
        self._to_free.add(-couplings[self._first :][self._with_free] * block[self._rows[self._with_free]], load)

    def image(self, couplings: Floats, ground: Floats, block: Floats) -> Floats:
        """The fixed rows of A times the block."""
        free = self._space.free
        flows = couplings[self._first :] * (block[self._columns] - block[self._rows])
        image = ground[free:] * block[free:]
        self._to_rows.add(flows, image)
        self._to_fixed.add(-flows[self._with_fixed], image)
        return image

    def rounding(self, couplings: Floats, block: Floats) -> Floats:
        """About the error of the sum of that image, since the block's values are rounded."""
        sizes = np.abs(couplings[self._first :][self._with_free] * block[self._columns[self._with_free]])
        return np.asarray(np.finfo(float).eps * np.einsum("nl->l", sizes))

    def add_outflows(
        self,
        batch: Batch,
        block: Floats,
        residual: Floats,
        flows: Floats,
        find_factors: Callable[[Ints, Batch, Floats], Floats | None],
    ) -> None:
        """Add the flow through each boundary, for the fixed rows of F - A u."""
        if self.facets is None or self.borders is None:
            return
        cells = self.borders.cells
        inflows = self.borders.at(batch, block, find_factors(cells, batch, block) if len(cells) else None)
        outflows = self.facets.outflows(residual, inflows)
        flows[: len(outflows)] += outflows

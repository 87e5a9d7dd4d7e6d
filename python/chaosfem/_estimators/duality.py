"""The default estimator, and the guaranteed one. Both take their parametric part from the complementary problem."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from operator import or_

import numpy as np

from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.degrees import is_coarse
from .._flux.equilibrated import EquilibratedFlux, equilibrate
from .._flux.flux_space import FluxSpace
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._mesh.geometry import sampled_angles
from .._mesh.mesh import Mesh
from .._results.quantities import Quantity
from .bound import Bound, bound_of
from .bracket import require_bracket
from .complementary import Complement, complement, own_flux
from .contributions import Assessment, Contributions
from .cross_points import CrossPoints, cross_points
from .estimator import Estimator
from .local_problems import CellErrors
from .misfit import spatial_misfits
from .parametric import index_squares
from .pointwise import is_unlike_exponential

_FLAT_ANGLE = 140
"""In degrees. Bisection of a regular grid stays below this, but that of stretched cells does not."""
_HARMLESS_FLAT_SHARES = {2: 0.03, 3: 0.2}
"""Of the estimate, by dimension. On tetrahedra the bubbles have a margin, and few meshes are free of slivers."""


class ComplementaryEstimator(Estimator):
    def assess(self, solutions: Sequence[Solved], detail: IndexSet | None) -> list[Assessment]:
        assessments = []
        for assessment in self.assess_indices(solutions, detail):
            assert assessment.complement is not None
            # A parameter may matter only through modes that this mesh cannot hold.
            reached = assessment.detail | assessment.complement.detail
            assessments.append(self.with_cells(assessment, reached.take(reached.total_degrees() == 1)))
        return assessments

    def assess_indices(self, solutions: Sequence[Solved], detail: IndexSet | None = None) -> list[Assessment]:
        """The parametric part alone."""
        complements = [complement(solved, self.q_points, detail) for solved in solutions]
        reached = reduce(or_, (found.detail for found in complements)).graded()
        return [self._of_indices(found, reached, detail) for found in complements]

    def assess_cells(self, solved: Solved) -> Assessment:
        """The spatial part alone."""
        nothing = solved.indices.emptied()
        return self.with_cells(Assessment(solved, self._no_cells, nothing, np.empty(0), 0.0, True), nothing)

    def with_cells(self, assessment: Assessment, beyond: IndexSet, earlier: Assessment | None = None) -> Assessment:
        """Add the spatial part, on the solution's indices and those `beyond`.

        An `earlier` assessment on this mesh shows what the bubbles miss, which spares equilibrating many modes.
        """
        solved = assessment.solved
        indices = solved.indices | beyond
        cells = self.cell_errors(replace(solved, indices=indices, block=solved.block_on(indices)))
        if earlier and earlier.tells_modes_apart and not is_unlike_exponential(self.q_points, solved.indices):
            return replace(assessment, cells=cells.scaled_like(earlier.cells), tells_modes_apart=True)
        return self._completed(replace(assessment, cells=cells))

    def _of_indices(self, found: Complement, reached: IndexSet, detail: IndexSet | None) -> Assessment:
        """The indicators only share the correction out among the indices."""
        solved = found.flux.solved
        squares = index_squares(solved, reached, self.norm)
        if squares.any():
            squares *= found.flux.correction / squares.sum()
        if detail is not None:
            squares = squares[reached.find(detail)]
        tail = found.gap + max(found.flux.correction - squares.sum(), 0)
        chosen = reached if detail is None else detail
        return Assessment(solved, self._no_cells, chosen, squares, tail, detail is None, complement=found)

    @cached_property
    def _no_cells(self) -> CellErrors:
        return CellErrors.none(len(self.discretisation.mesh.cells))

    def _completed(self, assessment: Assessment) -> Assessment:
        """Use an equilibrated flux where bubbles cannot be trusted."""
        if not self.recipe.spatial:
            return assessment
        mesh = self.discretisation.mesh
        crossing = self._cross_points
        cells = assessment.cells
        is_unlike = is_unlike_exponential(self.q_points, assessment.solved.indices)
        is_singular = bool(len(crossing.cells)) or cells.is_unresolved
        assessment = replace(assessment, tells_modes_apart=not is_unlike and not is_singular)
        # Anisotropy acts as if the cells were stretched and sheared.
        is_distorted = self.discretisation.rule.framing or _lies_in_flat_cells(mesh, cells.squares)
        suits_bubbles = not (is_unlike or is_coarse(mesh) or is_distorted)
        if suits_bubbles and not len(crossing.cells):
            return assessment
        misfits = spatial_misfits(self._equilibrated(assessment)) + cells.boundary_squares() + cells.jumps
        if suits_bubbles:
            at_crossings = np.maximum(misfits, cells.squares)[crossing.cells]
            misfits = cells.squares.copy()
            misfits[crossing.cells] = at_crossings
        return replace(assessment, cells=cells.raised_to(misfits), cross_point=crossing.dominant(misfits))

    def _equilibrated(self, assessment: Assessment) -> EquilibratedFlux:
        found = assessment.complement
        return equilibrate(self.flux_space, found.flux if found else own_flux(assessment.solved))

    @cached_property
    def flux_space(self) -> FluxSpace:
        return FluxSpace(self.discretisation)

    @cached_property
    def _cross_points(self) -> CrossPoints:
        return cross_points(self.discretisation)


class BoundEstimator(ComplementaryEstimator):
    """The total is the guaranteed bound. The parts only share it out."""

    def _completed(self, assessment: Assessment) -> Assessment:
        flux = self._equilibrated(assessment)
        bound = bound_of(flux)
        misfits = spatial_misfits(flux, guaranteed=True) + assessment.cells.boundary_squares()
        misfits += assessment.cells.jumps
        total = bound.misfit**2 + bound.extension**2
        known = misfits.sum() + assessment.indices.sum()
        # For a polynomial T the bound's tail is larger than the sampled one, so the tail gets the remainder.
        factor = min(total / known, 1.0) if known else 1.0
        cells = assessment.cells.raised_to(factor * misfits)
        return replace(
            assessment,
            cells=cells,
            indices=factor * assessment.indices,
            tail=max(total - factor * known, 0.0),
            counts_tail=True,
            cross_point=self._cross_points.dominant(misfits),
            bound=bound,
        )

    def admit(self, goal: Quantity, dual: RightHandSide) -> None:
        require_bracket(goal, dual)

    def of_goal(self, primal: Assessment, dual: Assessment) -> Contributions:
        assert isinstance(primal.bound, Bound)
        assert isinstance(dual.bound, Bound)
        # Half of the bracket is the product of two whole norms, so each part has the mean of its shares of the two.
        half_width = primal.bound.times(dual.bound, dual.solved.flow)
        first = primal.contributions()
        second = dual.contributions()

        def part(of_primal: Floats | float, of_dual: Floats | float) -> Floats:
            return np.asarray(half_width / 2 * (of_primal / (first.total or 1) + of_dual / (second.total or 1)))

        return replace(
            first,
            cells=part(first.cells, second.cells),
            indices=part(first.indices, second.indices),
            tail=float(part(first.tail, second.tail)),
            projection=float(part(first.projection, second.projection)),
            power=1,
        )


def _lies_in_flat_cells(mesh: Mesh, squares: Floats) -> bool:
    """Whether a harmful share does. There the bubbles are almost the element's own functions, and see little."""
    if not mesh.kind.is_simplex or not squares.any():
        return False
    return bool((sampled_angles(mesh, squares).max(axis=1) > _FLAT_ANGLE).mean() > _HARMLESS_FLAT_SHARES[mesh.dim])

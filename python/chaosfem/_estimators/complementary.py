"""The parametric error on a given mesh, as the misfit of a flux that balances the loads weakly.

It needs no assumption on how fast the chaos converges. It counts every parameter, active or not, and the linear
solver's error too.
"""

import math
from dataclasses import dataclass

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.polynomials import reindexed
from .._fields.flux_matrix import NO_SCALING
from .._flux.flux_indices import NARROW, grown, ranking_beyond
from .._flux.flux_sample import FluxSample
from .._flux.point_samples import PointSample
from .._flux.weak_flux import GalerkinFlux, WeakFlux, balanced_flux
from .._galerkin.solved import Solved
from .pointwise import ratios

_RTOL = 0.15
"""Of the complementary solve. The correction is an energy, so it falls short by about the square of this."""
_MOST_GROWTHS = 2
_LEAN_GAP = 2
"""The error is at least about the correction. So with this gap over it, a bound is within √3 of the error."""


@dataclass(frozen=True)
class Complement:
    """The squared error is at most `flux.correction` plus `gap`."""

    flux: WeakFlux
    gap: float

    @property
    def detail(self) -> IndexSet:
        return (self.flux.indices - self.flux.solved.indices).graded()

    def deviation_error(self) -> float:
        """What the index set misses of the standard deviation of u, beyond what the energy shows. Relative and in L².

        There would be no error of first order if u were a projection. But Galerkin's method weights the error by T,
        and neglects the parameters at which T is small. The change of w / s shows by how much. It also shows the
        variance from parameters that u lacks, which has little energy if it lies in a poor conductor.
        """
        flux = self.flux
        solved = flux.solved
        if not flux.correction:
            return 0.0
        random = solved.block.copy()
        random[:, solved.indices.zero_position] = 0
        variances = _core.row_dots(random, random)
        volumes = flux.discretisation.space.volumes(flux.discretisation.rule)
        comm = flux.discretisation.comm
        size = comm.sum(float((volumes * variances).sum()))
        if not size:
            return 0.0

        def relative(shifts: Floats) -> float:
            return math.sqrt(comm.sum(float((volumes * shifts**2).sum())) / size)

        change = flux.scaling.divided(flux.change, flux.indices)
        own_change = reindexed(change, solved.indices, flux.indices)
        first_order = relative(ratios(_core.row_dots(random, own_change), np.sqrt(variances)))
        if first_order and isinstance(flux, GalerkinFlux):
            # This w has the same fault, in proportion to its own error.
            left = math.sqrt(self.gap / (self.gap + flux.correction))
            first_order /= max(1 - left, first_order)

        is_unused = (flux.indices.total_degrees() == 1) & (solved.indices.find(flux.indices) < 0)
        missing = np.square(change[:, np.flatnonzero(is_unused)]).sum(axis=1)
        second_order = relative(np.sqrt(variances + missing) - np.sqrt(variances))
        of_energy = (flux.correction + self.gap) / (solved.random_flow**2 or math.inf)
        return min(first_order + max(second_order - of_energy, 0), 1.0)


def complement(solved: Solved, q_points: PointSample, also: IndexSet | None = None) -> Complement:
    """The flux has the indices of `also` in any case."""
    detail = solved.indices.emptied() if also is None else also
    if not solved.discretisation.coefficient.laws:
        if len(solved.loaded_indices) == len(solved.indices):
            return Complement(GalerkinFlux(solved, solved.indices), 0.0)
        return _with_gap(balanced_flux(solved, detail, NO_SCALING, _RTOL), 0.0)

    return _widened(solved, q_points, FluxSample(solved, q_points), detail)


def _widened(solved: Solved, q_points: PointSample, sample: FluxSample, detail: IndexSet) -> Complement:
    detail = grown(solved, detail, ranking_beyond(solved, sample, detail))
    found = _on_detail(solved, q_points, sample, detail)
    # The gap holds the flux's own error. While it is the larger part, more indices may show that the bound is loose.
    for _ in range(_MOST_GROWTHS):
        if found.gap <= found.flux.correction:
            break
        wider = grown(solved, detail, ranking_beyond(solved, sample, detail))
        if len(wider) == len(detail):
            break
        detail = wider
        found = _on_detail(solved, q_points, sample, detail)
    return found


def _on_detail(solved: Solved, q_points: PointSample, sample: FluxSample, detail: IndexSet) -> Complement:
    flux = balanced_flux(solved, detail, sample.scaling, _RTOL)
    return _with_gap(flux, flux.gap(q_points))


def _with_gap(flux: WeakFlux, gap: float) -> Complement:
    """What the columns lack of exponential data is taken to cause its share of the error."""
    return Complement(flux, gap + flux.rhs.columns.lacking * (flux.correction + gap))


def own_flux(solved: Solved) -> WeakFlux:
    """The Galerkin flux, on the indices of the solution and its data alone."""
    flux = GalerkinFlux(solved, solved.loaded_indices)
    if len(flux.indices) > len(solved.indices):
        flux.balance(_RTOL)
    return flux


def lean_flux(solved: Solved, q_points: PointSample) -> WeakFlux:
    """One on few indices beyond the solution's, unless the lack of others would show."""
    nothing = solved.indices.emptied()
    if not solved.discretisation.coefficient.laws:
        return complement(solved, q_points).flux
    sample = FluxSample(solved, q_points)
    detail = grown(solved, nothing, ranking_beyond(solved, sample, nothing), NARROW)
    lean = _on_detail(solved, q_points, sample, detail)
    if lean.gap <= _LEAN_GAP * lean.flux.correction:
        return lean.flux
    return _widened(solved, q_points, sample, detail).flux

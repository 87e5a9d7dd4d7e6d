"""Guaranteed limits: of the energy error of a solution, and of the mean of a quantity Q.

Let z approximate the dual solution, whose load is Q. With e and e* the errors of u and z,

    Q(u + e) = Q(u) + F(z) - B(u, z) + B(e, e*),    |B(e, e*)| ≤ ‖e‖ ‖e*‖.

The first three terms are the centre of the bracket. Its half width is the product of the two bounds from bound.py.
Neither u nor z need be a Galerkin solution. What u misses of its Dirichlet values is integrated against the dual flux,
and joins the centre. What quadrature misses of data from other meshes (jumps.py) joins the half width.
"""

from dataclasses import replace

import numpy as np

from .._base.checks import point_text
from .._base.errors import ConvergenceError, InputError
from .._chaos.indices import IndexSet
from .._chaos.polynomials import reindexed
from .._flux.equilibrated import EquilibratedFlux, FluxSpace, equilibrate
from .._flux.point_samples import PointSample
from .._galerkin.coupling import galerkin
from .._galerkin.model import GalerkinModel
from .._galerkin.right_hand_side import RightHandSide
from .._galerkin.solved import Solved
from .._results.quantities import Quantity
from .bound import bound_of
from .densities import NoBound
from .dirichlet_defect import defects_on
from .jumps import inconsistency
from .parametric import flux_for_bound

_DUAL_RTOL = 1e-4
"""The bracket holds for any dual solution, and is only as narrow as that is accurate."""
_SUMMATION_MARGIN = 1e-13
"""The bracket is widened by this share of the terms that its centre is a sum of. It is less than `ROUNDING`, since
they may be far larger than their sum, and the margin limits how narrow a bracket can be."""


def energy_bound(solved: Solved) -> float:
    discretisation = solved.discretisation
    return bound_of(_flux(solved, FluxSpace(discretisation, for_bound=True), PointSample(discretisation))).total


def bracket(solved: Solved, quantity: Quantity) -> tuple[float, float]:
    """A lower and an upper limit of the quantity's exact mean."""
    discretisation = solved.discretisation
    rhs = RightHandSide(discretisation, quantity.dual_terms(discretisation.problem))
    require_bracket(quantity, rhs)
    dual = _dual(solved, rhs)

    space = FluxSpace(discretisation, for_bound=True)
    points = PointSample(discretisation)
    primal_bound = bound_of(_flux(solved, space, points))
    dual_flux = _flux(dual, space, points)
    terms = [
        quantity.given_part(solved),
        *_corrected_value(solved, dual, space),
        _from_dirichlet_values(solved, dual_flux),
    ]
    centre = sum(terms)
    margin = _SUMMATION_MARGIN * float(np.abs(terms).sum())
    margin += float(inconsistency(solved, dual, guaranteed=True).sum())
    half_width = primal_bound.times(bound_of(dual_flux), dual.flow_norm) + margin
    return centre - half_width, centre + half_width


def require_bracket(quantity: Quantity, dual: RightHandSide) -> None:
    """The dual solution must have finite energy."""
    if not quantity.has_bracket:
        raise InputError("the energy norm does not bound the value at a point: use the Average over a small region")
    if dual.jump is not None:
        raise NoBound(
            f"the flux's boundary meets another Dirichlet boundary at {point_text(dual.jump)}, "
            "and the energy norm does not say how the flow divides there"
        )


def _dual(primal: Solved, rhs: RightHandSide) -> Solved:
    """Where the solver fails, the dual solution of the mean problem still gives a bracket, though a wide one."""
    discretisation = primal.discretisation
    model = GalerkinModel(rhs, primal.indices, _DUAL_RTOL)
    try:
        with discretisation.comm.agreeing():
            return model.solve()
    except ConvergenceError:
        zero = IndexSet.zero(primal.indices.terms)
        of_mean = GalerkinModel(rhs, zero, _DUAL_RTOL).solve()
        return replace(of_mean, indices=primal.indices, block=reindexed(of_mean.block, primal.indices, zero))


def _flux(solved: Solved, space: FluxSpace, points: PointSample) -> EquilibratedFlux:
    return equilibrate(space, flux_for_bound(solved, points))


def _corrected_value(primal: Solved, dual: Solved, space: FluxSpace) -> list[float]:
    """The terms of F(z) + Q(u) - B(u, z), on the bound's rule. With Galerkin solutions, the last two cancel."""
    layout = primal.layout
    indices = primal.indices
    image = layout.empty()
    primal.discretisation.product(galerkin(indices, indices), space.tests)(primal.block, image)
    primal_load = primal.rhs.load_block(indices, space.tests)
    dual_load = dual.rhs.load_block(indices, space.tests)
    return [layout.dot(primal_load, dual.block), layout.dot(dual_load, primal.block), -layout.dot(image, dual.block)]


def _from_dirichlet_values(primal: Solved, dual_flux: EquilibratedFlux) -> float:
    """What u misses of its Dirichlet values reaches the quantity through the dual flux."""
    weak = dual_flux.weak
    columns = primal.rhs.columns
    total = 0.0
    for condition in primal.rhs.dirichlet:
        rule = primal.discretisation.elements.facet_rule(condition.domain.places(primal.discretisation.mesh))
        defects = columns.as_block(columns.indices, defects_on(primal, condition, rule).reshape(-1, len(columns)))
        scaled = weak.scaling.times(defects, weak.indices, columns.indices)
        total -= float(np.einsum("sk,sk->", scaled, dual_flux.normal_flux(rule).reshape(scaled.shape)))
    return primal.discretisation.comm.sum(total)

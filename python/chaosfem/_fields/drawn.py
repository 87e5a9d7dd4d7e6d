"""An affine field at some points, for a batch of draws: a = mean + Σ s_m ξ_m + Σ amplitude(x) ξ(x).

The second sum is over its whole fields. All that does not depend on the draw is found once.
"""

from functools import cache

import numpy as np

from .. import _core
from .._base.memory import machine_memory
from .._base.types import Floats
from .._mesh.quadrature_points import QuadraturePoints
from .affine import Field, Group
from .draws import LANES, Batch, Drawn, Reversible, Slopes
from .field_values import FieldValues
from .whole import WholeParameter, spline_matrix

_SLOPE_SHARE = 0.1
"""Of the machine's memory. Slopes that would take more are computed again for each batch."""


def drawn_field(
    name: str, field: Field, q_points: QuadraturePoints, known: FieldValues | None = None, *, exponentiate: bool = False
) -> Drawn:
    """The field, or its exponential. `known` has it at these points already, and is for a few batches only."""
    groups = [group for group in field.groups if not group.is_idle]
    finite = Field(field.base, [group for group in groups if not isinstance(group.parameters, WholeParameter)])
    splines = [
        (owner, *_spline_at(name, group, owner, q_points))
        for group in groups
        if isinstance(owner := group.parameters, WholeParameter)
    ]
    known = known if len(groups) == len(field.groups) else None
    values = known or FieldValues(name, finite, q_points)
    mean = values.mean
    keeps_slopes = not known and 16 * len(values.laws) * q_points.size <= _SLOPE_SHARE * machine_memory()
    slopes = np.ascontiguousarray(values.all_slopes().T) if keeps_slopes else np.empty((q_points.size, 0))

    def at(batch: Batch) -> Floats:
        xi = np.concatenate([np.empty((0, LANES)), *map(batch.xi, finite.parameters)])
        drawn = [(coordinates, amplitudes, batch.coefficients(owner)) for owner, coordinates, amplitudes in splines]
        if keeps_slopes:
            return _core.field_draws(mean, slopes, True, xi, drawn, exponentiate)
        if known and known.keeps_all_slopes:
            return _core.field_draws(mean, known.all_slopes(), False, xi, drawn, exponentiate)

        result = _core.field_draws(mean, slopes, True, xi[:0], drawn, False)
        for parameters, some, piece in (known or FieldValues(name, finite, q_points)).pieces():
            result[some] += _core.dense_product(xi[parameters].T, piece).T
        if exponentiate:
            _core.exponentiate(result)
        return result

    @cache
    def by_parameter() -> Floats:
        return np.ascontiguousarray(slopes.T)

    @cache
    def spreadings() -> list[_core.SparseMatrix]:
        return [_spreading(owner, coordinates, amplitudes) for owner, coordinates, amplitudes in splines]

    def pull(batch: Batch, weights: Floats, found: Slopes) -> None:
        if exponentiate and groups:
            weights = np.multiply(weights, drawn := at(batch), out=drawn)
        if keeps_slopes:
            by_xi = _core.dense_product(by_parameter(), weights)
        else:
            by_xi = np.zeros((len(values.laws), LANES))
            for parameters, some, piece in (known or FieldValues(name, finite, q_points)).pieces():
                by_xi[parameters] += _core.dense_product(piece, weights[some])
        first = 0
        for owner in finite.parameters:
            found.add(owner, by_xi[first : first + len(owner.laws)] / owner.scales[:, None])
            first += len(owner.laws)
        for (whole, _, _), spreading in zip(splines, spreadings(), strict=True):
            found.add(whole, _times(spreading, weights))

    return Reversible(at, pull)


def _times(matrix: _core.SparseMatrix, block: Floats) -> Floats:
    product = _core.empty(matrix.shape[0], LANES)
    matrix.multiply(block, product)
    return product


def _spreading(owner: WholeParameter, coordinates: Floats, amplitudes: Floats) -> _core.SparseMatrix:
    """The transpose of the map from a whole field's coefficients to its values."""
    matrix = spline_matrix(coordinates, owner.process.shape).multiply(amplitudes[:, None]).T.tocsr()
    return _core.SparseMatrix(matrix.shape[1], matrix.indptr, matrix.indices, matrix.data)


def _spline_at(name: str, group: Group, owner: WholeParameter, q_points: QuadraturePoints) -> tuple[Floats, Floats]:
    """The grid coordinates and the amplitudes. Where those are zero, the points may lie outside the grid."""
    (amplitudes,) = FieldValues(name, Field(0.0, [group]), q_points).all_slopes()
    present = np.flatnonzero(amplitudes)
    shape = np.array(owner.process.shape)
    coordinates = np.ones((q_points.size, len(shape)))
    if present.size:
        coordinates[present] = owner.process.grid_coordinates(q_points.x[:, present])
    return coordinates.clip(0.5, shape - 1.5), amplitudes

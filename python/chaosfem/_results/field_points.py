"""An affine field at some points, as an expansion in its own parameters."""

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fields.affine import Field
from .._fields.field_values import FieldValues
from .._fields.kl.domain import Domain
from .._fields.parameters import Numbering
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints
from .chaos import ChaosBasis
from .inputs import Inputs
from .values import Places, Values


def field_at(field: Field, points: Floats, domain: Domain | None) -> Values:
    """At one point, or at rows of points. Without a domain, the field must not depend on regions."""
    _check_shape(points, domain)
    rows = np.atleast_2d(points)
    numbering = Numbering(field.parameters)
    count = len(numbering.laws)

    # The polynomial of degree one is the standardised parameter, so its mode is the slope.
    indices = IndexSet.zero(count) | IndexSet.units(np.arange(count), count)
    modes = np.empty((len(rows), count + 1))
    if len(rows):
        values = FieldValues("the field", field, _q_points(rows, domain))
        modes[:, 0] = values.mean[: len(rows)]
        modes[:, 1:] = values.all_slopes()[:, : len(rows)].T
    label = "field" + (point_text(points) if points.ndim == 1 else "")
    places = Places(points) if points.ndim == 2 else None
    basis = ChaosBasis(indices, Inputs.of(numbering))
    return Values(modes.reshape(*points.shape[:-1], count + 1), basis, label, places=places)


def _check_shape(points: Floats, domain: Domain | None) -> None:
    dims = (2, 3) if domain is None else (domain.whole.dim,)
    if points.ndim not in (1, 2) or points.shape[-1] not in dims:
        shapes = " or ".join(f"({dim},) or (n, {dim})" for dim in dims)
        raise InputError(f"points must have shape {shapes}, not {points.shape}")


def _q_points(rows: Floats, domain: Domain | None) -> QuadraturePoints:
    if domain is None:
        return LoosePoints(rows)
    taken = domain.taken(rows)
    cells = domain.cells_at(taken)
    if (cells < 0).any():
        raise InputError(f"the point {point_text(rows[np.argmin(cells)])} is outside {domain}")
    return QuadraturePoints.at(domain.whole, taken, cells)

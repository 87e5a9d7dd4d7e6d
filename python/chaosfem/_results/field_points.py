"""An affine field at some points, as an expansion in its own parameters, or as draws if it has no such expansion."""

from typing import Any

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fields.affine import Field
from .._fields.data import Data
from .._fields.draws import Design
from .._fields.field_values import FieldValues
from .._fields.kl.domain import Domain
from .._fields.parameters import Numbering
from .._mesh.quadrature_points import LoosePoints, QuadraturePoints
from .basis import ChaosBasis
from .draw_by_draw import drawn_input, sources_of
from .inputs import Inputs
from .sampled import Sampled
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
    basis = ChaosBasis(indices, Inputs.of(numbering))
    return Values(modes.reshape(*points.shape[:-1], count + 1), basis, _label(points), places=_places(points))


def field_draws_at(field: Field, points: Floats, domain: Domain | None, count: int, seed: Any) -> Sampled:
    """They are those of `sample` with this seed, if the field's inputs were made before a problem's others."""
    _check_shape(points, domain)
    rows = np.atleast_2d(points)
    design = Design.of(sources_of(Numbering(field.parameters)), seed)
    if not len(rows):
        return Sampled(np.empty((count, 0)), design, label=_label(points))
    drawn = drawn_input(Data(field, name="the field"), _q_points(rows, domain), len(rows), design, count)
    return drawn.mapped(lambda draws: draws.reshape(len(draws), *points.shape[:-1]), _label(points), _places(points))


def _label(points: Floats) -> str:
    return "field" + (point_text(points) if points.ndim == 1 else "")


def _places(points: Floats) -> Places | None:
    return Places(points) if points.ndim == 2 else None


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

"""An input field: its mean, its standard deviation and a few draws."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._base.runtime import running
from ..._base.types import Floats
from ..._fields.affine import Field
from ..._fields.drawn import drawn_field
from ..._fields.draws import Design
from ..._fields.field_values import FieldValues
from ..._fields.kl.domain import Domain, OutsideRegionError
from ..._fields.parameters import Numbering
from ..._fields.whole import WholeParameter
from ..._mesh.mesh import Mesh
from ..._mesh.quadrature_points import QuadraturePoints, centre_q_points
from ..._results.draw_by_draw import sources_of
from .canvas import require_matplotlib
from .fields import Panel, plot_panels
from .sections import Section, central_section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More pixels give smoother outlines, and each costs an evaluation of every mode.
_PIXELS = 90_000
_DRAWS = 4

_Rows: TypeAlias = Callable[[Field, QuadraturePoints], Floats]


def plot_field(field: Field, mesh: Mesh, plane: tuple[str, float] | None = None) -> Figure:
    require_matplotlib()
    with running():
        domain = _domain_of(field, mesh)
        draws_on = partial(_pictures, _draws, field, domain)
        section = central_section(domain.mesh, plane, lambda section, pixels: draws_on(section, pixels)[-1])
        mean, std = _pictures(_moments, field, domain, section, _PIXELS)[:2]
        draws = draws_on(section, _PIXELS)
    if not field.groups:
        return plot_panels(domain.mesh, section, [Panel("mean (no variance)", mean, "viridis")])

    panels = [Panel("mean", mean, "viridis"), Panel("standard deviation", std, "magma", spanned=np.append(std, 0))]
    # The draws share their colours, so that they can be compared.
    panels += [Panel(f"draw {number}", draw, "viridis", spanned=draws) for number, draw in enumerate(draws, 1)]
    return plot_panels(domain.mesh, section, panels)


def _domain_of(field: Field, mesh: Mesh) -> Domain:
    """The mesh, or the one region of it beyond which the field refuses to be evaluated."""
    centres = centre_q_points(mesh, np.arange(len(mesh.cells)))
    try:
        for group in field.groups:
            group.modes.select(np.zeros(1, int), np.ones(1))(centres)
    except OutsideRegionError as error:
        region = error.domain.region
        return Domain(mesh, region) if region in mesh.regions else error.domain
    return Domain(mesh)


def _pictures(rows_at: _Rows, field: Field, domain: Domain, section: Section, pixels: int) -> Floats:
    """The two moments or the draws as (panels, rows, columns), with NaN outside the domain."""
    centres = section.points(pixels)
    points = centres.reshape(-1, domain.whole.dim)
    cells = domain.cells_at(points)
    inside = np.flatnonzero(cells >= 0)
    panels = np.full((_DRAWS, len(points)), np.nan)
    if inside.size:
        rows = rows_at(field, QuadraturePoints.at(domain.whole, points[inside], cells[inside]))
        panels[: len(rows), inside] = rows[:, : inside.size]
    return panels.reshape(-1, *centres.shape[:2])


def _moments(field: Field, q_points: QuadraturePoints) -> Floats:
    """The mean and the standard deviation."""
    finite = [group for group in field.groups if not isinstance(group.parameters, WholeParameter)]
    values = FieldValues("the field", Field(field.base, finite), q_points)
    variance = np.zeros(q_points.size)
    for _, some, slopes in values.pieces():
        variance[some] += np.einsum("ms,ms->s", slopes, slopes)
    for group in field.groups:
        if isinstance(owner := group.parameters, WholeParameter):
            (amplitudes,) = FieldValues("the field", Field(0.0, [group]), q_points).all_slopes()
            # Where the amplitude is zero, the points may lie outside the grid.
            present = np.flatnonzero(amplitudes)
            t = owner.process.grid_coordinates(q_points.x[:, present])
            variance[present] += amplitudes[present] ** 2 * owner.process.variances(t)
    return np.vstack([values.mean, np.sqrt(variance)])


def _draws(field: Field, q_points: QuadraturePoints) -> Floats:
    if any(isinstance(owner, WholeParameter) for owner in field.parameters):
        batch = Design.of(sources_of(Numbering(field.parameters)), 0).batch(0)
        return drawn_field("the field", field, q_points)(batch).T[:_DRAWS]

    values = FieldValues("the field", field, q_points)
    generator = np.random.default_rng(0)
    standardised = np.array([(law.sample(generator, _DRAWS) - law.centre) / law.scale for law in values.laws])
    draws = np.tile(values.mean, (_DRAWS, 1))
    for parameters, some, slopes in values.pieces():
        draws[:, some] += np.einsum("md,ms->ds", standardised[parameters], slopes)
    return draws

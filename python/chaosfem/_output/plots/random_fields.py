"""An input field: its mean, its standard deviation and a few draws."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._base.runtime import running
from ..._base.types import Floats
from ..._fields.affine import Field
from ..._fields.field_values import FieldValues
from ..._fields.kl.domain import Domain, OutsideRegionError
from ..._mesh.mesh import Mesh
from ..._mesh.quadrature_points import QuadraturePoints, centre_q_points
from .canvas import require_matplotlib
from .fields import Panel, plot_panels
from .sections import Section, section_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# More pixels give smoother outlines, and each costs an evaluation of every mode.
_PIXELS = 90_000
_DRAWS = 4


def plot_field(field: Field, mesh: Mesh, plane: tuple[str, float] | None = None) -> Figure:
    require_matplotlib()
    with running():
        domain = _domain_of(field, mesh)
        sample = partial(_sample, field, domain)
        section = section_of(domain.mesh, plane, lambda section, pixels: sample(section, pixels)[-1])
        mean, std, *draws = sample(section, _PIXELS)
    if not field.groups:
        return plot_panels(domain.mesh, section, [Panel("mean (no variance)", mean, "viridis")])

    panels = [Panel("mean", mean, "viridis"), Panel("standard deviation", std, "magma", spanned=np.append(std, 0))]
    # The draws share their colours, so that they can be compared.
    spanned = np.array(draws)
    panels += [Panel(f"draw {number}", draw, "viridis", spanned=spanned) for number, draw in enumerate(draws, 1)]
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


def _sample(field: Field, domain: Domain, section: Section, pixels: int) -> Floats:
    """The mean, the standard deviation and the draws as (panels, rows, columns), with NaN outside the domain."""
    centres = section.points(pixels)
    points = centres.reshape(-1, domain.whole.dim)
    cells = domain.cells_at(points)
    inside = np.flatnonzero(cells >= 0)
    panels = np.full((2 + _DRAWS, len(points)), np.nan)
    if inside.size:
        values = FieldValues("the field", field, QuadraturePoints.at(domain.whole, points[inside], cells[inside]))
        panels[:, inside] = _moments_and_draws(values)[:, : inside.size]
    return panels.reshape(-1, *centres.shape[:2])


def _moments_and_draws(values: FieldValues) -> Floats:
    generator = np.random.default_rng(0)
    standardised = np.array([(law.sample(generator, _DRAWS) - law.centre) / law.scale for law in values.laws])
    variance = np.zeros(values.q_points.size)
    draws = np.tile(values.mean, (_DRAWS, 1))
    for parameters, q_points, slopes in values.pieces():
        variance[q_points] += np.einsum("ms,ms->s", slopes, slopes)
        draws[:, q_points] += np.einsum("md,ms->ds", standardised[parameters], slopes)
    return np.vstack([values.mean, np.sqrt(variance), draws])

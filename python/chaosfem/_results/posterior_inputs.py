"""A problem's inputs in the draws of a design, by name and in their own units."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._base.types import Floats, Ints
from .._chaos.laws.normal_scores import NormalScores
from .._fields.affine import Field, Group
from .._fields.data import Data
from .._fields.draws import Design
from .._fields.kl.domain import OutsideRegionError
from .._fields.parameters import Member, Parameters
from .._fields.whole import WholeParameter
from .._mesh.mesh import Mesh
from .._mesh.quadrature_points import QuadraturePoints
from .._terms.problem import Problem
from .draw_by_draw import drawn_input, sources_of
from .sampled import NodalSampled, Sampled


def named_inputs(problem: Problem, design: Design, count: int) -> dict[str, Callable[[], Sampled]]:
    """A number has one value, a field of modes one for each parameter, and a whole field one for each point."""
    names = {source.token: source.name for source in sources_of(problem.numbering)}
    inputs: dict[str, Callable[[], Sampled]] = {}
    for owner in problem.numbering.owners:
        if owner.token not in names:
            continue
        name = names[owner.token]
        if isinstance(owner, WholeParameter):
            inputs[name] = partial(_whole_field, owner, problem.mesh, design, count, name)
        elif not owner.members:
            inputs[name] = partial(_parameters, owner, None, design, count, name)
        for number, member in enumerate(owner.members):
            own = member.original.name or f"{name}[{number}]"
            inputs[own] = partial(_parameters, owner, member, design, count, own)
    return inputs


def _parameters(owner: Parameters, member: Member | None, design: Design, count: int, name: str) -> Sampled:
    y = design.parameters(owner.token, owner.laws, count, np.arange(len(owner.laws))).T
    if member:
        y = NormalScores(member.original.laws[0]).values(y @ member.loadings)[:, None]
    values = np.exp(y) if (member.original if member else owner).is_logarithm else y
    return Sampled(values[:, 0] if values.shape[1] == 1 else values, design, None, name)


def _whole_field(owner: WholeParameter, mesh: Mesh, design: Design, count: int, name: str) -> Sampled:
    """One that was made for a region has NaN outside it."""
    cells = np.zeros(len(mesh.points), int)
    cells[mesh.cells] = np.arange(len(mesh.cells))[:, None]
    field = Field(owner.process.mean, [Group(owner, owner.process.modes, np.ones(1))])

    def at(points: Ints) -> Floats:
        q_points = QuadraturePoints.at(mesh, mesh.points[points], cells[points])
        return drawn_input(Data(field, name=name), q_points, len(points), design, count).draws

    try:
        draws = at(np.arange(len(cells)))
    except OutsideRegionError as error:
        inside = np.flatnonzero(error.domain.cells_at(mesh.points[:, : error.domain.whole.dim]) >= 0)
        draws = np.full((count, len(cells)), np.nan)
        draws[:, inside] = at(inside)
    return NodalSampled(Sampled(draws, design, None, name), mesh, 1)

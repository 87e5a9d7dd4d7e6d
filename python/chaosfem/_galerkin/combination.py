"""The Galerkin solutions that a multilevel solution is the sum of.

With u(l, P) the solution on mesh l and the indices P, and with ever fewer indices P_l on ever finer meshes, it is
u(0, P_0) - u(0, P_1) + u(1, P_1) - u(1, P_2) + ... + u(L, P_L).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .. import _core
from .._base.communicator import Communicator
from .._chaos.indices import IndexSet
from .._chaos.polynomials import reindexed
from .._fem.degrees import least_degree
from .._mesh.mesh import Mesh
from .._terms.problem import Problem
from .discretisation import discretise
from .model import GalerkinModel
from .right_hand_side import RightHandSide
from .solved import Solved

_RTOL = 1e-8


class Signed(NamedTuple):
    sign: int
    solved: Solved


def combination(
    problem: Problem,
    order: int,
    meshes: Sequence[Mesh],
    prolongations: Sequence[_core.SparseMatrix],
    sets: Sequence[IndexSet],
    comm: Communicator,
) -> Iterator[Signed]:
    """Solve for the terms one by one, the coarsest first."""
    last = None
    for number, (mesh, indices) in enumerate(zip(meshes, sets, strict=True)):
        discretisation = discretise(problem.on(mesh), order, least_degree(mesh, order), comm, len(indices))
        rhs = RightHandSide(discretisation, around=indices)
        start = None
        if last:
            start = discretisation.space.prolonged(last.discretisation.space, last.block, prolongations[number - 1])
        last = GalerkinModel(rhs, indices, _RTOL).solve(start)
        yield Signed(1, last)
        for fewer in sets[number + 1 : number + 2]:
            start = reindexed(last.block, fewer, indices)
            last = GalerkinModel(rhs, fewer, _RTOL).solve(start)
            yield Signed(-1, last)

"""A coarse grid of multigrid as a network of resistors, on which a random coefficient needs no coarse cells.

A stiffness matrix K is the sum of -K_ij (u_i - u_j)² over its pairs, and of its row sums times u_i². Each of these
*links* becomes a line element with that conductance, and takes the coefficient at its *home*, a point of the fine mesh.
A row sum is a link to a fixed node of its own. Links of negative conductance are left out, which keeps every
operator on the algebraic level positive definite, and the others are scaled down to make up for them.
"""

import numpy as np

from .. import _core
from .._base.types import Bools, Floats, Ints
from .._mesh.cell_types import LINE, lagrange
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature, tabulate
from .._mesh.quadrature_points import CellRule, whole_batches
from .elements import Elements
from .layout import Layout, LinearMap
from .matrices import row_numbers, times_vector
from .space import FunctionSpace, Space

_ROUNDING = 1e-12
"""A conductance below this share of the diagonal is none."""
_SOFTEST = 0.5


class AlgebraicLevel(Elements):
    """`matrix` is the part of the coarse grid's matrix that the cells give, and `mean` is t_0 at the fine points.

    `solve` inverts the coarse grid's whole matrix. An algebraic level is small, so each rank of a communicator has all
    of it.
    """

    def __init__(
        self,
        fine: Elements,
        mean: Floats,
        prolongation: _core.SparseMatrix,
        matrix: _core.SparseMatrix,
        solve: LinearMap,
    ) -> None:
        self.prolongation = prolongation
        """To the free nodes of the whole fine space."""
        self.own_prolongation = fine.space.free_part(prolongation)
        self.restriction = prolongation.transposed()
        rows = row_numbers(matrix)
        _, columns, _ = matrix.arrays()
        entries, conductances = _links(matrix)
        is_grounded = rows[entries] == columns[entries]
        self.grounded: Ints = rows[entries[is_grounded]]
        """The free node at each fixed one."""
        ends = np.column_stack([rows[entries], columns[entries]])
        ends[is_grounded, 1] = matrix.shape[0] + np.arange(len(self.grounded))

        self.representatives = _representatives(fine, mean, self.own_prolongation, matrix)[entries]
        """The point of the fine rule for each link."""

        fine_volumes = fine.space.summed(fine.space.volumes(fine.rule))
        volumes = np.abs(times_vector(self.restriction, fine_volumes[: fine.space.whole.free]))
        conductances *= _softening(matrix, ends, conductances, _sagging(solve, volumes))
        pairs = np.concatenate([np.column_stack([rows, columns])[rows <= columns], ends[is_grounded]])
        space = _Nodes(
            _lines(fine.rule.q_points.picked(mean, self.representatives) / conductances), ends, pairs, volumes
        )
        rule = CellRule(space.mesh, quadrature(LINE, 1))
        rule.q_points = fine.rule.q_points.sample(self.representatives)
        rule.volumes = _link_volumes(ends, conductances, space.volumes(rule))
        super().__init__(space, rule, degree=1)


class _Nodes(Space):
    """They keep the coarse grid's numbers. `pairs` are those that any matrix on the algebraic level may couple."""

    def __init__(self, lines: Mesh, ends: Ints, pairs: Ints, free_volumes: Floats) -> None:
        self.order = 1
        self.fixed_facets = np.empty(0, int)
        FunctionSpace.__init__(self, lines, lagrange(LINE, 1), ends, np.arange(ends.max() + 1) >= len(free_volumes))
        self.pattern = _core.sparsity_pattern(_core.DofMap(pairs, self.size))
        self._volumes = np.pad(free_volumes, (0, self.size - self.free))

    def _renumbered(self, numbers: Ints, fixed: Bools) -> tuple[Ints, Ints, Ints, int]:
        unchanged = np.arange(len(fixed), dtype=np.int32)
        return numbers.astype(np.int32), unchanged, unchanged, int((~fixed).sum())

    def volumes(self, rule: CellRule) -> Floats:
        return self._volumes


def _representatives(
    fine: Elements, mean: Floats, prolongation: _core.SparseMatrix, matrix: _core.SparseMatrix
) -> Ints:
    """For each entry of the matrix, the best of the points that the ranks find in their cells."""
    rule = fine.rule
    values, _ = tabulate(fine.space.shapes, rule.reference)
    q_points, merits = _core.entry_homes(
        fine.basis, values, mean * rule.measures, rule.central_point, prolongation, matrix
    )
    comm = rule.q_points.comm
    return comm.max(np.where(merits == comm.max(merits), q_points + rule.q_points.ranges.first, 0))


def _links(matrix: _core.SparseMatrix) -> tuple[Ints, Floats]:
    """The entries on and above the diagonal that are links, and their conductances."""
    values, columns, _ = matrix.arrays()
    rows = row_numbers(matrix)
    on_diagonal = rows == columns
    least = _ROUNDING * values[on_diagonal]
    conductances = -values
    conductances[on_diagonal] = np.bincount(rows, values)
    is_link = conductances > np.minimum(least[rows], least[columns])

    # Every node needs an element, even one that only a boundary condition holds.
    is_lone = np.bincount(rows, is_link & (rows <= columns)) + np.bincount(columns, is_link & (rows < columns)) == 0
    lone_entries = np.flatnonzero(on_diagonal)[is_lone]
    conductances[lone_entries] = _ROUNDING * values.max()
    is_link[lone_entries] = True
    entries = np.flatnonzero(is_link & (rows <= columns))
    return entries, conductances[entries]


def _sagging(solve: LinearMap, volumes: Floats) -> Floats:
    """A smooth function: the solution for a uniform source."""
    layout = Layout(len(volumes), len(volumes), 1)
    solution = layout.empty()
    solve(layout.gathered(volumes[:, None] / volumes.max()), solution)
    return solution[:, 0]


def _softening(matrix: _core.SparseMatrix, ends: Ints, conductances: Floats, smooth: Floats) -> float:
    """The factor for the links that gives a smooth function the energy that it has in the matrix."""
    values, columns, _ = matrix.arrays()
    rows = row_numbers(matrix)
    drops = np.diff(np.pad(smooth, (0, len(ends)))[ends])[:, 0]
    of_links = (conductances * drops**2).sum()
    row_sums = np.bincount(rows, values).clip(0)
    of_matrix = (row_sums * smooth**2).sum() - (values * (smooth[rows] - smooth[columns]) ** 2).sum() / 2
    return float(np.clip(of_matrix / of_links, _SOFTEST, 1)) if of_links > 0 else 1.0


def _lines(lengths: Floats) -> Mesh:
    """Line cells that all start at the origin, and stay in this order."""
    numbers = np.arange(len(lengths), dtype=np.int32)
    cells = np.column_stack([np.zeros_like(numbers), numbers + 1])
    points = np.append(0.0, lengths)[:, None]
    lines = Mesh(LINE, points, cells, {}, {}, np.full((len(points), 2), -1, np.int32))
    lines.topology.order = numbers
    return lines


def _link_volumes(ends: Ints, conductances: Floats, node_volumes: Floats) -> Floats:
    """Each node shares its volume among its links, by their conductances."""
    totals = np.bincount(ends.ravel(), np.repeat(conductances, 2))
    volumes = conductances * (node_volumes / totals)[ends].sum(axis=1)
    return np.pad(volumes, (0, len(whole_batches(np.arange(len(ends)))) - len(ends)))

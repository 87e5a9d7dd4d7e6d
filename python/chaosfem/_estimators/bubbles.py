"""The default spatial estimator: local solves with the polynomial bubbles of the next order.

The residual on the bubbles is assembled, so it needs neither flux jumps nor derivatives of T. Each cell gets a
share of it in proportion to its stiffness, which keeps the estimate robust where T jumps.
"""

import numpy as np

from .. import _core
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._fem.degrees import default_degree
from .._fem.elements import TestFunctions
from .._galerkin.coupling import galerkin
from .._galerkin.discretisation import Discretisation
from .._galerkin.solved import Solved
from .._mesh.cell_types import TETRA
from .bubble_functions import bubble_functions
from .local_problems import HELD, CellResidual, LocalEnergies, local_energies
from .norms import MeanNorm

_TETRA_SCALE = 0.9
"""Local solves overshoot the global one most on tetrahedra, whose edges each have many cells. Without this
factor the effectivity is 1.03 to 1.5 there, against 1.0 to 1.15 on the other cells."""


class Bubbles:
    def __init__(self, discretisation: Discretisation, *, is_resolved: bool = False) -> None:
        """`is_resolved` tells that T is smooth, and almost linear within each cell."""
        self._discretisation = discretisation
        mesh = discretisation.mesh
        rule = discretisation.elements.rule_of(default_degree(mesh, discretisation.order))
        self._functions = functions = bubble_functions(discretisation.space)
        self._tests = TestFunctions(functions, rule)
        self._basis = functions.basis(rule)
        if is_resolved:
            discretisation.stiffness.interpolate_on(rule)
        coefficient = discretisation.stiffness.coefficient_on(rule)

        diagonals = _core.element_diagonals(self._basis, coefficient.mean_term())
        totals = np.bincount(functions.dofs.ravel(), diagonals.ravel()).astype(np.float64)
        functions.join(totals, is_odd=False)
        scale = _TETRA_SCALE if mesh.kind is TETRA else 1
        self._shares = (scale / totals).take(functions.dofs)
        self._shares *= diagonals
        mass_diagonal = discretisation.mass_diagonal(self._tests)
        functions.join(mass_diagonal, is_odd=False)
        mass_diagonal[functions.free :] = HELD
        self._extra_diagonal = (mass_diagonal / scale).take(functions.dofs)
        self._extra_diagonal *= self._shares
        # A simplex with all its edges on the Dirichlet boundary has no bubble to feel its source.
        candidates = np.flatnonzero(functions.dofs[:, 0] >= functions.free)
        self._enclosed = candidates[functions.dofs[candidates].min(axis=1) >= functions.free]
        self._has_enclosed = functions.comm.any(len(self._enclosed))
        self._enclosed_weights = diagonals[self._enclosed] / (2 * totals[functions.dofs[self._enclosed]]) ** 2

    def residual(self, solved: Solved, norm: MeanNorm) -> CellResidual:
        tests = self._tests
        functions = tests.functions
        indices = solved.indices
        residual = self._product(solved.block, indices, indices, norm)
        load = solved.rhs.cell_load(tests)
        unfelt = self._unfelt(load)
        solved.rhs.add_other_load(load, tests)
        solved.rhs.columns.add_to(residual, indices, -load)
        solved.rhs.add_random_load(residual, indices, tests, factor=-1)
        energies = self._energies(residual, solved, norm)
        fixed = tests.layout(len(indices)).fixed_rows(residual)
        return CellResidual(energies, fixed, functions, (self._enclosed, unfelt))

    def _unfelt(self, load: Floats) -> Floats:
        """A rough energy of the source in each enclosed cell."""
        if self._has_enclosed:
            load = load.copy()
            self._functions.join(load, is_odd=True)
        return np.asarray(
            np.einsum("cb,cbk->c", self._enclosed_weights, load[self._functions.dofs[self._enclosed]] ** 2)
        )

    def of_difference(self, block: Floats, indices: IndexSet, fewer: Solved, norm: MeanNorm) -> Floats:
        """The energy of a difference of two solutions, for each index of the one that has `fewer`."""
        energies = self._energies(self._product(block, fewer.indices, indices, norm), fewer, norm)
        energies.modes[fewer.indices.zero_position] = energies.cells[:, 0].sum()
        return energies.modes

    def _product(self, block: Floats, rows: IndexSet, columns: IndexSet, norm: MeanNorm) -> Floats:
        image = self._tests.layout(len(rows)).empty()
        self._discretisation.product(galerkin(rows, columns, norm.table_tolerance), self._tests)(block, image)
        return image

    def _energies(self, residual: Floats, solved: Solved, norm: MeanNorm) -> LocalEnergies:
        """The residual is joined over the cells, in place."""
        self._functions.join(residual, is_odd=True)
        free = self._tests.layout(len(solved.indices)).free_rows(residual)
        return local_energies(self._basis, self._tests.rule, solved, norm, free, self._shares, self._extra_diagonal)

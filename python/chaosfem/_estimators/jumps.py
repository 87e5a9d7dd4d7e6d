"""The error that is due to `CellData` whose jumps lie within cells, where quadrature may not see them at all.

Let T_h be the mean of T under a cell's quadrature rule. By Prager and Synge, with σ = T_h grad u, the cell adds about

    ∫ (T_h - T)² / T |grad u|²  =  ∫ (1 - T / T_h)² |σ|² / T  =  ∫ (1 - T_h / T)² T |grad u|².

Where T < T_h the second form holds a resistance that the solution has missed, and elsewhere the third a conductance.
A flow that passes by a poor conductor does not feel its resistance. So |σ|² is taken as the energy of the surrounding
cells over their resistance ∫ 1 / T_h, which is the flux through the poorest of them. Likewise |grad u|² is their
energy over ∫ T_h.

In the mean of a quantity, such data also causes an error of first order, since quadrature changes the residual itself.
With z the dual solution, and f_h the mean that stands for a load f on the cell, this *inconsistency* is

    ∫ (f - f_h) z - ∫ (T - T_h) grad u · grad z.
"""

import itertools

import numpy as np

from .. import _core
from .._base.types import Floats
from .._fields.coefficient import MultiplierSum
from .._fields.composite import parts_of
from .._fields.modes import Modes
from .._galerkin.discretisation import Discretisation
from .._galerkin.solved import Solved
from .._mesh.entity_rules import CellSetRule
from .._mesh.functions import MeshData
from .._mesh.overlay import Overlay
from .._mesh.quadrature_points import QuadraturePoints
from .cross_points import trial_parameters

_VALUES_AT_ONCE = 2**17


class Jumps:
    """Results are by cell, in the core's order."""

    def __init__(self, discretisation: Discretisation, overlay: Overlay) -> None:
        self._mesh = mesh = discretisation.mesh
        self._cut = overlay.places
        stiffness = discretisation.problem.stiffness
        is_at_cut = np.zeros(len(mesh.points), bool)
        is_at_cut[mesh.cells[self._cut]] = True
        self._near = np.flatnonzero(is_at_cut[mesh.cells].any(axis=1))
        rule = CellSetRule(mesh, self._near, discretisation.degree)
        volumes = rule.measures.sum(axis=1)

        # The axes, and for a tensor the diagonals between them, which tell its orientation.
        axes = np.eye(mesh.dim)
        diagonals = [(first + second) / np.sqrt(2) for first, second in itertools.combinations(axes, 2)]
        directions = np.array([*axes, *diagonals]) if stiffness.directions else axes[:1]

        def along_directions(q_points: QuadraturePoints, trial: Floats) -> Floats:
            values = np.einsum("da,sab,db->ds", directions, stiffness.tensors(q_points, trial), directions)
            return np.asarray(values.clip(1e-150))

        self._shares = np.zeros(len(self._cut))
        """Of the surrounding cells' energy."""
        self.contrasts = np.ones(len(self._cut))
        """The largest T in each cut cell, over the least."""
        self._biases = np.zeros(len(self._cut))
        """By what share T_h misses the true mean."""
        trials = trial_parameters(discretisation)
        modes_jump = any(parts_of(list(parts_of(stiffness.coefficient, Modes)), MeshData))
        firsts = np.searchsorted(overlay.owners, np.arange(len(self._cut)))
        for trial in trials if modes_jump else trials[:1]:
            on_pieces = along_directions(overlay.q_points, trial)
            on_rule = along_directions(rule.q_points, trial)
            for true, sampled in zip(on_pieces, on_rule, strict=True):
                true = true[: len(overlay.owners)]
                seen = (rule.shaped(sampled) * rule.measures).sum(axis=1) / volumes
                ratios = true / seen[np.searchsorted(self._near, self._cut)][overlay.owners]
                resistance = overlay.integrals((1 - ratios).clip(0) ** 2 / true)
                conductance = overlay.integrals((1 - 1 / ratios).clip(0) ** 2 * true)
                shares = resistance / self._around(volumes / seen) + conductance / self._around(volumes * seen)
                self._shares = np.maximum(self._shares, shares)
                mean_ratios = overlay.integrals(ratios) / overlay.integrals(np.ones_like(ratios))
                self._biases = np.maximum(self._biases, np.abs(mean_ratios - 1))
                contrasts = np.maximum.reduceat(true, firsts) / np.minimum.reduceat(true, firsts)
                self.contrasts = np.maximum(self.contrasts, contrasts)

    @classmethod
    def of(cls, discretisation: Discretisation) -> "Jumps | None":
        overlay = discretisation.problem.stiffness.overlay(discretisation.mesh)
        return cls(discretisation, overlay) if overlay else None

    def squares(self, solved: Solved) -> Floats:
        position = self._mesh.topology.position
        squares = np.zeros(len(position))
        squares[position[self._cut]] = self._shares * self._around(_cell_energies(solved)[position[self._near]])
        return squares

    def widened(self, misfits: Floats, solved: Solved) -> Floats:
        """Squared misfits that hold for the true T, which lies within a factor r of every value that a rule sees.

        By the triangle inequality, a misfit m becomes at most √r m + (√r - 1 / √r) times the cell's energy norm.
        """
        cut = self._mesh.topology.position[self._cut]
        roots = np.sqrt(self.contrasts)
        norms = roots * np.sqrt(misfits[cut]) + (roots - 1 / roots) * np.sqrt(_cell_energies(solved)[cut])
        misfits = misfits.copy()
        misfits[cut] = norms**2
        return misfits

    def inconsistency(self, primal: Solved, dual: Solved, *, guaranteed: bool) -> Floats:
        """|∫ (T - T_h) grad u · grad z|. An estimate leaves a bias above one to the terms of second order."""
        factors = np.zeros(len(self._mesh.cells))
        factors[self._mesh.topology.position[self._cut]] = (
            self.contrasts - 1 if guaranteed else self._biases.clip(max=1)
        )
        return np.asarray(factors * np.sqrt(_cell_energies(primal)) * np.sqrt(_cell_energies(dual)))

    def _around(self, values: Floats) -> Floats:
        """From values on the near cells, their sums around each vertex of each cut cell."""
        cells = self._mesh.cells
        at_vertices = np.bincount(cells[self._near].ravel(), np.repeat(values, cells.shape[1]))
        return np.asarray(at_vertices[cells[self._cut]].sum(axis=1), float)


def inconsistency(primal: Solved, dual: Solved, *, guaranteed: bool) -> Floats:
    """Its size on each cell, in the core's order."""
    discretisation = primal.discretisation
    position = discretisation.mesh.topology.position
    errors = np.zeros(len(position))
    lost = [oscillation for oscillation in primal.oscillations if oscillation.is_lost]
    for oscillation in lost:
        np.add.at(errors, position[oscillation.cells], oscillation.largest)
    if lost:
        errors *= np.sqrt(_gradient_squares(dual))
    if jumps := Jumps.of(discretisation):
        errors += jumps.inconsistency(primal, dual, guaranteed=guaranteed)
    return errors


def _cell_energies(solved: Solved) -> Floats:
    """E ∫ T |grad u|² on each cell."""
    return _cell_integrals(solved, solved.discretisation.coefficient.multiplier(solved.indices, solved.indices), 1.0)


def _gradient_squares(solved: Solved) -> Floats:
    """E ∫ |grad u|² on each cell, or more if T is a tensor, whose ratios scale the gradients."""
    discretisation = solved.discretisation
    weights: Floats | float = 1.0
    if directions := discretisation.problem.stiffness.directions:
        ratios = directions.ratios(discretisation.rule.q_points)
        weights = 1 / np.where(ratios > 0, ratios, np.inf).min(axis=1)
    return _cell_integrals(solved, None, weights)


def _cell_integrals(
    solved: Solved, multiplier: _core.Multiplier | MultiplierSum | None, weights: Floats | float
) -> Floats:
    discretisation = solved.discretisation
    rule = discretisation.rule
    dim = discretisation.mesh.dim
    block = solved.without_reference()
    densities = []
    for chunk in rule.chunks(_VALUES_AT_ONCE // (dim * solved.layout.width)):
        batches = chunk.batches
        gradients = _core.evaluate_gradient(discretisation.elements.basis, batches.start, batches.stop, block)
        fluxes = multiplier.apply_at(gradients, chunk.q_points.start, len(chunk.q_points)) if multiplier else gradients
        densities.append(_core.row_dots(gradients, fluxes).reshape(dim, -1).sum(axis=0))
    return discretisation.comm.joined(rule.cell_sums(np.concatenate(densities) * weights * rule.measures)).clip(0)

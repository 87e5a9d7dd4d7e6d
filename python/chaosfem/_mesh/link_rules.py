"""Rules whose entities each link two places. Their numbered trace gives the difference of a function between these.

So a mass on such a rule is ∫ c [u] [v], with no ambient value. Links reach beyond a cell, and one rank has them all.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._base.communicator import SERIAL
from .._base.types import Floats, Ints
from .bores import Bore, BoreRule
from .cell_types import Shapes, lagrange
from .entity_rules import EntityRule, FacetRule
from .mesh import Mesh


class ContactRule(FacetRule):
    """On first facets of a cut. The trace has the functions of each, and then minus those of the facet `beyond`."""

    def __init__(self, mesh: Mesh, facets: Ints, degree: int) -> None:
        super().__init__(mesh, facets, degree)
        pairs = mesh.opposite_facets
        self.beyond = FacetRule(mesh, pairs[np.searchsorted(pairs[:, 0], facets), 1], 4)
        self.linked_cells = np.column_stack([self.cells, self.beyond.cells])

    @cached_property
    def _reference_beyond(self) -> Floats:
        """The rule's points in the cells beyond."""
        joined = self.mesh.topology.joined_vertices
        is_same = joined[self.mesh.cells[self.cells]][:, :, None] == joined[self.mesh.cells[self.beyond.cells]][:, None]
        return np.asarray(self.values(lagrange(self.mesh.kind, 1)) @ (is_same @ self.mesh.kind.vertices))

    def trace_beyond(self, shapes: Shapes) -> tuple[Ints, Floats]:
        """As `trace`."""
        reference = self._reference_beyond
        values = shapes.values(reference.reshape(-1, self.mesh.dim)).reshape(*reference.shape[:2], -1)
        local, _ = self.beyond.trace(shapes)
        return local, np.take_along_axis(values, local[:, None], axis=2)

    def numbered_trace(self, shapes: Shapes, of_cells: Callable[[Ints], Ints]) -> tuple[Ints, Floats]:
        numbers, values = super().numbered_trace(shapes, of_cells)
        local, beyond = self.trace_beyond(shapes)
        further = np.take_along_axis(of_cells(self.beyond.cells), local, axis=1)
        return np.hstack([numbers, further]), np.concatenate([values, -beyond], axis=2)


class ScreenRule(EntityRule):
    """Entity k links slice k + 1 of a well's screen with slice 0. Its one point takes the means over the two.

    Its measure is the link's conductance.
    """

    def __init__(self, mesh: Mesh, slices: tuple[Bore, ...], conductances: Floats) -> None:
        self.rules: list[BoreRule] = [bore.rule(mesh) for bore in slices]
        cells = np.array([rule.cells[0] for rule in self.rules[1:]])
        super().__init__(mesh, np.arange(len(cells)), cells, 1, SERIAL)
        self.points = mesh.topology.centres(mesh.cells[cells])[:, None]
        self.measures = conductances[:, None]
        self.reference_weights = np.ones(1)
        self.linked_cells = np.column_stack([cells, np.full(len(cells), self.rules[0].cells[0])])

    def _on(self, numbers: Ints) -> EntityRule:
        return self

    def trace(self, shapes: Shapes) -> tuple[Ints, Floats]:
        """A flow through a link has one moment, which is itself."""
        return np.zeros((len(self.cells), 1), int), np.ones((len(self.cells), 1, 1))

    def numbered_trace(self, shapes: Shapes, of_cells: Callable[[Ints], Ints]) -> tuple[Ints, Floats]:
        """Rows are padded with zeros for their first function."""

        def means(rule: BoreRule) -> tuple[Ints, Floats]:
            functions, positions = np.unique(of_cells(rule.cells).ravel(), return_inverse=True)
            shares = shapes.values(rule.reference) * (rule.weights / rule.weights.sum())[:, None]
            return functions, np.asarray(np.bincount(positions, shares.ravel()), float)

        (of_first, on_first), *others = map(means, self.rules)
        width = len(of_first) + max(len(functions) for functions, _ in others)
        numbers = np.full((len(others), width), of_first[0])
        values = np.zeros((len(others), 1, width))
        for link, (functions, shares) in enumerate(others):
            numbers[link, : len(of_first) + len(functions)] = np.append(of_first, functions)
            values[link, 0, : len(of_first) + len(functions)] = np.append(-on_first, shares)
        return numbers, values


LinkRule: TypeAlias = ContactRule | ScreenRule

"""The flux -T grad u within the domain. It is an equilibrated one, so it conserves mass in every cell and mode."""

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._galerkin.equilibrated import EquilibratedFlux, FluxSpace, equilibrate
from .._galerkin.solved import Solved
from .._mesh.cell_types import lagrange
from .flux_parts import flux_parts, plain_indices, plain_sum

_SAMPLED_CELLS = 128
"""The flux at the centres of so many cells shows which indices it needs."""
_VALUES_AT_ONCE = 2**22


class FluxField:
    def __init__(self, solved: Solved) -> None:
        space = FluxSpace(solved.discretisation)
        self._mesh = space.mesh
        self._parts = flux_parts(solved)
        self._fluxes = [equilibrate(space, part) for part in self._parts]
        self._element = space.element
        cells = np.unique(np.linspace(0, len(self._mesh.cells) - 1, _SAMPLED_CELLS).astype(int))
        samples = [self._values(flux, cells, self._centres(len(cells))) for flux in self._fluxes]
        self.indices = plain_indices(self._parts, samples)

    def modes(self, cells: Ints, reference: Floats) -> Floats:
        """At points that are given in the reference coordinates of their cells, as (points, dim, indices)."""
        count = len(self.indices)
        require_memory(8 * len(cells) * self._mesh.dim * count, f"the flux at {len(cells)} points")
        modes = np.empty((len(cells), self._mesh.dim, count))
        for some in self._pieces(len(cells)):
            blocks = [self._values(flux, cells[some], reference[some]) for flux in self._fluxes]
            modes[some] = -plain_sum(self._parts, blocks, self.indices)[:, :count].reshape(-1, *modes.shape[1:])
        return modes

    def at_centres(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation, as (cells, dim)."""
        cells = np.arange(len(self._mesh.cells))
        parts = [
            self._statistics(self.modes(cells[some], self._centres(len(cells[some]))))
            for some in self._pieces(len(cells))
        ]
        means, deviations = zip(*parts, strict=True)
        return np.concatenate(means), np.concatenate(deviations)

    def at_nodes(self, order: int) -> tuple[Floats, Floats]:
        """The same as (nodes, dim), each averaged over the cells at its node."""
        nodes = self._mesh.topology.nodes(order)
        cells = np.arange(len(self._mesh.cells))
        sums = np.zeros((2, nodes.count, self._mesh.dim))
        for local, point in enumerate(self._mesh.kind.nodes(order)):
            for some in self._pieces(len(cells)):
                modes = self.modes(cells[some], np.broadcast_to(point, (len(cells[some]), len(point))))
                for total, values in zip(sums, self._statistics(modes), strict=True):
                    np.add.at(total, nodes.of_cells[some, local], values)
        mean, deviation = sums / np.maximum(np.bincount(nodes.of_cells.ravel(), minlength=nodes.count), 1)[:, None]
        return mean, deviation

    def _statistics(self, modes: Floats) -> tuple[Floats, Floats]:
        """It overwrites the modes."""
        mean = modes[..., self.indices.zero_position].copy()
        modes[..., self.indices.zero_position] = 0
        return mean, np.sqrt(np.einsum("nak,nak->na", modes, modes))

    def _pieces(self, count: int) -> list[slice]:
        per_point = max(self._element.size * flux.weak.layout.width for flux in self._fluxes)
        step = max(_VALUES_AT_ONCE // max(per_point, self._mesh.dim * len(self.indices)), _core.BATCH_SIZE)
        return [slice(first, first + step) for first in range(0, count, step)]

    def _centres(self, count: int) -> Floats:
        return np.broadcast_to(self._mesh.kind.vertices.mean(axis=0), (count, self._mesh.dim))

    def _values(self, flux: EquilibratedFlux, cells: Ints, reference: Floats) -> Floats:
        """Of one part, by Piola's transform, as a block with the rows (point, axis)."""
        mesh = self._mesh
        distinct, which = np.unique(reference, axis=0, return_inverse=True)
        corners = mesh.points[mesh.cells[cells]]
        jacobians = (corners - corners[:, :1]).transpose(0, 2, 1) @ lagrange(mesh.kind, 1).gradients(distinct)[which]
        functions = jacobians @ self._element.values(distinct)[which] / np.abs(np.linalg.det(jacobians))[:, None, None]
        coefficients = flux.coefficients.reshape(len(mesh.cells), self._element.size, -1)[mesh.topology.position[cells]]
        return np.asarray((functions @ coefficients).reshape(len(cells) * mesh.dim, -1))

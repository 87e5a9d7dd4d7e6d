"""A stochastic Galerkin solution."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array, frozen, instance, point_text
from .._base.errors import InputError, InputTypeError
from .._base.memory import require_memory
from .._base.runtime import running
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._galerkin.discretisation import Discretisation
from .._galerkin.fingerprint import fingerprint, first_difference, refines
from .._galerkin.forcing import Forcing
from .._galerkin.problem import Diffusion
from .._galerkin.system import Solved
from .._mesh.cell_types import lagrange
from .._mesh.mesh import Mesh
from .expansion import Expansion
from .fluxes import Fluxes, boundary_fluxes
from .quantities import Quantity, locate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Record:
    """What a solution knows of how it was computed."""

    mesh: Mesh
    order: int
    quadrature: int
    energy: float
    iterations: int


@dataclass(frozen=True)
class Stored:
    """What a file keeps in place of the problem."""

    fluxes: Fluxes
    fingerprint: Floats


class Solution(Expansion):
    """The solution at the nodes of a mesh, as an `Expansion` with one row of `modes` per node."""

    def __init__(
        self,
        modes: Floats,
        indices: IndexSet,
        laws: tuple[Law, ...],
        record: Record,
        origin: Diffusion | Stored,
    ) -> None:
        super().__init__(modes, indices, laws)
        self._record, self._origin = record, origin

    @classmethod
    def _of(cls, solved: Solved) -> Solution:
        made = solved.discretisation
        record = Record(made.mesh, made.order, made.degree, solved.energy, solved.iterations)
        modes = made.space.to_modes(solved.block, len(solved.indices))
        return cls(modes, solved.indices, made.problem._laws, record, made.problem)

    @property
    def mesh(self) -> Mesh:
        return self._record.mesh

    @property
    def order(self) -> int:
        """Of the elements."""
        return self._record.order

    @property
    def nodes(self) -> Floats:
        """The coordinates of the rows of `modes`: the mesh's points, and at order 2 the midpoints after them."""
        return frozen(self.mesh._topology.node_points(self.order))

    @property
    def energy(self) -> float:
        """The energy norm B(u, u)^½: the root of E[∫ T |grad u|² + ∫ h u² on Robin boundaries]."""
        return self._record.energy

    @property
    def iterations(self) -> int:
        """Of the linear solver."""
        return self._record.iterations

    def at(self, points: ArrayLike) -> Expansion:
        """The solution at one point, or at rows of points."""
        given = finite_array("points", points)
        cells, reference = locate(self.mesh, "points", given)
        require_memory(24 * len(cells) * len(self._indices), f"the modes at {len(cells)} points")
        weights = lagrange(self.mesh._kind, self.order).values(reference)
        modes = np.zeros((len(cells), len(self._indices)))
        for nodes, weight in zip(self.mesh._topology.nodes(self.order).of_cells[cells].T, weights.T, strict=True):
            modes += weight[:, None] * self._modes[nodes]
        if given.ndim == 1:
            return Expansion(modes[0], self._indices, self._laws, f"u{point_text(given)}")
        return Expansion(modes, self._indices, self._laws)

    def quantity(self, quantity: Quantity) -> Expansion:
        """A `PointValue`, an `Average` or a `Flux`."""
        with running():
            return Expansion(*checked_quantity("quantity", quantity)._modes(self), self._laws, repr(quantity))

    def plot(self, *, plane: tuple[str, float] | None = None) -> Figure:
        """The mean and the standard deviation; in 3D on a slice, such as `plane=("z", 0.5)`. Needs the extra `plot`."""
        from .._output.plots import plot_solution

        return plot_solution(self, plane)

    def write(self, path: str | os.PathLike[str], *, modes: bool = False) -> None:
        """Write the mean, the standard deviation and the regions for ParaView, as .vtu or .xdmf."""
        from .._output.export import export

        export(self, path, modes=modes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Keep the solution in a file for `load`. An earlier file stays whole until the new one is complete."""
        from .._output.archive import save

        save(self, path)

    def __repr__(self) -> str:
        return (
            f"<Solution on {len(self.mesh.cells)} {self.mesh.cell_type} cells of order {self.order}: "
            f"{len(self._modes)} nodes x {len(self._indices)} indices, energy {self.energy:.6g}>"
        )

    def _solved(self) -> Solved:
        """Set the discrete problem up again, rather than hold its memory in every solution."""
        if isinstance(self._origin, Stored):
            raise InputError("a loaded solution needs its problem for this: use load(path, problem)")
        discretisation = Discretisation(self._origin, self.order, self._record.quadrature)
        block = discretisation.space.to_block(self._modes)
        return Solved(Forcing(discretisation, self._origin._data), self._indices, block, self.energy, self.iterations)

    @cached_property
    def _fluxes(self) -> Fluxes:
        if isinstance(self._origin, Stored):
            return self._origin.fluxes
        with running():
            return boundary_fluxes(self._solved()) if self.mesh.boundaries else Fluxes(self._indices, {})

    @cached_property
    def _fingerprint(self) -> Floats:
        return self._origin.fingerprint if isinstance(self._origin, Stored) else fingerprint(self._origin)

    def _with_problem(self, problem: Diffusion, name: str) -> Solution:
        """Attach the problem, after checking that this solves it. `name` is the solution's, for the message."""
        instance("problem", problem, Diffusion)
        if [law.describe() for law in problem._laws] != [law.describe() for law in self._laws]:
            difference: str | None = "parameters"
        elif not refines(self.mesh, problem.mesh):
            difference = "mesh"
        else:
            problem = problem._on(self.mesh)
            try:
                difference = first_difference(self._fingerprint, fingerprint(problem))
            except InputError as error:
                difference = f"names ({error})"
        if difference:
            raise InputError(f"{name} belongs to another problem: they differ in the {difference}")
        attached = Solution(self._modes, self._indices, problem._laws, self._record, problem)
        if isinstance(self._origin, Stored):
            attached._fluxes = self._origin.fluxes
        return attached


def checked_quantity(name: str, quantity: Any) -> Quantity:
    if not isinstance(quantity, Quantity):
        raise InputTypeError(f"{name} must be a PointValue, an Average or a Flux, not {quantity!r}")
    return quantity

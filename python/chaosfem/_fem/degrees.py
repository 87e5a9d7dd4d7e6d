"""The choice of an element's order and of its quadrature degree, the memory of a solve, and the ranks that share it."""

from .._base.checks import integer, one_of
from .._base.communicator import SERIAL, Communicator
from .._base.memory import require_memory
from .._mesh.mesh import Mesh
from .._mesh.quadrature import quadrature
from .layout import Layout

_COARSE_CELLS = 256
"""A mesh of up to so many cells may not resolve the data. A stronger rule costs it next to nothing."""
_HIGHEST_DEGREE = 40

_LEAST_SHARED_WORK = 200_000
"""In cells times their nodes times modes. With less, a step's messages take about as long as sharing saves."""
_SETUP_MODES = 12
"""Setting a mesh up costs about as much as so many modes."""
_FEWEST_CELLS_PER_RANK = 16
"""Cells are shared out in batches of eight."""

# The memory model of `require_room`.
_VERTICES_PER_CELL = {"triangle": 0.5, "quad": 1, "tetra": 0.2, "hex": 1}
_BYTES_PER_Q_POINT = 64
_BYTES_PER_NEIGHBOUR = 60
"""For each entry of the stiffness matrix, and for what the coarser grids of multigrid add to it."""


def checked_order(order: int) -> int:
    return one_of("order", integer("order", order, 1), (1, 2))


def default_degree(mesh: Mesh, order: int) -> int:
    """Enough for the estimator's bubbles too, and more on a mesh too coarse to resolve the data."""
    degree = 2 * order if mesh.kind.is_simplex else 2 * order + 2
    return degree + 2 if is_coarse(mesh) else degree


def is_coarse(mesh: Mesh) -> bool:
    return len(mesh.cells) <= _COARSE_CELLS


def flux_degree(mesh: Mesh, order: int) -> int:
    """Enough for the square of a Raviart-Thomas flux, and more on a mesh too coarse to resolve the data."""
    return 2 * order + (4 if is_coarse(mesh) else 2)


def least_degree(mesh: Mesh, order: int, fine_cells: int = _COARSE_CELLS + 1) -> int:
    """From `fine_cells` on, just enough to keep the quadrature error of higher order than the discretisation's."""
    return default_degree(mesh, order) if len(mesh.cells) < fine_cells else 2 * order


def checked_degree(mesh: Mesh, order: int, degree: int | None) -> int:
    if degree is None:
        return default_degree(mesh, order)
    # A weaker rule would leave the stiffness matrix singular.
    weakest = 2 * order - 2 if mesh.kind.is_simplex else 2 * order
    return integer("quadrature", degree, weakest, _HIGHEST_DEGREE)


def working_comm(comm: Communicator, mesh: Mesh, order: int, modes: int) -> Communicator:
    """The ranks that share a mesh. On a small one, each rank does all of the work, and sends no messages."""
    work = len(mesh.cells) * len(mesh.kind.node_entities(order)) * (modes + _SETUP_MODES)
    has_cells_for_all = len(mesh.cells) >= _FEWEST_CELLS_PER_RANK * comm.size
    return comm if work >= _LEAST_SHARED_WORK and has_cells_for_all else SERIAL


def require_room(mesh: Mesh, order: int, modes: int, degree: int, blocks: int, comm: Communicator = SERIAL) -> None:
    """Refuse a solve whose `blocks` vectors, points and matrices cannot fit. Ranks share all but the matrices."""
    nodes = len(mesh.points)
    if order == 2:
        nodes = int(len(mesh.cells) * _VERTICES_PER_CELL[mesh.cell_type] * 2**mesh.dim)
    q_points = len(mesh.cells) * len(quadrature(mesh.kind, degree).weights)
    neighbours = (order + 2) ** mesh.dim
    in_blocks = 8 * blocks * nodes * Layout(nodes, nodes, modes).width
    at_q_points = _BYTES_PER_Q_POINT * q_points
    in_matrices = _BYTES_PER_NEIGHBOUR * nodes * neighbours
    ranks = working_comm(comm, mesh, order, modes).size
    size = (in_blocks + at_q_points) / ranks + in_matrices
    require_memory(size, f"a solve with {nodes:,} nodes and {modes:,} indices")

"""A solution as a grid with data, for ParaView: VTU and XDMF through meshio."""

from __future__ import annotations

import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Floats, Ints
from .._mesh.geometry import mirrored, orientations
from .._mesh.mesh import Mesh
from .._results.flux_field import FluxMaps
from .._results.nodal import Nodal, OnMesh
from .._results.solution import Solution
from .atomic import PathArgument, check_writable, checked_path
from .display import printable, smallest_group
from .vtu import write_vtu
from .xdmf import write_xdmf

_VALUES_AT_ONCE = 2**22
_FEWEST_MODES_AT_ONCE = 4
"""Each group of modes takes a pass over all of them."""

_MESHIO_TYPES = {
    "triangle": ("triangle", "triangle6"),
    "quad": ("quad", "quad9"),
    "tetra": ("tetra", "tetra10"),
    "hex": ("hexahedron", "hexahedron27"),
}


def export(
    solution: OnMesh, path: PathArgument, *, modes: bool, flux: bool, find_flux: Callable[[], FluxMaps] | None = None
) -> None:
    """A `Solution` has its own flux. Anything else needs `find_flux` for one."""
    given = checked_path("path", path)
    for name, choice in (("modes", modes), ("flux", flux)):
        if not isinstance(choice, bool | np.bool_):
            raise InputTypeError(f"{name} must be True or False, not {choice!r}")
    if (suffix := Path(given).suffix.lower()) not in (".vtu", ".xdmf", ".xmf"):
        raise InputError(f"path must end in .vtu or .xdmf, unlike {given!r}")
    is_vtu = suffix == ".vtu"
    with running():
        if solution.comm.is_root:
            check_writable(given)
        maps = (find_flux() if find_flux else _own_flux(solution)) if flux else None
        grid = _grid(solution, maps, _as_xml if is_vtu else str)
        count = solution.columns if modes else 0
        names = [f"{'mode' if isinstance(solution, Nodal) else 'draw'}_{k}" for k in range(count)]
        columns = _modes(solution, count)
        if not solution.comm.is_root:
            # The modes reach the root through sums over all.
            deque(columns, maxlen=0)
            return
        # meshio writes only to files that have a name, which ours do not have until they are whole.
        with tempfile.TemporaryDirectory(prefix="chaosfem-") as scratch:
            (write_vtu if is_vtu else write_xdmf)(grid, names, columns, given, Path(scratch))


def _own_flux(solution: OnMesh) -> FluxMaps:
    assert isinstance(solution, Solution)
    return solution.flux_field.maps(solution.order)


def _modes(solution: OnMesh, count: int) -> Iterator[Floats]:
    """The first `count`, of which only a few are in memory at a time."""
    if not isinstance(solution, Nodal):
        yield from solution.modes.T[:count]
        return
    step = max(_VALUES_AT_ONCE // solution.shape[0], _FEWEST_MODES_AT_ONCE)
    for first in range(0, count, step):
        choice = np.eye(len(solution.basis), min(step, count - first), -first)
        yield from solution.times(choice).T


def _as_xml(text: str) -> str:
    """meshio's VTU writer neither escapes names nor chooses an encoding."""
    return "".join(c if c.isascii() and c not in "<>&\"'" else f"&#{ord(c)};" for c in text)


def _grid(solution: OnMesh, flux: FluxMaps | None, escape: Callable[[str], str]) -> Any:
    import meshio

    mesh = solution.mesh
    order = solution.order
    point_data = {"mean": solution.mean(), "std": solution.std()}
    cell_data: dict[str, Any] = dict(_region_arrays(mesh))
    if flux:
        point_data |= _flux_arrays(*flux.at_nodes)
        cell_data |= _flux_arrays(*flux.at_centres)
    return meshio.Mesh(
        _in_space(solution.nodes),
        [(_MESHIO_TYPES[mesh.cell_type][order - 1], _positive_cells(mesh, order))],
        point_data=point_data,
        cell_data={escape(name): [values] for name, values in cell_data.items()},
    )


def _flux_arrays(mean: Floats, deviation: Floats) -> dict[str, Floats]:
    return {"flux_mean": _in_space(mean), "flux_std": _in_space(deviation)}


def _in_space(vectors: Floats) -> Floats:
    """With three components, as VTK's points and vectors have."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _positive_cells(mesh: Mesh, order: int) -> Ints:
    nodes = mesh.topology.nodes(order).of_cells
    # meshio counts its offsets in the type of these numbers.
    cells: Ints = nodes.astype(np.int32 if nodes.size < 2**31 else np.int64)
    negative = orientations(mesh.kind, mesh.points, mesh.cells) < 0
    cells[negative] = cells[negative][:, mirrored(mesh.kind, order)]
    return cells


def _region_arrays(mesh: Mesh) -> dict[str, Ints]:
    arrays = {"region": smallest_group(len(mesh.cells), mesh.regions.values())} if mesh.regions else {}
    for name in mesh.regions:
        # The prefix keeps users' names apart from ours and from those that VTK reserves.
        label = f"region:{printable(name)}"
        while label in arrays:
            label += "'"
        arrays[label] = mesh.region_mask(name).astype(np.uint8)
    return arrays

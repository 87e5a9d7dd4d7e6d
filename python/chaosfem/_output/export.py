"""A solution as a grid with data, for ParaView: VTU and XDMF through meshio."""

from __future__ import annotations

import itertools
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._base.runtime import running
from .._base.types import Floats, Ints
from .._mesh.geometry import mirrored, orientations
from .._mesh.mesh import Mesh
from .._results.flux_field import FluxMaps
from .._results.nodal import Nodal, OnMesh
from .._results.solution import Solution
from .atomic import check_writable
from .display import printable, smallest_group
from .vtu import write_pvd, write_vtu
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
    solution: OnMesh, path: str, *, modes: bool, flux: bool, find_flux: Callable[[], FluxMaps] | None = None
) -> None:
    """A `Solution` has its own flux. Anything else needs `find_flux` for one."""
    is_vtu = Path(path).suffix.lower() == ".vtu"
    with running():
        if solution.comm.is_root:
            check_writable(path)
        maps = (find_flux() if find_flux else _own_flux(solution)) if flux else None
        grid = _grid(solution, maps, _as_xml if is_vtu else str)
        names = _mode_names(solution) if modes else []
        _write(write_vtu if is_vtu else write_xdmf, solution, grid, names, _modes(solution, len(names)), path)


def export_arrays(mesh: Mesh, order: int, at_nodes: dict[str, Floats], path: str) -> None:
    """Under MPI, only the root calls this."""
    is_vtu = Path(path).suffix.lower() == ".vtu"
    grid = _grid_with(mesh, order, at_nodes, {}, _as_xml if is_vtu else str)
    with tempfile.TemporaryDirectory(prefix="chaosfem-") as scratch:
        (write_vtu if is_vtu else write_xdmf)(grid, [], iter(()), path, Path(scratch))


def export_in_time(
    times: Floats,
    fields: Sequence[OnMesh],
    path: str,
    *,
    modes: bool,
    flux: bool,
    find_flux: Callable[[int], FluxMaps] | None = None,
) -> None:
    """As one XDMF file, or as a .vtu file for each time and a .pvd file that lists them."""
    given = Path(path)
    finders = [partial(find_flux, k) if find_flux else partial(_own_flux, field) for k, field in enumerate(fields)]
    first = fields[0]
    with running():
        if first.comm.is_root:
            check_writable(given)
        if given.suffix.lower() in (".pvd", ".vtu"):
            files = [given.with_name(f"{given.stem}_{k:0{len(str(len(times) - 1))}d}.vtu") for k in range(len(times))]
            for field, file, find in zip(fields, files, finders, strict=True):
                export(field, str(file), modes=modes, flux=flux, find_flux=find)
            if first.comm.is_root:
                write_pvd(times.tolist(), [file.name for file in files], given.with_suffix(".pvd"))
            return

        grid = _grid(first, None, str)
        grid.point_data = {}
        for number, (field, find) in enumerate(zip(fields, finders, strict=True)):
            at_points, in_cells = _arrays(field, find() if flux else None)
            grid.point_data |= {f"{number}/{name}": values for name, values in at_points.items()}
            grid.cell_data |= {f"{number}/{name}": [values] for name, values in in_cells.items()}
        own_names = _mode_names(first) if modes else []
        names = [f"{number}/{name}" for number in range(len(times)) for name in own_names]
        columns = itertools.chain.from_iterable(_modes(field, len(own_names)) for field in fields)
        _write(partial(write_xdmf, times=times.tolist()), first, grid, names, columns, path)


def _mode_names(solution: OnMesh) -> list[str]:
    return [f"{'mode' if isinstance(solution, Nodal) else 'draw'}_{k}" for k in range(solution.columns)]


def _write(
    write: Callable[..., None], solution: OnMesh, grid: Any, names: list[str], columns: Iterator[Floats], path: str
) -> None:
    if not solution.comm.is_root:
        # The modes reach the root through sums over all.
        deque(columns, maxlen=0)
        return
    # meshio writes only to files that have a name, which ours do not have until they are whole.
    with tempfile.TemporaryDirectory(prefix="chaosfem-") as scratch:
        write(grid, names, columns, path, Path(scratch))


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
    return _grid_with(solution.mesh, solution.order, *_arrays(solution, flux), escape)


def _grid_with(
    mesh: Mesh, order: int, at_nodes: dict[str, Floats], in_cells: dict[str, Floats], escape: Callable[[str], str]
) -> Any:
    import meshio

    cell_data = _region_arrays(mesh) | in_cells
    return meshio.Mesh(
        _in_space(mesh.topology.node_points(order)),
        [(_MESHIO_TYPES[mesh.cell_type][order - 1], _positive_cells(mesh, order))],
        point_data=at_nodes,
        cell_data={escape(name): [values] for name, values in cell_data.items()},
    )


def _arrays(solution: OnMesh, flux: FluxMaps | None) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """At the nodes, and in the cells."""
    at_nodes = {"mean": solution.mean(), "std": solution.std()}
    return (at_nodes | _flux_arrays(*flux.at_nodes), _flux_arrays(*flux.at_centres)) if flux else (at_nodes, {})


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

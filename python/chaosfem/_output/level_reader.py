"""From the members of a saved file to the levels of its solution."""

from typing import Any

import numpy as np

from .. import _core
from .._base.communicator import Communicator
from .._fem.cyclic_distribution import CyclicDistribution
from .._mesh.mesh import Mesh
from .._results.layers import Layer, Layers
from .container import Container
from .members import field, finite, numbers, own_modes, require
from .mesh_reader import read_coarse_mesh


def level_prefix(number: int) -> str:
    return f"level{number}_"


def read_layers(file: Container, mesh: Mesh, order: int, comm: Communicator) -> Layers:
    nodes = mesh.topology.nodes(order).count
    count = field(file.header, "indices", int)
    if file.version == 1:
        require(0 < count <= len(file.array("indices", "<i4", None, 3)) + 1, "indices has too few entries")
        positions = np.arange(count)
        return Layers(
            [Layer(mesh, positions, own_modes(file, "modes", nodes, CyclicDistribution(comm, positions)))], [], comm
        )

    headers = field(file.header, "levels", list)
    levels = numbers(file, "index_levels", range(len(headers) + 1), count)
    require(len(np.unique(levels)) == len(headers) + 1, "a level has no index")
    layers = []
    for number, header in enumerate(headers):
        positions = np.flatnonzero(levels == number)
        layers.append(
            _coarse_layer(file, header, level_prefix(number), CyclicDistribution(comm, positions), mesh, order)
        )
    positions = np.flatnonzero(levels == len(headers))
    layers.append(Layer(mesh, positions, own_modes(file, "modes", nodes, CyclicDistribution(comm, positions))))
    sizes = [len(layer.modes) for layer in layers]
    prolongations = [_prolongation(file, level_prefix(k), sizes[k + 1], sizes[k]) for k in range(len(headers))]
    return Layers(layers, prolongations, comm)


def _coarse_layer(
    file: Container, header: Any, prefix: str, cyclic: CyclicDistribution, finest: Mesh, order: int
) -> Layer:
    require(header is None or type(header) is dict, "its header has no valid 'levels'")
    mesh = None if header is None else read_coarse_mesh(file, header, prefix, finest)
    nodes = None if mesh is None else mesh.topology.nodes(order).count
    modes = own_modes(file, f"{prefix}modes", nodes, cyclic)
    require(0 < len(modes) <= finest.topology.nodes(order).count, f"{prefix}modes has {len(modes)} nodes")
    return Layer(mesh, cyclic.positions, modes)


def _prolongation(file: Container, prefix: str, rows: int, width: int) -> _core.SparseMatrix:
    columns = numbers(file, f"{prefix}columns", range(width), None)
    starts = file.array(f"{prefix}starts", "<i8", rows + 1)
    spans_entries = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    require(spans_entries, f"{prefix}starts does not fit {prefix}columns")
    return _core.SparseMatrix(width, starts, columns, finite(file, f"{prefix}weights", len(columns)))

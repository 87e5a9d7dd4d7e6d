"""From the members of a saved file to the levels of its solution."""

from typing import Any

import numpy as np

from .. import _core
from .._base.types import Ints
from .._mesh.mesh import Mesh
from .._results.layers import Layer, Layers
from .container import Container
from .members import field, finite, numbers, require
from .mesh_reader import read_coarse_mesh


def level_prefix(number: int) -> str:
    return f"level{number}_"


def read_layers(file: Container, mesh: Mesh, order: int) -> Layers:
    nodes = mesh.topology.nodes(order).count
    count = field(file.header, "indices", int)
    if file.version == 1:
        return Layers.single(mesh, finite(file, "modes", nodes, count))

    headers = field(file.header, "levels", list)
    levels = numbers(file, "index_levels", range(len(headers) + 1), count)
    require(len(np.unique(levels)) == len(headers) + 1, "a level has no index")
    layers = []
    for number, header in enumerate(headers):
        layers.append(_coarse_layer(file, header, level_prefix(number), np.flatnonzero(levels == number), mesh, order))
    positions = np.flatnonzero(levels == len(headers))
    layers.append(Layer(mesh, positions, finite(file, "modes", nodes, len(positions))))
    sizes = [len(layer.modes) for layer in layers]
    return Layers(layers, [_prolongation(file, level_prefix(k), sizes[k + 1], sizes[k]) for k in range(len(headers))])


def _coarse_layer(file: Container, header: Any, prefix: str, positions: Ints, finest: Mesh, order: int) -> Layer:
    require(header is None or type(header) is dict, "its header has no valid 'levels'")
    mesh = None if header is None else read_coarse_mesh(file, header, prefix, finest)
    nodes = None if mesh is None else mesh.topology.nodes(order).count
    modes = finite(file, f"{prefix}modes", nodes, len(positions))
    require(0 < len(modes) <= finest.topology.nodes(order).count, f"{prefix}modes has {len(modes)} nodes")
    return Layer(mesh, positions, modes)


def _prolongation(file: Container, prefix: str, rows: int, width: int) -> _core.SparseMatrix:
    columns = numbers(file, f"{prefix}columns", range(width), None)
    starts = file.array(f"{prefix}starts", "<i8", rows + 1)
    spans_entries = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    require(spans_entries, f"{prefix}starts does not fit {prefix}columns")
    return _core.SparseMatrix(width, starts, columns, finite(file, f"{prefix}weights", len(columns)))

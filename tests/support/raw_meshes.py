"""What a reader would return, built by hand."""

import numpy as np

import chaosfem as cf
from chaosfem._mesh.blocks import Block
from chaosfem._readers.mesh_data import tidy
from chaosfem._readers.raw_mesh import RawMesh


def block(shape, rows, **groups):
    """A group is a list of rows, or `...` for all of them."""
    rows = np.reshape(rows, (-1, shape.corners)).astype(np.int64)
    everything = np.arange(len(rows))
    return Block(shape, rows, everything + 1, {name: everything[members] for name, members in groups.items()})


def tidied(points, blocks, **node_sets):
    """The mesh, after the checks that users' meshes get, and the notes that would become warnings."""
    points = np.asarray(points, dtype=float)
    sets = {name: np.arange(len(points))[nodes] for name, nodes in node_sets.items()}
    raw = RawMesh(points, np.arange(len(points)), blocks, node_sets=sets)
    data = tidy(raw)
    return cf.Mesh(data.points, data.cells, regions=data.regions, boundaries=data.boundaries), raw.notes

"""Small solutions, and a plain way to take a saved file apart and to put it together again."""

import io
import json
import zipfile
from functools import cache

import numpy as np

import chaosfem as cf

ELEMENTS = [(cell_type, order) for cell_type in ("triangle", "quad", "tetra", "hex") for order in (1, 2)]


def grid(cell_type, cells=2):
    build = cf.Mesh.rectangle if cell_type in ("triangle", "quad") else cf.Mesh.box
    return build((0, 2), cells=cells, cell_type=cell_type)


def problem_on(mesh, source=1):
    field = cf.AffineField(0, [lambda x: 0.3 * x[0], lambda x: 0.2 * x[1]], [cf.Normal(), cf.Uniform(0, 2)])
    return cf.Diffusion(mesh, cf.exp(field), source=source, dirichlet={"left": lambda x: x[1] ** 2})


@cache
def solved(cell_type="triangle", order=1):
    mesh = grid(cell_type).with_regions({"near": lambda x: x[0] < 1, "all": lambda x: x[0] < 2})
    return cf.solve(problem_on(mesh.refined([0])), cf.IndexSet.total_degree(2, 2), order=order)


def unpacked(path):
    """The header and the arrays, read by NumPy alone."""
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("chaosfem.json")), arrays


def pack(path, header, arrays, compression=zipfile.ZIP_STORED):
    """Write a file with valid checksums. Members that are bytes go in as they are."""
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("chaosfem.json", header if isinstance(header, bytes) else json.dumps(header))
        for name, array in arrays.items():
            archive.writestr(f"{name}.npy", array if isinstance(array, bytes) else npy(array))
    return path


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()

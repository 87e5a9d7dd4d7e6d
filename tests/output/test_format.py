"""docs/files.md is enough to read a saved solution, with NumPy alone. Saved levels keep opening."""

import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import hermite_e, legendre
from scipy import sparse, special

import chaosfem as cf
from support.levels import level_sizes
from support.solution_samples import pack, unpacked

SAMPLES = Path(__file__).parents[1] / "data" / "formats" / "levels"
SCRIPT = runpy.run_path(SAMPLES / "make_samples.py")
each_sample = pytest.mark.parametrize("path", sorted(SAMPLES.glob("*.chaosfem")), ids=lambda path: path.stem)


def polynomial(description, degree, y):
    unit = np.eye(degree + 1)[degree]
    if description["kind"] == "Normal":
        standard = (y - description["mean"]) / description["std"]
        return hermite_e.hermeval(standard, unit) / np.sqrt(special.factorial(degree))
    low, high = description["low"], description["high"]
    return legendre.legval((2 * y - low - high) / (high - low), unit) * np.sqrt(2 * degree + 1)


def values_by_description(path, y):
    with zipfile.ZipFile(path) as file:
        header = json.loads(file.read("chaosfem.json"))
    with np.load(path) as file:
        arrays = dict(file)
    basis = np.ones(header["indices"])
    for index, parameter, degree in arrays["indices"]:
        basis[index] *= polynomial(header["distributions"][arrays["parameters"][parameter]], degree, y[parameter])

    levels = arrays["index_levels"]
    values = 0
    for k in range(len(header["levels"])):
        values = values + arrays[f"level{k}_modes"] @ basis[levels == k]
        parts = (arrays[f"level{k}_{name}"] for name in ("weights", "columns", "starts"))
        values = sparse.csr_array(tuple(parts), shape=(len(arrays[f"level{k}_starts"]) - 1, len(values))) @ values
    return values + arrays["modes"] @ basis[levels == len(header["levels"])]


@each_sample
def test_a_sample_with_levels_opens_whole(path):
    u = cf.load(path)
    assert len(level_sizes(u)) > 1
    np.testing.assert_allclose(SCRIPT["statistics"](u), np.loadtxt(path.with_suffix(".txt")), rtol=1e-12)


@each_sample
def test_the_description_gives_the_values(path):
    y = SCRIPT["PARAMETERS"]
    np.testing.assert_allclose(values_by_description(path, y), cf.load(path)(y), atol=1e-13)


@each_sample
def test_the_order_of_the_keys_does_not_matter(path, tmp_path):
    header, arrays = unpacked(path)
    reversed_keys = json.loads(json.dumps(header), object_pairs_hook=lambda pairs: dict(pairs[::-1]))
    u = cf.load(path)
    again = cf.load(pack(tmp_path / "u", reversed_keys, arrays))
    np.testing.assert_array_equal(again.modes, u.modes)
    for name, facets in u.mesh.boundaries.items():
        np.testing.assert_array_equal(again.mesh.boundaries[name], facets)

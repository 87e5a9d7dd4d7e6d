"""The names of parameters and fields, in Sobol indices and in files."""

import pickle
import runpy
from dataclasses import astuple
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf
from support.solution_samples import pack, unpacked

FORMATS = Path(__file__).parents[1] / "data" / "formats"
NAMES = ("sand[0]", "sand[1]", "rain", "y[3]", "y[4]")


@cache
def solved():
    sand = cf.AffineField(0, [lambda x: x[0], lambda x: 1 - x[1]], cf.Uniform(), name="sand")
    rain = cf.Parameter(cf.Uniform(), name="rain")
    level = cf.AffineField(0, [0.1, lambda x: 0.3 * x[1]], cf.Uniform())
    problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.exp(sand), source=1 + rain, dirichlet={"left": level})
    return cf.solve(problem, cf.IndexSet.total_degree(5, 3))


def test_indices_by_field_are_the_variances_of_conditional_means():
    value = solved().at([0.8, 0.3])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    values = value(np.stack(np.meshgrid(*[nodes] * 5, indexing="ij"), axis=-1).reshape(-1, 5)).reshape((4,) * 5)

    def mean_over(array, axes):
        for axis in axes:
            array = np.average(array, axis, weights, keepdims=True)
        return np.broadcast_to(array, values.shape)

    def share_without(axes):
        deviation = mean_over(values, axes) - mean_over(values, range(5))
        return mean_over(deviation**2, range(5)).flat[0] / value.variance()

    fields = [{0, 1}, {2}, {3, 4}]
    found = value.sobol(by="field")
    assert found.names == ("sand", "rain", "y[3:5]")
    np.testing.assert_allclose(found.first, [share_without(set(range(5)) - own) for own in fields])
    np.testing.assert_allclose(found.total, [1 - share_without(own) for own in fields])
    assert found.first[0] > value.sobol().first[:2].sum() + 1e-4
    np.testing.assert_allclose(solved().sobol(by="field").total[4], solved().at([0.5, 0.5]).sobol(by="field").total)


def test_every_result_has_the_names(tmp_path):
    u = solved()
    u.save(tmp_path / "u")
    loaded = cf.load(tmp_path / "u")
    results = [u, u[0], 2 * u, u.quantity(cf.Flux("left")), u.quantity(cf.Average()), u.flux_at([0.5, 0.5]), loaded]
    assert {result.sobol().names for result in results} == {NAMES}
    assert loaded.sobol(by="field").names == ("sand", "rain", "y[3:5]")


def test_the_result_is_still_a_pair_of_arrays():
    found = pickle.loads(pickle.dumps(solved()[1].sobol()))
    np.testing.assert_equal(astuple(found), (found.first, found.total))
    assert found.names == NAMES
    assert repr(found).startswith("SobolIndices(first=array(") and "'rain'" in repr(found)
    with pytest.raises(ValueError, match="by must be one of 'parameter', 'field'"):
        solved().sobol(by="region")


def test_without_parameters_there_are_no_names():
    found = cf.solve(cf.Diffusion(cf.Mesh.rectangle(cells=1), 1)).sobol(by="field")
    assert (found.names, found.total.shape) == ((), (4, 0))


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_without_fields_gets_them_from_its_problem(version, tmp_path):
    cf.load(FORMATS / f"version_{version}.chaosfem").save(tmp_path / "again")
    u = cf.load(tmp_path / "again")
    assert u.sobol().names == ("y[0]", "y[1]", "y[2]", "y[3]")
    with pytest.raises(ValueError, match=r"does not record which field.*load\(path, problem\)"):
        u.sobol(by="field")
    problem = runpy.run_path(FORMATS / "make_sample.py")["problem"]()
    assert cf.load(tmp_path / "again", problem).sobol(by="field").names == ("y[0]", "y[1:3]", "y[3]")


def test_damaged_fields_are_refused(tmp_path):
    solved().save(tmp_path / "u")
    header, arrays = unpacked(tmp_path / "u")
    sand, rain, level = header["fields"]
    assert (rain["name"], level["name"], level["parameters"]) == ("rain", None, ["y[3]", "y[4]"])
    for fields, cause in [
        (None, "no valid 'fields'"),
        ([sand, "rain", level], "no valid 'fields'"),
        ([sand, level], "name 4 parameters, not 5"),
        ([sand, rain | {"name": 3}, level], "no valid name"),
        ([sand, rain | {"name": " "}, level], "no valid name"),
        ([sand, rain | {"name": "sand"}, level], "the same name"),
        ([sand, rain | {"id": "x" * 32}, level], "no valid id"),
        ([sand, rain | {"id": sand["id"]}, level], "the same id"),
        ([sand, rain | {"parameters": "r"}, level], "no valid names of parameters"),
        ([sand, rain | {"parameters": [None]}, level], "no valid names of parameters"),
    ]:
        with pytest.raises(cf.FileFormatError, match=cause):
            cf.load(pack(tmp_path / "bad", header | {"fields": fields}, arrays))

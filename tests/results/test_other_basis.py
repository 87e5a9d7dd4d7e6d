"""Statistics, quantities, arithmetic, pictures and files take draws as they take chaos modes. NumPy is the oracle."""

import meshio
import numpy as np
import pytest

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._output.export import export
from chaosfem._output.plots import plot_expansion, plot_solution
from chaosfem._results import arithmetic
from chaosfem._results.basis import Basis
from chaosfem._results.layers import Layer, Layers
from chaosfem._results.nodal import Layered
from chaosfem._results.quantities import Average, BoundaryAverage, PointValue

COUNT = 24
POINT = np.array([0.3, 0.6])


class Draws(Basis):
    """The mean, and then the anomalies."""

    mean_position = 0

    def __init__(self, count):
        self.count = count

    def __len__(self):
        return self.count + 1

    def mean_only(self):
        return Draws(0)

    def union(self, other):
        return max(self, other, key=len)

    def find(self, part):
        return np.arange(len(part))

    def sampler(self, count, *, is_reused):
        return lambda modes: modes[:, :1] + np.sqrt(self.count - 1) * modes[:, 1:]


@pytest.fixture(scope="module")
def solves():
    mesh = cf.Mesh.rectangle(cells=4)
    conductivities = np.random.default_rng(0).lognormal(size=COUNT)
    return [cf.solve(cf.Diffusion(mesh, k, source=1, dirichlet={"left": k})) for k in conductivities]


@pytest.fixture(scope="module")
def draws(solves):
    return np.column_stack([u.mean() for u in solves])


@pytest.fixture(scope="module")
def ensemble(solves, draws):
    mesh = unwrap(solves[0].mesh)
    mean = draws.mean(axis=1, keepdims=True)
    modes = np.hstack([mean, (draws - mean) / np.sqrt(COUNT - 1)])
    return Layered(mesh, 1, Layers([Layer(mesh, np.arange(COUNT + 1), modes)], []), Draws(COUNT))


def test_statistics(ensemble, draws):
    np.testing.assert_allclose(ensemble.mean(), draws.mean(axis=1))
    np.testing.assert_allclose(ensemble.std(), draws.std(axis=1, ddof=1))
    np.testing.assert_allclose(ensemble.quantile(np.array([0.1, 0.8]), 1), np.quantile(draws, [0.1, 0.8], axis=1))
    np.testing.assert_allclose(ensemble.probability_above(np.array(1.3), 1), (draws > 1.3).mean(axis=1))


@pytest.mark.parametrize(
    ("quantity", "public"),
    [
        (PointValue(POINT), cf.PointValue(POINT)),
        (Average(None), cf.Average()),
        (BoundaryAverage("top"), cf.Average(boundary="top")),
    ],
)
def test_quantities(ensemble, solves, quantity, public):
    _, (samples,) = next(quantity.of(ensemble).sampled(1))
    np.testing.assert_allclose(samples, [u.quantity(public).mean() for u in solves])


def test_arithmetic_and_covariances(ensemble, draws):
    corner = arithmetic.entries(ensemble, -1)
    shifted = arithmetic.added(arithmetic.constant(np.array(3.0), ensemble), ensemble)
    drop = arithmetic.subtracted(shifted, corner)
    np.testing.assert_allclose(next(drop.sampled(1))[1], 3 + draws - draws[-1])
    np.testing.assert_allclose(arithmetic.covariance(ensemble, corner), np.cov(draws)[-1])


def test_pictures_and_files(ensemble, draws, tmp_path):
    assert [ax.get_title() for ax in plot_solution(ensemble).axes] == ["mean", "standard deviation"]
    (density,) = plot_expansion(arithmetic.entries(ensemble, -1)).axes
    assert density.get_title().startswith(f"mean {draws[-1].mean():.6g},")
    export(ensemble, tmp_path / "draws.vtu", modes=False, flux=False)
    np.testing.assert_allclose(meshio.read(tmp_path / "draws.vtu").point_data["std"], draws.std(axis=1, ddof=1))

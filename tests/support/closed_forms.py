"""Random problems whose answers are integrals in one or two dimensions."""

import numpy as np

import chaosfem as cf

ENDS = {"left": 1, "right": 0}


def triangles(cells):
    return cf.Mesh.rectangle(cells=cells, cell_type="triangle")


def normal_rule(points=200):
    """The trapezoidal rule, which converges exponentially for smooth functions of a normal variable."""
    z = np.linspace(-12, 12, points)
    weights = np.exp(-(z**2) / 2)
    return z, weights / weights.sum()


def moments(values, weights):
    mean = (weights * values).sum()
    return mean, np.sqrt((weights * (values - mean) ** 2).sum())


def halves(mesh):
    middle = mesh.points[:, 0].mean()
    return mesh.with_regions({"first": lambda x: x[0] < middle, "second": lambda x: x[0] > middle})


def lognormal_halves(std, median=1):
    return cf.exp(cf.AffineField(np.log(median), [{"first": std}, {"second": std}], cf.Normal()))


def in_series(std, median=1, length=1, transfer=np.inf):
    """For a unit drop across `lognormal_halves`: the flux density, the value in the middle, and their weights."""
    z, weights = normal_rule()
    resistances = length / 2 / median * np.exp(-std * z) + 1 / transfer
    flux = 1 / np.add.outer(resistances, resistances)
    return flux, flux * resistances, np.outer(weights, weights)


def checkerboard(contrast):
    """Between `ENDS`, its flux is the root of the contrast (Keller)."""
    mesh = triangles(4).with_regions(
        {"dark": lambda x: (x[0] - 0.5) * (x[1] - 0.5) > 0, "light": lambda x: (x[0] - 0.5) * (x[1] - 0.5) < 0}
    )
    return cf.Diffusion(mesh, {"dark": contrast, "light": 1}, dirichlet=ENDS)

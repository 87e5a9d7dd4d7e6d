"""Problems in time, and answers that owe nothing to the stepper."""

import numpy as np
from scipy import integrate, special

import chaosfem as cf
from chaosfem._api.ensemble import inner_ensemble

RATE = 1000.0
TRANSMISSIVITY = (500.0, 150.0)
STORATIVITY = (2e-4, 6e-5)


def lognormal_rule(*moments, points=12):
    """A tensor Gauss rule for independent lognormal numbers, each given by its mean and std."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    values = []
    for mean, std in moments:
        variance = np.log1p((std / mean) ** 2)
        values.append(mean * np.exp(np.sqrt(variance) * nodes - variance / 2))
    product = np.prod(np.meshgrid(*[weights / weights.sum()] * len(moments)), axis=0)
    return [grid.ravel() for grid in np.meshgrid(*values)], product.ravel()


def theis(transmissivity, storativity, distance, time):
    """The drawdown. It is zero until the pump starts."""
    argument = distance**2 * storativity / (4 * transmissivity * max(time, 1e-30))
    return RATE / (4 * np.pi * transmissivity) * special.exp1(argument)


def hantush(transmissivity, storativity, distance, time, leakance):
    def well_function(start, ratio):
        return integrate.quad(lambda s: np.exp(-np.exp(s) - ratio / 4 * np.exp(-s)), np.log(start), 5)[0]

    start = distance**2 * storativity / (4 * transmissivity * time)
    ratio = distance**2 * leakance / transmissivity
    return RATE / (4 * np.pi * transmissivity) * np.vectorize(well_function)(start, ratio)


def pumped_aquifer(rate, cells, **terms):
    """It reaches 30 km from the well, where no drawdown arrives within a day."""
    edges = 8 * np.sinh(np.linspace(-1, 1, cells + 1) * np.arcsinh(30_000 / 8))
    return cf.Diffusion(
        cf.Mesh.grid(edges, edges, cell_type="triangle"),
        cf.lognormal(*TRANSMISSIVITY),
        storage=cf.lognormal(*STORATIVITY),
        initial=20,
        dirichlet=20,
        wells=[cf.Well((0, 0), rate, radius=0.2)],
        **terms,
    )


def slab(cells, length=1.0, cell_type="triangle"):
    return cf.Mesh.rectangle((0, length), (0, length / cells), cells=(cells, 1), cell_type=cell_type)


def sine_slab(diffusivity, frequency, x, time, terms=4000):
    """A unit slab from rest, with u = sin(frequency t) at x = 0 and zero at x = 1. Carslaw and Jaeger, section 3.6."""
    diffusivity = np.asarray(diffusivity)
    root = np.sqrt(1j * frequency / diffusivity)
    periodic = (np.exp(1j * frequency * time) * np.sinh(root * (1 - x)) / np.sinh(root)).imag
    waves = np.pi * np.arange(1, terms)
    rates = diffusivity[..., None] * waves**2
    fading = 2 / waves * rates * frequency / (rates**2 + frequency**2) * np.exp(-rates * time)
    return periodic + fading @ np.sin(waves * x)


def every_term_in_time(mesh, initial="steady"):
    """On `halves`. Each kind of term is random or follows a schedule, and half of the domain stores nothing."""
    a, b = cf.Parameter(cf.Normal()), cf.Parameter(cf.Uniform())
    tide = cf.Series(lambda t: np.sin(4 * t))
    return cf.Diffusion(
        mesh,
        {"first": cf.exp(a * (lambda x: 0.25 * x[1])), "second": 2 + 0.3 * b},
        storage={"first": cf.exp(0.2 * b), "second": 0},
        initial=initial,
        source={"first": cf.Series([0, 0.4], [2, 1 + b], before=0)},
        dirichlet={"left": 5 + tide * (lambda x: 1 + x[1])},
        neumann={"right": cf.Series([0, 1], [0, -1], kind="linear") * cf.exp(0.2 * a)},
        robin={"top": (3 * cf.exp(0.3 * b), 5 - tide)},
        leakage={"second": (2, cf.Series([0.2], [6], before=5))},
        wells=[
            cf.Well(np.array([0.31, 0.18, 0.05])[: mesh.dim], cf.Series([0.1, 0.7], [-1, 0], before=0), radius=0.02)
        ],
    )


def parameters_of(ensemble):
    """As (draws, parameters)."""
    inner = inner_ensemble(ensemble)
    return np.vstack(
        [
            inner.design.parameters(owner.token, owner.laws, inner.count, np.arange(len(owner.laws)))
            for owner in inner.problem().numbering.owners
        ]
    ).T

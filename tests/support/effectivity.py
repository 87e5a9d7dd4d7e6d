"""Random problems with references that share no code with the parametric estimator or the chaos basis."""

import itertools

import numpy as np

import chaosfem as cf


def collocated_energy_squared(problem, transform, points, mesh):
    """E[B(u, u)] by tensor Gauss quadrature over deterministic second-order solves on `mesh`."""
    field = getattr(problem.coefficient, "field", problem.coefficient)
    rules = []
    for distribution, count in zip(problem.parameters, points, strict=True):
        normal = isinstance(distribution, cf.Normal)
        nodes, weights = (np.polynomial.hermite_e.hermegauss if normal else np.polynomial.legendre.leggauss)(count)
        rules.append(list(zip(nodes, weights / weights.sum(), strict=True)))
    total, modes = 0.0, field.modes
    for pairs in itertools.product(*rules):
        y, weights = zip(*pairs, strict=True)
        if np.prod(weights) > 1e-13:

            def coefficient(x, y=y):
                return transform(field.mean + sum(value * mode(x) for value, mode in zip(y, modes, strict=True)))

            total += np.prod(weights) * cf.solve(cf.Diffusion(mesh, coefficient, source=1), order=2).energy ** 2
    return total

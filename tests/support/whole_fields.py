"""The covariance that a gaussian_field really holds, by linear algebra, and dense references for it."""

import numpy as np

from chaosfem._api.facade import unwrap
from chaosfem._fields.gaussian.parts import covariance_times, unit_blocks


def process_of(field):
    return unwrap(field).parameters[0].process


def evaluation(field, points):
    """The sparse matrix from the splines' coefficients to the field at the points."""
    process = process_of(field)
    return process.grid.evaluation(process.grid.coordinates(points.T)).multiply(process.amplitude(points.T)[:, None])


def held_covariance(field, points):
    process = process_of(field)
    matrix = evaluation(field, points).tocsr()
    blocks = ((matrix.T @ units).reshape(*process.shape, -1) for units in unit_blocks(len(points)))
    columns = [matrix @ covariance_times(process.parts, block).reshape(process.grid.size, -1) for block in blocks]
    held = np.hstack(columns)[:, : len(points)]
    if process.conditioning is None:
        return held
    losses = np.hstack([matrix @ block for block in process.conditioning.losses()])
    return held - losses @ losses.T


def as_function(model):
    """A GSTools model by its own formulas. Any other covariance is a function already."""
    if not hasattr(model, "cov_spatial"):
        return model
    return lambda a, b: model.cov_spatial((a[:, None] - b).reshape(-1, a.shape[1]).T).reshape(len(a), len(b))


def semivariances(matrix):
    return (matrix.diagonal()[:, None] + matrix.diagonal()) / 2 - matrix


def points_in(mesh, count, seed=0):
    generator = np.random.default_rng(seed)
    corners = mesh.points[mesh.cells[generator.integers(len(mesh.cells), size=count)]]
    return np.einsum("sv,sva->sa", generator.dirichlet(np.ones(corners.shape[1]), count), corners)


def kriged(covariance, measured, values, noise, points):
    """The mean and the covariance of simple kriging, with a prior mean of zero."""
    function = as_function(covariance)
    between = function(measured, points)
    weights = np.linalg.solve(function(measured, measured) + np.square(noise) * np.eye(len(measured)), between)
    return values @ weights, function(points, points) - between.T @ weights

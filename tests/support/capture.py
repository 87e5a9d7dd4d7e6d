"""A well in a uniform flow along x, and its isochrones (Bear and Jacobs, 1965)."""

import numpy as np

import chaosfem as cf

GRADIENT = 0.01


def time_to_well(points, centre, flux, rate, porosity):
    """For a regional `flux` and a pumping `rate`, which broadcast against the points. It may be infinite."""
    length = rate / (2 * np.pi * flux)
    x, y = (centre[0] - points[..., 0]) / length, (points[..., 1] - centre[1]) / length
    argument = np.cos(y) + x * np.sinc(y / np.pi)
    is_taken = (argument > 0) & (np.abs(y) < np.pi)
    return np.where(is_taken, (x - np.log(np.where(is_taken, argument, 1))) * porosity * length / flux, np.inf)


def in_uniform_flow(mesh, well, transmissivity, rate_over_transmissivity):
    """The boundary has the heads of an endless aquifer."""
    centre = np.atleast_2d(well.x)[0]

    def drawdown(x):
        return np.log(np.hypot(x[0] - centre[0], x[1] - centre[1])) / (2 * np.pi)

    def regional(x):
        return -GRADIENT * x[0]

    heads = cf.derived(lambda ratio, well, rest: ratio * well + rest, rate_over_transmissivity, drawdown, regional)
    return cf.Diffusion(mesh, transmissivity, dirichlet=heads, wells=[well])


def is_taken(tracks, well):
    """By a disc, a ball or an upright screen."""
    centre = well.x if well.x.ndim == 1 else well.x[0, :2]
    return np.linalg.norm(tracks.exits[..., : len(centre)] - centre, axis=-1) <= 1.001 * well.radius

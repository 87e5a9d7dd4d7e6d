"""Meshes without a pattern, and measures of a mesh in plain NumPy."""

import itertools
from collections import Counter

import numpy as np
from scipy.spatial import Delaunay

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._mesh.cell_types import lagrange
from chaosfem._mesh.quadrature import quadrature

from .manufactured import distorted_mesh, unit_mesh

MIRRORED = {"triangle": [0, 2, 1], "quad": [0, 3, 2, 1], "tetra": [0, 2, 1, 3], "hex": [4, 5, 6, 7, 0, 1, 2, 3]}


def with_sides(mesh):
    return mesh.with_boundaries(
        {
            "left": lambda x: x[0] < 1e-9,
            "right": lambda x: x[0] > 1 - 1e-9,
            "bottom": lambda x: x[-1] < 1e-9,
            "top": lambda x: x[-1] > 1 - 1e-9,
        }
    )


def delaunay_mesh(dim, cells, seed=0):
    """Simplices of uneven shape and valence that fill the unit square or cube."""
    points = unit_mesh("quad" if dim == 2 else "hex", cells).points
    shift = np.random.default_rng(seed).uniform(-0.35, 0.35, points.shape) / cells
    points = points + shift * ((points > 0) & (points < 1))
    simplices = Delaunay(points).simplices
    solid = np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) > 1e-14
    return with_sides(cf.Mesh(points, simplices[solid]))


def shuffled(mesh, seed=0):
    """The same cells with points and cells in random order, and half of the cells turned inside out."""
    generator = np.random.default_rng(seed)
    order = generator.permutation(len(mesh.points))
    number = np.argsort(order)
    cells = generator.permutation(number[mesh.cells])
    cells[::2] = cells[::2][:, MIRRORED[mesh.cell_type]]
    return cf.Mesh(mesh.points[order], cells, boundaries={name: number[rows] for name, rows in mesh.boundaries.items()})


def irregular_mesh(cell_type, cells):
    return shuffled(distorted_mesh(cell_type, cells))


def moved(mesh, scale=1.0, offset=0.0, matrix=None):
    points = mesh.points * scale
    points = points if matrix is None else points @ matrix.T
    return cf.Mesh(points + offset, mesh.cells, regions=mesh.regions, boundaries=mesh.boundaries)


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(5).normal(size=(dim, dim)))[0]


def mapped(mesh, reference):
    """Positions (cells, points, dim) and Jacobians (cells, points, reference axis, axis) of reference points."""
    shapes, corners = lagrange(unwrap(mesh).kind, 1), mesh.points[mesh.cells]
    relative = corners - corners[:, :1]
    jacobians = np.einsum("qvr,cva->cqra", shapes.gradients(reference), relative)
    return corners[:, :1] + shapes.values(reference) @ relative, jacobians


def cell_rule(mesh, degree):
    """Positions (dim, n) and weights (n,), cell after cell."""
    rule = quadrature(unwrap(mesh).kind, degree)
    x, jacobians = mapped(mesh, rule.points)
    return x.reshape(-1, mesh.dim).T, (np.abs(np.linalg.det(jacobians)) * rule.weights).ravel()


def volumes(mesh):
    return cell_rule(mesh, 2)[1].reshape(len(mesh.cells), -1).sum(axis=1)


def facet_uses(mesh):
    """How many cells each facet belongs to, by its set of vertices."""
    rows = mesh.cells[:, unwrap(mesh).kind.facet_vertices]
    return Counter(map(frozenset, rows.reshape(-1, rows.shape[2]).tolist()))


def qualities(mesh):
    """Volume over the power of the longest edge, for simplices."""
    corners = mesh.points[mesh.cells]
    pairs = itertools.combinations(range(mesh.dim + 1), 2)
    longest = np.max([np.linalg.norm(corners[:, i] - corners[:, j], axis=1) for i, j in pairs], axis=0)
    return np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1]) / longest[:, None, None]))

"""Quadrature on a line or a surface inside the domain, with normals that all point to one side of it."""

from typing import NamedTuple

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .cell_types import lagrange
from .cuts import corners_of, cut
from .entity_rules import FacetRule
from .mesh import Mesh

_GRAZING = 1e-6
"""A piece whose mean normal has a smaller part along the direction has no side that the direction points to."""


class SectionRule(NamedTuple):
    """The flow is the sum of the flux at these points times their `normals`. Each side gives half of it."""

    cells: Ints
    reference: Floats
    normals: Floats


def section_rule(mesh: Mesh, name: str, direction: Floats, degree: int) -> SectionRule:
    """The direction is a unit vector. Each connected piece faces it as a whole, so a piece may wind or have steps."""
    if direction.shape != (mesh.dim,):
        raise InputError(f"the direction of a Flux has {len(direction)} coordinates, but the mesh is {mesh.dim}D")
    whole = mesh.joined()
    facets = whole.boundary_facets(name)
    if not len(facets) or (whole.topology.facets.uses[facets, 2] == 1).any():
        raise InputError(f"a Flux with a direction is through a section inside the domain, which {name!r} is not")
    rules = [FacetRule(whole, facets, degree, side) for side in (0, 1)]
    normals = np.concatenate([rule.normals for rule in rules])
    faces = _faces(whole, facets)
    facing = np.bincount(faces, normals.sum(axis=1) @ direction)[faces]
    areas = np.bincount(faces, np.linalg.norm(normals, axis=2).sum(axis=1))[faces]
    if (is_grazing := np.abs(facing) <= _GRAZING * areas).any():
        place = rules[0].points[is_grazing.argmax() % len(facets)].mean(axis=0)
        raise InputError(
            f"the direction {point_text(direction)} does not cross {name!r} at {point_text(place)}: that piece runs "
            "along it, or is closed"
        )
    reference = np.concatenate([rule.values(lagrange(mesh.kind, 1)) @ mesh.kind.vertices for rule in rules])
    cells = np.concatenate([rule.cells for rule in rules]).repeat(normals.shape[1])
    normals *= np.sign(facing)[:, None, None] / 2
    return SectionRule(cells, reference.reshape(-1, mesh.dim), normals.reshape(-1, mesh.dim))


def _faces(mesh: Mesh, facets: Ints) -> Ints:
    """For the first sides of the facets and then the second, a number that those on one face of a piece share."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    topology = mesh.topology
    corners = corners_of(topology, topology.facets.uses[facets, :2].T.ravel())
    cells, _, originals = cut(topology, facets)
    # A vertex with two copies has one on each face. Others lie on the rim, or where pieces meet.
    sides, within = np.nonzero(np.bincount(originals, minlength=len(mesh.points))[mesh.cells.ravel()[corners]] == 1)
    copies = len(corners) + cells.ravel()[corners[sides, within]]
    size = len(corners) + len(mesh.points) + len(originals)
    return np.asarray(
        connected_components(coo_array((np.ones(len(sides)), (sides, copies)), (size, size)))[1][: len(corners)]
    )

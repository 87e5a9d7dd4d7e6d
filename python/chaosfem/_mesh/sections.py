"""Quadrature on a line or a surface inside the domain, with normals that all point to one side of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Bools, Floats, Ints
from .cell_types import lagrange
from .cuts import corners_of, cut
from .entity_rules import FacetRule
from .mesh import Mesh
from .topology import CUT

_GRAZING = 1e-6
"""A piece whose mean normal has a smaller part along the direction has no side that the direction points to."""


class SectionRule(NamedTuple):
    """The flow is the sum of the flux at these points times their `normals`. Each side gives half of it."""

    cells: Ints
    reference: Floats
    normals: Floats
    sides: list[tuple[FacetRule, Floats]]
    """The same by side, with the factor on each facet's outward normal."""

    def crossed_by(self, steps: Ints) -> tuple[Ints, Floats]:
        """For rows of two neighbouring cells, which of the facets lies between them, and the sign of that way.

        The sign is zero where none does.
        """
        (first, shares), (second, _) = self.sides
        ways = zip(first.cells.tolist(), second.cells.tolist(), np.sign(shares).tolist(), strict=True)
        known = {}
        for facet, (start, end, sign) in enumerate(ways):
            known[start, end] = facet, sign
            known[end, start] = facet, -sign
        facets, signs = np.array([known.get((start, end), (0, 0.0)) for start, end in steps.tolist()]).T
        return facets.astype(int), signs

    def only(self, has_facet: Bools) -> "SectionRule":
        """With the points of these facets alone."""
        kept = np.tile(has_facet, 2).repeat(len(self.cells) // (2 * len(has_facet)))
        sides = [(rule, shares * has_facet) for rule, shares in self.sides]
        return SectionRule(self.cells[kept], self.reference[kept], self.normals[kept], sides)


def section_rule(mesh: Mesh, name: str, direction: Floats, degree: int) -> SectionRule:
    """The direction is a unit vector. Each connected piece faces it as a whole, so a piece may wind or have steps."""
    if direction.shape != (mesh.dim,):
        raise InputError(f"the direction of a Flux has {len(direction)} coordinates, but the mesh is {mesh.dim}D")
    if name == CUT:
        raise InputError(f"for the flow through a contact, give Flux its boundary or its two regions, not {CUT!r}")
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
    return _of_sides(mesh, rules, np.sign(facing) / 2)


def interface_rule(mesh: Mesh, regions: Sequence[str], degree: int) -> SectionRule:
    """The normals point from the first of two regions into the second."""
    whole = mesh.joined()
    facets = interface(whole, regions, f"Flux({tuple(regions)!r})")
    rules = [FacetRule(whole, facets, degree, side) for side in (0, 1)]
    is_source = leads_across(whole, regions, np.column_stack([rule.cells for rule in rules]))
    return _of_sides(mesh, rules, np.where(is_source.T.ravel(), 0.5, -0.5))


def interface(mesh: Mesh, regions: Sequence[str], label: str) -> Ints:
    """The facets between two regions of a mesh without a cut. The `label` names what they are for."""
    facets = mesh.topology.facets
    interior = np.flatnonzero(facets.uses[:, 2] == 2)
    cells = np.column_stack([facets.sides(interior, side)[0] for side in (0, 1)])
    between = interior[leads_across(mesh, regions, cells).any(axis=1)]
    if not len(between):
        raise InputError(
            f"the regions of {label} do not touch: they share no facet. Parts that meet need the same points there"
        )
    return between


def leads_across(mesh: Mesh, regions: Sequence[str], cells: Ints) -> Bools:
    """For rows of two cells, whether the step from each to the other leads from the first region into the second."""
    first, second = (mesh.region_mask(name)[cells] for name in regions)
    # One region may hold the other.
    return np.asarray(first & second[:, ::-1] & ~(first & second).all(axis=1, keepdims=True))


def _of_sides(mesh: Mesh, rules: list[FacetRule], shares: Floats) -> SectionRule:
    normals = np.concatenate([rule.normals for rule in rules]) * shares[:, None, None]
    reference = np.concatenate([rule.values(lagrange(mesh.kind, 1)) @ mesh.kind.vertices for rule in rules])
    cells = np.concatenate([rule.cells for rule in rules]).repeat(normals.shape[1])
    sides = list(zip(rules, np.split(shares, 2), strict=True))
    return SectionRule(cells, reference.reshape(-1, mesh.dim), normals.reshape(-1, mesh.dim), sides)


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

"""The mesh that a problem with contacts is solved on."""

from collections.abc import Sequence

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Ints
from .._mesh.mesh import Mesh
from .._mesh.sections import interface
from .._mesh.topology import CUT
from .domains import Contact
from .terms import Term

_MOST_BISECTIONS = 8


def cut_for(mesh: Mesh, terms: Sequence[Term]) -> Mesh:
    """Cut along the contacts among these terms, and nowhere else. A mesh that is so cut already stays as it is."""
    contacts = {term.label: term.domain for term in terms if isinstance(term.domain, Contact)}
    whole = mesh.joined()
    if not contacts:
        return whole
    for _ in range(_MOST_BISECTIONS):
        facets = np.unique(np.concatenate([_facets_of(whole, *contact) for contact in contacts.items()]))
        opened = whole.cut_along(facets)
        # A facet whose vertices all lie on the rim of a fault has no node at which u could jump.
        sides = opened.topology.facets
        closed = sides.named[CUT][sides.uses[sides.named[CUT], 2] == 2]
        if not len(closed):
            return mesh if mesh.is_cut and _are_cut_alike(mesh, opened) else opened
        if not mesh.kind.is_simplex:
            break
        whole, _ = whole.refine(np.asarray(np.isin(sides.of_cells, closed).any(axis=1), np.int32))
    raise InputError(
        f"the contact is only one cell wide at {_place(opened, closed[0])}, so it has no node at which u could jump. "
        "Refine the mesh"
    )


def _facets_of(mesh: Mesh, label: str, contact: Contact) -> Ints:
    facets = mesh.topology.facets
    if contact.name is not None:
        named = mesh.boundary_facets(contact.name)
        if not len(named):
            raise InputError(f"the boundary of {label} has no facets")
        if len(outer := np.intersect1d(named, facets.exterior)):
            raise InputError(
                f"{label} needs a boundary with cells on both sides, but has one side at {_place(mesh, outer[0])}. "
                "On the outside, give robin="
            )
        return named
    return interface(mesh, contact.between, label)


def _are_cut_alike(first: Mesh, second: Mesh) -> bool:
    """For two meshes with the same cells."""
    own, other = (np.sort(mesh.topology.facets.uses[mesh.boundary_facets(CUT), 0]) for mesh in (first, second))
    return len(first.cells) == len(second.cells) and np.array_equal(own, other)


def _place(mesh: Mesh, facet: int) -> str:
    return point_text(mesh.topology.centres(mesh.topology.facet_vertices(np.array([facet])))[0])

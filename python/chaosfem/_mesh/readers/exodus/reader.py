"""The entry point for Exodus II files: blocks and sets become groups."""

from pathlib import Path

import numpy as np

from ...._base.checks import listed
from ...._base.errors import FileFormatError
from ...._base.types import Floats, Ints
from ..raw_mesh import Block, RawMesh
from ..vtk.loose_groups import drop_loose_groups
from ..vtk.values import real, sized
from .database import Database, Label, opened
from .elements import ElementBlock, element_blocks
from .side_sets import by_block, side_sets

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".exoii", ".exodus", ".gen", ".g")

# netCDF gives about this for a number that was never written.
_FILL_VALUE = 9.9692e36
# The kinds of group that are not read, with the start of their variables' names.
_OTHER_GROUPS = {"ed": "ebconn", "fa": "fbconn", "es": "edge_es", "fs": "face_fs"}


class _Namer:
    """Each kind of group has ids of its own. So an id that is taken in a dimension gets the word for its kind."""

    def __init__(self) -> None:
        self._owners: dict[tuple[str, int], tuple[str, Label]] = {}

    def name(self, kind: str, label: Label, dim: int) -> str:
        first_kind, first = self._owners.setdefault((label.text, dim), (kind, label))
        is_same = (first_kind, first) == (kind, label) or not (first.is_id or label.is_id)
        return label.text if is_same else f"{kind} {label.text}"


def read_exodus(path: Path) -> RawMesh:
    notes: list[str] = []
    with opened(path, notes) as database:
        points = _points(database)
        owners, empty = element_blocks(database, points)
        if not owners:
            raise FileFormatError("the file holds no elements")
        blocks = [owner.block for owner in owners]
        dim = max(block.shape.dim for block in blocks)
        sets = side_sets(database, owners, points)
        facets = [facet for _, parts in sets for facet in parts]
        empty += [label for label, parts in sets if not parts]

        # Blocks have the first claim to the ids of regions, and side sets to those of boundaries.
        namer = _Namer()
        claims = [("block", owner.label, owner.block) for owner in owners]
        claims += [("sideset", label, facet) for label, parts in sets for facet in parts]
        for kind, label, block in sorted(claims, key=lambda claim: claim[0] == "block" and claim[2].shape.dim < dim):
            block.groups[namer.name(kind, label, block.shape.dim)] = np.arange(len(block.corners))
        empty += _add_element_sets(database, owners, namer)
        node_sets = _node_sets(database, blocks + facets, len(points), namer)
        _note_what_is_left_out(database, empty)
    if lower := [label.text for label, parts in sets if label.is_id and any(f.shape.dim < dim - 1 for f in parts)]:
        notes.append(f"the {'points' if dim == 2 else 'edges'} of the side sets {listed(lower)} are left out")
    drop_loose_groups(blocks + facets, len(points), notes)
    return RawMesh(points, np.arange(len(points)) + 1, blocks + facets, notes, node_sets)


def _points(database: Database) -> Floats:
    if "coord" in database.variables:
        points = real(database.values("coord"), "the variable 'coord'").T
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise FileFormatError("the variable 'coord' should have a row for each of 2 or 3 coordinates")
    else:
        is_solid = "coordz" in database.variables
        names = ["coordx", "coordy", "coordz"][: 3 if is_solid else 2]
        columns = [real(database.values(name), f"the variable {name!r}") for name in names]
        points = np.column_stack([sized(column, columns[0].size, "each array of coordinates") for column in columns])
    with np.errstate(invalid="ignore", over="ignore"):
        is_missing = np.isclose(points, _FILL_VALUE).any(axis=1)
    if is_missing.any():
        raise FileFormatError(f"the coordinates of node {np.argmax(is_missing) + 1} were never written")
    return points


def _add_element_sets(database: Database, owners: list[ElementBlock], namer: _Namer) -> list[Label]:
    """Returns the labels of the empty ones."""
    empty = []
    for number, label in database.labels("els", "elem_els").items():
        if f"elem_els{number}" not in database.variables:
            empty.append(label)
            continue
        elements = database.positions(f"elem_els{number}", owners[-1].block.numbers[-1], "element").ravel()
        for owner, _, rows in by_block(elements, owners):
            name = namer.name("elemset", label, owner.block.shape.dim)
            owner.block.groups[name] = np.append(owner.block.groups.get(name, rows[:0]), rows)
    return empty


def _node_sets(database: Database, blocks: list[Block], node_count: int, namer: _Namer) -> dict[str, Ints]:
    dim = max(block.shape.dim for block in blocks)
    is_corner = np.zeros(node_count, dtype=bool)
    for block in blocks:
        is_corner[block.corners] = True
    node_sets: dict[str, Ints] = {}
    for number, label in database.labels("ns", "node_ns").items():
        nodes: Ints = np.empty(0, dtype=np.int64)
        if f"node_ns{number}" in database.variables or database.dimensions.get(f"num_nod_ns{number}"):
            nodes = database.positions(f"node_ns{number}", node_count, "node").ravel()
        namesakes = [b.corners.ravel() for b in blocks if b.shape.dim == dim - 1 and label.text in b.groups]
        if namesakes and np.array_equal(np.unique(np.concatenate(namesakes)), np.unique(nodes[is_corner[nodes]])):
            continue  # many programs repeat each side set as a node set
        name = namer.name("nodeset", label, dim - 1)
        node_sets[name] = np.append(node_sets.get(name, nodes[:0]), nodes)
    return node_sets


def _note_what_is_left_out(database: Database, empty: list[Label]) -> None:
    notes = database.notes
    dimensions = database.dimensions
    if dimensions.get("num_processors", 1) > 1 or dimensions.get("num_elems_global", 0) > dimensions.get("num_elem", 0):
        notes.append("this is one piece of a decomposed mesh; join the pieces with `epu` to read all of it")
    if empty:
        notes.append(f"the blocks or sets {listed(label.text for label in empty)} are left out, since they are empty")
    others = [label.text for kind, prefix in _OTHER_GROUPS.items() for label in database.labels(kind, prefix).values()]
    others += [
        str(attributes.get("_name", name)).partition("\0")[0]
        for name, attributes in database.variables.items()
        if name.startswith("assembly_entity")
    ]
    if others:
        notes.append(f"the assemblies and the blocks or sets of edges or faces {listed(others)} are left out")

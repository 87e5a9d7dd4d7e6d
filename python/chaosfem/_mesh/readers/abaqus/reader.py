"""The mesh in an input deck of Abaqus or CalculiX."""

from collections import defaultdict
from pathlib import Path

import numpy as np

from ...._base.checks import listed
from ...._base.errors import FileFormatError
from ...._base.types import Ints
from ..raw_mesh import LINE, QUAD, TRIANGLE, Block, RawMesh
from .card_reader import read_cards
from .deck import KEYWORDS, Deck, deck_of
from .groups import Groups
from .model import FACE_SLOTS, SHAPES, Model
from .naming import Names
from .scope import Numbering
from .sets import Context, sorted_once
from .ties import merged_nodes

SUFFIXES = (".inp",)


def read_abaqus(path: Path) -> RawMesh:
    notes: list[str] = []
    # Coordinates that overflow are refused later, with their node's number.
    with np.errstate(all="ignore"):
        deck = deck_of(read_cards(path, KEYWORDS, notes), notes)
        model = Model([*deck.instances.values(), deck.top])
        if model.dim < 2:
            kinds = listed(sorted({block.kind.name for block in model.blocks}))
            raise FileFormatError(f"the deck has no surface or volume elements; its element types are: {kinds}")
        context = Context(deck.assembly, deck.writer, deck.instance_names)
        scopes = _groups(deck, model, context)
        merged = merged_nodes(model, scopes, context.remarks)
        model.corners[:] = merged[model.corners]
        names = Names(model, scopes, deck.materials, context.remarks)
        notes += _on_numbers(model) + _on_places(model) + _on_elements(model, deck, names) + context.remarks.sentences()
    blocks = _cell_blocks(model, names.regions) + _side_blocks(model, names.boundaries)
    node_sets = {name: merged[rows] for name, rows in names.node_sets.items()}
    return RawMesh(model.points, model.node_numbers, blocks, notes, node_sets)


def _groups(deck: Deck, model: Model, context: Context) -> list[Groups]:
    *placed, top = model.placed
    instances = {key: Groups(model, one, context, {}) for key, one in zip(deck.instances, placed, strict=True)}
    return [*instances.values(), Groups(model, top, context, instances)]


def _on_numbers(model: Model) -> list[str]:
    notes = []
    for placed in model.placed:
        if len(placed.nodes.repeated):
            points = placed.scope.all_points()
            is_moved = (points != points[placed.nodes.rows(placed.nodes.numbers)]).any(axis=1)
            if is_moved.any():
                number = placed.nodes.numbers[np.argmax(is_moved)]
                notes.append(f"node {number} is defined at two places; as in Abaqus, a node's last definition counts")
    if len(replaced := model.numbers[model.is_replaced]):
        notes.append(f"element {replaced[0]} is defined again; as in Abaqus, an element's last definition counts")
    for placed in model.placed:
        is_kept = ~model.is_replaced[placed.first_element :][: placed.scope.element_count]
        if len(placed.elements.repeated) and len(shared := Numbering([placed.elements.numbers[is_kept]]).repeated):
            notes.append(f"two elements have the number {shared[0]}; both are kept, and a set that lists it holds both")
    return list(dict.fromkeys(notes))


def _on_places(model: Model) -> list[str]:
    """The checks of a mesh find cells that touch or overlap in part, but not a body that is there twice."""
    names_by_place = defaultdict(list)
    for placed in model.placed:
        if placed.scope.element_count and len(model.placed) > 2:
            points = model.points[placed.first_node :][: placed.scope.node_count]
            names_by_place[hash(points.tobytes())].append(placed.scope.name.text)
    doubles = [names for names in names_by_place.values() if len(names) > 1]
    return [f"the instances {listed(names)} lie in the same place, and are not joined" for names in doubles]


def _on_elements(model: Model, deck: Deck, names: Names) -> list[str]:
    notes = []
    kinds = sorted({block.kind for block in model.blocks})
    # meshio calls every quadrilateral CAX4P.
    if (axisymmetric := [kind.name for kind in kinds if kind.is_axisymmetric]) and deck.writer != "meshio":
        notes.append(
            f"the elements {listed(axisymmetric)} are axisymmetric, but the mesh is plane, with x for the radius. "
            "For the body of revolution, multiply the coefficient, the source and other data of fluxes by 2 pi x"
        )
    if infinite := [kind.name for kind in kinds if kind.is_infinite]:
        notes.append(f"the infinite elements {listed(infinite)} are left out, so the domain ends where they begin")
    if len(strays := names.stray_numbers):
        what = "shells" if model.dim == 3 else "bars or beams"
        notes.append(f"{len(strays)} {what}, such as element {strays[0]}, are no sides of cells and are left out")
    return notes


def _cell_blocks(model: Model, regions: dict[str, Ints]) -> list[Block]:
    blocks = []
    for code, shape in enumerate(SHAPES):
        is_chosen = model.shapes == code
        if shape.dim == model.dim and is_chosen.any():
            new_rows = np.cumsum(is_chosen) - 1
            groups = {name: new_rows[rows[is_chosen[rows]]] for name, rows in regions.items()}
            is_higher_order = any(block.is_higher_order for block in model.blocks if block.kind.shape == shape)
            corners = model.corners[is_chosen, : shape.corners]
            blocks.append(Block(shape, corners, model.numbers[is_chosen], groups, is_higher_order))
    return blocks


def _side_blocks(model: Model, boundaries: dict[str, Ints]) -> list[Block]:
    named = sorted_once(list(boundaries.values()))
    blocks = []
    for shape in (LINE, TRIANGLE, QUAD):
        faces = named[model.face_corner_counts(named) == shape.corners]
        if len(faces):
            groups = {
                name: np.searchsorted(faces, members[model.face_corner_counts(members) == shape.corners])
                for name, members in boundaries.items()
            }
            corners = model.face_corners(faces)[:, : shape.corners]
            blocks.append(Block(shape, corners, model.numbers[faces // FACE_SLOTS], groups))
    return blocks

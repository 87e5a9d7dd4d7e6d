"""The element blocks of an Exodus file."""

import re
from dataclasses import dataclass, replace

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.types import Floats
from ..raw_mesh import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, Shape, shape_refusal
from .database import Database, Label

# Types are told by their first letters, and corners come first in all of them.
_SHAPES = {
    "CIR": POINT,
    "SPH": POINT,
    "POI": POINT,
    "NOD": POINT,
    "PAR": POINT,
    "BAR": LINE,
    "BEA": LINE,
    "EDG": LINE,
    "LIN": LINE,
    "ROD": LINE,
    "SPR": LINE,
    "TRU": LINE,
    "TRI": TRIANGLE,
    "QUA": QUAD,
    "SHE": QUAD,
    "TET": TETRA,
    "PYR": PYRAMID,
    "WED": PRISM,
    "PRI": PRISM,
    "HEX": HEX,
}
_UNUSABLE = {"NSIDED": "polygon (NSIDED)", "NFACED": "polyhedron (NFACED)"}


@dataclass(frozen=True)
class ElementBlock:
    label: Label
    type_name: str
    block: Block  # its numbers run on from those of the blocks before it, from one


def element_blocks(database: Database, points: Floats) -> tuple[list[ElementBlock], list[Label]]:
    """The blocks that have elements, and the labels of the others."""
    node_count, coordinate_count = points.shape
    blocks = []
    empty = []
    total = 0
    for number, label in database.labels("eb", "connect").items():
        variable = f"connect{number}"
        if f"facconn{number}" in database.variables and variable not in database.variables:
            raise FileFormatError(shape_refusal(total + 1, _UNUSABLE["NFACED"]))
        if variable not in database.variables and not database.dimensions.get(f"num_el_in_blk{number}"):
            empty.append(label)
            continue
        nodes = database.positions(variable, node_count, "node")
        if nodes.size == 0:
            empty.append(label)
            continue
        type_name = str(database.variables[variable].get("elem_type", "")).partition("\0")[0].strip().upper()
        shape = _shape(type_name, nodes.shape[-1] if nodes.ndim == 2 else 0, total + 1)
        numbers = total + 1 + np.arange(len(nodes))
        block = Block(shape, nodes[:, : shape.corners], numbers, {}, nodes.shape[1] > shape.corners)
        blocks.append(ElementBlock(label, type_name, block))
        total += len(nodes)
    if total < database.dimensions.get("num_elem", 0):
        raise FileFormatError(
            f"the blocks hold {total} elements, but there should be {database.dimensions['num_elem']}"
        )
    if coordinate_count == 2:
        blocks = [_as_line(owner) if _is_curved_line(owner, blocks) else owner for owner in blocks]
    return blocks, empty


def _is_curved_line(owner: ElementBlock, blocks: list[ElementBlock]) -> bool:
    """In a plane, a shell of three nodes is a quadratic line. Yet it is a triangle if its third node is a corner."""
    if not _is_three_node_shell(owner):
        return False
    corners = [other.block.corners[:, :2] if _is_three_node_shell(other) else other.block.corners for other in blocks]
    has_cells = any(other.block.shape.dim == 2 and not _is_three_node_shell(other) for other in blocks)
    return has_cells and not any(np.isin(owner.block.corners[:, 2], nodes).any() for nodes in corners)


def _is_three_node_shell(owner: ElementBlock) -> bool:
    return owner.type_name.startswith("SHE") and owner.block.shape == TRIANGLE and not owner.block.higher_order


def _as_line(owner: ElementBlock) -> ElementBlock:
    return replace(owner, block=Block(LINE, owner.block.corners[:, :2], owner.block.numbers, {}, higher_order=True))


def _shape(type_name: str, node_count: int, element: int) -> Shape:
    shape = _SHAPES.get(type_name[:3])
    if shape is None:
        raise FileFormatError(shape_refusal(element, _UNUSABLE.get(type_name, f"cell of the type {type_name[:40]!r}")))
    if re.match("SHELL_?LINE", type_name) or (type_name.startswith("SHE") and node_count == LINE.corners):
        shape = LINE
    elif type_name.startswith("SHE") and node_count in (3, 6, 7):
        shape = TRIANGLE
    if node_count < shape.corners:
        raise FileFormatError(f"element {element}, a {type_name}, should list {shape.corners} nodes, not {node_count}")
    return shape

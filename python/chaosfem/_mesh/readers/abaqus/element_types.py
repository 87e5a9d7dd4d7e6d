"""The shapes of Abaqus's and CalculiX's element types, and the data lines of *ELEMENT."""

import re
from typing import NamedTuple

import numpy as np

from ...._base.types import Bools, Ints
from ..msh_contents import ELEMENT_TYPES as GMSH_TYPES
from ..raw_mesh import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Shape
from .card import Card
from .data_lines import DataLines

# A type's name is its family, its count of nodes, and letters that do not bear on its shape.
_AXISYMMETRIC = "CAX|CGAX|DCAX|DCCAX|ACAX|COHAX"
_PLANE = "CPS|CPE|CPEG|DC2D|DCC2D|AC2D|EMC2D|WARP2D|COH2D"
_SHELL = "S|STRI|DS|M3D|SFM3D|R3D"
_SOLID = "C3D|DC3D|DCC3D|AC3D|EMC3D|Q3D|QEC3D|EC3D|FC3D|F3D(?=6|8)|COH3D|GK3D(?=6|8|18)|SC|CSS"
_CURVE = "T2D|T3D|DC1D|DCC1D|DCCAX|AC1D|R2D|RB2D|RB3D|RAX"
_FACE_SHAPES = {3: TRIANGLE, 4: QUAD, 6: TRIANGLE, 8: QUAD, 9: QUAD}
_SOLID_SHAPES = {4: TETRA, 5: PYRAMID, 6: PRISM, 8: HEX, 10: TETRA, 13: PYRAMID, 15: PRISM, 18: PRISM, 20: HEX, 27: HEX}
_VARIABLE_COUNTS = {"C3D15V": range(15, 19), "C3D27": range(21, 28)}
# The last digit of these is the order, and only order 2 has a third node.
_BEAM = re.compile(r"(?:B[23]|PIPE[23]|ELBOW3|D?SAX|(?:SF)?MG?AX)([123])[A-Z]*|FRAME[23]D")
# Masses, springs, connectors, gaps, couplings and CalculiX's networks.
_WITHOUT_EXTENT = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING[12A]|DASHPOT[12A]|CONN[23]D2|D?GAP(?:UNIT?|CYL|SPHER)?|DCOUP[23]D|JOINT(?:C|[23]D)"
    r"|IT[ST]\w*|DRAG[23]D|PSI[23][46]|FPC?[23]D2|D"
)
_INFINITE = re.compile(r"CIN(?:PE|PS|AX|3D)\d+R?|ACIN(?:2D|3D|AX)\d")


class ElementType(NamedTuple):
    name: str
    shape: Shape
    """POINT for all types that are no part of a mesh."""
    nodes: int
    is_shell: bool = False
    is_axisymmetric: bool = False
    is_infinite: bool = False


def element_type(card: Card) -> ElementType:
    name = card.required_name("TYPE").key.upper()
    for family, shapes in (
        (_AXISYMMETRIC, _FACE_SHAPES),
        (_PLANE, _FACE_SHAPES),
        (_SHELL, _FACE_SHAPES),
        (_SOLID, _SOLID_SHAPES),
        (_CURVE, {2: LINE, 3: LINE}),
    ):
        # A final 5, as in S4R5 and STRI65, counts the degrees of freedom of a thin shell.
        match = re.fullmatch(rf"(?:{family})(\d\d??)[A-Z]*{'5?' if family == _SHELL else ''}", name)
        if match and int(match[1]) in shapes:
            nodes = int(match[1])
            return ElementType(name, shapes[nodes], nodes, family == _SHELL, family == _AXISYMMETRIC)
    if beam := _BEAM.fullmatch(name):
        return ElementType(name, LINE, 3 if beam[1] == "2" else 2)
    if _WITHOUT_EXTENT.fullmatch(name) or _INFINITE.fullmatch(name):
        return ElementType(name, POINT, 0, is_infinite=bool(_INFINITE.fullmatch(name)))
    raise card.error(f"the shape of the element type {name} is not known; name a standard type such as CPS4 or C3D8")


def element_rows(card: Card, kind: ElementType) -> tuple[Ints, bool]:
    """A row for each element, and whether the elements have more nodes than corners.

    A row holds the element's number and those of its corners, or of all three nodes of a quadratic line.
    """
    if kind.shape == POINT:
        # Their nodes are not needed, and may be those of instances.
        numbers = re.findall(rb"(?m)^[ \t]*(\d{1,15})\b", card.data)
        return np.array([int(number) for number in numbers], np.int64)[:, None], False
    if card.has("OFFSET"):
        raise card.error("the option OFFSET is not supported; list all nodes of each element")
    lines = DataLines(card)
    values = lines.whole_values()
    sizes = _sizes(lines, kind)
    kept = 1 + (kind.nodes if kind.shape == LINE else kind.shape.corners)
    firsts = np.cumsum(sizes) - sizes
    return values[firsts[:, None] + np.arange(kept)], bool((sizes > 1 + kind.shape.corners).any())


def _sizes(lines: DataLines, kind: ElementType) -> Ints:
    """How many numbers each element takes. Writers differ in whether a last comma means that more is to come."""
    size = 1 + kind.nodes
    count, rest = divmod(len(lines.values), size)
    if not rest:
        each_ends_a_line = np.count_nonzero(lines.ends % size == 0) == count
        are_packed = not (lines.counts % size).any() and (np.diff(lines.values[::size]) == 1).all()
        if each_ends_a_line or are_packed:
            return np.full(count, size)

    is_last = ~lines.is_open
    is_last[-1] = True
    sizes = np.diff(lines.ends[is_last], prepend=0)
    is_usable = _are_node_counts(sizes - 1, kind)
    if is_usable.all():
        return sizes
    if lines.is_open.all():
        # CalculiX passes over what is left of further nodes where a deck has been changed to a linear type.
        if (lines.counts == lines.counts[0]).all() and lines.counts[0] > size:
            return lines.counts
        is_last[:] = True
        sizes = lines.counts
        is_usable = sizes == size
    bad = np.argmin(is_usable)
    cause = f"an element of type {kind.name} has {kind.nodes} nodes, not {sizes[bad] - 1}"
    raise lines.error(np.flatnonzero(is_last)[bad], cause)


def _are_node_counts(counts: Ints, kind: ElementType) -> Bools:
    for prefix, allowed in _VARIABLE_COUNTS.items():
        if kind.name.startswith(prefix):
            return np.isin(counts, allowed)
    if kind.shape == LINE:  # a beam may add a node that orients it
        return counts >= kind.nodes
    # Gmsh lists the nodes of any order under a linear type.
    orders = [nodes for shape, nodes in GMSH_TYPES.values() if shape == kind.shape and nodes >= kind.nodes]
    return np.asarray(counts == (counts[0] if counts[0] in orders else kind.nodes))

"""Nastran's bulk data. An element's group is the number of its property."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...._base.checks import listed
from ...._base.errors import FileFormatError
from ..mesh_text import plain
from ..raw_mesh import HEX, LINE, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, RawMesh
from .listing import Listing
from .meshio_limits import entity_note
from .nastran_cards import Card, read_cards
from .nastran_grids import Grids

# By shape and the most nodes. The nodes follow the element's number and property, and other data may follow them.
_CARDS = {
    (LINE, 2): "CROD CTUBE CBAR CBEAM CBUSH CBUSH1D CGAP",
    (TRIANGLE, 3): "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3",
    (TRIANGLE, 6): "CTRIA6 CPLSTN6 CPLSTS6 CTRAX6 CTRIAX CTRIAX6",
    (QUAD, 4): "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4",
    (QUAD, 8): "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8",
    (QUAD, 9): "CQUAD CQUAD9 CQUADX",
    (TETRA, 10): "CTETRA",
    (PYRAMID, 13): "CPYRAM CPYRA",
    (PRISM, 15): "CPENTA",
    (HEX, 20): "CHEXA",
}
_ELEMENTS = {name: kind for kind, names in _CARDS.items() for name in names.split()}
_PROPERTY = re.compile("PSHELL|PCOMPG?|PSHEAR|PLPLANE|PPLANE|PROD|PTUBE|PBARL?|PBEAML?|PBUSH(?:1D)?|PGAP")
_FROM_GMSH = b"$ Created by Gmsh"
_HEAD_BYTES = 128
_AXISYMMETRIC = ("CTRAX", "CTRIAX", "CQUADX")
# Other elements, ties between points, and sets. Masses and springs at points are no part of a mesh.
_WORTH_TELLING = re.compile(r"C(?!ONM|MASS|ELAS|DAMP|END)\w*|RB(?:E\d|AR)\w*|MPC|SET[13]|BSURFS?|GROUP")


class _Blank(NamedTuple):
    """The property of a shell or bar that names none has the element's own number."""

    number: object


def read_nastran(path: Path) -> RawMesh:
    notes: list[str] = []
    grids = Grids(notes)
    listing = Listing()
    properties = set()
    others = set()
    axisymmetric = set()
    for card in read_cards(path, notes):
        if card.name in ("GRID", "GRDSET") or card.name.startswith("CORD"):
            grids.add(card)
        elif card.name in _ELEMENTS:
            _add_element(card, listing)
            if card.name.startswith(_AXISYMMETRIC):
                axisymmetric.add(card.name)
        elif card.name.partition(" ")[0] in (*_ELEMENTS, "GRID"):
            raise FileFormatError(f"{card.place}: fields must be 8 or 16 columns wide, or be separated by commas")
        elif _PROPERTY.fullmatch(card.name) and card.fields[0].isdecimal():
            properties.add(card.integer(0))
        elif _WORTH_TELLING.fullmatch(card.name):
            others.add(card.name)
    if not grids.numbers:
        raise FileFormatError("there is no GRID card: the file holds no mesh of Nastran, or its included files do")
    if others:
        notes.append(f"the cards {listed(sorted(others))} are left out")
    if axisymmetric:
        notes.append(f"the axisymmetric elements {listed(sorted(axisymmetric))} are read as plane ones")
    names: dict[object, list[str]] = {key: [str(key)] for key in listing.keys if isinstance(key, int) and key}
    # meshio leaves all properties blank, and means no groups by that. So the property must be known otherwise.
    names |= {_Blank(number): [str(number)] for number in properties | names.keys()}
    with path.open("rb") as file:
        if len(listing.keys & names.keys()) > 1 and plain(file.read(_HEAD_BYTES)).startswith(_FROM_GMSH):
            notes.append(entity_note("Nastran"))
    return listing.raw_mesh(grids.points(), np.array(grids.numbers, np.int64), names, notes)


def _add_element(card: Card, listing: Listing) -> None:
    shape, most_nodes = _ELEMENTS[card.name]
    nodes = [card.integer(2 + place, 0) for place in range(most_nodes)]
    if card.name == "CTRIAX6":  # it runs round the corners and the middles in turn
        nodes = nodes[::2] + nodes[1::2]
    if shape == LINE and not all(nodes):  # a spring to the ground
        return
    corners = nodes[: shape.corners]
    if not all(corners):
        raise FileFormatError(f"{card.place}: element {card.integer(0)} should list {shape.corners} corners")
    middles = [node for node in nodes[shape.corners :] if node]
    is_blank = shape.dim < 3 and not card.field(1)
    listing.add(shape, card.integer(0), corners + middles, _Blank(card.integer(0)) if is_blank else card.integer(1, 0))

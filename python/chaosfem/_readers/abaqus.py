"""The mesh in an input deck of Abaqus or CalculiX. `abaqus_cards` reads its syntax, and `abaqus_deck` its scopes.

The instances are moved into place and joined to one model. Element sets and materials become regions, and *surfaces*,
which list faces of elements, become boundaries. `*TIE` glues two surfaces: where they match, their nodes are merged.
A face is coded as one number: _FACE_SLOTS times its element's row, plus its place in `_FACES`, or _WHOLE.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block, concatenated, sorted_once
from .._mesh.sides import find_rows, number_rows
from .abaqus_cards import Card, Namespace, read_cards
from .abaqus_deck import KEYWORDS, Context, Deck, Elements, Scope, Sets, UnresolvedError
from .raw_mesh import LARGEST_COORDINATE, SAME_NODE, Numbering, RawMesh, first_linked


def read_abaqus(path: Path) -> RawMesh:
    notes: list[str] = []
    # Coordinates that overflow are refused later, with their node's number.
    with np.errstate(all="ignore"):
        deck = Deck(read_cards(path, KEYWORDS, notes), notes)
        model = _Model([*deck.instances.values(), deck.top])
        if model.dim < 2:
            kinds = listed(sorted({block.kind.name for block in model.blocks}))
            raise FileFormatError(f"the deck has no surface or volume elements; its element types are: {kinds}")
        context = deck.context
        scopes = _groups(deck, model, context)
        merged = _merged_nodes(model, scopes, context)
        model.corners[:] = merged[model.corners]
        names = _MeshNames(model, scopes, deck.materials, context)
        notes += _notes_on_numbers(model) + _notes_on_places(model)
        notes += _notes_on_elements(model, deck, names) + context.notes()
    blocks = _cell_blocks(model, names.regions) + _side_blocks(model, names.boundaries)
    node_sets = {name: merged[rows] for name, rows in names.node_sets.items()}
    return RawMesh(model.points, model.node_numbers, blocks, notes, node_sets)


# The nodes, elements and faces of all instances

# The faces S1, S2 and so on, with the corners counted from one as in Abaqus's manual.
_FACES = {
    POINT: "",
    LINE: "",
    TRIANGLE: "12 23 31",
    QUAD: "12 23 34 41",
    TETRA: "123 142 243 341",
    PYRAMID: "1234 152 253 354 451",
    PRISM: "123 465 1254 2365 3146",
    HEX: "1234 5876 1562 2673 3784 4851",
}
_SHAPES = tuple(_FACES)
_FACE_SLOTS = 7
_WHOLE = 6
"""The element itself, as where a shell lies on a solid."""
_FACE_COUNTS = np.array([len(faces.split()) for faces in _FACES.values()])
_DIMS = np.array([shape.dim for shape in _SHAPES])


def _face_tables() -> tuple[Ints, Ints]:
    """By shape and slot: a face's corners, of which the last is repeated to make four, and their count."""
    corners = np.zeros((len(_SHAPES), _FACE_SLOTS, 4), np.int64)
    counts = np.zeros((len(_SHAPES), _FACE_SLOTS), np.int64)
    for code, (shape, faces) in enumerate(_FACES.items()):
        for slot, face in [*enumerate(faces.split()), (_WHOLE, "1234"[: shape.corners])]:
            corners[code, slot] = [int(digit) - 1 for digit in face.ljust(4, face[-1])]
            counts[code, slot] = len(face)
    return corners, counts


_FACE_CORNERS, _FACE_CORNER_COUNTS = _face_tables()


@dataclass(frozen=True)
class _Placed:
    """Where a scope's nodes and elements are in the model."""

    scope: Scope
    nodes: Numbering
    elements: Numbering
    first_node: int
    first_element: int


class _Model:
    def __init__(self, scopes: list[Scope]) -> None:
        self.placed: list[_Placed] = []
        node_count = 0
        element_count = 0
        for scope in scopes:
            elements = Numbering([block.rows[:, 0] for block in scope.elements])
            self.placed.append(_Placed(scope, Numbering(scope.node_numbers), elements, node_count, element_count))
            node_count += scope.node_count
            element_count += scope.element_count
        self.points: Floats = np.concatenate([_placed_points(scope) for scope in scopes])
        self.node_numbers = concatenated([placed.nodes.numbers for placed in self.placed])
        self.numbers = concatenated([placed.elements.numbers for placed in self.placed])
        self.blocks = [block for scope in scopes for block in scope.elements if len(block.rows)]
        sizes = np.array([len(block.rows) for block in self.blocks], np.int64)
        self.shapes = np.repeat(np.array([_SHAPES.index(block.kind.shape) for block in self.blocks], np.int8), sizes)
        self.is_shell: Bools = np.repeat(np.array([block.kind.is_shell for block in self.blocks], bool), sizes)
        self.dims: Ints = _DIMS[self.shapes]
        self.dim = int(self.dims.max(initial=0))
        most_corners = max([4] + [block.kind.shape.corners for block in self.blocks])
        self.corners = np.zeros((element_count, most_corners), int)
        """Rows of the points. A short row repeats its last corner."""
        self.last_rows = np.arange(element_count)
        """For each row, that of the element's last definition. An earlier row becomes a copy of it."""
        for placed in self.placed:
            self._enter_corners(placed)
            if len(placed.elements.repeated):
                self._find_replacements(placed)
        self.is_replaced: Bools = self.last_rows != np.arange(element_count)
        for table in (self.corners, self.shapes, self.is_shell):
            table[self.is_replaced] = table[self.last_rows[self.is_replaced]]

    def _find_replacements(self, placed: _Placed) -> None:
        """An element replaces the last one before it that has its number and dimension.

        But some writers count each block from one. Such a block has nodes that the namesakes of its elements lack.
        """
        definitions: dict[tuple[int, int, int], list[int]] = defaultdict(list)  # by dimension, restart and number
        restarts: Counter[int] = Counter()
        first = placed.first_element
        for block in placed.scope.elements:
            dim = block.kind.shape.dim
            numbers = block.rows[:, 0].tolist()
            rows = range(first, first + len(numbers))
            if len(numbers) > 1 and numbers[0] == 1:
                namesakes = [row for number in numbers for row in definitions[dim, restarts[dim], number][-1:]]
                if not np.isin(self.corners[rows], self.corners[namesakes]).all():
                    restarts[dim] += 1
            for number, row in zip(numbers, rows, strict=True):
                definitions[dim, restarts[dim], number].append(row)
            first += len(numbers)
        for same in definitions.values():
            if len(same) > 1:
                self.last_rows[same] = same[-1]

    def _enter_corners(self, placed: _Placed) -> None:
        first = placed.first_element
        for block in placed.scope.elements:
            if block.kind.shape != POINT and len(block.rows):
                corners = placed.first_node + _node_rows(block, placed)
                if block.kind.shape == LINE and corners.shape[1] == 3:
                    corners = _ends(corners, self.points)
                rows = self.corners[first : first + len(corners)]
                rows[:] = corners[:, -1:]
                rows[:, : corners.shape[1]] = corners
            first += len(block.rows)

    def nodes_of(self, elements: Ints) -> Ints:
        return self.corners[elements[self.dims[elements] > 0]].ravel()

    def face_dims(self, faces: Ints) -> Ints:
        elements, slots = np.divmod(faces, _FACE_SLOTS)
        return np.asarray(self.dims[elements] - (slots != _WHOLE))

    def face_corners(self, faces: Ints) -> Ints:
        """(faces, 4). A short row repeats its last corner."""
        elements, slots = np.divmod(faces, _FACE_SLOTS)
        return np.asarray(self.corners[elements[:, None], _FACE_CORNERS[self.shapes[elements], slots]])

    def face_corner_counts(self, faces: Ints) -> Ints:
        elements, slots = np.divmod(faces, _FACE_SLOTS)
        return np.asarray(_FACE_CORNER_COUNTS[self.shapes[elements], slots])

    def faces_of(self, elements: Ints) -> Ints:
        owners, slots = np.nonzero(np.arange(_FACE_SLOTS) < _FACE_COUNTS[self.shapes[elements], None])
        return np.asarray(_FACE_SLOTS * elements[owners] + slots)

    def have_extent(self, faces: Ints) -> Bools:
        """False for what is left of a cell's face where the cell repeats corners."""
        corners = self.face_corners(faces)
        return np.asarray((corners != np.roll(corners, 1, axis=1)).sum(axis=1) >= self.dim)

    @cached_property
    def is_free(self) -> Bools:
        """By code, whether a face belongs to just one cell."""
        faces = self.faces_of(np.flatnonzero(self.dims == self.dim))
        corners = self.face_corners(faces)
        _, uses, numbers = number_rows(corners[~self.is_replaced[faces // _FACE_SLOTS]], corners, len(self.points))
        is_free = np.zeros(_FACE_SLOTS * len(self.numbers), bool)
        is_free[faces] = uses[numbers, 2] == 1
        return is_free

    def are_sides(self, faces: Ints) -> Bools:
        """Whether some cell has a face with the same corners."""
        corners = self.face_corners(faces)
        is_corner = np.zeros(len(self.points), bool)
        is_corner[corners] = True
        near = np.flatnonzero((self.dims == self.dim) & (is_corner[self.corners].sum(axis=1) >= self.dim))
        return find_rows(self.face_corners(self.faces_of(near)), corners, len(self.points)) >= 0


def _placed_points(scope: Scope) -> Floats:
    return scope.placement.moved(scope.all_points()) if scope.placement else scope.all_points()


def _node_rows(block: Elements, placed: _Placed) -> Ints:
    rows = placed.nodes.rows(block.rows[:, 1:])
    if (rows < 0).any():
        row, corner = np.argwhere(rows < 0)[0]
        owner = repr(placed.scope.name.text) if placed.scope.name.text else "the deck"
        raise block.card.error(
            f"element {block.rows[row, 0]} uses node {block.rows[row, 1 + corner]}, "
            f"which {owner} does not define{placed.scope.hint()}"
        )
    return rows


def _ends(nodes: Ints, points: Floats) -> Ints:
    """Abaqus lists a quadratic line's middle node second, and meshio last. The ends are the farther pair."""
    lengths = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2)
    return np.column_stack([nodes[:, 0], np.where(lengths[:, 0] > lengths[:, 1], nodes[:, 1], nodes[:, 2])])


# Sets and surfaces, as rows of the model

_NUMBERED_FACE = re.compile(r"([SE])([1-9])")
# SN and SP are CalculiX's names for the two sides of a plane element.
_BROAD_SIDES = ("SPOS", "SNEG", "SN", "SP")
_CALCULIX_BROAD_SIDES = 2
"""CalculiX counts a shell's broad sides as S1 and S2, and its edges from S3."""


class _Groups:
    """The sets and surfaces of one scope."""

    def __init__(self, model: _Model, placed: _Placed, context: Context, instances: dict[str, _Groups]) -> None:
        self.scope = placed.scope
        self._model = model
        self._is_from_cubit = context.writer == "Cubit"
        self.elements = Sets("element set", context, placed.elements, placed.first_element)
        self.nodes = Sets("node set", context, placed.nodes, placed.first_node)
        self.surfaces = Sets("surface", context)
        """Codes of faces."""
        self.node_surfaces = Sets("surface", context)
        for key, instance in instances.items():
            self.elements.instances[key] = instance.elements
            self.nodes.instances[key] = instance.nodes
            self.surfaces.instances[key] = instance.surfaces
            self.node_surfaces.instances[key] = instance.node_surfaces

        for addition in self.scope.element_sets:
            self.elements.add(addition)
        for addition in self.scope.node_sets:
            if isinstance(addition.members, Card) and addition.members.has("ELSET"):
                self.nodes.define(addition.name, partial(self._nodes_of_elements, addition.members))
            else:
                self.nodes.add(addition)
        for card in self.scope.surfaces:
            self._define_surface(card)

    def _nodes_of_elements(self, card: Card) -> Ints:
        words = [card.option("ELSET") or ""]
        return self._model.nodes_of(self.elements.source(card).find(words, self.nodes))

    def _define_surface(self, card: Card) -> None:
        name = card.name("NAME")
        if name is None:
            return
        if card.has("COMBINE"):
            words = [word for line in card.lines() for word in line if word]
            sets = self.node_surfaces if words and self.node_surfaces.knows(words[0]) else self.surfaces
            sets.define(name, partial(_combined, sets, words, card.word("COMBINE")))
        elif card.word("TYPE") == "NODE":
            words = [line[0] for line in card.lines() if line[0]]
            self.node_surfaces.define(name, partial(self.nodes.find, words, self.node_surfaces))
        else:
            self.surfaces.define(name, partial(self._faces, card))

    def _faces(self, card: Card) -> Ints:
        if card.has("CROP"):
            raise UnresolvedError("CROP is not supported")
        if not "ELEMENT".startswith(card.word("TYPE")):
            raise UnresolvedError(f"TYPE={card.word('TYPE')} is not made of faces or nodes")
        words_by_label = defaultdict(list)
        for word, label, *_ in ([*line, ""] for line in card.lines()):
            words_by_label[label.upper()].append(word)
        pieces = []
        for label, words in words_by_label.items():
            # A line without an element stands for all of them.
            is_all = "" in words
            elements = np.flatnonzero(self._model.dims) if is_all else self.elements.find(words, self.surfaces)
            pieces.append(self._labelled(elements, label))
        return concatenated(pieces)

    def _labelled(self, elements: Ints, label: str) -> Ints:
        """S1, S2... are numbered faces, and E1, E2... a shell's edges. Without a label, all free faces are meant."""
        model = self._model
        is_thin = model.is_shell[elements] | (model.dims[elements] < 2)
        if label in ("", "EDGE"):
            is_whole = (is_thin | (model.dims[elements] < model.dim)) & (label == "")
            faces = model.faces_of(elements[~is_whole])
            return np.append(faces[model.is_free[faces]], _FACE_SLOTS * elements[is_whole] + _WHOLE)
        if label in _BROAD_SIDES and (model.dims[elements] < 3).all():
            return _FACE_SLOTS * elements + _WHOLE
        match = _NUMBERED_FACE.fullmatch(label)
        if match is None or (match[1] == "E" and (model.dims[elements] == 3).any()):
            raise UnresolvedError(f"the label {label[:20]!r} names no face of their elements")
        slots = np.full(len(elements), int(match[2]) - 1)
        is_whole = model.dims[elements] < 2
        if match[1] == "S" and model.is_shell[elements].any():
            if self._is_from_cubit:
                raise UnresolvedError("Cubit's labels S1 to S6 do not tell which side of a shell is meant")
            slots[is_thin] -= _CALCULIX_BROAD_SIDES
            is_whole |= slots < 0
        if (slots >= _FACE_COUNTS[model.shapes[elements]])[~is_whole].any():
            raise UnresolvedError(f"the label {label!r} names no face of their elements")
        return _FACE_SLOTS * elements + np.where(is_whole, _WHOLE, slots)


def _combined(sets: Sets, words: list[str], operation: str) -> Ints:
    if operation and "UNION".startswith(operation):
        return sets.find(words)
    if len(words) != 2 or operation not in ("INTERSECTION", "DIFFERENCE"):
        raise UnresolvedError("COMBINE should be UNION, or the INTERSECTION or DIFFERENCE of two surfaces")
    first, second = (sorted_once([sets.find([word])]) for word in words)
    return np.extract(np.isin(first, second) == (operation == "INTERSECTION"), first)


def _groups(deck: Deck, model: _Model, context: Context) -> list[_Groups]:
    *placed, top = model.placed
    instances = {key: _Groups(model, one, context, {}) for key, one in zip(deck.instances, placed, strict=True)}
    return [*instances.values(), _Groups(model, top, context, instances)]


# Ties

_WIDEST_GAP = 0.25
"""POSITION TOLERANCE closes gaps up to this share of the shortest edge. No two nodes of one surface can meet then."""
_UNMATCHED = "their surfaces do not match node for node, as they would if meshed as one"
# With these options the surfaces do not touch, or a field that diffuses may jump between them.
_APART = (
    "NO TEMPERATURE",
    "NO PORE",
    "NO ELECTRIC POTENTIAL",
    "NO FLUID ELECTRIC POTENTIAL",
    "NO ION CONCENTRATION",
    "CYCLIC SYMMETRY",
)


def _merged_nodes(model: _Model, scopes: list[_Groups], context: Context) -> Ints:
    """For each node, the first of those that ties join it to."""
    matcher = _TieMatcher(model)
    links: list[Ints] = [np.empty((0, 2), np.int64)]
    for groups in scopes:
        for card in groups.scope.ties:
            name = card.name("NAME")
            for secondary, main, *_ in ([*line, ""] for line in card.lines()):
                try:
                    links.append(matcher.links(groups, card, secondary, main))
                except UnresolvedError as cause:
                    remark = f"are not applied, since {cause}. No flux passes through them"
                    context.remark("*TIE constraint", name.text if name else str(card.place), remark)
    return first_linked(np.concatenate(links), len(model.points))


def _position_tolerance(card: Card) -> float:
    text = card.word("POSITIONTOLERANCE").replace("D", "E")
    return float(text) if re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)(E[-+]?[0-9]+)?", text) else 0


class _TieMatcher:
    def __init__(self, model: _Model) -> None:
        self._model = model

    def links(self, groups: _Groups, card: Card, secondary: str, main: str) -> Ints:
        """(pairs, 2): the nodes to be merged. One surface may be larger than the other."""
        from scipy.spatial import KDTree

        for option in _APART:
            if card.has(option.replace(" ", "")):
                raise UnresolvedError(f"they have the option {option}")
        surfaces = [self._rows(groups, secondary), self._rows(groups, main)]
        if tied_set := card.option("TIEDNSET"):
            surfaces[0] = np.intersect1d(surfaces[0], groups.nodes.find([tied_set]))[:, None]
        nodes = sorted_once([rows.ravel() for rows in surfaces])
        points = self._model.points[nodes]
        if not all(len(rows) for rows in surfaces) or not (np.abs(points) < LARGEST_COORDINATE).all():
            raise UnresolvedError(_UNMATCHED)
        edge = self._sizes[nodes].min()
        reach = np.clip(_position_tolerance(card), SAME_NODE * edge, _WIDEST_GAP * edge)
        pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
        merged = first_linked(pairs, len(nodes))
        first, second = (merged[np.searchsorted(nodes, rows)] for rows in surfaces)
        if first.shape[1] == second.shape[1] > 1:
            both_ways = ((first, second), (second, first))
            is_matched = any((find_rows(one, other, len(nodes)) >= 0).all() for one, other in both_ways)
        else:
            is_matched = bool(np.isin(first, second).all())
        if not is_matched:
            raise UnresolvedError(_UNMATCHED)
        is_tied = np.isin(merged, first) & np.isin(merged, second)
        # Abaqus closes a gap by moving the secondary surface.
        targets = points.copy()
        targets[second] = self._model.points[surfaces[1]]
        is_moved = is_tied & (np.linalg.norm(targets[merged] - points, axis=1) > SAME_NODE * edge)
        self._model.points[nodes[is_moved]] = targets[merged[is_moved]]
        return np.column_stack([nodes, nodes[merged]])[is_tied]

    def _rows(self, groups: _Groups, surface: str) -> Ints:
        """The corners of a surface's faces, or its nodes in one column. Only the corners of cells count."""
        if groups.node_surfaces.knows(surface):
            rows = groups.node_surfaces.find([surface])[:, None]
        else:
            faces = groups.surfaces.find([surface])
            rows = self._model.face_corners(faces[self._model.face_dims(faces) == self._model.dim - 1])
        return rows[np.isfinite(self._sizes[rows]).all(axis=1)]

    @cached_property
    def _sizes(self) -> Floats:
        """For each corner of a cell, about the length of its shortest edge. Other nodes have infinity."""
        corners = self._model.corners[self._model.dims == self._model.dim]
        sizes = np.full(len(self._model.points), np.inf)
        for one, other in zip(corners.T, np.roll(corners, 1, axis=1).T, strict=True):
            lengths = np.linalg.norm(self._model.points[one] - self._model.points[other], axis=1)
            lengths[~(lengths > 0)] = np.inf
            np.minimum.at(sizes, concatenated([one, other]), np.tile(lengths, 2))
        return sizes


# One name for each region, boundary and node set


class _MeshNames:
    """`scopes` holds the instances, and then the top level."""

    def __init__(self, model: _Model, scopes: list[_Groups], materials: Namespace, context: Context) -> None:
        self.regions: dict[str, Ints] = {}
        """Rows of elements."""
        self.boundaries: dict[str, Ints] = {}
        """Codes of faces."""
        self._model = model
        self._scopes = scopes
        self._context = context
        self._has_several_instances = sum(bool(groups.scope.element_count) for groups in scopes[:-1]) > 1
        self.is_loose = self._loose_elements()

        for name, elements in self._flattened(lambda groups: groups.elements).items():
            self._add_faces("element set", name, _FACE_SLOTS * elements + _WHOLE)
        for name, faces in self._flattened(lambda groups: groups.surfaces).items():
            self._add_faces("surface", name, faces)
        for name, elements in self._materials(materials).items():
            self._add_cells("material", name, elements)
        if self._has_several_instances:
            for placed in model.placed[:-1]:
                elements = placed.first_element + np.arange(placed.scope.element_count)
                self._add_cells("instance", placed.scope.name.text, elements)
        self.node_sets = self._flattened(lambda groups: groups.nodes)
        for name, nodes in self._flattened(lambda groups: groups.node_surfaces).items():
            self._add(self.node_sets, "surface", name, nodes)

    def _loose_elements(self) -> Bools:
        """Which elements have the dimension of a side, but are none: the reinforcing bars in concrete, say."""
        model = self._model
        is_loose = np.zeros(len(model.numbers), bool)
        lower = np.flatnonzero(model.dims == model.dim - 1)
        if len(lower):
            is_loose[lower] = ~model.are_sides(_FACE_SLOTS * lower + _WHOLE)
        return is_loose

    def _flattened(self, sets_of: Callable[[_Groups], Sets]) -> dict[str, Ints]:
        """A set in instances keeps its bare name, for all of them together, unless the top level has that name.

        It is also called INSTANCE.SET wherever the bare name does not single it out.
        """
        *instances, top = self._scopes
        flat = {name.text: sets_of(top).members(key) for key, name in sets_of(top).usable().items()}
        lost = {key for groups in instances for key in sets_of(groups).lost}
        spellings: dict[str, str] = {}
        shared = defaultdict(list)
        for groups in instances:
            for key, name in sets_of(groups).usable().items():
                members = sets_of(groups).members(key)
                is_hidden = key in sets_of(top).names or name.text in flat or key in lost
                if is_hidden or self._has_several_instances:
                    flat.setdefault(f"{groups.scope.name.text}.{name.text}", members)
                if not is_hidden:
                    shared[spellings.setdefault(key, name.text)].append(members)
        return {name: sorted_once(pieces) for name, pieces in shared.items()} | flat

    def _materials(self, names: Namespace) -> dict[str, Ints]:
        """An element has the material of the last section that lists it."""
        codes: dict[str, int] = {}
        code_of_rows = np.full(len(self._model.numbers), -1)
        lost = set()
        for groups in self._scopes:
            for card in groups.scope.sections:
                if (material := card.name("MATERIAL")) and card.name("ELSET"):
                    text = names.define(material).text
                    try:
                        rows = groups.elements.find([card.option("ELSET") or ""])
                    except UnresolvedError as cause:
                        self._context.drop("material", text, str(cause))
                        lost.add(text)
                    else:
                        code_of_rows[self._model.last_rows[rows]] = codes.setdefault(text, len(codes))
        code_of_rows = code_of_rows[self._model.last_rows]
        return {name: np.flatnonzero(code_of_rows == code) for name, code in codes.items() if name not in lost}

    def _add_cells(self, kind: str, name: str, elements: Ints) -> None:
        cells = elements[self._model.dims[elements] == self._model.dim]
        if len(cells):
            self._add(self.regions, kind, name, cells)
        elif kind != "instance":
            self._context.drop(kind, name, "they hold no cells")

    def _add_faces(self, kind: str, name: str, faces: Ints) -> None:
        dims = self._model.face_dims(faces)
        cells = faces[dims == self._model.dim] // _FACE_SLOTS
        sides = faces[dims == self._model.dim - 1]
        sides = sides[~self.is_loose[sides // _FACE_SLOTS] & self._model.have_extent(sides)]
        if len(cells):
            self._add(self.regions, kind, name, cells)
        if len(sides):
            self._add(self.boundaries, kind, name, sides)
        if not len(cells) and not len(sides):
            self._context.drop(kind, name, "they hold neither cells nor sides of cells")

    def _add(self, named: dict[str, Ints], kind: str, name: str, members: Ints) -> None:
        """Abaqus keeps the names of sets, surfaces, materials and instances apart, and a mesh does not."""
        free_name = name
        while not np.array_equal(named.setdefault(free_name, members), members):
            free_name = f"{kind} {free_name}"
        if free_name != name:
            self._context.remark(kind, name, f"are called '{kind} NAME', since other groups have their names")


def _notes_on_numbers(model: _Model) -> list[str]:
    notes = []
    for placed in model.placed:
        if len(placed.nodes.repeated):
            points = placed.scope.all_points()
            is_moved = (points != points[placed.nodes.rows(placed.nodes.numbers)]).any(axis=1)
            if is_moved.any():
                number = placed.nodes.numbers[np.argmax(is_moved)]
                notes.append(f"node {number} is defined at two places; as in Abaqus, a node's last definition counts")
        is_kept = ~model.is_replaced[placed.first_element :][: placed.scope.element_count]
        if len(placed.elements.repeated) and len(shared := Numbering([placed.elements.numbers[is_kept]]).repeated):
            notes.append(f"two elements have the number {shared[0]}; both are kept, and a set that lists it holds both")
    if len(replaced := model.numbers[model.is_replaced]):
        notes.append(f"element {replaced[0]} is defined again; as in Abaqus, an element's last definition counts")
    return notes


def _notes_on_places(model: _Model) -> list[str]:
    """The checks of a mesh find cells that touch or overlap in part, but not a body that is there twice."""
    names_by_place = defaultdict(list)
    for placed in model.placed:
        if placed.scope.element_count and len(model.placed) > 2:
            points = model.points[placed.first_node :][: placed.scope.node_count]
            names_by_place[hash(points.tobytes())].append(placed.scope.name.text)
    doubles = [names for names in names_by_place.values() if len(names) > 1]
    return [f"the instances {listed(names)} lie in the same place, and are not joined" for names in doubles]


def _notes_on_elements(model: _Model, deck: Deck, names: _MeshNames) -> list[str]:
    notes = []
    kinds = sorted({block.kind for block in model.blocks})
    # meshio calls every quadrilateral CAX4P.
    if (axisymmetric := [kind.name for kind in kinds if kind.is_axisymmetric]) and deck.context.writer != "meshio":
        notes.append(
            f"the elements {listed(axisymmetric)} are axisymmetric, but the mesh is plane, with x for the radius. "
            "For the body of revolution, multiply the coefficient, the source and other data of fluxes by 2 pi x"
        )
    if infinite := [kind.name for kind in kinds if kind.is_infinite]:
        notes.append(f"the infinite elements {listed(infinite)} are left out, so the domain ends where they begin")
    if len(loose := model.numbers[names.is_loose]):
        what = "shells" if model.dim == 3 else "bars or beams"
        notes.append(f"{len(loose)} {what}, such as element {loose[0]}, are no sides of cells and are left out")
    return notes


def _cell_blocks(model: _Model, regions: dict[str, Ints]) -> list[Block]:
    blocks = []
    for code, shape in enumerate(_SHAPES):
        is_chosen = model.shapes == code
        if shape.dim == model.dim and is_chosen.any():
            new_rows = np.cumsum(is_chosen) - 1
            groups = {name: new_rows[rows[is_chosen[rows]]] for name, rows in regions.items()}
            is_higher_order = any(block.is_higher_order for block in model.blocks if block.kind.shape == shape)
            corners = model.corners[is_chosen, : shape.corners]
            blocks.append(Block(shape, corners, model.numbers[is_chosen], groups, is_higher_order))
    return blocks


def _side_blocks(model: _Model, boundaries: dict[str, Ints]) -> list[Block]:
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
            blocks.append(Block(shape, corners, model.numbers[faces // _FACE_SLOTS], groups))
    return blocks

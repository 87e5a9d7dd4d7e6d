"""What the cards of an Abaqus deck define: nodes, elements and sets, sorted into their scopes.

A *scope* is a *part*, an *instance* of a part, or the top level of the deck. Each has its own numbers and names.
A set lists numbers, ranges and earlier sets, also those of instances, and may be extended at any later place.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Shape, concatenated, sorted_once
from .abaqus_cards import Card, DataLines, Name, Namespace, name_of
from .gmsh import ELEMENT_TYPES
from .raw_mesh import LARGEST_INTEGER, Numbering

# Element types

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
# Masses, springs, connectors, gaps, couplings and CalculiX's algebraic levels.
_WITHOUT_EXTENT = re.compile(
    r"MASS|ROTARYI|HEATCAP|SPRING[12A]|DASHPOT[12A]|CONN[23]D2|D?GAP(?:UNIT?|CYL|SPHER)?|DCOUP[23]D|JOINT(?:C|[23]D)"
    r"|IT[ST]\w*|DRAG[23]D|PSI[23][46]|FPC?[23]D2|D"
)
_INFINITE = re.compile(r"CIN(?:PE|PS|AX|3D)\d+R?|ACIN(?:2D|3D|AX)\d")


class _ElementType(NamedTuple):
    name: str
    shape: Shape
    """POINT for all types that are no part of a mesh."""
    nodes: int
    is_shell: bool = False
    is_axisymmetric: bool = False
    is_infinite: bool = False


def _element_type(card: Card) -> _ElementType:
    name = card.required_name("TYPE").key.upper()
    for family, shapes in (
        (_AXISYMMETRIC, _FACE_SHAPES),
        (_PLANE, _FACE_SHAPES),
        (_SHELL, _FACE_SHAPES),
        (_SOLID, _SOLID_SHAPES),
        (_CURVE, {2: LINE, 3: LINE}),
    ):
        # A final 5, as in S4R5 and STRI65, counts the degrees of freedom of a thin shell.
        ending = "5?" if family == _SHELL else ""
        match = re.fullmatch(rf"(?:{family})(\d\d??)[A-Z]*{ending}", name)
        if match and int(match[1]) in shapes:
            nodes = int(match[1])
            return _ElementType(name, shapes[nodes], nodes, family == _SHELL, family == _AXISYMMETRIC)
    if beam := _BEAM.fullmatch(name):
        return _ElementType(name, LINE, 3 if beam[1] == "2" else 2)
    if _WITHOUT_EXTENT.fullmatch(name) or _INFINITE.fullmatch(name):
        return _ElementType(name, POINT, 0, is_infinite=bool(_INFINITE.fullmatch(name)))
    raise card.error(f"the shape of the element type {name} is not known; name a standard type such as CPS4 or C3D8")


def _element_rows(card: Card, kind: _ElementType) -> tuple[Ints, bool]:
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
    values = lines.whole()
    sizes = _sizes(lines, kind)
    kept = 1 + (kind.nodes if kind.shape == LINE else kind.shape.corners)
    firsts = np.cumsum(sizes) - sizes
    return values[firsts[:, None] + np.arange(kept)], bool((sizes > 1 + kind.shape.corners).any())


def _sizes(lines: DataLines, kind: _ElementType) -> Ints:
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


def _are_node_counts(counts: Ints, kind: _ElementType) -> Bools:
    for prefix, allowed in _VARIABLE_COUNTS.items():
        if kind.name.startswith(prefix):
            return np.isin(counts, allowed)
    if kind.shape == LINE:  # a beam may add a node that orients it
        return counts >= kind.nodes
    # Gmsh lists the nodes of any order under a linear type.
    orders = [nodes for shape, nodes in ELEMENT_TYPES.values() if shape == kind.shape and nodes >= kind.nodes]
    return np.asarray(counts == (counts[0] if counts[0] in orders else kind.nodes))


# Coordinate systems

_PARALLEL = 1e-12
"""Directions are parallel if the sine of their angle is below this."""


class _Motion(NamedTuple):
    axes: Floats
    """Row k is the image of the k-th unit vector."""
    origin: Floats

    def moved(self, points: Floats) -> Floats:
        return points @ self.axes + self.origin


def _nodes_of(card: Card, system: _Motion | None) -> tuple[Ints, Floats]:
    """The numbers and the points in a *NODE card. A normal may follow the three coordinates."""
    table = DataLines(card).table([np.nan] + [0] * 6, whole_fields=1)
    points = table[:, 1:4].copy()
    kind = card.word("SYSTEM")
    if kind and "CYLINDRICAL".startswith(kind):
        cosines, sines = _cosine_and_sine(points[:, 1])
        points = np.column_stack([points[:, 0] * cosines, points[:, 0] * sines, points[:, 2]])
    elif kind != "RC" and not "RECTANGULAR".startswith(kind):
        raise card.error(f"SYSTEM={kind} is not supported; give rectangular or cylindrical coordinates")
    return table[:, 0].astype(np.int64), system.moved(points) if system else points


def _local_system(card: Card) -> _Motion | None:
    """*SYSTEM gives the origin, perhaps a point on the first axis, and perhaps one in the plane of the first two."""
    lines = DataLines(card)
    table = lines.table([0] * 6)
    if not len(table):
        return None
    if len(table) > 2:
        raise lines.error(2, "expected at most two data lines")
    origin = table[0, :3]
    if len(table) == 1 and lines.counts[0] <= 3:
        return _Motion(np.eye(3), origin)
    first = table[0, 3:] - origin
    if len(table) == 1:
        third = np.array([0.0, 0.0, 1.0])
        first[2] = 0
    else:
        third = np.cross(_unit(first, card), _unit(table[1, :3] - origin, card))
        if np.linalg.norm(third) < _PARALLEL:
            raise card.error("the three points lie on one line")
    first = _unit(first, card)
    third = _unit(third, card)
    return _Motion(np.array([first, np.cross(third, first), third]), origin)


def _placement(card: Card) -> _Motion | None:
    """*INSTANCE translates, and then rotates about an axis through two points. The translation may be blank."""
    lines = DataLines(card)
    table = lines.table([0] * 7)
    if not len(table):
        return None
    if len(table) == 1 and lines.counts[0] <= 3 and not table[0, 3:].any():
        return _Motion(np.eye(3), table[0, :3])
    if len(table) > 2 or table[:-1, 3:].any():
        raise card.error("expected a line with a translation, and at most one more with an axis and an angle")
    shift = table[0, :3] if len(table) == 2 else np.zeros(3)
    start, end, angle = np.split(table[-1], [3, 6])
    if not angle.any():
        return _Motion(np.eye(3), shift)
    axis = _unit(end - start, card)
    cosine, sine = _cosine_and_sine(angle)
    axes = cosine * np.eye(3) + sine * np.cross(axis, np.eye(3)) + (1 - cosine) * np.outer(axis, axis)
    return _Motion(axes, (shift - start) @ axes + start)


def _cosine_and_sine(degrees: Floats) -> tuple[Floats, Floats]:
    """Exact at right angles."""
    from scipy.special import cosdg, sindg

    return cosdg(degrees % 360), sindg(degrees % 360)


def _unit(direction: Floats, card: Card) -> Floats:
    if not direction.any():
        raise card.error("two points that should give a direction are the same")
    scaled = direction / np.abs(direction).max()
    return np.asarray(scaled / np.linalg.norm(scaled))


# Scopes

_MEMORY_PER_ITEM = 250
"""The bytes that a node or an element takes on its way into a mesh."""


@dataclass(frozen=True)
class Elements:
    card: Card
    kind: _ElementType
    rows: Ints
    """Each element's number, and then those of its nodes."""
    is_higher_order: bool


class _Addition(NamedTuple):
    """One of the places where a set gains members."""

    name: Name
    members: Card | range
    """A card that lists them, or the rows of the nodes or elements that the set's card defines."""
    others: tuple[int, ...] = ()
    """The numbers of earlier nodes or elements that come with a range."""


@dataclass
class Scope:
    name: Name
    """Empty at the top level."""
    node_numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    node_sets: list[_Addition] = field(default_factory=list)
    element_sets: list[_Addition] = field(default_factory=list)
    surfaces: list[Card] = field(default_factory=list)
    sections: list[Card] = field(default_factory=list)
    ties: list[Card] = field(default_factory=list)
    unsupported: list[str] = field(default_factory=list)
    """The keywords that would have made more nodes."""
    system: _Motion | None = None
    placement: _Motion | None = None
    node_count: int = 0
    element_count: int = 0

    @property
    def item_count(self) -> int:
        return self.node_count + self.element_count

    def instance(self, name: Name, placement: _Motion | None) -> Scope:
        """A copy that may gain more. It shares the arrays."""
        lists: dict[str, Any] = {key: list(value) for key, value in vars(self).items() if isinstance(value, list)}
        return replace(self, name=name, placement=placement, system=None, **lists)

    def hint(self) -> str:
        """Why a node may be missing."""
        if not self.unsupported:
            return ""
        return f". It may come from a keyword that is not supported: {'; '.join(dict.fromkeys(self.unsupported))}"

    def all_points(self) -> Floats:
        return np.concatenate([np.empty((0, 3)), *self.points])

    def add_nodes(self, card: Card, numbers: Ints, points: Floats, others: tuple[int, ...] = ()) -> None:
        if name := card.name("NSET"):
            self.node_sets.append(_Addition(name, range(self.node_count, self.node_count + len(numbers)), others))
        self.node_numbers.append(numbers)
        self.points.append(points)
        self.node_count += len(numbers)

    def add_elements(self, new: Elements, others: tuple[int, ...] = ()) -> None:
        if name := new.card.name("ELSET"):
            rows = range(self.element_count, self.element_count + len(new.rows))
            self.element_sets.append(_Addition(name, rows, others))
        self.elements.append(new)
        self.element_count += len(new.rows)


# Sets

# Spreadsheets and scripts write whole numbers as 12.0 too.
_NUMBER = re.compile(r"([-+]?[0-9]{1,15})(?:\.0*)?")
_MEMORY_PER_MEMBER = 40


class UnresolvedError(Exception):
    """The members of a set cannot be told. The message finishes a sentence that begins "since"."""


@dataclass
class Context:
    """What all sets of a deck share. Remarks on them are gathered, so that each cause makes one warning."""

    assembly: str = ""
    writer: str = ""
    """Gmsh, meshio or Cubit, whose decks have their own ways. Empty for all others."""
    instance_names: Namespace = field(default_factory=Namespace)
    member_count: int = 0
    remarks: dict[tuple[str, str], dict[str, None]] = field(default_factory=dict)

    def remark(self, kind: str, name: str, remark: str) -> None:
        self.remarks.setdefault((kind, remark), {})[name] = None

    def drop(self, kind: str, name: str, cause: str) -> None:
        self.remark(kind, name, f"are left out, since {cause}")

    def notes(self) -> list[str]:
        return [f"the {kind}s {listed(names)} {remark}" for (kind, remark), names in self.remarks.items()]


def _dotted(path: list[Name]) -> Name:
    return Name(".".join(name.text for name in path), ".".join(name.key for name in path))


class Sets:
    """Members are rows of the whole model, in which this scope's rows start at `first_row`."""

    def __init__(self, kind: str, context: Context, numbering: Numbering | None = None, first_row: int = 0) -> None:
        self.kind = kind
        self.names = Namespace()
        self.instances: dict[str, Sets] = {}
        self.lost: set[str] = set()
        self._context = context
        self._numbering = numbering or Numbering([])
        self._first_row = first_row
        self._pieces: dict[str, list[Ints]] = {}
        self._defined = ""

    def define(self, name: Name, find_members: Callable[[], Ints]) -> None:
        """Begin a set, or add to it."""
        if self._context.writer == "Gmsh":
            # Gmsh tells letter cases apart, so a group "line1" is not its curve "Line1".
            name = Name(name.text, name.text)
        self._defined, key = self.names.define(name)
        self._pieces.setdefault(key, [])
        if name.text != self._defined:
            remark = "are joined to those of the same name in another spelling, as in Abaqus"
            self._context.remark(self.kind, name.text, remark)
        try:
            members = find_members()
        except (UnresolvedError, FileFormatError) as error:
            cause = str(error) if isinstance(error, UnresolvedError) else f"they cannot be read ({error})"
            self.lost.add(key)
            self._context.drop(self.kind, self._defined, cause)
            return
        self._pieces[key].append(members)
        self._count(members)

    def add(self, addition: _Addition) -> None:
        self.define(addition.name, partial(self._members_of, addition))

    def members(self, key: str) -> Ints:
        """Sorted, and once each."""
        if key in self.lost:
            raise UnresolvedError(f"they build on the {self.kind} {self.names[key].text!r}")
        self._pieces[key] = [sorted_once(self._pieces[key])]
        return self._pieces[key][0]

    def usable(self) -> dict[str, Name]:
        return {key: name for key, name in self.names.items() if key not in self.lost}

    def knows(self, word: str) -> bool:
        owner, name = self._owner(name_of(word))
        return owner.names.key_of(name) is not None

    def find(self, words: Iterable[str], asker: Sets | None = None) -> Ints:
        """The rows that some fields stand for. `asker` is defining the set that wants them."""
        numbers: dict[Sets, list[int]] = {}
        pieces = []
        for word in dict.fromkeys(words):
            owner, name = self._owner(Name(word, word) if word.isdigit() else name_of(word))
            if not word.endswith('"') and (number := _NUMBER.fullmatch(name.key)):
                numbers.setdefault(owner, []).append(int(number[1]))
            elif (key := owner.names.key_of(name)) is not None:
                pieces.append(owner.members(key))
            else:
                raise UnresolvedError(f"they name {word[:80]!r}, which is no {self.kind} that is defined before them")
        pieces += [owner.rows_of(np.array(own), asker or self) for owner, own in numbers.items()]
        return concatenated(pieces)

    def rows_of(self, numbers: Ints, asker: Sets) -> Ints:
        rows = self._numbering.rows(numbers)
        if (rows < 0).any():
            asker.remark("list numbers that the deck does not define; these are passed over")
        if self.kind == "element set" and len(self._numbering.repeated):
            rows = np.flatnonzero(np.isin(self._numbering.numbers, numbers))
        return self._first_row + rows[rows >= 0]

    def remark(self, remark: str) -> None:
        """Say something of the set that is being defined."""
        self._context.remark(self.kind, self._defined, remark)

    def generated(self, card: Card, asker: Sets) -> Ints:
        lines = DataLines(card)
        pieces = []
        for line, (first, last, step) in enumerate(lines.integer_rows([np.nan, 0, 1], 3)):
            last = last or first
            step = step or 1
            if (last - first) * step < 0:
                raise lines.error(line, "the step does not lead from the first number to the last")
            count = (last - first) // step
            low, high = sorted((first, first + count * step))
            pieces.append(self.rows_of(self._numbering.numbers_in(low, high, abs(step)), asker))
            self._count(pieces[-1])
        return concatenated(pieces)

    def source(self, card: Card) -> Sets:
        """The scope whose numbers and names a card uses."""
        instance = card.name("INSTANCE")
        if instance is None:
            return self
        key = self._context.instance_names.key_of(instance)
        if key is None or key not in self.instances:
            raise UnresolvedError(f"there is no instance {instance.text!r}")
        return self.instances[key]

    def _members_of(self, addition: _Addition) -> Ints:
        card = addition.members
        if isinstance(card, range):
            rows: Ints = np.arange(card.start, card.stop)
            if self.kind == "node set":  # a later definition of a node replaces this one
                rows = self._numbering.rows(self._numbering.numbers[rows])
            others = self._numbering.rows(np.array(addition.others, np.int64))
            return self._first_row + np.append(rows, others)
        if card.has_other_options("NSET", "ELSET", "INSTANCE", "GENERATE", "INTERNAL", "UNSORTED", "INPUT"):
            self.remark("have options that are not known. A name that holds a comma needs quotes")
        source = self.source(card)
        if card.keyword == "NSET" and card.has("ELSET"):
            raise UnresolvedError("their elements are not known yet")
        if card.has("GENERATE"):
            return source.generated(card, self)
        if not card.data.translate(None, b"0123456789, \t\r\n"):  # the quick way for numbers alone
            return source.rows_of(DataLines(card).whole(), self)
        return source.find((word for line in card.lines() for word in line if word), self)

    def _owner(self, name: Name) -> tuple[Sets, Name]:
        """Take the instance's name, and the assembly's before it, off a name like ASSEMBLY.BOLT-1.HEAD."""
        if "." not in name.key or self.names.key_of(name) is not None:
            return self, name
        full_path = [Name(*part) for part in zip(name.text.split("."), name.key.split("."), strict=True)]
        depth = self._context.assembly.count(".") + 1
        begins_with_assembly = _dotted(full_path[:depth]).key.upper() == self._context.assembly
        within = full_path[depth:] if begins_with_assembly else full_path
        for path in (full_path, within):
            for cut in range(1, len(path)):
                key = self._context.instance_names.key_of(_dotted(path[:cut]))
                if key is not None and key in self.instances:
                    return self.instances[key], _dotted(path[cut:])
        return self, _dotted(within)

    def _count(self, members: Ints) -> None:
        self._context.member_count += len(members)
        require_memory(_MEMORY_PER_MEMBER * self._context.member_count, "reading the sets of this deck")


# Keywords that make rows and blocks of nodes and elements from a few


def _nodes_on_lines(card: Card, scope: Scope) -> None:
    """*NGEN gives two end nodes, and the step of the numbers between them."""
    if card.word("LINE") not in ("", "L"):
        scope.unsupported.append(f"*NGEN with LINE={card.word('LINE')}")
        return
    lines = DataLines(card)
    for line, (first, last, step) in enumerate(lines.integer_rows([np.nan, np.nan] + [0] * 8, 3)):
        step = step or 1
        intervals, rest = divmod(last - first, step)
        if intervals < 1 or rest:
            raise lines.error(line, "the step does not lead from the first node to the last")
        ends = Numbering(scope.node_numbers).rows(np.array([first, last]))
        if (ends < 0).any():
            raise lines.error(line, f"an end node has not been defined{scope.hint()}")
        _fill(card, scope, ends[:, None], intervals, step, bias=1)


def _nodes_between_sets(card: Card, scope: Scope) -> None:
    """*NFILL gives two node sets, the count of intervals between them, and the step of the numbers."""
    for option in ("SINGULAR", "TWOSTEP"):
        if card.has(option):
            scope.unsupported.append(f"*NFILL with {option}")
            return
    for fields in card.lines():
        try:
            first, second, interval_text, step_text = [*fields, ""][:4]
            intervals = int(interval_text)
            step = int(step_text or 1) or 1
            bias = float(card.option("BIAS") or 1)
        except ValueError:
            raise card.error("expected two node sets, a count of intervals and a step in each line") from None
        if intervals < 1 or not 0 < bias < np.inf:
            raise card.error("the count of intervals and BIAS must be positive")
        try:
            _fill(card, scope, _bounds(scope, first, second), intervals, step, bias)
        except UnresolvedError as cause:
            scope.unsupported.append(f"*NFILL between {first} and {second}, since {cause}")


def _bounds(scope: Scope, first: str, second: str) -> Ints:
    """(2, nodes): the rows of two sets, each in the order of its numbers."""
    numbering = Numbering(scope.node_numbers)
    sets = Sets("node set", Context(), numbering)
    for addition in scope.node_sets:
        if isinstance(addition.members, Card) and addition.members.has("UNSORTED"):
            sets.define(addition.name, _refuse_order)
        else:
            sets.add(addition)
    bounds = [np.sort(numbering.numbers[sets.find([name])]) for name in (first, second)]
    if len(bounds[0]) != len(bounds[1]):
        raise UnresolvedError("they differ in size")
    return numbering.rows(np.array(bounds))


def _refuse_order() -> Ints:
    raise UnresolvedError("they are UNSORTED")


def _fill(card: Card, scope: Scope, ends: Ints, intervals: int, step: int, bias: float) -> None:
    """Put nodes between pairs of rows. Each interval is `bias` times as long as the next."""
    _require_room(card, scope, intervals * max(ends.shape[1], 1), intervals * step)
    exponents = -np.log(bias) * np.arange(intervals)
    distances = np.cumsum(np.exp(exponents - exponents.max()))
    shares: Floats = (distances[:-1] / distances[-1])[:, None, None]
    start, stop = scope.all_points()[ends]
    end_numbers = concatenated(scope.node_numbers)[ends]
    numbers = end_numbers[0] + step * np.arange(1, intervals)[:, None]
    points = start + shares * (stop - start)
    scope.add_nodes(card, numbers.ravel(), points.reshape(-1, 3), tuple(end_numbers.ravel().tolist()))


def _elements_in_rows(card: Card, scope: Scope) -> None:
    """*ELGEN gives an element and, for up to three directions, a count and the steps of node and element numbers."""
    lines = DataLines(card)
    for line, (number, *rest) in enumerate(lines.integer_rows([np.nan, 1, 1, 1, 1, 0, 0, 1, 0, 0], 10)):
        block = next((block for block in reversed(scope.elements) if number in block.rows[:, 0]), None)
        if block is None:
            raise lines.error(line, f"element {number} has not been defined")
        rows = block.rows[block.rows[:, 0] == number][-1:]
        for count, node_step, element_step in (rest[:3], rest[3:6], rest[6:]):
            if count in (0, 1):
                continue
            if count < 0 or not node_step or not element_step:
                raise lines.error(line, "each direction needs a positive count, and two steps that are not zero")
            _require_room(card, scope, count * len(rows), count * max(abs(node_step), abs(element_step)))
            steps = np.array([element_step] + [node_step] * (rows.shape[1] - 1))
            rows = (rows + np.arange(count)[:, None, None] * steps).reshape(-1, len(steps))
        scope.add_elements(replace(block, card=card, rows=rows[1:]), (number,))


def _require_room(card: Card, scope: Scope, count: int, reach: int) -> None:
    """For `count` new nodes or elements, whose numbers differ from the old ones by up to `reach`."""
    if abs(reach) > LARGEST_INTEGER:
        raise card.error("the new numbers would be too large")
    require_memory(_MEMORY_PER_ITEM * (scope.item_count + count), f"*{card.keyword} in {card.place}")


_GENERATORS = {"NGEN": _nodes_on_lines, "NFILL": _nodes_between_sets, "ELGEN": _elements_in_rows}

# The deck

_SECTIONS = [f"{kind}SECTION" for kind in ("SOLID", "SHELL", "SHELLGENERAL", "MEMBRANE", "COHESIVE", "GASKET")]
_REFUSED = {
    "NMAP": "maps nodes to other places",
    "ELCOPY": "copies elements",
    "IMPORT": "takes the mesh from the results of another analysis",
    "SYMMETRICMODELGENERATION": "builds the mesh from the results of another analysis",
    "PARAMETERSHAPEVARIATION": "moves nodes",
}
_REMARKS = {
    "IMPERFECTION": "*IMPERFECTION is ignored, so the nodes stay where the deck puts them",
    "ADJUST": "*ADJUST is ignored, so the nodes stay where the deck puts them",
    "MODELCHANGE": "*MODEL CHANGE is ignored, so the mesh has the elements of all steps",
    "EMBEDDEDELEMENT": "*EMBEDDED ELEMENT is ignored, so embedded elements are not joined to their hosts",
}
KEYWORDS = (
    *("NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "TIE", "SYSTEM", "NCOPY", "MATERIAL", "HEADING", "PARAMETER"),
    *("PART", "ENDPART", "INSTANCE", "ENDINSTANCE", "ASSEMBLY", "ENDASSEMBLY"),
    *_GENERATORS,
    *_SECTIONS,
    *_REFUSED,
    *_REMARKS,
)
"""The keywords that bear on the mesh. All others are passed over."""

_ADVICE = "import the deck into Abaqus/CAE and write it again, which lists every node and element"


class Deck:
    """The cards, sorted into scopes."""

    def __init__(self, cards: list[Card], notes: list[str]) -> None:
        keywords = {card.keyword for card in cards}
        if keywords.isdisjoint(("NODE", *_REFUSED)):
            raise FileFormatError(
                "there is no *NODE, so this is no Abaqus deck with a mesh. An AVS UCD file needs the extension .avs"
            )
        self.context = Context(writer=_writer_of(cards))
        self.top = Scope(Name("", ""))
        """The assembly, or the whole of a deck that has none."""
        self.instances: dict[str, Scope] = {}
        self.materials = Namespace()
        self._parts: dict[str, Scope] = {}
        self._part_names = Namespace()
        self._placings: list[tuple[Card, str, Scope]] = []  # each instance, with its card and the key of its part
        self._unclosed: dict[str, Card] = {}
        self._scope = self.top
        self._item_count = 0
        if self.context.writer == "Gmsh":
            _drop_shadowed_entities(cards)
        for card in cards:
            self._take(card)
        for before, card in pairwise(cards):
            if before.keyword == "ELEMENT" and card.keyword not in KEYWORDS and _goes_on(before, card):
                notes.append(f"the lines under *{card.keyword} in {card.place} look like elements, but are passed over")
        notes += [remark for keyword, remark in _REMARKS.items() if keyword in keywords]
        self._finish(notes)

    def _take(self, card: Card) -> None:
        if card.keyword in _REFUSED:
            raise card.error(f"this keyword, which {_REFUSED[card.keyword]}, is not supported; {_ADVICE}")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            self._unclosed[card.keyword] = card
        match card.keyword:
            case "PART":
                name = _new_name(card, self._part_names)
                self._scope = self._parts[name.key] = Scope(name)
            case "INSTANCE":
                self._start_instance(card)
            case "ASSEMBLY":
                self.context.assembly = card.word("NAME")
                self._scope = self.top
            case "ENDPART" | "ENDINSTANCE" | "ENDASSEMBLY":
                self._unclosed.pop(card.keyword.removeprefix("END"), None)
                self._scope = self.top
            case "MATERIAL" if material := card.name("NAME"):
                self.materials.define(material)
            case _:
                before = self._scope.item_count
                _define(card, self._scope)
                self._item_count += self._scope.item_count - before
        # A short deck can generate, or place, more than fits.
        require_memory(_MEMORY_PER_ITEM * self._item_count, f"the mesh up to {card.place}")

    def _start_instance(self, card: Card) -> None:
        if card.has("LIBRARY") or card.has("INSTANCE"):
            raise card.error("an instance that is imported from another analysis has no mesh in this deck")
        name = _new_name(card, self.context.instance_names)
        part = card.required_name("PART")
        part_key = self._part_names.key_of(part) or ""
        self._scope = self.instances[name.key] = self._parts.get(part_key, Scope(part)).instance(name, _placement(card))
        self._placings.append((card, part_key, self._scope))
        self._item_count += self._scope.item_count

    def _finish(self, notes: list[str]) -> None:
        for card, part_key, instance in self._placings:
            if not part_key and not instance.element_count:
                raise card.error(f"the part {card.required_name('PART').text!r} has not been defined")
        for keyword, card in self._unclosed.items():
            notes.append(f"*{keyword} in {card.place} has no *END {keyword}, so the deck may be cut short")
        placed = {part_key for _, part_key, _ in self._placings}
        unplaced = [part.name.text for key, part in self._parts.items() if key not in placed and part.element_count]
        if not self.instances:
            self.instances = self._parts
            self.context.instance_names = self._part_names
        elif unplaced:
            notes.append(f"the parts {listed(unplaced)} are left out, since they have no instance")


def _new_name(card: Card, names: Namespace) -> Name:
    name = card.required_name("NAME")
    if names.define(name) is not name:
        raise card.error(f"there are two {card.keyword.lower()}s named {name.text!r}")
    return name


def _goes_on(elements: Card, card: Card) -> bool:
    """Whether a card starts with the next element, as under a mistyped keyword or a comment with one star."""
    last = elements.data.rstrip().rpartition(b"\n")[2].replace(b",", b" ").split()
    first = card.data.lstrip().partition(b"\n")[0].replace(b",", b" ").split()
    are_numbers = all(re.fullmatch(rb"\d{1,15}", word) for word in last + first)
    return are_numbers and len(first) == len(last) > 3 and int(first[0]) == int(last[0]) + 1


def _define(card: Card, scope: Scope) -> None:
    match card.keyword:
        case "NODE":
            scope.add_nodes(card, *_nodes_of(card, scope.system))
        case "ELEMENT":
            kind = _element_type(card)
            scope.add_elements(Elements(card, kind, *_element_rows(card, kind)))
        case "NSET":
            scope.node_sets.append(_Addition(card.required_name("NSET"), card))
        case "ELSET":
            scope.element_sets.append(_Addition(card.required_name("ELSET"), card))
        case "SURFACE":
            scope.surfaces.append(card)
        case "TIE":
            scope.ties.append(card)
        case "SYSTEM":
            scope.system = _local_system(card)
        case "NCOPY":
            scope.unsupported.append("*NCOPY")
        case keyword if keyword in _SECTIONS:
            scope.sections.append(card)
        case keyword if keyword in _GENERATORS:
            _GENERATORS[keyword](card, scope)


_GMSH_ENTITY = re.compile(r"(?:Line|Surface|Volume)\d+")


def _writer_of(cards: list[Card]) -> str:
    headings = [card.data.strip().lower() for card in cards if card.keyword == "HEADING"]
    if any(b"written by meshio" in heading for heading in headings):
        return "meshio"
    if any(heading.startswith(b"cubit") for heading in headings):
        return "Cubit"
    # Gmsh's heading is the path of the file.
    if any(heading.endswith(b".inp") for heading in headings) and any(map(_is_gmsh_entity, cards)):
        return "Gmsh"
    return ""


def _drop_shadowed_entities(cards: list[Card]) -> None:
    """Gmsh names a set after each entity. A physical group that is called Line1 too need not hold that curve."""
    groups = {card.option("ELSET") for card in cards if card.keyword == "ELSET"}
    for card in filter(_is_gmsh_entity, cards):
        if card.options["ELSET"] in groups:
            del card.options["ELSET"]


def _is_gmsh_entity(card: Card) -> bool:
    return card.keyword == "ELEMENT" and bool(_GMSH_ENTITY.fullmatch(card.options.get("ELSET", "")))

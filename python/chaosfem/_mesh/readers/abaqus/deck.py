"""Sorting the cards of a deck into its parts and instances."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

from ...._base.checks import listed
from ...._base.errors import FileFormatError
from ...._base.memory import require_memory
from .card import Card, Name, Namespace
from .coordinates import local_system, nodes_of, placement
from .element_types import element_rows, element_type
from .generation import GENERATORS
from .scope import MEMORY_PER_ITEM, Addition, Elements, Scope
from .writers import drop_shadowed_entities, writer_of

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
    *GENERATORS,
    *_SECTIONS,
    *_REFUSED,
    *_REMARKS,
)
"""The keywords that bear on the mesh. All others are passed over."""

_ADVICE = "import the deck into Abaqus/CAE and write it again, which lists every node and element"


@dataclass
class Deck:
    top: Scope = field(default_factory=lambda: Scope(Name("", "")))
    """The assembly, or the whole of a deck that has none."""
    instances: dict[str, Scope] = field(default_factory=dict)
    instance_names: Namespace = field(default_factory=Namespace)
    materials: Namespace = field(default_factory=Namespace)
    assembly: str = ""
    writer: str = ""
    """Gmsh, meshio or Cubit, whose decks have their own ways. Empty for all others."""


def deck_of(cards: list[Card], notes: list[str]) -> Deck:
    if not any(card.keyword in ("NODE", *_REFUSED) for card in cards):
        raise FileFormatError(
            "there is no *NODE, so this is no Abaqus deck with a mesh. An AVS UCD file needs the extension .avs"
        )
    writer = writer_of(cards)
    if writer == "Gmsh":
        drop_shadowed_entities(cards)
    sorter = _Sorter(Deck(writer=writer))
    for card in cards:
        sorter.take(card)
    for before, card in pairwise(cards):
        if before.keyword == "ELEMENT" and card.keyword not in KEYWORDS and _goes_on(before, card):
            notes.append(f"the lines under *{card.keyword} in {card.place} look like elements, but are passed over")
    keywords = {card.keyword for card in cards}
    notes += [remark for keyword, remark in _REMARKS.items() if keyword in keywords]
    return sorter.finished(notes)


def _goes_on(elements: Card, card: Card) -> bool:
    """Whether a card starts with the next element, as under a mistyped keyword or a comment with one star."""
    last = elements.data.rstrip().rpartition(b"\n")[2].replace(b",", b" ").split()
    first = card.data.lstrip().partition(b"\n")[0].replace(b",", b" ").split()
    are_numbers = all(re.fullmatch(rb"\d{1,15}", word) for word in last + first)
    return are_numbers and len(first) == len(last) > 3 and int(first[0]) == int(last[0]) + 1


class _Sorter:
    def __init__(self, deck: Deck) -> None:
        self._deck = deck
        self._parts: dict[str, Scope] = {}
        self._part_names = Namespace()
        self._placed_parts: set[str] = set()
        self._scope = self._deck.top
        self._without_part: list[tuple[Card, Scope]] = []
        self._item_count = 0
        self._unclosed: dict[str, Card] = {}

    def take(self, card: Card) -> None:
        if card.keyword in _REFUSED:
            raise card.error(f"this keyword, which {_REFUSED[card.keyword]}, is not supported; {_ADVICE}")
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            self._unclosed[card.keyword] = card
        match card.keyword:
            case "PART":
                self._start_part(card)
            case "INSTANCE":
                self._start_instance(card)
            case "ASSEMBLY":
                self._deck.assembly = card.word("NAME")
                self._scope = self._deck.top
            case "ENDPART" | "ENDINSTANCE" | "ENDASSEMBLY":
                self._unclosed.pop(card.keyword.removeprefix("END"), None)
                self._scope = self._deck.top
            case "MATERIAL" if name := card.name("NAME"):
                self._deck.materials.define(name)
            case _:
                self._item_count -= self._scope.node_count + self._scope.element_count
                _define(card, self._scope)
                self._count_items(card)

    def _count_items(self, card: Card) -> None:
        """A short deck can generate, or place, more than fits."""
        self._item_count += self._scope.node_count + self._scope.element_count
        require_memory(MEMORY_PER_ITEM * self._item_count, f"the mesh up to {card.place}")

    def _start_part(self, card: Card) -> None:
        name = card.required_name("NAME")
        if self._part_names.define(name) is not name:
            raise card.error(f"there are two parts named {name.text!r}")
        self._scope = self._parts[name.key] = Scope(name)

    def _start_instance(self, card: Card) -> None:
        if card.has("LIBRARY") or card.has("INSTANCE"):
            raise card.error("an instance that is imported from another analysis has no mesh in this deck")
        name = card.required_name("NAME")
        part = card.required_name("PART")
        if self._deck.instance_names.define(name) is not name:
            raise card.error(f"there are two instances named {name.text!r}")
        part_key = self._part_names.key_of(part) or part.key
        self._placed_parts.add(part_key)
        self._scope = self._parts.get(part_key, Scope(part)).instance(name, placement(card))
        self._deck.instances[name.key] = self._scope
        if part_key not in self._parts:
            self._without_part.append((card, self._scope))
        self._count_items(card)

    def finished(self, notes: list[str]) -> Deck:
        for card, instance in self._without_part:
            if not instance.element_count:
                raise card.error(f"the part {card.required_name('PART').text!r} has not been defined")
        for keyword, card in self._unclosed.items():
            notes.append(f"*{keyword} in {card.place} has no *END {keyword}, so the deck may be cut short")
        if not self._deck.instances:
            self._deck.instances = self._parts
            self._deck.instance_names = self._part_names
            return self._deck
        unplaced = [part for key, part in self._parts.items() if key not in self._placed_parts]
        if names := [part.name.text for part in unplaced if part.element_count]:
            notes.append(f"the parts {listed(names)} are left out, since they have no instance")
        return self._deck


def _define(card: Card, scope: Scope) -> None:
    match card.keyword:
        case "NODE":
            scope.add_nodes(card, *nodes_of(card, scope.system))
        case "ELEMENT":
            kind = element_type(card)
            scope.add_elements(Elements(card, kind, *element_rows(card, kind)))
        case "NSET":
            scope.node_sets.append(Addition(card.required_name("NSET"), card))
        case "ELSET":
            scope.element_sets.append(Addition(card.required_name("ELSET"), card))
        case "SURFACE":
            scope.surfaces.append(card)
        case "TIE":
            scope.ties.append(card)
        case "SYSTEM":
            scope.system = local_system(card)
        case "NCOPY":
            scope.unsupported.append("*NCOPY")
        case keyword if keyword in _SECTIONS:
            scope.sections.append(card)
        case keyword if keyword in GENERATORS:
            GENERATORS[keyword](card, scope)

"""The sets of one scope, which may hold numbers, ranges, earlier sets, and the sets of instances."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.memory import require_memory
from ...._base.types import Ints
from .card import Card, Name, Namespace, name_of
from .data_lines import DataLines, holds_only_digits
from .remarks import Remarks, UnresolvedError
from .scope import Addition, Numbering, concatenated

# Spreadsheets and scripts write whole numbers as 12.0 too.
_NUMBER = re.compile(r"([-+]?[0-9]{1,15})(?:\.0*)?")
_MEMORY_PER_MEMBER = 40


@dataclass
class Context:
    """What all sets of a deck share."""

    assembly: str = ""
    writer: str = ""
    instance_names: Namespace = field(default_factory=Namespace)
    remarks: Remarks = field(default_factory=Remarks)
    member_count: int = 0


def sorted_once(pieces: list[Ints]) -> Ints:
    values = np.sort(concatenated(pieces), kind="stable")
    return np.extract(np.diff(values, prepend=-1) != 0, values)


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
            self._context.remarks.add(self.kind, name.text, remark)
        try:
            members = find_members()
        except (UnresolvedError, FileFormatError) as error:
            cause = str(error) if isinstance(error, UnresolvedError) else f"they cannot be read ({error})"
            self.lost.add(key)
            self._context.remarks.drop(self.kind, self._defined, cause)
            return
        self._pieces[key].append(members)
        self._count(members)

    def add(self, addition: Addition) -> None:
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
            if '"' not in word[-1:] and (number := _NUMBER.fullmatch(name.key)):
                numbers.setdefault(owner, []).append(int(number[1]))
            elif (key := owner.names.key_of(name)) is not None:
                pieces.append(owner.members(key))
            else:
                raise UnresolvedError(f"they name {word[:80]!r}, which is no {self.kind} that is defined before them")
        pieces += [owner.rows_of(np.array(listed), asker or self) for owner, listed in numbers.items()]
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
        self._context.remarks.add(self.kind, self._defined, remark)

    def generated(self, card: Card, asker: Sets) -> Ints:
        lines = DataLines(card)
        pieces = []
        for line, (first, last, step) in enumerate(lines.whole(lines.table([np.nan, 0, 1])).tolist()):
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

    def _members_of(self, addition: Addition) -> Ints:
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
        if holds_only_digits(card):
            return source.rows_of(DataLines(card).whole_values(), self)
        return source.find((word for line in card.lines() for word in line if word), self)

    def _owner(self, name: Name) -> tuple[Sets, Name]:
        """Take the instance's name, and the assembly's before it, off a name like ASSEMBLY.BOLT-1.HEAD."""
        if "." not in name.key or self.names.key_of(name) is not None:
            return self, name
        whole = [Name(*part) for part in zip(name.text.split("."), name.key.split("."), strict=True)]
        depth = self._context.assembly.count(".") + 1
        within = whole[depth:] if _dotted(whole[:depth]).key.upper() == self._context.assembly else whole
        for path in (whole, within):
            for cut in range(1, len(path)):
                key = self._context.instance_names.key_of(_dotted(path[:cut]))
                if key is not None and key in self.instances:
                    return self.instances[key], _dotted(path[cut:])
        return self, _dotted(within)

    def _count(self, members: Ints) -> None:
        self._context.member_count += len(members)
        require_memory(_MEMORY_PER_MEMBER * self._context.member_count, "reading the sets of this deck")

"""From the sets of all scopes to one name for each region, boundary and node set."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ...._base.types import Bools, Ints
from .card import Namespace
from .groups import Groups
from .model import FACE_SLOTS, WHOLE, Model
from .remarks import Remarks, UnresolvedError
from .sets import Sets, sorted_once

_NO_MEMBERS = "they hold neither cells nor sides of cells"


class Names:
    """`scopes` holds the instances, and then the top level."""

    def __init__(self, model: Model, scopes: list[Groups], materials: Namespace, remarks: Remarks) -> None:
        self.regions: dict[str, Ints] = {}
        """Rows of elements."""
        self.boundaries: dict[str, Ints] = {}
        """Codes of faces."""
        self._model = model
        self._scopes = scopes
        self._remarks = remarks
        self._has_several_instances = sum(bool(groups.scope.element_count) for groups in scopes[:-1]) > 1
        self._is_stray = self._strays()

        for name, elements in self._flattened(lambda groups: groups.elements).items():
            self._add_faces("element set", name, FACE_SLOTS * elements + WHOLE)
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

    def _strays(self) -> Bools:
        """Which elements have the dimension of a side, but are none: the bars in concrete, say."""
        model = self._model
        is_stray = np.zeros(len(model.numbers), bool)
        lower = np.flatnonzero(model.dims == model.dim - 1)
        if len(lower):
            is_stray[lower] = ~model.are_sides(FACE_SLOTS * lower + WHOLE)
        return is_stray

    @property
    def stray_numbers(self) -> Ints:
        return self._model.numbers[self._is_stray]

    def _flattened(self, sets_of: Callable[[Groups], Sets]) -> dict[str, Ints]:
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
                        self._remarks.drop("material", text, str(cause))
                        lost.add(text)
                    else:
                        code_of_rows[self._model.counting[rows]] = codes.setdefault(text, len(codes))
        code_of_rows = code_of_rows[self._model.counting]
        return {name: np.flatnonzero(code_of_rows == code) for name, code in codes.items() if name not in lost}

    def _add_cells(self, kind: str, name: str, elements: Ints) -> None:
        cells = elements[self._model.dims[elements] == self._model.dim]
        if len(cells):
            self._add(self.regions, kind, name, cells)
        elif kind != "instance":
            self._remarks.drop(kind, name, "they hold no cells")

    def _add_faces(self, kind: str, name: str, faces: Ints) -> None:
        dims = self._model.face_dims(faces)
        cells = faces[dims == self._model.dim] // FACE_SLOTS
        sides = faces[dims == self._model.dim - 1]
        sides = sides[~self._is_stray[sides // FACE_SLOTS] & self._model.have_extent(sides)]
        if len(cells):
            self._add(self.regions, kind, name, cells)
        if len(sides):
            self._add(self.boundaries, kind, name, sides)
        if not len(cells) and not len(sides):
            self._remarks.drop(kind, name, _NO_MEMBERS)

    def _add(self, named: dict[str, Ints], kind: str, name: str, members: Ints) -> None:
        """Abaqus keeps the names of sets, surfaces, materials and instances apart, and a mesh does not."""
        free_name = name
        while not np.array_equal(named.setdefault(free_name, members), members):
            free_name = f"{kind} {free_name}"
        if free_name != name:
            self._remarks.add(kind, name, f"are called '{kind} NAME', since other groups have their names")

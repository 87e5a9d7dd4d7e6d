"""Salome's MED files, which are HDF5 files with agreed names for their datasets.

Elements are stored by type, and nodes counted from one. Each element or node is in one *family*, and a family lists
the groups that it is part of.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.types import Floats, Ints
from .._mesh.blocks import HEX, LINE, POINT, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE, Block
from .hdf5 import Hdf5Process
from .pieces import TAG_ARRAYS, groups_of_tags
from .raw_mesh import RawMesh, named_groups, numbered_mesh, real
from .text import decoded

# The count of nodes by type. Corners come first.
_NODE_COUNTS = {
    POINT: {"PO1": 1},
    LINE: {"SE2": 2, "SE3": 3, "SE4": 4},
    TRIANGLE: {"TR3": 3, "TR6": 6, "TR7": 7},
    QUAD: {"QU4": 4, "QU8": 8, "QU9": 9},
    TETRA: {"TE4": 4, "T10": 10},
    PYRAMID: {"PY5": 5, "P13": 13},
    PRISM: {"PE6": 6, "P15": 15, "P18": 18},
    HEX: {"HE8": 8, "H20": 20, "H27": 27},
}
_TYPES = {name: (shape, count) for shape, counts in _NODE_COUNTS.items() for name, count in counts.items()}
_WHOLE_FIELD = "MED_NO_PROFILE_INTERNAL"
_REVERSED_IN_GMSH = re.compile(r"G_[123]D_-\d+")


def read_med(path: Path) -> RawMesh:
    with Hdf5Process("h5py") as process:
        return _File(process, path).raw_mesh()


class _File:
    def __init__(self, process: Hdf5Process, path: Path) -> None:
        self._process = process
        self._path = str(path)
        self._attributes: dict[str, dict[str, Any]] = process.ask("it as MED", "tree", self._path)
        self._children: defaultdict[str, list[str]] = defaultdict(list)
        for name in sorted(self._attributes):
            parent, _, child = name.rpartition("/")
            self._children[parent].append(child)
        self._notes: list[str] = []

    def raw_mesh(self) -> RawMesh:
        name = self._only_child("ENS_MAA", "meshes")
        mesh = f"ENS_MAA/{name}"
        if self._integer(mesh, "TYP", 0):
            raise FileFormatError("structured grids in MED are not supported; convert it to an unstructured mesh")
        if self._integer(mesh, "REP", 0):
            raise FileFormatError("the coordinates are cylindrical or spherical, which is not supported")
        step = mesh if "NOE" in self._children[mesh] else f"{mesh}/{self._only_child(mesh, 'steps in time')}"
        families = f"{step}/FAS" if "FAS" in self._children[step] else f"FAS/{name}"
        points = self._points(f"{step}/NOE/COO", self._integer(mesh, "ESP"))
        blocks = self._blocks(f"{step}/MAI", self._families(f"{families}/ELEME"))
        node_sets = self._groups(f"{step}/NOE/FAM", self._families(f"{families}/NOEUD"), len(points), numbered=False)
        return replace(numbered_mesh(points, np.arange(len(points)) + 1, blocks, self._notes), node_sets=node_sets)

    def _only_child(self, parent: str, what: str) -> str:
        children = self._children[parent]
        if len(children) != 1:
            raise FileFormatError(f"a MED file must hold just one of its {what}, but has {listed(children[:20])}")
        return children[0]

    def _integer(self, name: str, attribute: str, default: int | None = None) -> int:
        value = self._attributes[name].get(attribute, default)
        if not isinstance(value, int | np.integer):
            raise FileFormatError(f"{name} lacks the whole number {attribute}")
        return int(value)

    def _values(self, name: str, kinds: str = "iu") -> Any:
        values = np.asarray(self._process.ask(name, "dataset", self._path, name, None))
        if values.dtype.kind not in kinds:
            raise FileFormatError(f"{name} holds numbers of the wrong type, {values.dtype}")
        return values

    def _table(self, name: str, width: int, kinds: str = "iu") -> Any:
        """MED stores a table column by column."""
        values = self._values(name, kinds)
        if values.size != width * self._integer(name, "NBR"):
            raise FileFormatError(f"{name} should hold {self._integer(name, 'NBR')} rows of {width} numbers")
        return values.reshape(width, -1).T

    def _points(self, name: str, dim: int) -> Floats:
        if dim not in (2, 3):
            raise FileFormatError(f"expected 2 or 3 coordinates per node, not {dim}")
        return real(self._table(name, dim, "iuf"), name)

    def _blocks(self, folder: str, families: dict[int, list[str]]) -> list[Block]:
        blocks = []
        first = 1
        for kind in self._children[folder]:
            if kind not in _TYPES:
                raise FileFormatError(f"elements of the type {kind!r}, such as polygons, are not supported")
            shape, count = _TYPES[kind]
            corners = self._table(f"{folder}/{kind}/NOD", count)[:, : shape.corners].astype(np.int64)
            numbers = first + np.arange(len(corners))
            first += len(corners)
            groups = self._groups(f"{folder}/{kind}/FAM", families, len(corners), numbered=True)
            groups = self._groups_of_field(kind, len(corners), bool(groups)) | groups
            blocks.append(Block(shape, corners, numbers, groups, count > shape.corners))
        filled = {name for block in blocks for name in block.groups}
        if empty := sorted({name for names in families.values() for name in names} - filled):
            self._notes.append(f"the groups {listed(empty)} are left out, since they hold no elements")
        if turned := sorted(filter(_REVERSED_IN_GMSH.fullmatch, filled)):
            self._notes.append(
                f"Gmsh puts the entities that a group holds reversed into the separate groups {listed(turned)}, "
                "so that group lacks them; save as MSH"
            )
        return blocks

    def _families(self, folder: str) -> dict[int, list[str]]:
        families: dict[int, list[str]] = {}
        for child in self._children[folder]:
            names = families.setdefault(self._integer(f"{folder}/{child}", "NUM"), [])
            if f"{folder}/{child}/GRO/NOM" in self._attributes:
                for letters in np.atleast_2d(self._values(f"{folder}/{child}/GRO/NOM")).astype(np.uint8):
                    names.append(decoded(letters.tobytes().partition(b"\0")[0], self._notes).strip())
        return families

    def _groups(self, name: str, families: dict[int, list[str]], count: int, *, numbered: bool) -> dict[str, Ints]:
        """If `numbered`, a family that the file does not describe is a group with its number for a name."""
        if name not in self._attributes:
            return {}
        tags = self._values(name).ravel()
        if len(tags) != count:
            raise FileFormatError(f"{name} should hold {count} numbers")
        return named_groups(tags, lambda tag: families.get(tag, [str(tag)] if numbered and tag else []))

    def _groups_of_field(self, kind: str, count: int, has_families: bool) -> dict[str, Ints]:
        """meshio stores the groups of a mesh that it converts as a field on the cells."""
        for key in ("gmsh:physical",) if has_families else (*TAG_ARRAYS, "physical_region"):
            steps = self._children[f"CHA/{key}"]
            if len(steps) == 1 and (name := f"CHA/{key}/{steps[0]}/MAI.{kind}/{_WHOLE_FIELD}/CO") in self._attributes:
                return groups_of_tags(key, self._values(name, "iuf").ravel(), count)
        return {}

"""XDMF files, of versions 2 and 3: XML that describes *grids*, whose arrays are in its text, in HDF5 or in raw files.

A uniform grid has a `Geometry` of nodes, a `Topology` of cells, and perhaps arrays and sets. Collections join grids in
space or in time. The grid of the highest dimension is the mesh. Others on the same nodes, as FEniCS and DOLFINx write
them, list some cells or facets again with a *tag* for each. Any element may be included or referred to by an XPointer.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from lxml import etree
from lxml.etree import _Element as Element

from .._base.checks import listed
from .._base.errors import FileFormatError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._mesh.blocks import HEX, LINE, PRISM, PYRAMID, QUAD, TETRA, TRIANGLE
from .hdf5 import Hdf5Process
from .pieces import (
    LAGRANGE_TYPES,
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    POLYHEDRON,
    CellList,
    Names,
    Piece,
    add_group,
    add_materials,
    add_tags,
    assembled,
    from_ends,
    image_piece,
    is_material_name,
    listed_piece,
    rectilinear_piece,
    structured_piece,
    without_hidden_cells,
)
from .raw_mesh import RawMesh, Values, add_rows, as_declared, is_whole, real, shape_refusal, sized, whole
from .text import count_of, decoded, linked_file, numbers_in, own_text, parse_xml, plain


def read_xdmf(path: Path) -> RawMesh:
    notes: list[str] = []
    document = _Document(path, notes)
    with Hdf5Process("h5py") as hdf5:
        items = _DataItems(document, hdf5)
        entries = _entries(items, notes)
        mesh = max(entries, key=lambda entry: entry.dim)
        on_mesh = [entry for entry in entries if entry is not mesh and _has_nodes_of(entry, mesh)]
        for entry in [mesh, *on_mesh]:
            for piece, grid in zip(entry.pieces, entry.grids, strict=True):
                _add_arrays_and_sets(piece, grid, items)
        if any(_changes(entry, items) for entry in [mesh, *on_mesh] if entry.dim == mesh.dim):
            notes.append("the mesh changes with time; that of the first time is read")
    if others := [entry.name for entry in entries if entry is not mesh and not _has_nodes_of(entry, mesh)]:
        notes.append(f"the grids {listed(others)} are left out, since they do not have the nodes of {mesh.name!r}")

    for entry in [mesh, *on_mesh]:
        entry.pieces = [without_hidden_cells(piece) for piece in entry.pieces]
    _name_the_parts(mesh)
    names = {key: value for grid in mesh.grids for key, value in _group_names(grid, document).items()}
    series = [piece for entry in on_mesh if entry.is_series for piece in entry.pieces]
    tag_grids = [(entry.name, entry.pieces) for entry in on_mesh if not entry.is_series]
    add_materials(mesh.pieces + series, names, notes)
    _add_tag_grids(tag_grids, mesh.pieces + series, names, notes)

    for entry in on_mesh:
        for piece, own_piece in zip(entry.pieces, mesh.pieces, strict=True):
            own_piece.blocks += [block for block in piece.blocks if block.groups or block.shape.dim == mesh.dim]
            own_piece.node_sets |= piece.node_sets
    return assembled(mesh.pieces, notes)


# The XML, with its includes and references followed

_DEEPEST = 30
"""Includes, references and grids that nest deeper are taken to go in a circle."""

# Includes of includes can multiply without end. A file may have so many for each element that it holds.
_INCLUDED_PER_ELEMENT = 100


class _Document:
    def __init__(self, path: Path, notes: list[str]) -> None:
        self.notes = notes
        self._roots: dict[Path, Element] = {}
        self._paths: dict[Element, Path] = {}
        self._children: dict[Element, list[Element]] = {}
        self._included = 0
        self.root = self._load(path)
        if self.root.tag != "Xdmf":
            raise FileFormatError(f"this is no XDMF file: its outermost element is <{self.root.tag[:40]}>")

    def linked_file(self, name: str, element: Element) -> Path:
        return linked_file(name, self._paths[element])

    def children(self, parent: Element, tag: str) -> list[Element]:
        """Those with this tag. An include or a reference is replaced by what it points to."""
        if parent not in self._children:
            self._children[parent] = [found for child in parent for found in self._expanded(child, 0)]
        return [self._target(child) for child in self._children[parent] if child.tag == tag]

    def text(self, element: Element) -> str:
        files = [self.linked_file(child.get("href", ""), child) for child in element if child.get("parse") == "text"]
        return " ".join([own_text(element), *(decoded(plain(file.read_bytes()), self.notes) for file in files)]).strip()

    def _load(self, path: Path) -> Element:
        if path.resolve() not in self._roots:
            require_memory(3 * path.stat().st_size, f"reading {path}")
            root = parse_xml(path.read_bytes(), self.notes)
            self._roots[path.resolve()] = root
            self._paths |= dict.fromkeys(root.iter(), path)
        return self._roots[path.resolve()]

    def _expanded(self, element: Element, depth: int) -> list[Element]:
        if not element.tag.endswith("}include") or element.get("parse") == "text":
            return [element]
        href = element.get("href")
        root = self._load(self.linked_file(href, element) if href else self._paths[element])
        pointer = element.get("xpointer")
        found = [root] if pointer is None else _selected(root, pointer)
        self._included += len(found)
        if depth > _DEEPEST or self._included > _INCLUDED_PER_ELEMENT * len(self._paths):
            raise FileFormatError("its includes go in a circle")
        return [inner for outer in found for inner in self._expanded(outer, depth + 1)]

    def _target(self, element: Element) -> Element:
        for _ in range(_DEEPEST):
            reference = element.get("Reference")
            if reference is None:
                return element
            pointer = own_text(element) if reference.upper() == "XML" else reference
            other_file = re.fullmatch(r"([^\[]+):(/[^/].*)", pointer.strip())
            path = self.linked_file(other_file[1], element) if other_file else self._paths[element]
            element = _selected(self._load(path), other_file[2] if other_file else pointer)[0]
        raise FileFormatError("its references go in a circle")


def _setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these XML attributes, in lower case. Versions 2 and 3 differ in their names."""
    return next((element.get(name, "").strip().lower() for name in names if element.get(name)), default)


def _selected(root: Element, pointer: str) -> list[Element]:
    """The elements that an XPointer or an XPath selects, of which there must be some."""
    path = pointer.strip()
    if scheme := re.fullmatch(r"(xpointer|element)\((.*)\)", path, re.DOTALL):
        path = re.sub(r"/([0-9]+)", r"/*[\1]", scheme[2]) if scheme[1] == "element" else scheme[2]
    try:
        found = root.xpath(path)
    except etree.XPathError:
        raise FileFormatError(f"the pointer {pointer.strip()[:200]!r} is not understood") from None
    elements = [node for node in found if isinstance(node, Element)] if isinstance(found, list) else []
    if not elements:
        raise FileFormatError(f"the pointer {pointer.strip()[:200]!r} leads to nothing")
    return elements


# Arrays

_KINDS = {"float": "f", "int": "i", "uint": "u"}
_FIXED_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}
_BYTE_ORDERS = {"native": "=", "little": "<", "big": ">"}
# The file, which may begin with a drive or be a URL, and the dataset.
_HDF5_ADDRESS = re.compile(r"((?:[A-Za-z]:[\\/]|\w+://)?[^:]+):(.+)", re.DOTALL)
_FUNCTION = re.compile(r"(?:JOIN|[-+*/(),|.0-9E_\s]){1,200}")
_OPERATIONS: dict[type, Callable[..., Values]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.BitOr: np.append,
}


def _dimensions_of(element: Element, attribute: str = "Dimensions") -> list[int]:
    return [count_of(word, f"{attribute} of <{element.tag}>") for word in element.get(attribute, "").split()]


class _DataItems:
    def __init__(self, document: _Document, hdf5: Hdf5Process) -> None:
        self.document = document
        self._hdf5 = hdf5
        self._known: dict[Element, Values] = {}

    def all_of(self, parent: Element, count: int) -> list[Values]:
        """The arrays in `parent`, which must have `count` of them."""
        return [self._values(item, 0) for item in self._items(parent, count)]

    def only_one(self, parent: Element) -> Values:
        return self.all_of(parent, 1)[0]

    def _items(self, parent: Element, count: int) -> list[Element]:
        items = self.document.children(parent, "DataItem")
        if len(items) != count:
            raise FileFormatError(f"<{parent.tag}> should hold {count} <DataItem>, not {len(items)}")
        return items

    def _values(self, item: Element, depth: int, selection: tuple[slice, ...] | None = None) -> Values:
        if depth > _DEEPEST:
            raise FileFormatError("its data items go in a circle")
        kind = _setting(item, "ItemType", "Type", default="uniform")
        if kind in ("coordinates", "collection", "tree"):
            raise FileFormatError(f"a <DataItem> of the type {kind!r} is not read; save the array itself")
        is_hdf5 = kind not in ("hyperslab", "function") and _setting(item, "Format") in ("hdf", "hdf5", "h5")
        if is_hdf5 and selection:
            return self._from_hdf5(item, selection)
        if item not in self._known:
            if kind == "hyperslab":
                self._known[item] = self._hyperslab(item, depth)
            elif kind == "function":
                self._known[item] = self._function(item, depth)
            else:
                self._known[item] = self._from_hdf5(item, None) if is_hdf5 else self._uniform(item)
        values = self._known[item]
        if selection and len(selection) != values.ndim:
            raise FileFormatError(f"a hyperslab of rank {len(selection)} selects from an array of rank {values.ndim}")
        return values[selection] if selection else values

    def _hyperslab(self, item: Element, depth: int) -> Values:
        bounds, source = self._items(item, 2)
        return _shaped(self._values(source, depth + 1, _selection(self._values(bounds, depth + 1))), item)

    def _function(self, item: Element, depth: int) -> Values:
        """Arithmetic on the items within, $0, $1 and so on. JOIN interlaces at commas, and appends at semicolons."""
        text = item.get("Function", "")
        arrays = [self._values(child, depth + 1).ravel() for child in self.document.children(item, "DataItem")]
        expression = text.strip().upper().replace("$", "_").replace(";", "|")
        try:
            if not _FUNCTION.fullmatch(expression):
                raise SyntaxError
            with np.errstate(all="ignore"):
                values = _evaluated(ast.parse(expression, mode="eval").body, arrays)
        except (SyntaxError, LookupError, TypeError, ValueError):
            raise FileFormatError(
                f"a <DataItem> of the type 'function' is not read with {text[:80]!r}; save the array itself"
            ) from None
        return _shaped(values, item)

    def _uniform(self, item: Element) -> Values:
        storage = _setting(item, "Format", default="xml")
        if storage == "binary":
            return self._from_binary(item)
        if storage != "xml":
            raise FileFormatError(f"a <DataItem> in the format {storage[:40]!r} is not read")
        values = numbers_in(self.document.text(item), "a <DataItem>")
        dtype = _type_of(item)
        # Single precision is the default, but DOLFINx means double, and node numbers must not be rounded.
        keeps_all_digits = dtype.kind == "f" and ("Precision" not in item.attrib or is_whole(values))
        return _shaped(values if keeps_all_digits else as_declared(values, dtype), item)

    def _from_binary(self, item: Element) -> Values:
        if _setting(item, "Compression", default="raw") != "raw":
            raise FileFormatError("compressed binary data are not read; save them as HDF5")
        path = self.document.linked_file(self.document.text(item), item)
        dtype = _type_of(item)
        count = math.prod(_dimensions_of(item))
        start = count_of(item.get("Seek", "0"), "Seek")
        if start + count * dtype.itemsize > path.stat().st_size:
            raise FileFormatError(f"{path.name} is too short for {count} values from byte {start} on")
        require_memory(2 * count * dtype.itemsize, f"reading {path}")
        return _shaped(np.fromfile(path, dtype, count, offset=start), item)

    def _from_hdf5(self, item: Element, selection: tuple[slice, ...] | None) -> Values:
        text = self.document.text(item)
        address, _, part = text.partition("|") if re.search(r"\|[\d\s:]+\Z", text) else (text, "", "")
        match = _HDF5_ADDRESS.fullmatch(address)
        if not match:
            raise FileFormatError(f"expected FILE:/DATASET in a <DataItem>, not {text[:200]!r}")
        if part:  # the start, stride and count of a selection, and the shape of the whole
            selection = _selection(numbers_in(" ".join(part.split(":")[:3]), "a selection"))
        path = self.document.linked_file(match[1].strip(), item)
        values = np.asarray(self._hdf5.ask(repr(address), "dataset", str(path), match[2].strip(), selection))
        # The dataset knows its shape better than the description, unless that is another view of all of it.
        dimensions = _dimensions_of(item)
        if part or (values.ndim != 2 and values.size == math.prod(dimensions)):
            return _shaped(values, item)
        return values


def _evaluated(node: ast.expr, arrays: list[Values]) -> Values:
    match node:
        case ast.Constant(int(number) | float(number)):
            return np.array([float(number)])
        case ast.Name(name):
            return arrays[int(name[1:])]
        case ast.UnaryOp(ast.USub(), operand):
            return -1.0 * _evaluated(operand, arrays)
        case ast.BinOp(left, operator, right):
            operation = _OPERATIONS[type(operator)]
            operands = [_evaluated(left, arrays), _evaluated(right, arrays)]
        case ast.Call(ast.Name("JOIN"), arguments):
            operation = _interlaced
            operands = [_evaluated(argument, arrays) for argument in arguments]
        case _:
            raise SyntaxError
    require_memory(2 * sum(operand.nbytes for operand in operands), "a function in this file")
    return np.asarray(operation(*operands))


def _interlaced(*columns: Values) -> Values:
    return np.column_stack(columns).ravel()


def _type_of(item: Element) -> np.dtype[np.generic]:
    kind = _setting(item, "NumberType", "DataType", default="float")
    precision = _setting(item, "Precision", default="4")
    byte_order = _setting(item, "Endian", default="native")
    sizes = ("4", "8") if kind == "float" else ("1", "2", "4", "8")
    if byte_order in _BYTE_ORDERS and (kind in _FIXED_TYPES or (kind in _KINDS and precision in sizes)):
        return np.dtype(_BYTE_ORDERS[byte_order] + (_FIXED_TYPES.get(kind) or _KINDS[kind] + precision))
    raise FileFormatError(
        f"numbers of the type {kind!r}, precision {precision!r} and order {byte_order!r} are not read"
    )


def _shaped(values: Values, item: Element) -> Values:
    dimensions = _dimensions_of(item)
    if not dimensions:
        return values
    values = sized(values, math.prod(dimensions), f"a <DataItem> of Dimensions {item.get('Dimensions')!r}")
    try:
        return values.reshape(dimensions)
    except ValueError:
        raise FileFormatError(f"an array cannot have the Dimensions {item.get('Dimensions')!r}") from None


def _selection(bounds: Values) -> tuple[slice, ...]:
    """From the starts, the strides and the counts."""
    numbers = whole(bounds.ravel(), "a selection")
    if len(numbers) == 0 or len(numbers) % 3 or (numbers < 0).any() or 0 in numbers.reshape(3, -1)[1]:
        raise FileFormatError("a selection should give a start, a stride and a count for each dimension")
    return tuple(
        slice(start, start + stride * count, stride) for start, stride, count in numbers.reshape(3, -1).T.tolist()
    )


# Cells

# The type of VTK, and the number of nodes unless the file gives it.
_CHAINS = {"polyvertex": (POLY_VERTEX, 1), "polyline": (POLY_LINE, 2), "polygon": (POLYGON, 0)}
_SHAPES = {
    "edge": LINE,
    "tri": TRIANGLE,
    "triangle": TRIANGLE,
    "quad": QUAD,
    "quadrilateral": QUAD,
    "tet": TETRA,
    "tetrahedron": TETRA,
    "pyramid": PYRAMID,
    "wedge": PRISM,
    "hex": HEX,
    "hexahedron": HEX,
}
_MIXED_POLYHEDRON = 16
_MIXED_NAMES = {
    **dict(enumerate(("polyvertex", "polyline", "polygon", "tri", "quad", "tet", "pyramid", "wedge", "hex"), 1)),
    **dict(enumerate(("edge_3", "quad_9", "tri_6", "quad_8", "tet_10", "pyramid_13", "wedge_15", "wedge_18"), 0x22)),
    **dict(enumerate(("hex_20", "hex_24", "hex_27", *(f"hex_{nodes**3}" for nodes in range(4, 11))), 0x30)),
    0x40: "hex_1331",
}
# Mixed cells as specified; as old versions of meshio write vertices; and as VTK writes quadrilaterals. The last two
# leave out a size.
_DIALECTS: tuple[dict[int, tuple[int, int]], ...] = ({}, {1: (POLY_VERTEX, 1)}, {3: (POLYGON, 4)})


def _topology_type(topology: Element) -> str:
    return _setting(topology, "TopologyType", "Type")


def _listed_cells(topology: Element, items: _DataItems) -> CellList:
    name = _topology_type(topology)
    if name == "mixed":
        cells = _mixed_cells(whole(items.only_one(topology), "<Topology>").ravel(), _declared_count(topology))
    elif name == "polyhedron":
        cells = _polyhedra(whole(items.only_one(topology), "<Topology>").ravel())
    else:
        cells = _uniform_cells(name, topology, items)
    # Some writers announce the length of the list instead.
    announced = _declared_count(topology)
    if announced not in (None, len(cells.types), len(cells.nodes)) and len(cells.types):
        items.document.notes.append(f"<Topology> announces {announced} cells, but lists {len(cells.types)}")
    base = count_of(topology.get("BaseOffset", "0"), "BaseOffset")
    if base and POLYHEDRON in cells.types:
        raise FileFormatError("polyhedra in a <Topology> with a BaseOffset are not read")
    return cells._replace(nodes=cells.nodes - base)


def _declared_count(topology: Element) -> int | None:
    dimensions = _dimensions_of(topology, "NumberOfElements") or _dimensions_of(topology)
    return math.prod(dimensions) if dimensions else None


def _type_and_size(name: str, element: int) -> tuple[int, int]:
    if name in _CHAINS:
        return _CHAINS[name]
    match = re.fullmatch(r"([a-z]+)(?:(?:_spectral)?_([0-9]{1,4}))?", name)
    if not match or match[1] not in _SHAPES:
        raise shape_refusal(element, f"cell of type {name[:40]!r}")
    shape = _SHAPES[match[1]]
    return LAGRANGE_TYPES[shape], int(match[2] or shape.corners)


def _uniform_cells(name: str, topology: Element, items: _DataItems) -> CellList:
    code, size = _type_and_size(name, 0)
    if name == "polyvertex" and not items.document.children(topology, "DataItem"):
        nodes: Ints = np.empty(0, dtype=np.int64)  # it stands for every point
    else:
        nodes = whole(items.only_one(topology), "<Topology>")
    if nodes.ndim == 2 and nodes.shape[1] > 1 and (len(nodes) > 1 or _declared_count(topology) in (None, 1)):
        size = nodes.shape[1]
    elif name in _CHAINS:
        size = count_of(topology.get("NodesPerElement", str(size)), "NodesPerElement")
    if size == 0 or nodes.size % size:
        raise FileFormatError(f"the {nodes.size} numbers of <Topology> do not make up cells of {size} nodes")
    count = nodes.size // size
    order = _dimensions_of(topology, "Order")
    if order != sorted(order):
        raise FileFormatError("a <Topology> with an Order of its own for the nodes is not read")
    return CellList(np.full(count, code), size * np.arange(count), np.full(count, size), nodes.ravel())


def _mixed_cells(numbers: Ints, count: int | None) -> CellList:
    """Each cell is given as its type, its size if the type leaves that open, and its nodes."""
    readings = []
    errors = []
    for dialect in _DIALECTS:
        try:
            cells = _walk(numbers, dialect)
        except FileFormatError as error:
            errors.append(error)
            continue
        if count in (None, len(cells.types)):
            return cells
        readings.append(cells)
    if not readings:
        raise errors[0]
    return readings[0]


def _walk(numbers: Ints, dialect: dict[int, tuple[int, int]]) -> CellList:
    view = np.ascontiguousarray(numbers).data
    kinds: dict[int, tuple[int, int | None]] = {**dialect, _MIXED_POLYHEDRON: (POLYHEDRON, None)}
    cells: list[int] = []
    position = 0
    while position < len(view):
        number = view[position]
        if number not in kinds:
            name = _MIXED_NAMES.get(number, str(number))
            code, usual_size = _type_and_size(name, len(cells) // 3)
            kinds[number] = code, None if name in _CHAINS else usual_size
        code, size = kinds[number]
        position += 1
        if code == POLYHEDRON:
            size = _length_of_faces(view, position, len(cells) // 3)
        elif size is None:
            size = view[position] if position < len(view) else -1
            position += 1
        if size < 0 or position + size > len(view):
            raise FileFormatError(f"element {len(cells) // 3} of the mixed <Topology> is cut short")
        cells += code, position, size
        position += size
    types, starts, sizes = np.array(cells, dtype=np.int64).reshape(-1, 3).T
    return CellList(types, starts, sizes, numbers)


def _polyhedra(numbers: Ints) -> CellList:
    view = np.ascontiguousarray(numbers).data
    ends = [0]
    while ends[-1] < len(view):
        ends.append(ends[-1] + _length_of_faces(view, ends[-1], len(ends) - 1))
    return from_ends(np.full(len(ends) - 1, POLYHEDRON), np.array(ends[1:], np.int64), numbers)


def _length_of_faces(view: memoryview, start: int, element: int) -> int:
    """A polyhedron is given as its number of faces, and then each face as its size and its nodes."""
    left = view[start] if start < len(view) else -1
    position = start + 1
    while left > 0 and position < len(view) and view[position] >= 0:
        position += view[position] + 1
        left -= 1
    if left or position > len(view):
        raise FileFormatError(f"element {element} is a polyhedron whose list of faces is cut short")
    return position - start


# One uniform grid

# The number of coordinates of each type of geometry.
_INTERLACED = {"xy": 2, "xyz": 3}
_SEPARATE = {"x_y": 2, "x_y_z": 3}
_RECTILINEAR = {"vxvy": 2, "vxvyvz": 3}
_UNIFORM = {"origin_dxdy": 2, "origin_dxdydz": 3}


def _bare_piece(grid: Element, items: _DataItems) -> Piece:
    """The nodes, with three coordinates, and the cells."""
    topology = _part(grid, "Topology", items.document)
    geometry = _part(grid, "Geometry", items.document)
    if re.fullmatch("[23]d(s|rect|corect)mesh", _topology_type(topology)):
        piece = _structured(topology, geometry, items)
    else:
        piece = listed_piece(_points(geometry, items), _listed_cells(topology, items))
    piece.points = np.pad(piece.points, ((0, 0), (0, 3 - piece.points.shape[1])))
    return piece


def _add_arrays_and_sets(piece: Piece, grid: Element, items: _DataItems) -> None:
    notes = items.document.notes
    left_out = []
    for attribute in items.document.children(grid, "Attribute"):
        name = attribute.get("Name", "")
        centre = _setting(attribute, "Center")
        if centre == "cell" and _setting(attribute, "AttributeType", "Type") in ("", "none", "scalar"):
            _add_cell_array(piece, attribute, grid, items)
        elif centre in ("face", "edge"):
            left_out.append(name)
    for members in items.document.children(grid, "Set"):
        name = members.get("Name", "")
        kind = _setting(members, "SetType", "Type")
        if kind not in ("cell", "node"):
            left_out.append(name)
            continue
        rows = whole(items.only_one(members), f"the set {name!r}").ravel()
        if ((rows < 0) | (rows >= (piece.cell_count if kind == "cell" else len(piece.points)))).any():
            raise FileFormatError(f"the set {name!r} lists {kind}s that the grid does not have")
        if kind == "cell":
            add_group(piece, name, np.bincount(rows, minlength=piece.cell_count) > 0)
        else:
            add_rows(piece.node_sets, name, rows)
    if left_out:
        notes.append(f"the sets or arrays {listed(left_out)} are left out, since they are on faces or edges")
    origin = _part(grid, "Geometry", items.document).get("Origin", "")
    if numbers_in(origin, "Origin").any():
        notes.append(f"the Origin {origin!r} of <Geometry> is not added to the coordinates")


def _add_cell_array(piece: Piece, attribute: Element, grid: Element, items: _DataItems) -> None:
    """A result that cannot be read is no reason to refuse the mesh, but materials or tags are."""
    name = attribute.get("Name", "")
    try:
        values = items.only_one(attribute)
        has_components = values.size > piece.cell_count > 0 and values.size % piece.cell_count == 0
        if piece.cell_count and not has_components:
            piece.cell_arrays[name] = sized(values, piece.cell_count, f"the cell data {name!r}")
    except FileFormatError as error:
        if is_material_name(name) or name == grid.get("Name"):
            raise
        items.document.notes.append(f"the cell array {name!r} is left out: {error}")


def _group_names(grid: Element, document: _Document) -> Names:
    """meshio keeps the names of Gmsh's groups as XML within the text of an Information element."""
    names: Names = {}
    for information in document.children(grid, "Information"):
        text = own_text(information).strip()
        if text.startswith("<") and "dim=" in text:
            for entry in parse_xml(text.encode(), []).iterfind("*[@key][@dim]"):
                if re.fullmatch(r"\s*-?[0-9]{1,18}\s*", entry.text or ""):
                    group = int(entry.text or ""), count_of(entry.get("dim"), "the dimension of a group")
                    names.setdefault(group, []).append(entry.get("key", ""))
    return names


def _part(grid: Element, tag: str, document: _Document) -> Element:
    parts = document.children(grid, tag)
    if not parts:
        raise FileFormatError(f"the grid {grid.get('Name', '')!r} has no <{tag}>")
    return parts[0]


def _geometry_type(geometry: Element) -> str:
    return _setting(geometry, "GeometryType", "Type", default="xyz")


def _vectors(geometry: Element, items: _DataItems, count: int) -> list[Floats]:
    return [real(values, "<Geometry>").ravel() for values in items.all_of(geometry, count)]


def _points(geometry: Element, items: _DataItems) -> Floats:
    kind = _geometry_type(geometry)
    if kind in _SEPARATE:
        columns = _vectors(geometry, items, _SEPARATE[kind])
        return np.column_stack([sized(column, len(columns[0]), "each array of <Geometry>") for column in columns])
    if kind not in _INTERLACED:
        raise FileFormatError(f"a <Geometry> of the type {kind[:40]!r} is not read with this <Topology>")
    values = real(items.only_one(geometry), "<Geometry>")
    # The array knows better than the type, which writers often leave at its default.
    columns_count = values.shape[-1] if values.ndim > 1 and values.shape[-1] in (2, 3) else _INTERLACED[kind]
    if values.size % columns_count:
        raise FileFormatError(f"the {values.size} numbers of <Geometry> are not {columns_count} for each node")
    return values.reshape(-1, columns_count)


def _structured(topology: Element, geometry: Element, items: _DataItems) -> Piece:
    """XDMF lists the slowest direction first, also in an origin and a spacing."""
    counts = (_dimensions_of(topology) or _dimensions_of(topology, "NumberOfElements"))[::-1]
    if len(counts) not in (2, 3) or math.prod(counts) == 0:
        raise FileFormatError("a structured <Topology> should have 2 or 3 positive Dimensions")
    kind = _geometry_type(geometry)
    if kind in _RECTILINEAR:
        axes = _vectors(geometry, items, _RECTILINEAR[kind])
        if [len(axis) for axis in axes if len(axis) != 1] != [count for count in counts if count != 1]:
            raise FileFormatError(f"the arrays of <Geometry> should have the lengths {counts}")
        return rectilinear_piece(axes)
    if kind in _UNIFORM:
        origin, spacing = (sized(vector, len(counts), "<Geometry>")[::-1] for vector in _vectors(geometry, items, 2))
        return image_piece([0] * len(counts), counts, origin, spacing)
    return structured_piece(_points(geometry, items), counts)


# The grids of the domain


@dataclass
class _Entry:
    """A grid of the domain, as the uniform grids that it comes down to."""

    name: str
    grids: list[Element] = field(default_factory=list)
    final_grids: list[Element] = field(default_factory=list)  # those of the last time
    is_series: bool = False
    pieces: list[Piece] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((block.shape.dim for piece in self.pieces for block in piece.blocks), default=-1)


def _entries(items: _DataItems, notes: list[str]) -> list[_Entry]:
    document = items.document
    entries = []
    subsets: list[str] = []
    for domain in document.children(document.root, "Domain"):
        for grid in dict.fromkeys(document.children(domain, "Grid")):
            entry = _Entry(grid.get("Name", ""))
            entry.grids = _uniform_grids(grid, document, 0, subsets)
            entry.final_grids = _uniform_grids(grid, document, -1, [])
            entry.is_series = _is_series(grid) or bool(document.children(grid, "Time"))
            entry.pieces = [_bare_piece(uniform, items) for uniform in entry.grids]
            if entry.grids:
                entries.append(entry)
    if not entries:
        raise FileFormatError("the file holds no <Grid> with cells in a <Domain>")
    if subsets:
        notes.append(f"the grids {listed(subsets)} are left out, since subsets of grids are not read")
    return entries


def _is_series(grid: Element) -> bool:
    return _setting(grid, "CollectionType") == "temporal"


def _uniform_grids(top: Element, document: _Document, step: int, subsets: list[str]) -> list[Element]:
    """Those of all parts of a collection, and of one `step` of a series. The names of subsets are put aside."""
    found: dict[Element, None] = {}
    seen = set()

    def visit(grid: Element, depth: int) -> None:
        if depth > _DEEPEST:
            raise FileFormatError("its grids are nested too deeply")
        if grid in seen:
            return
        seen.add(grid)
        kind = _setting(grid, "GridType", "Type")
        children = document.children(grid, "Grid")
        if kind == "subset":
            subsets.append(grid.get("Name", ""))
        elif children:
            for child in [children[step]] if _is_series(grid) else children:
                visit(child, depth + 1)
        elif kind not in ("collection", "tree") or document.children(grid, "Topology"):
            found[grid] = None

    visit(top, 0)
    return list(found)


def _has_nodes_of(entry: _Entry, mesh: _Entry) -> bool:
    return len(entry.pieces) == len(mesh.pieces) and all(
        np.array_equal(piece.points, other.points) for piece, other in zip(entry.pieces, mesh.pieces, strict=True)
    )


def _changes(entry: _Entry, items: _DataItems) -> bool:
    if entry.final_grids == entry.grids:
        return False
    try:
        final = _Entry(entry.name, pieces=[_bare_piece(grid, items) for grid in entry.final_grids])
    except FileFormatError:  # a run that was stopped leaves its last step unfinished
        return False
    cells = [[block.corners for piece in each.pieces for block in piece.blocks] for each in (entry, final)]
    return not _has_nodes_of(final, entry) or len(cells[0]) != len(cells[1]) or not all(map(np.array_equal, *cells))


def _name_the_parts(mesh: _Entry) -> None:
    """The parts of a collection are groups if their names tell them apart."""
    names = [grid.get("Name", "") for grid in mesh.grids]
    if len(set(names)) > 1:
        for name, piece in zip(names, mesh.pieces, strict=True):
            if name:
                add_group(piece, name, np.ones(piece.cell_count, dtype=bool))


def _add_tag_grids(grids: list[tuple[str, list[Piece]]], mesh: list[Piece], names: Names, notes: list[str]) -> None:
    """Give the pieces of these named grids their groups. Numbers that are in use get the name of their array."""
    in_use = {(name, block.shape.dim) for piece in mesh for block in piece.blocks for name in block.groups}
    prefixes = []
    for grid_name, pieces in grids:
        for array in _tag_arrays(grid_name, pieces):
            holders = [piece for piece in pieces if array in piece.cell_arrays]
            groups = {(tag, dim): names.get((tag, dim), [str(tag)]) for tag, dim in _tags_in(holders, array)}
            prefix = ""
            while any((prefix + name, dim) in in_use for (_, dim), own in groups.items() for name in own):
                prefix += f"{array}:"
            groups = {key: [prefix + name for name in own] for key, own in groups.items()}
            _add_groups(holders, array, groups)
            in_use |= {(name, dim) for (_, dim), own in groups.items() for name in own}
            if prefix:
                prefixes.append(prefix)
    if prefixes:
        notes.append(f"several arrays of tags use the same numbers, so later groups begin with {listed(prefixes)}")


def _tag_arrays(grid_name: str, pieces: list[Piece]) -> list[str]:
    """Text does not say whether it holds integers, so whole numbers in a grid's own or only array count as well."""
    hold_tags: dict[str, bool] = {}
    for piece in pieces:
        for name, values in piece.cell_arrays.items():
            is_main = name == grid_name or len(piece.cell_arrays) == 1
            is_tags = values.dtype.kind in "iu" or (is_main and is_whole(values))
            hold_tags[name] = hold_tags.get(name, True) and is_tags and not name.startswith("vtk")
    return [name for name, is_tags in hold_tags.items() if is_tags]


def _tags_in(pieces: list[Piece], array: str) -> set[tuple[int, int]]:
    return {
        (tag, block.shape.dim)
        for piece in pieces
        for block in piece.blocks
        for tag in np.unique(piece.cell_numbers(array)[block.numbers]).tolist()
    }


def _add_groups(pieces: list[Piece], array: str, groups: Names) -> None:
    for piece in pieces:
        add_tags(piece, piece.cell_numbers(array), lambda tag, dim: groups[tag, dim])

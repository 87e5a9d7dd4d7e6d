"""The sections of a legacy VTK file, of versions 1.0 to 5.1."""

from dataclasses import dataclass, field

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.types import Floats, Ints
from ..mesh_text import plain
from .cells import POLY_LINE, POLY_VERTEX, POLYGON, TRIANGLE_STRIP, CellList, from_ends, in_sequence
from .ghosts import GHOSTS, HIDDEN_POINT
from .legacy_cursor import Cursor
from .materials import Names, names_in
from .piece import Piece, extent_of, image_piece, listed_piece, rectilinear_piece, structured_piece
from .values import Values, count_of, numbers_in, real, sized, whole

# In the order in which polygonal data numbers its cells.
_POLYDATA_TYPES = {"VERTICES": POLY_VERTEX, "LINES": POLY_LINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": TRIANGLE_STRIP}
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_SIZES_OF_SETTINGS = {"DIMENSIONS": 3, "EXTENT": 6, "ORIGIN": 3, "SPACING": 3, "ASPECT_RATIO": 3}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}


@dataclass
class _Contents:
    geometry: dict[str, Values] = field(default_factory=dict)  # by keyword
    cell_lists: dict[str, CellList] = field(default_factory=dict)  # by keyword, with types yet to be set
    arrays: dict[str, dict[str, Values]] = field(default_factory=dict)  # by owner, then by name
    owner: str = "DATASET"  # or CELL_DATA or POINT_DATA
    count: int = 0  # of the owner's cells or points

    def keep(self, name: str, values: Values) -> None:
        self.arrays.setdefault(self.owner, {})[name] = values

    def wants(self, name: str, components: int) -> bool:
        return {"DATASET": True, "CELL_DATA": components == 1, "POINT_DATA": name == GHOSTS}[self.owner]

    def required(self, keyword: str) -> Values:
        if keyword not in self.geometry:
            raise FileFormatError(f"there is no {keyword} section; the file may be truncated")
        return self.geometry[keyword]


def read_legacy(data: bytes, notes: list[str]) -> tuple[Piece, Names]:
    """VTK reads word by word, so data may begin on their header's line. Some writers put other words there."""
    data = plain(data).lstrip()
    try:
        return _read(Cursor(data, notes, by_words=False))
    except FileFormatError as error:
        try:
            return _read(Cursor(data, notes, by_words=True))
        except FileFormatError:
            raise error from None


def _read(cursor: Cursor) -> tuple[Piece, Names]:
    if not cursor.comes("# VTK DATAFILE"):
        raise FileFormatError("this is no VTK file, which begins with '# vtk DataFile Version' or '<VTKFile'")
    contents = _Contents()
    dataset = None
    try:
        _read_header(cursor)
        while not cursor.at_end():
            word = cursor.word()
            if word.upper() == "DATASET":
                dataset = cursor.arguments(1)[0].upper()
            else:
                _read_section(cursor, word, contents)
    except FileFormatError as error:
        raise FileFormatError(f"{cursor.place()}: {error}") from None
    piece = _piece(dataset, contents)
    piece.cell_arrays = contents.arrays.get("CELL_DATA", {})
    piece.point_ghosts = contents.arrays.get("POINT_DATA", {}).get(GHOSTS)
    if "BLANKING" in contents.geometry:
        piece.point_ghosts = np.where(contents.geometry["BLANKING"] == 0, HIDDEN_POINT, 0)
    # Programs rely on the numbers of these groups, so their names come in addition.
    named = names_in(contents.arrays.get("DATASET", {}))
    return piece, {(tag, dim): [*names, str(tag)] for (tag, dim), names in named.items()}


def _read_header(cursor: Cursor) -> None:
    cursor.line()
    cursor.line()  # the title
    encoding = cursor.arguments(1)[0].upper()
    if encoding not in ("ASCII", "BINARY"):
        raise FileFormatError(f"expected ASCII or BINARY, not {encoding[:40]!r}")
    cursor.is_binary = encoding == "BINARY"


def _read_section(cursor: Cursor, word: str, contents: _Contents) -> None:
    keyword = word.upper()
    if keyword in ("POINTS", "BLANKING", *_AXES):
        count, kind = cursor.arguments(2)
        components = 3 if keyword == "POINTS" else 1
        contents.geometry[keyword] = real(cursor.array(count_of(count, keyword), kind, keyword, components), keyword)
    elif keyword in _SIZES_OF_SETTINGS:
        contents.geometry[keyword] = numbers_in(" ".join(cursor.arguments(_SIZES_OF_SETTINGS[keyword])), keyword)
    elif keyword == "CELLS" or keyword in _POLYDATA_TYPES:
        cell_count, size = (count_of(count, keyword) for count in cursor.arguments(2))
        contents.cell_lists[keyword] = _read_cells(cursor, keyword, cell_count, size)
    elif keyword == "CELL_TYPES":
        types = cursor.array(count_of(cursor.arguments(1)[0], keyword), "int", keyword)
        contents.geometry[keyword] = whole(types, keyword)
    elif keyword in ("CELL_DATA", "POINT_DATA"):
        contents.owner = keyword
        contents.count = count_of(cursor.arguments(1)[0], keyword)
        if cursor.at_end() and keyword == "CELL_DATA":
            cursor.notes.append("no array follows CELL_DATA; the file may be truncated")
    elif keyword == "FIELD":
        for _ in range(count_of(cursor.arguments(2)[1], keyword)):
            _read_field_array(cursor, contents)
    elif keyword == "METADATA":
        cursor.line()
        while not cursor.at_end() and cursor.line():
            pass
    elif keyword.startswith("#"):
        cursor.position -= 1
        cursor.line()
    else:
        _read_attribute(cursor, word, contents)


def _read_cells(cursor: Cursor, keyword: str, count: int, size: int) -> CellList:
    if not cursor.comes("OFFSETS"):
        return _counted_cells(whole(cursor.array(size, "int", keyword), keyword), count, keyword)
    offsets = whole(cursor.array(count, cursor.arguments(2)[1], "OFFSETS"), "OFFSETS")
    if not cursor.comes("CONNECTIVITY"):
        raise FileFormatError("CONNECTIVITY should follow OFFSETS")
    nodes = whole(cursor.array(size, cursor.arguments(2)[1], "CONNECTIVITY"), "CONNECTIVITY")
    if count and (offsets[0] != 0 or offsets[-1] != size):
        raise FileFormatError(f"OFFSETS should run from 0 to {size}")
    return from_ends(np.zeros_like(offsets[1:]), offsets[1:], nodes)


def _counted_cells(numbers: Ints, count: int, keyword: str) -> CellList:
    """Each cell is given as its size and then its nodes."""
    view = np.ascontiguousarray(numbers).data
    starts = []
    position = 0
    while position < len(view) and view[position] >= 0:
        starts.append(position + 1)
        position += view[position] + 1
    if position != len(view) or len(starts) != count:
        raise FileFormatError(f"the {len(view)} numbers of {keyword} do not make up {count} cells")
    firsts = np.array(starts, dtype=np.int64)
    return CellList(np.zeros_like(firsts), firsts, numbers[firsts - 1], numbers)


def _read_field_array(cursor: Cursor, contents: _Contents) -> None:
    word = cursor.word()
    if word == "NULL_ARRAY":
        return
    components, count, kind = cursor.arguments(3)
    name = cursor.name(word)
    what = f"the array {name!r}"
    _read_array(cursor, contents, name, count_of(count, what), kind, count_of(components, what))


def _read_array(cursor: Cursor, contents: _Contents, name: str, count: int, kind: str, components: int) -> None:
    wanted = contents.wants(name, components)
    values = cursor.array(count, kind, f"the array {name!r}", components, wanted=wanted)
    if wanted:
        contents.keep(name, values)


def _read_attribute(cursor: Cursor, word: str, contents: _Contents) -> None:
    keyword = word.upper()
    colour_kind = "unsigned_char" if cursor.is_binary else "float"
    if keyword == "SCALARS":
        name = cursor.word()
        kind = cursor.word()
        components = count_of(cursor.optional_count(), keyword)
        cursor.arguments(0)
        if cursor.comes("LOOKUP_TABLE"):
            cursor.arguments(2 if cursor.by_words else 1)
        _read_array(cursor, contents, cursor.name(name), contents.count, kind, components)
    elif keyword in _COMPONENTS:
        cursor.array(contents.count, cursor.arguments(2)[1], keyword, _COMPONENTS[keyword], wanted=False)
    elif keyword == "TEXTURE_COORDINATES":
        _, components_word, kind = cursor.arguments(3)
        cursor.array(contents.count, kind, keyword, count_of(components_word, keyword), wanted=False)
    elif keyword == "COLOR_SCALARS":
        name, components_word = cursor.arguments(2)
        components = count_of(components_word, keyword)
        colours = cursor.array(contents.count, colour_kind, keyword, components)
        # VTK saves any scalars of one byte as colours, which text gives as fractions of 255.
        if contents.wants(name, components):
            contents.keep(cursor.name(name), colours if cursor.is_binary else _as_bytes(colours))
    elif keyword == "LOOKUP_TABLE":
        cursor.array(count_of(cursor.arguments(2)[1], keyword), colour_kind, keyword, 4, wanted=False)
    else:
        raise FileFormatError(f"expected a section, not {word[:40]!r}; a count before it may be wrong")


def _as_bytes(fractions: Values) -> Ints:
    return np.asarray(np.rint(255 * np.nan_to_num(fractions).clip(0, 1)), dtype=np.int64)


def _piece(dataset: str | None, contents: _Contents) -> Piece:
    if dataset == "UNSTRUCTURED_GRID":
        return listed_piece(_points(contents), _typed_cells(contents))
    if dataset == "POLYDATA":
        lists = [
            (contents.cell_lists[key], code) for key, code in _POLYDATA_TYPES.items() if key in contents.cell_lists
        ]
        typed = [cells._replace(types=np.full_like(cells.types, code)) for cells, code in lists]
        return listed_piece(_points(contents), in_sequence(typed))
    if dataset == "STRUCTURED_GRID":
        return structured_piece(_points(contents), _extent(contents)[1])
    if dataset == "RECTILINEAR_GRID":
        counts = _extent(contents)[1]
        return rectilinear_piece([sized(contents.required(key), n, key) for key, n in zip(_AXES, counts, strict=True)])
    if dataset == "STRUCTURED_POINTS":
        settings = contents.geometry
        spacing = settings["ASPECT_RATIO"] if "ASPECT_RATIO" in settings else contents.required("SPACING")
        return image_piece(*_extent(contents), settings.get("ORIGIN", np.zeros(3)), spacing)
    raise FileFormatError("there is no DATASET line" if dataset is None else f"a DATASET {dataset[:40]} is not read")


def _points(contents: _Contents) -> Floats:
    return contents.required("POINTS").reshape(-1, 3)


def _typed_cells(contents: _Contents) -> CellList:
    if "CELLS" not in contents.cell_lists:
        raise FileFormatError("there is no CELLS section; the file may be truncated")
    cells = contents.cell_lists["CELLS"]
    return cells._replace(types=sized(contents.required("CELL_TYPES"), len(cells.types), "CELL_TYPES"))


def _extent(contents: _Contents) -> tuple[list[int], list[int]]:
    """The first index and the number of nodes in each direction."""
    if "EXTENT" in contents.geometry:
        return extent_of(contents.geometry["EXTENT"])
    return [0, 0, 0], whole(contents.required("DIMENSIONS"), "DIMENSIONS").clip(0).tolist()

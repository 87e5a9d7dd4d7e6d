"""The arrays of an XDMF file: in its text, in HDF5 or in a raw binary file."""

import ast
import math
import re
from collections.abc import Callable
from xml.etree.ElementTree import Element

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.memory import require_memory
from ..vtk.values import Values, as_declared, count_of, is_whole, numbers_in, sized, whole
from .document import DEEPEST, Document, setting
from .hdf5 import Hdf5Process

_KINDS = {"float": "f", "int": "i", "uint": "u"}
_FIXED_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}
_BYTE_ORDERS = {"native": "=", "little": "<", "big": ">"}
# The file, which may begin with a drive or be a URL, and the dataset.
_HDF5_ADDRESS = re.compile(r"((?:[A-Za-z]:[\\/]|\w+://)?[^:]+):(.+)", re.DOTALL)


def _interlaced(*columns: Values) -> Values:
    return np.column_stack(columns).ravel()


_FUNCTION = re.compile(r"(?:JOIN|[-+*/(),|.0-9E_\s]){1,200}")
_OPERATIONS: dict[type, Callable[..., Values]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.BitOr: np.append,
}


def dimensions_of(element: Element, attribute: str = "Dimensions") -> list[int]:
    return [count_of(word, f"{attribute} of <{element.tag}>") for word in element.get(attribute, "").split()]


class DataItems:
    def __init__(self, document: Document, hdf5: Hdf5Process) -> None:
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
        if depth > DEEPEST:
            raise FileFormatError("its data items go in a circle")
        kind = setting(item, "ItemType", "Type", default="uniform")
        if kind in ("coordinates", "collection", "tree"):
            raise FileFormatError(f"a <DataItem> of the type {kind!r} is not read; save the array itself")
        is_hdf5 = kind not in ("hyperslab", "function") and setting(item, "Format") in ("hdf", "hdf5", "h5")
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
        storage = setting(item, "Format", default="xml")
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
        if setting(item, "Compression", default="raw") != "raw":
            raise FileFormatError("compressed binary data are not read; save them as HDF5")
        path = self.document.linked_file(self.document.text(item), item)
        dtype = _type_of(item)
        count = math.prod(dimensions_of(item))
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
        dimensions = dimensions_of(item)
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


def _type_of(item: Element) -> np.dtype[np.generic]:
    kind = setting(item, "NumberType", "DataType", default="float")
    precision = setting(item, "Precision", default="4")
    byte_order = setting(item, "Endian", default="native")
    sizes = ("4", "8") if kind == "float" else ("1", "2", "4", "8")
    if byte_order in _BYTE_ORDERS and (kind in _FIXED_TYPES or (kind in _KINDS and precision in sizes)):
        return np.dtype(_BYTE_ORDERS[byte_order] + (_FIXED_TYPES.get(kind) or _KINDS[kind] + precision))
    raise FileFormatError(
        f"numbers of the type {kind!r}, precision {precision!r} and order {byte_order!r} are not read"
    )


def _shaped(values: Values, item: Element) -> Values:
    dimensions = dimensions_of(item)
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

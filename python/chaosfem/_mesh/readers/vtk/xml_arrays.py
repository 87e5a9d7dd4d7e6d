"""The arrays of a VTK XML file: as text, in base64 or appended raw, and compressed or not."""

import base64
import bisect
import re
from xml.etree.ElementTree import Element

import numpy as np

from ...._base.errors import FileFormatError
from ...._base.memory import require_memory
from ..mesh_text import decoded, plain
from .compression import expanded
from .values import Values, as_declared, count_of, numbers_in, own_text, parse_xml, whole

_TYPES = {
    "Bit": "u1",
    "Char": "i1",
    "String": "u1",
    "Float32": "f4",
    "Float64": "f8",
    **{f"Int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"UInt{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_BYTE_ORDERS = {"LittleEndian": "<", "BigEndian": ">"}
_APPENDED = re.compile(rb"(<AppendedData\b[^<>]*>)\s*_")
# A header and its data may be encoded apart, each with its own padding.
_BASE64_RUN = re.compile(rb"[^=]+=*")


class XmlFile:
    def __init__(self, data: bytes, notes: list[str]) -> None:
        self.notes = notes
        self._appended = memoryview(b"")
        if b"\0" in data[:4]:  # an editor has saved it as UTF-16
            data = b"\xef\xbb\xbf" + plain(data)
        if match := _APPENDED.search(data):
            # Raw bytes are not XML, so the parser does not get to see them.
            end = data.rfind(b"</AppendedData>")
            self._appended = memoryview(data)[match.end() : end if end > 0 else len(data)]
            data = data[: match.end(1)] + b"</AppendedData></VTKFile>"
        self.root = parse_xml(data, notes)
        if self.root.tag != "VTKFile":
            raise FileFormatError(f"this is no VTK file: its outermost element is <{self.root.tag[:40]}>")
        byte_order = self.root.get("byte_order", "LittleEndian")
        header_type = self.root.get("header_type", "UInt32")
        if byte_order not in _BYTE_ORDERS or not re.fullmatch("U?Int(32|64)", header_type):
            raise FileFormatError(f"the byte order {byte_order!r} or the header type {header_type!r} is unknown")
        self._byte_order = _BYTE_ORDERS[byte_order]
        self._header_type = np.dtype(self._byte_order + _TYPES[header_type].replace("i", "u"))
        self._appended_is_raw = self.root.find("AppendedData[@encoding='raw']") is not None
        appended = self.root.iterfind(".//*[@format='appended'][@offset]")
        self._offsets = sorted(count_of(array.get("offset"), "an offset") for array in appended)

    def values(self, array: Element) -> Values:
        """Those of a DataArray, in one row."""
        what = f"the array {array.get('Name', 'of points')!r}"
        kind = array.get("type", "")
        if kind not in _TYPES:
            raise FileFormatError(f"{what} has the unknown type {kind[:40]!r}")
        dtype = np.dtype(self._byte_order + _TYPES[kind])
        if array.get("format") not in ("binary", "appended"):
            values = as_declared(numbers_in(own_text(array), what), dtype)
        else:
            try:
                contents = self._contents(self._stored(array))
            except FileFormatError as error:
                raise FileFormatError(f"{what}: {error}") from None
            values = np.frombuffer(contents, dtype, len(contents) // dtype.itemsize)
            values = np.unpackbits(values) if kind == "Bit" else values
        if kind == "String":
            texts = whole(values, what).astype(np.uint8).tobytes().split(b"\0")[:-1]
            return np.array([decoded(text, self.notes) for text in texts], dtype=object)
        return values

    def _stored(self, array: Element) -> memoryview:
        """The bytes from the header of an array on."""
        if array.get("format") == "binary":
            return _from_base64(own_text(array).encode())
        offset = count_of(array.get("offset"), "its offset")
        if self._appended_is_raw:
            return self._appended[offset:]
        following = bisect.bisect_right(self._offsets, offset)
        end = self._offsets[following] if following < len(self._offsets) else None
        return _from_base64(bytes(self._appended[offset:end]))

    def _contents(self, stored: memoryview) -> bytes | memoryview:
        compressor = self.root.get("compressor")
        (count,) = self._header(stored, 1)
        if not compressor:
            return stored[self._header_type.itemsize :][:count]
        _, block_size, last_size, *stored_sizes = self._header(stored, 3 + count)
        block_size = max(block_size, last_size)
        require_memory(2 * count * block_size, "a compressed array of this file")
        position = (3 + count) * self._header_type.itemsize
        blocks = []
        for size in stored_sizes:
            blocks.append(expanded(stored[position : position + size], compressor, block_size))
            position += size
        return b"".join(blocks)

    def _header(self, stored: memoryview, length: int) -> list[int]:
        if length * self._header_type.itemsize > len(stored):
            raise FileFormatError("its data are truncated or damaged")
        header: list[int] = np.frombuffer(stored, self._header_type, length).tolist()
        return header


def _from_base64(text: bytes) -> memoryview:
    runs = _BASE64_RUN.findall(text.translate(None, b" \t\r\n"))
    try:
        return memoryview(b"".join(base64.b64decode(run, validate=True) for run in runs))
    except ValueError:
        raise FileFormatError("its base64 text is truncated or damaged") from None

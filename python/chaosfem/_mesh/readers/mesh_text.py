"""Undoing what editors and Windows do to text files."""

import codecs

# The mark of UTF-32 begins like that of UTF-16, so it comes first.
_WIDE_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
BYTE_ORDER_MARKS = (codecs.BOM_UTF8, *_WIDE_ENCODINGS)


def plain(data: bytes) -> bytes:
    """Remove a byte-order mark, turn wide text into UTF-8, and bare carriage returns into line ends."""
    for mark, encoding in _WIDE_ENCODINGS.items():
        if data.startswith(mark):
            data = data.decode(encoding, errors="replace").encode()
            break
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def decoded(text: bytes, notes: list[str]) -> str:
    """Decode UTF-8 whatever the locale, or else guess the commonest code page, and say so."""
    try:
        return text.decode()
    except UnicodeDecodeError as error:
        start = text.rfind(b"\n", 0, error.start) + 1
        line = text[start : error.start + 60].splitlines()[0].decode("cp1252", errors="replace")
        notes.append(f"some text is not UTF-8; taken as Windows-1252, it reads {line[-120:]!r}")
        return text.decode("cp1252", errors="replace")

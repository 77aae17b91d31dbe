"""Recognises compressions and formats by their first bytes, to say what an unreadable record or file really is."""

import re
from typing import NamedTuple

from sketchd.config.model.format_catalog import FORMATS, FORMATS_WITH_SCHEMAS, titles_of

START_BYTES = 256
"""So many of the first bytes are enough to recognise any signature."""


class Signature(NamedTuple):
    what: str
    """This completes the sentence "It is …"."""
    magics: tuple[bytes, ...] = ()
    """Such content begins with one of these, and no text does."""
    likely: bytes = b""
    """This regular expression matches other beginnings, which something else could have by chance."""
    formats: tuple[str, ...] = ()
    """These formats read such content."""
    is_compression: bool = False
    remedy_for_file: str = ""

    @property
    def description(self) -> str:
        """Say what the content is, and which format reads it if one does."""
        return f'{self.what}. Set the stream\'s "format" to {" or ".join(self.formats)}' if self.formats else self.what


def _compressed(method: str, *magics: bytes, likely: bytes = b"", command: str = "") -> Signature:
    remedy = f"Pipe it in from {command}" if command else "Decompress it first"
    return Signature(f"compressed with {method}", magics, likely, is_compression=True, remedy_for_file=remedy)


SIGNATURES = (
    _compressed("Zstandard (zstd)", b"\x28\xb5\x2f\xfd", command="zstdcat"),
    _compressed("LZ4", b"\x04\x22\x4d\x18", command="lz4cat"),
    _compressed("xz", b"\xfd7zXZ\0", command="xzcat"),
    _compressed("bzip2", *(b"BZh%d1AY&SY" % level for level in range(1, 10)), command="bzcat"),
    _compressed("Snappy", b"\x82SNAPPY\0", b"\xff\x06\0\0sNaPpY"),
    _compressed("zlib", b"x\x01", b"x\x9c", likely=rb"x[\x5e\xda]"),
    _compressed("gzip and then written in base64", likely=rb'"?H4sI[\w+/]{12}'),
    Signature("a ZIP archive or a spreadsheet", (b"PK\x03\x04",), remedy_for_file="Unpack it, or save it as CSV"),
    Signature("a spreadsheet", (b"\xd0\xcf\x11\xe0",), remedy_for_file="Save it as CSV"),
    Signature("Parquet, which sketchd does not read", (b"PAR1\x15",)),
    Signature("a serialized Java object, which sketchd does not read", (b"\xac\xed\0\x05",)),
    *(
        Signature(row.title, (row.file_magic,) if row.file_magic else (), row.usual_start, formats=(name,))
        for name, row in FORMATS.items()
        if row.file_magic or row.usual_start
    ),
    Signature(
        f"{titles_of(FORMATS_WITH_SCHEMAS, 'or')} after a schema registry's prefix",
        likely=rb"\0\0...",
        formats=FORMATS_WITH_SCHEMAS,
    ),
    Signature("XML, which sketchd does not read", likely=rb"\s*<(?:\?xml |[A-Za-z][\w:]*(?: xmlns|><))"),
)


def _expression(signature: Signature) -> bytes:
    return b"(%s)" % b"|".join(filter(None, [*map(re.escape, signature.magics), signature.likely]))


_ANY = re.compile(b"|".join(map(_expression, SIGNATURES)), re.DOTALL)


def signature_of(content: bytes) -> Signature | None:
    found = _ANY.match(content, 0, START_BYTES)
    return SIGNATURES[found.lastindex - 1] if found and found.lastindex else None

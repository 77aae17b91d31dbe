"""Turns the values of records into what a format's reader takes: not compressed, and in UTF-8 if they are text."""

import codecs
import zlib
from dataclasses import replace

import numpy as np

from sketchd.columnar.strings import StringArray
from sketchd.config.load.charsets import wide_encoding
from sketchd.events.records import MAX_RECORD_BYTES, Records, Reject

MAX_INFLATION = 200
"""A gzipped record may grow by at most this factor, which bounds the size of a decompressed batch."""

_GZIP = b"\x1f\x8b\x08"
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def inflated(records: Records) -> Records:
    """Decompress the gzipped values. A value that begins like gzip but is not valid gzip stays unchanged."""
    at = np.flatnonzero(records.values.first_bytes() == _GZIP[0])
    if not len(at):
        return records
    values = list(map(_inflate, records.values.take(at).to_bytes()))
    refusals = np.zeros(len(records), np.uint8)
    refusals[at] = [Reject.TOO_LARGE if value is None else 0 for value in values]
    texts = StringArray.of_bytes([value or b"" for value in values])
    return replace(records, values=records.values.replaced(at, texts)).refusing(refusals)


def in_utf8(records: Records, encoding: str | None) -> Records:
    """Convert the values to UTF-8 from the stream's encoding. Without one, convert those with a UTF-16 mark."""
    is_named = encoding not in (None, "utf-8")
    at = np.arange(len(records)) if is_named else np.flatnonzero(records.values.first_bytes() >= 0xFE)
    if not len(at):
        return records

    def recoded(value: bytes) -> bytes:
        own = encoding if is_named else value.startswith(_WIDE_MARKS) and wide_encoding(value)
        return value.decode(own, "backslashreplace").encode(errors="backslashreplace") if own else value

    texts = StringArray.of_bytes(list(map(recoded, records.values.take(at).to_bytes())))
    return replace(records, values=texts if is_named else records.values.replaced(at, texts))


def _inflate(value: bytes) -> bytes | None:
    """Return the contents of all of a value's gzip members, or None if they are too large."""
    contents, rest, most_bytes = bytearray(), value, min(MAX_INFLATION * len(value), MAX_RECORD_BYTES)
    for _ in range(1000):
        if not rest.startswith(_GZIP):
            break
        member = zlib.decompressobj(wbits=31)
        try:
            contents += member.decompress(rest, most_bytes + 1 - len(contents))
        except zlib.error:
            return value
        if len(contents) > most_bytes:
            return None
        if not member.eof:
            return value
        rest = member.unused_data
    return value if rest else bytes(contents)

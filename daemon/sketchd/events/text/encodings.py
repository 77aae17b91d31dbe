"""Converts files and records to UTF-8 without a byte-order mark. No reader or kernel sees any other text."""

import codecs
import json
from dataclasses import replace

import numpy as np

from sketchd.columnar.strings import StringArray
from sketchd.events.records import Records

UTF8 = ("utf-8", "utf-8-sig")
"""Text in these encodings is not converted. Its bytes that are not UTF-8 are left to `canonicalize`."""


def detected_encoding(start: bytes) -> str:
    """Return the encoding that `json.detect_encoding` finds in the first bytes of a text.

    It takes two leading zeros for UTF-32, but a schema registry's prefix before UTF-8 begins with those too.
    """
    encoding = json.detect_encoding(start)
    return "utf-8" if encoding == "utf-32-be" else encoding


def as_utf8(text: bytes, encoding: str | None = None) -> bytes:
    """Convert a text to UTF-8 from this encoding, or else from the detected one."""
    encoding = encoding or detected_encoding(text)
    if encoding not in UTF8:
        text = text.decode(encoding, "backslashreplace").encode(errors="backslashreplace")
    return text.removeprefix(codecs.BOM_UTF8)


def records_as_utf8(records: Records, encoding: str | None) -> Records:
    """Convert the values to UTF-8 from the stream's encoding. Without one, convert those with a byte-order mark."""
    values = records.values
    if encoding is not None and encoding not in UTF8:
        return replace(records, values=StringArray.of_bytes([as_utf8(value, encoding) for value in values.to_bytes()]))
    first_bytes = values.first_bytes()
    if first_bytes.max(initial=0) < codecs.BOM_UTF8[0]:
        return records
    wide = np.flatnonzero(first_bytes >= codecs.BOM_UTF16_BE[0])
    converted = StringArray.of_bytes([as_utf8(value) for value in values.take(wide).to_bytes()])
    return replace(records, values=without_marks(values).replaced(wide, converted))


def without_marks(texts: StringArray) -> StringArray:
    """Remove the byte-order mark from the texts in UTF-8 that begin with one. No text is copied."""
    marked = texts.starting_with(codecs.BOM_UTF8)
    if not len(marked):
        return texts
    starts = texts.starts.copy()
    starts[marked] += len(codecs.BOM_UTF8)
    return StringArray(texts.data, starts, texts.ends)

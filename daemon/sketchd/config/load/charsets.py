"""Detects a text's encoding from its first bytes."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZEROS: dict[tuple[bool, ...], str] = {(False, True) * 4: "utf-16-le", (True, False) * 4: "utf-16-be"}


def wide_encoding(start: bytes) -> str | None:
    """Detect UTF-16 or UTF-32, by the byte-order mark or else by the zero bytes of the first characters."""
    unmarked = _ZEROS.get(tuple(byte == 0 for byte in start[:8]))
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), unmarked)

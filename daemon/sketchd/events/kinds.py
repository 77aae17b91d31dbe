"""Defines the kinds of value that a field can hold in one event, and the bytes that kernels compare with."""

ABSENT = 0
"""The field is missing or null."""
SCALAR = 1
COMPOSITE = 2
"""The field holds an object or an array."""

# These kinds are scalars as they were found, which `canonicalize` turns into SCALAR.
RAW_BYTES = 3
RAW_STRING = 4
"""The text is the inside of a JSON string that has escapes or bytes beyond ASCII."""
RAW_NUMBER = 5
"""The text is a JSON number with an exponent."""

QUOTE, BACKSLASH, COMMA, COLON, SPACE = b'"\\,: '
OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY = b"{}[]"
TAB, LINE_FEED, RETURN = b"\t\n\r"
PLUS, MINUS, DOT, ZERO, NINE = b"+-.09"
LOWER_CASE = 0x20
"""Setting this bit makes a letter lower case."""

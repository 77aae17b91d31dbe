"""What a field holds in one event, and the bytes that kernels compare with."""

ABSENT = 0
"""Missing, or null."""
SCALAR = 1
COMPOSITE = 2
"""An object or an array."""

# Scalars as they were found, which `canonicalize` turns into SCALAR.
RAW_BYTES = 3
RAW_STRING = 4
"""The inside of a JSON string, with escapes or bytes beyond ASCII."""
RAW_NUMBER = 5
"""A JSON number with an exponent."""

QUOTE, BACKSLASH, COMMA, COLON, SPACE = b'"\\,: '
OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY = b"{}[]"
PLUS, MINUS, DOT, ZERO, NINE = b"+-.09"
LOWER_CASE = 0x20
"""The bit that makes a letter lower case."""

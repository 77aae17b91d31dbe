"""Reads the decimals that Kafka Connect writes in base64, where the config gives their scale."""

import functools
import json
import re

from sketchd.columnar.arrays import Mask
from sketchd.columnar.strings import StringArray
from sketchd.config.model.values import plain_decimal
from sketchd.events.columns import Column
from sketchd.events.formats.json.connect import from_base64

_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"', re.DOTALL)


def with_scale(column: Column, is_string: Mask, scale: int) -> Column:
    """Decode a column's strings, also those in arrays, from base64 into numbers. JSON numbers stay as they are."""
    column = column.respell(is_string, functools.partial(_decimal, scale=scale))
    if column.elements is None:
        return column
    at = column.elements.arrays

    def respell(string: re.Match[str]) -> str:
        text = json.loads(string[0], strict=False) if "\\" in string[1] else string[1]
        number = _decimal(text, scale)
        return string[0] if number == text else f'"{number}"'

    arrays = StringArray.of(_STRING.sub(respell, text) for text in column.take(at).composite_texts().to_strings())
    return column.replace(at, Column(column.kinds[at], StringArray.blank(len(at)), column.seed, arrays))


def _decimal(text: str, scale: int) -> str:
    try:
        return plain_decimal(from_base64(text, scale))
    except ValueError:
        return text

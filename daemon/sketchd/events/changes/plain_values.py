"""Unwraps the values that change streams write as objects: MongoDB's extended JSON, and decimals with their scale."""

import numpy as np

from sketchd.columnar.arrays import Mask
from sketchd.config.model.values import plain_decimal
from sketchd.events.columns import Column
from sketchd.events.formats.json.connect import from_base64
from sketchd.events.json.scanner import VALUE
from sketchd.events.kinds import OPEN_OBJECT, QUOTE, SCALAR
from sketchd.events.paths import inner_columns, value_scanner
from sketchd.events.values.joining import csv_rows

_NUMBERS = (".$numberLong", ".$numberInt", ".$numberDouble", ".$numberDecimal", ".$date.$numberLong")
_TEXTS = (".$oid", ".$date", ".$uuid", ".$symbol", ".$binary", ".$binary.base64")


def plain_values(column: Column) -> Column:
    """Replace each object that wraps one number or text by that value. Other values stay as they are."""
    at = column.composites_opened_by(OPEN_OBJECT)
    if not len(at):
        return column
    objects = column.take(at)
    scale, unscaled, *inner = inner_columns(objects, [".scale", ".value", *_NUMBERS, *_TEXTS])
    plain = objects
    for found in (_decimals(objects, scale, unscaled), *inner):
        plain = found.choose(found.kinds == SCALAR, plain)
    return column if plain is objects else column.replace(at, plain)


def _decimals(objects: Column, scales: Column, unscaled: Column) -> Column:
    """Read the objects that have a `scale`, and a `value` in base64, as decimals. The others give absent values."""
    is_pair = (scales.kinds == SCALAR) & (unscaled.kinds == SCALAR)
    if not is_pair.any():
        return Column.absent(len(is_pair), scales.seed)
    is_pair[is_pair] = _has_string_value(objects.take(np.flatnonzero(is_pair)))
    return Column.where(is_pair, csv_rows([scales.texts, unscaled.texts]), scales.seed).rewritten(is_pair, _decimal)


def _has_string_value(objects: Column) -> Mask:
    """Mark the objects whose `value` is a string. A column cannot tell "1234", which is base64, from the number."""
    texts = objects.composite_texts()
    [starts] = value_scanner((f"{VALUE}.value",), objects.seed).find(texts)[1].starts
    is_string: Mask = texts.data[starts - 1] == QUOTE
    return is_string


def _decimal(pair: str) -> str | None:
    scale, _, unscaled = pair.partition(",")
    try:
        return plain_decimal(from_base64(unscaled, int(scale)))
    except ValueError:
        return None

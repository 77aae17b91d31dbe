"""Unwraps the values that change streams write as objects: MongoDB's extended JSON, and decimals with their scale."""

from sketchd.config.values import plain_decimal
from sketchd.events.columns import Column
from sketchd.events.formats.json.connect import from_base64
from sketchd.events.kinds import OPEN_OBJECT, QUOTE, SCALAR
from sketchd.events.paths import inner_columns
from sketchd.events.values.joining import csv_rows

_NUMBERS = (".$numberLong", ".$numberInt", ".$numberDouble", ".$numberDecimal", ".$date.$numberLong")
_TEXTS = (".$oid", ".$date", ".$uuid", ".$symbol", ".$binary", ".$binary.base64")


def plain_values(column: Column) -> Column:
    """Replace each object that stands for one number or text by that. Other values stay as they are."""
    at = column.composites_opened_by(OPEN_OBJECT)
    if not len(at):
        return column
    objects = column.take(at)
    scale, unscaled, *inner = inner_columns(objects, [".scale", ".value", *_NUMBERS, *_TEXTS])
    plain = objects
    for found in (_decimals(scale, unscaled), *inner):
        plain = found.choose(found.kinds == SCALAR, plain)
    return column if plain is objects else column.replace(at, plain)


def _decimals(scales: Column, unscaled: Column) -> Column:
    """Only a string is base64, though the number 1234 would pass for it. Its span follows a quote."""
    is_pair = (scales.kinds == SCALAR) & (unscaled.kinds == SCALAR)
    is_pair[is_pair] = unscaled.texts.data[unscaled.texts.starts[is_pair] - 1] == QUOTE
    if not is_pair.any():
        return Column.absent(len(is_pair), scales.seed)
    return Column.where(is_pair, csv_rows([scales.texts, unscaled.texts]), scales.seed).respell(is_pair, _decimal)


def _decimal(pair: str) -> str | None:
    scale, _, unscaled = pair.partition(",")
    try:
        return plain_decimal(from_base64(unscaled, int(scale)))
    except ValueError:
        return None

"""Reads OTLP's messages in JSON."""

import functools
import json
import re
from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Ints
from sketchd.columnar.arrow import compute, strings_of
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.formats.json.batches import elements_in
from sketchd.events.formats.otlp.composites import with_composites
from sketchd.events.formats.otlp.schema import PAIR, Message, MessageMember
from sketchd.events.json.scanner import JsonScanner
from sketchd.events.kinds import ABSENT, COMPOSITE, SCALAR
from sketchd.events.values.decimals import parse_integers

_SCALARS = ("stringValue", "intValue", "doubleValue", "boolValue", "bytesValue")
_ANY_VALUE: Message = {name: MessageMember(name, 0) for name in (*_SCALARS, "arrayValue", "kvlistValue")}


class JsonMessages:
    """Implements `Messages`."""

    def __init__(self, values: StringArray, members: Message, seed: int) -> None:
        self._members, self._seed = members, seed
        scanner = _scanner(tuple(member.name for member in members.values()), seed)
        reject_codes, found = scanner.find(values)
        self._columns = scanner.columns(values, found)
        self.faulty = (reject_codes > 0) & (values.lengths > 0)

    def text(self, member: str) -> Column:
        column = self._column(member, SCALAR)
        texts = strings_of(compute("ascii_lower", column.texts)) if self._members[member].id_bytes else column.texts
        return Column.where(texts.lengths > 0, texts, self._seed)

    def number(self, member: str) -> Ints:
        column = self._column(member, SCALAR)
        is_known, numbers = parse_integers(column.texts)
        is_known |= column.kinds == ABSENT
        for number, name in enumerate(() if is_known.all() else self._members[member].values):
            is_named = column.among(name)
            numbers[is_named] = number
            is_known |= is_named
        self.faulty |= ~is_known
        return numbers

    def message(self, member: str) -> StringArray:
        return self._column(member, COMPOSITE).composite_texts()

    def repeated(self, member: str) -> tuple[Ints, StringArray]:
        return elements_in(self.message(member))

    def any_value(self, member: str) -> Column:
        return self._any_values(self.message(member))

    def attributes(self, keys: Sequence[str]) -> list[Column]:
        if not keys:
            return []
        owners, texts = self.repeated("attributes")
        pairs = JsonMessages(texts, PAIR, self._seed)
        names, values = pairs.text("key"), pairs._column("value", COMPOSITE)
        self.faulty[owners[pairs.faulty]] = True
        columns = []
        for key in keys:
            at = np.flatnonzero(names.among(key))
            own = values.take(at).composite_texts().placed(owners[at], len(self.faulty))
            columns.append(self._any_values(own))
        return columns

    def _column(self, member: str, kind: int) -> Column:
        name = self._members[member].name
        column = self._columns[name].or_else(self._columns[_snake_case(name)])
        self.faulty |= (column.kinds != kind) & (column.kinds != ABSENT)
        return column

    def _any_values(self, values: StringArray) -> Column:
        if not values.lengths.any():
            return Column.absent(len(values), self._seed)
        found = JsonMessages(values, _ANY_VALUE, self._seed)
        column = functools.reduce(Column.or_else, (found._column(name, SCALAR) for name in _SCALARS))
        is_composite = (
            found._column("arrayValue", COMPOSITE).kinds | found._column("kvlistValue", COMPOSITE).kinds
        ) > 0
        self.faulty |= found.faulty
        return with_composites(column, values, is_composite, lambda text: json.loads(text.decode(errors="replace")))


@functools.cache
def _scanner(names: tuple[str, ...], seed: int) -> JsonScanner:
    return JsonScanner(list(dict.fromkeys([*names, *map(_snake_case, names)])), seed)


@functools.cache
def _snake_case(name: str) -> str:
    return re.sub("[A-Z]", lambda capital: f"_{capital[0].lower()}", name)

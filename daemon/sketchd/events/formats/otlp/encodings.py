"""Tells OTLP's two encodings apart, and reads a batch that has both."""

from collections.abc import Sequence

import numpy as np

from sketchd.columnar.arrays import Ints, Mask
from sketchd.columnar.strings import StringArray
from sketchd.events.columns import Column
from sketchd.events.formats.otlp.binary import BinaryMessages
from sketchd.events.formats.otlp.schema import Message, Messages
from sketchd.events.formats.otlp.textual import JsonMessages
from sketchd.events.kinds import LINE_FEED, OPEN_ARRAY, OPEN_OBJECT, RETURN, SPACE, TAB

_JSON_STARTS = (OPEN_OBJECT, OPEN_ARRAY, SPACE, TAB, RETURN)


def are_json(requests: StringArray, outermost: Message) -> Mask:
    """Mark the requests that are in JSON.

    A binary request begins with the byte of a line feed. JSON may too, so such a request counts as JSON only if it is
    not valid Protobuf.
    """
    first = requests.first_bytes()
    is_json: Mask = np.isin(first, _JSON_STARTS) | (
        (first == LINE_FEED) & BinaryMessages(requests, outermost, 0).faulty
    )
    return is_json


def messages_of(values: StringArray, is_json: Mask, members: Message, seed: int) -> Messages:
    if not is_json.any():
        return BinaryMessages(values, members, seed)
    return JsonMessages(values, members, seed) if is_json.all() else _MixedMessages(values, is_json, members, seed)


class _MixedMessages:
    """Implements `Messages` for a batch with both encodings. Each reader sees the other's messages as empty."""

    def __init__(self, values: StringArray, is_json: Mask, members: Message, seed: int) -> None:
        self._is_json = is_json
        self._binary = BinaryMessages(values.emptied(is_json), members, seed)
        self._json = JsonMessages(values.emptied(~is_json), members, seed)

    @property
    def faulty(self) -> Mask:
        mask: Mask = self._binary.faulty | self._json.faulty
        return mask

    def text(self, member: str) -> Column:
        return self._binary.text(member).or_else(self._json.text(member))

    def number(self, member: str) -> Ints:
        return self._binary.number(member) + self._json.number(member)

    def message(self, member: str) -> StringArray:
        at = np.flatnonzero(self._is_json)
        return self._binary.message(member).replaced(at, self._json.message(member).take(at))

    def repeated(self, member: str) -> tuple[Ints, StringArray]:
        (first, binary), (second, textual) = self._binary.repeated(member), self._json.repeated(member)
        owners = np.append(first, second)
        order = np.argsort(owners, kind="stable")
        return owners[order], StringArray.concatenate([binary, textual]).take(order)

    def any_value(self, member: str) -> Column:
        return self._binary.any_value(member).or_else(self._json.any_value(member))

    def attributes(self, keys: Sequence[str]) -> list[Column]:
        return list(map(Column.or_else, self._binary.attributes(keys), self._json.attributes(keys)))

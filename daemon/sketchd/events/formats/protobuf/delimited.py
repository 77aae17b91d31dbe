"""Splits records whose messages each follow their length, and recognises them where the stream does not say so."""

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, Mask
from sketchd.columnar.jit import kernel
from sketchd.columnar.spans import cut, note_part
from sketchd.events.formats.wire import MALFORMED, next_field, read_varint_at
from sketchd.events.records import Records, Reject

_DISORDERLY = -1


def split_delimited(records: Records) -> Records:
    """Return each message as a record. Bytes that are left over are refused as one."""
    owners, messages = cut(records.values, _messages)
    is_broken = messages.lengths < 0
    refusals = np.where(is_broken, Reject["INVALID_PROTOBUF"], 0).astype(np.uint8)
    return records.split(owners, messages.emptied(is_broken), refusals)[0]


def refuse_delimited(records: Records, numbers: Ints, wire_types: Ints) -> Records:
    """Refuse the records that read better as messages after their lengths than as one message.

    The schema has fields of these `numbers`, in order, with a bit set for each wire type that the field may have.
    Where most records that could be delimited are, the unclear ones are taken to be as well.
    """
    values = records.values
    could_be, is_shown = np.zeros((2, len(values)), np.bool_)
    _judge(values.data, values.starts, values.ends, numbers, wire_types, could_be, is_shown)
    refused = could_be if 2 * is_shown.sum() > np.count_nonzero(values.lengths) else is_shown
    return records.refusing(np.where(refused, Reject["DELIMITED"], 0).astype(np.uint8))


@kernel
def _messages(data: Bytes, starts: Ints, ends: Ints, found: Ints) -> int:
    """Note each message. One that is cut short gets a span of negative length, and an empty record stays as it is."""
    count = 0
    for record in range(len(starts)):
        at, end = starts[record], ends[record]
        if at == end:
            count = note_part(found, count, record, at, end)
        while at < end:
            start, length = read_varint_at(data, at, end)
            if start < 0 or not 0 <= length <= end - start:
                count = note_part(found, count, record, end, end - 1)
                break
            count, at = note_part(found, count, record, start, start + length), start + length
    return count


@kernel
def _survey(data: Bytes, at: int, end: int, numbers: Ints, wire_types: Ints) -> tuple[int, int]:
    """Count a message's known fields and its unknown ones.

    The first is _DISORDERLY if no usual writer gives these bytes: they are malformed, a field has the wrong wire type,
    or the fields are not in the order of their numbers.
    """
    known = unknown = last = place = 0
    while at < end:
        at, number, wire_type, _ = next_field(data, at, end)
        while place < len(numbers) and numbers[place] < number:
            place += 1
        is_known = place < len(numbers) and numbers[place] == number
        if at == MALFORMED or number < last or (is_known and not wire_types[place] >> wire_type & 1):
            return _DISORDERLY, 0
        known, unknown, last = known + is_known, unknown + (not is_known), number
    return known, unknown


@kernel
def _judge(
    data: Bytes, starts: Ints, ends: Ints, numbers: Ints, wire_types: Ints, could_be: Mask, is_shown: Mask
) -> None:
    for record in range(len(starts)):
        at, end, known = starts[record], ends[record], 0
        fits = at < end and data[at] > 1  # a registry's prefix begins with 0 or 1
        while fits and at < end:
            start, length = read_varint_at(data, at, end)
            fits = start >= 0 and 0 <= length <= end - start
            if fits:
                own = _survey(data, start, start + length, numbers, wire_types)[0]
                at, known, fits = start + length, known + own, own != _DISORDERLY
        if fits:
            as_one, unknown = _survey(data, starts[record], end, numbers, wire_types)
            could_be[record] = True
            is_shown[record] = known > 0 and (as_one == _DISORDERLY or (unknown > 0 and as_one < known))

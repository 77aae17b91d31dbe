"""Copies the headers of librdkafka's messages into columns, when they are asked for.

Parsing costs a tenth of a record's time even if it has no headers, and dead letters need those of few records. So the
messages are kept past their fetch.
"""

import threading
import weakref
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, offsets_of, runs
from sketchd.columnar.intrinsics import i64
from sketchd.columnar.jit import kernel
from sketchd.columnar.nullable import NullableStrings
from sketchd.columnar.strings import StringArray
from sketchd.events.values.canonicalize import valid_texts
from sketchd.kafka.fetch.native import gather, pointers
from sketchd.kafka.fetch.native.gather import Functions, Workspace, message_headers
from sketchd.kafka.fetch.native.pointers import INT, LONG, POINTER, copy_from, read_char, read_long

_header_cnt = pointers.c_function(LONG, POINTER)
_header_get_all = pointers.c_function(INT, POINTER, LONG, POINTER, POINTER, POINTER)


class Headers(NamedTuple):
    """Has the headers of some records, in their order."""

    counts: Ints
    """This says how many each record has."""
    names: StringArray
    values: NullableStrings

    def take(self, records: Ints) -> "Headers":
        counts = self.counts[records]
        if not len(self.names):
            return self._replace(counts=counts)
        shifts = offsets_of(self.counts)[records] - offsets_of(counts)[:-1]
        at = np.arange(counts.sum()) + np.repeat(shifts, counts)
        return Headers(counts, self.names.take(at), self.values.take(at))


class HeldMessages:
    """Gives the headers of one fetch's records to any thread, also after the messages have been destroyed."""

    def __init__(self, c: Functions, messages: Ints) -> None:
        self._functions = c
        self._messages = messages
        self._copy: Headers | None = None
        self._lock = threading.Lock()

    def headers(self, places: Ints) -> Headers:
        with self._lock:
            if self._copy is None:
                return read_headers(self._functions, self._messages[places])
        return self._copy.take(places)

    def copy_headers(self) -> None:
        """Copy all headers. From then on, the messages are not used."""
        with self._lock:
            if self._copy is None:
                self._copy = read_headers(self._functions, self._messages)


class MessageHolder:
    """Owns the messages of the last few fetches."""

    def __init__(self, c: Functions) -> None:
        self._functions = c
        self._fetches: list[tuple[weakref.ref[HeldMessages], Ints]] = []

    def hold(self, space: Workspace) -> HeldMessages:
        """Take over the records in a workspace."""
        messages = np.zeros(space.cursors[gather.MESSAGES], np.int64)
        held = HeldMessages(self._functions, messages)
        self._fetches.append((weakref.ref(held), messages))
        gather.hand_over(space, messages)
        return held

    def release(self, keep: int) -> None:
        """Destroy the messages, except those of the last `keep` fetches whose records are still in use."""
        for number, (reference, messages) in enumerate(self._fetches):
            held = reference()
            if held is None or number < len(self._fetches) - keep:
                if held is not None:
                    held.copy_headers()
                gather.destroy(self._functions, messages)
        self._fetches = [(reference, messages) for reference, messages in self._fetches if messages.any()]


def read_headers(c: Functions, messages: Ints) -> Headers:
    """Copy the headers of the messages at these addresses. An address of 0 stands for a record without any.

    A record also has none if they cannot be parsed, or if a name is not UTF-8. confluent-kafka cannot return any then.
    """
    results = np.zeros(3, np.int64)  # the C functions write to these words
    lists, counts = np.zeros((2, len(messages)), np.int64)
    parse_headers(c, messages, results, lists, counts)
    addresses, lengths = np.zeros((2, 2 * counts.sum()), np.int64)
    locate_parts(c, lists, counts, results, addresses, lengths)
    parts = StringArray.laid_out(np.empty(lengths.sum(), np.uint8), lengths)
    copy_parts(addresses, lengths, parts.data)
    names, owners = parts.take(np.arange(0, len(parts), 2)).compact(), runs(counts)
    counts[owners[valid_texts(names).lengths != names.lengths]] = 0
    at = np.flatnonzero(counts[owners])
    return Headers(counts, names.take(at), NullableStrings(parts, addresses != 0).take(2 * at + 1))


@kernel
def parse_headers(c: Functions, messages: Ints, results: Ints, lists: Ints, counts: Ints) -> None:
    """Find the address and the length of each message's list of headers."""
    out = i64(results.ctypes.data)
    for i in range(len(messages)):
        if messages[i] and not message_headers(c.message_headers, (messages[i], out)):
            lists[i] = read_long(out)
            counts[i] = _header_cnt(c.header_cnt, (lists[i],))


@kernel
def locate_parts(c: Functions, lists: Ints, counts: Ints, results: Ints, addresses: Ints, lengths: Ints) -> None:
    """Find the names and values of the headers, in turn. A value that is missing has the address 0."""
    out, name = i64(results.ctypes.data), 0
    for i in range(len(lists)):
        for index in range(counts[i]):
            _header_get_all(c.header_get_all, (lists[i], index, out, out + 8, out + 16))
            addresses[name], addresses[name + 1] = read_long(out), read_long(out + 8)
            while read_char(addresses[name] + lengths[name]):
                lengths[name] += 1
            lengths[name + 1] = read_long(out + 16) if addresses[name + 1] else 0
            name += 2


@kernel
def copy_parts(addresses: Ints, lengths: Ints, data: Bytes) -> None:
    at = 0
    for i in range(len(addresses)):
        if lengths[i]:
            copy_from(addresses[i], lengths[i], data, at)
            at += lengths[i]

"""Reads the same records by plans and through the format's library, which is the oracle."""

from collections import Counter
from unittest import mock

from sketchd.events.decoder import Decoder
from sketchd.events.formats.schema_handler import SchemaHandler
from sketchd.events.formats.schema_transcoder import SchemaTranscoder
from sketchd.events.missing_fields import MissingFieldDetector
from sketchd.events.records import Reject
from tests.support.engines import config_of, records_of

KEYS = ["k", "j", "k.j", "é", "", 'q"\\']
"""These are the keys of maps, and paths look for some of them."""
TEXTS = ["", "a", "Oslo", "é€😀", 'say "\\n"\\', "\0\n\x7f", "1.50", "null", '{"k": [1.0, {"j": 2}]}', " [3]", "x" * 70]
_PIECES = [b"", b"\0", b"\1", b"\2", b"\x7f", b"\x80", b"\xff", b"\x80" * 9, b"\xff" * 9 + b"\1", b"\xed\xa0\x80"]


class Comparison:
    """`transcoded` counts the records that the plans have left to the library."""

    def __init__(self, fields, registry=None, **stream):
        sketches = ({"name": f"s{n}", "type": "total", "by": {"f": field}} for n, field in enumerate(fields))
        [stream] = config_of(*sketches, stream=stream).settings.streams
        self._fields, self.transcoded, self.rejected = fields, 0, Counter()
        self.planned = Decoder(stream, 1, registry)
        with mock.patch.object(SchemaHandler, "direct_reader", return_value=None):
            self.oracle = Decoder(stream, 1, registry)
        self.planned.watch = self.oracle.watch = MissingFieldDetector(stream.name, [])

    def check(self, values):
        """Assert that both read the same, and return the first field's texts."""
        records = records_of(values) if isinstance(values, list) else values
        with mock.patch.object(SchemaTranscoder, "_decode", _counting(self, SchemaTranscoder._decode)):
            found = self.planned.decode(records)
        expected = self.oracle.decode(records)
        assert found.reject_codes.tolist() == expected.reject_codes.tolist()
        assert found.events.records.offsets.tolist() == expected.events.records.offsets.tolist()
        for field in self._fields:
            assert _contents(found.events.columns[field]) == _contents(expected.events.columns[field]), field
        self.rejected.update(Reject(code).name.lower() for code in found.reject_codes if code)
        return found.events.columns[self._fields[0]].texts.to_strings()


def _counting(comparison, decode):
    def count_and_decode(*arguments):
        comparison.transcoded += 1
        return decode(*arguments)

    return count_and_decode


def _contents(column):
    values, elements = list(zip(column.kinds.tolist(), column.texts.to_bytes(), strict=True)), column.elements
    return values, elements and (elements.arrays.tolist(), elements.owners.tolist(), _contents(elements.values))


def some_fields(rng, paths):
    """Choose among a schema's paths, and add some that lead nowhere or into a string."""
    chosen = rng.sample(paths, min(len(paths), rng.randint(1, 8)))
    odd = (rng.choice(paths) + rng.choice([".k", ".k[1].j", "[0]", "[]", ".nowhere"]) for _ in range(rng.randrange(3)))
    return list(dict.fromkeys([*chosen, *odd]))


def some_integer(rng, bits, signed=True):
    size = rng.choice([0, 1, 2**bits - 1, rng.getrandbits(rng.randint(1, bits)), 10 ** rng.randrange(20) % 2**bits])
    return (size >> 1) ^ -(size & 1) if signed and rng.random() < 0.7 else size % 2 ** (bits - signed)


def some_float(rng):
    usual = round(rng.uniform(-1000, 1000), rng.randrange(5)), rng.random(), rng.random() * 10.0 ** rng.randint(-44, 37)
    return rng.choice([*usual, *usual, 0.0, -0.0, 1e21, float("nan"), float("-inf")])


def damaged(rng, record):
    record = bytearray(record)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at = rng.randint(0, len(record))
        piece = rng.choice([rng.choice(_PIECES), rng.randbytes(1), record[rng.randint(0, len(record)) :][:12]])
        record[at : at + rng.choice([0, 1, 1, 1, len(piece), 500])] = piece
    return bytes(record)

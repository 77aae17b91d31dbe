"""Reads a sample of records, and finds the stream options with which most of them are events."""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import click
from rich.progress import Progress

from sketchd.cli.common import without_warnings
from sketchd.cli.inputs import reading, shown_name
from sketchd.cli.starter.change_feeds import change_feed
from sketchd.cli.starter.envelopes import batch_path, elements_at
from sketchd.cli.starter.plain_text import are_binary, is_data, is_spaced_table, log_patterns
from sketchd.cli.starter.table_options import RawOptions, is_compacted, record_keys, table_options, tombstones_in
from sketchd.config.load.loader import parse_config
from sketchd.config.model.format_catalog import (
    DEFAULT_FORMAT,
    FORMATS,
    FORMATS_WITH_SCHEMAS,
    formats_by_option,
    titles_of,
)
from sketchd.config.model.settings import Settings
from sketchd.config.problems import ConfigError
from sketchd.events.decoder import Decoder
from sketchd.events.files.read import opened, read_file
from sketchd.events.formats.base import FormatHandler, FormatMatch, handler_of
from sketchd.events.formats.checks import check_formats
from sketchd.events.records import Records, Reject
from sketchd.events.unpacking import inflated
from sketchd.kafka.client.properties import check_properties
from sketchd.kafka.source.bounded_read import read_backlog
from sketchd.runtime.logs import hide_secrets

SAMPLE_EVENTS = 5000
CODECS = [name for name, row in FORMATS.items() if not row.is_envelope]

_SAMPLE_BYTES = 16 << 20
_START_BYTES = 4096
_MOST_SPLITS = 3
_LINES = formats_by_option()["pattern"][0]
_ROWS = formats_by_option()["columns"][0]  # any line is a row of one cell, so this format takes what no other claims


@dataclass(frozen=True)
class RecordSample:
    stream: RawOptions
    examples: list[RawOptions]
    reject_codes: Counter[int]
    """This counts the records, or their elements where they have several, by their Reject or 0."""
    where: RawOptions = field(default_factory=dict)
    """The examples are the events that meet these conditions."""

    @property
    def readable_share(self) -> float:
        return self.reject_codes[0] / max(self.reject_codes.total(), 1)

    @property
    def is_prose(self) -> bool:
        """This is true if the records were taken for a table only because a sentence is a cell, or a few."""
        columns = self.stream.get("columns", ())
        is_named = len(columns) > 1 and all(name.count(" ") <= 2 and not name.startswith("column_") for name in columns)
        cells = [str(cell) for example in self.examples for cell in example.values()]
        return bool(columns) and not is_named and 3 * sum(cell.count(" ") > 2 for cell in cells) > len(cells)

    @property
    def unreadable(self) -> str | None:
        """Say how many records could not be read, and why."""
        faults = Counter({code: count for code, count in self.reject_codes.items() if code})
        if not faults:
            return None
        counts = (
            f"{faults.total():,} of {self.reject_codes.total():,} records cannot be read as {self.stream['format']}"
        )
        return (
            f"{counts}. Of {'most' if len(faults) > 1 else 'each'}, {Reject(faults.most_common(1)[0][0]).explanation}."
        )


def best_format(match: Callable[[FormatHandler], FormatMatch]) -> str | None:
    """Return the format that matches best, or None if none matches. Of equals, the first in the table wins."""
    matches = {name: match(handler_of(name)) for name in CODECS}
    return max(filter(matches.get, matches), key=matches.__getitem__, default=None)


def sample_file(name: str, clients: RawOptions, stream: RawOptions) -> RecordSample:
    with reading(name, Progress(disable=True)) as file:
        source = opened(file)
        start = source.peek(_START_BYTES)[:_START_BYTES]
        codec = stream["format"] or _plain_format(best_format(lambda one: one.match_file(start)), stream, [start])
        if codec is None:
            advice = f"For {titles_of(FORMATS_WITH_SCHEMAS)}, give --schema FILE."
            raise click.UsageError(f"the file is binary, in no known format. {advice}")
        handler, guesses = handler_of(codec), _guesses(codec, [start])
        stream = {**stream, "format": codec} | (_unusual_layout(start) if codec == _ROWS else {})
        settings = _settings(clients, _with_guess(stream, guesses[0]))
        batches = _first(read_file(source, shown_name(name), settings.streams[0], 0))
    found = handler.options_for_file(batches[0]) if batches else {}
    candidates = [_with_guess(stream, found | guess) for guess in guesses]
    return _events_or_rows(settings, clients, _best(clients, candidates, batches), batches, compacted=False)


def sample_topic(clients: RawOptions, stream: RawOptions) -> RecordSample:
    settings = _settings(clients, {"name": stream["name"], "topics": stream["topics"]})
    with contextlib.closing(read_backlog(settings, lambda done, total: None)) as backlog:  # type: ignore[type-var]
        batches = _first(backlog)
    values = [value for records in batches for value in inflated(records).values.to_bytes()[:100] if value]
    codec = stream["format"] or _plain_format(best_format(lambda one: one.match_values(values)), stream, values)
    if codec in (None, *FORMATS_WITH_SCHEMAS) and "schema" not in stream and "schema_registry" not in clients:
        raise click.UsageError("the records are neither text nor OTLP. Give --schema-registry URL or --schema FILE.")
    candidates = [  # only decoding tells the formats with schemas apart
        _with_guess({**stream, "format": name}, handler_of(name).options_for_values(values) | guess)
        for name in ([codec] if codec else FORMATS_WITH_SCHEMAS)
        for guess in _guesses(name, values)
    ]
    compacted = is_compacted(settings, stream["topics"][0])
    return _events_or_rows(settings, clients, _best(clients, candidates, batches), batches, compacted=compacted)


def _plain_format(codec: str | None, stream: RawOptions, values: list[bytes]) -> str | None:
    """Check the format that has matched. What passes for a table may be a log, or binary and of no known format."""
    if codec != _ROWS:
        return codec
    if "encoding" not in stream and are_binary(values):
        return None
    return _LINES if log_patterns(values) else codec


def _guesses(codec: str, values: list[bytes]) -> list[RawOptions]:
    """List the options to try, those that give the most fields first."""
    found = [{"pattern": pattern} for pattern in log_patterns(values)] if codec == _LINES else []
    return sorted(handler_of(codec).guesses() + found, key=lambda guess: "<logger>" not in guess.get("pattern", ""))


def _unusual_layout(start: bytes) -> RawOptions:
    """Return the options for a table that has spaces between its cells, or no header. A usual one needs none."""
    lines = start.decode(errors="replace").splitlines()
    whole = start.splitlines()[:-1] or [start]  # the last line may be cut
    if is_spaced_table(lines):
        return {"separator": " ", "nulls": ["-"]}
    options = handler_of(_ROWS).options_for_values(whole) if any(lines) else {}
    cells = lines[0].split(options["separator"]) if options else []
    return options if options and len(cells) >= len(options["columns"]) and is_data(cells) else {}


def _events_or_rows(
    settings: Settings, clients: RawOptions, sample: RecordSample, batches: list[Records], *, compacted: bool
) -> RecordSample:
    """Look for the changes of a table, and for events inside envelopes and batches."""
    if feed := change_feed(sample.examples, has_keys=bool(record_keys(settings, batches))):
        codes = _without_tombstones(sample.reject_codes, batches)
        return RecordSample(sample.stream | feed.options, feed.rows[:SAMPLE_EVENTS], codes, feed.where)
    return _as_table(settings, _split(clients, _unwrapped(sample), batches), batches, compacted=compacted)


def _as_table(settings: Settings, sample: RecordSample, batches: list[Records], *, compacted: bool) -> RecordSample:
    """If the records describe a table, follow that. A tombstone is then no fault."""
    options = sample.examples and table_options(settings, sample.stream, sample.examples, batches, compacted=compacted)
    if not options or "split" in sample.stream:
        return sample
    examples = [{name: value for name, value in one.items() if not name.startswith("__")} for one in sample.examples]
    return RecordSample(sample.stream | options, examples, _without_tombstones(sample.reject_codes, batches))


def _without_tombstones(codes: Counter[int], batches: list[Records]) -> Counter[int]:
    return codes - Counter({int(Reject.EMPTY): tombstones_in(batches)})


def _with_guess(stream: RawOptions, guess: RawOptions) -> RawOptions:
    return stream | {option: value for option, value in guess.items() if option not in stream}


def _first(batches: Iterator[Records]) -> list[Records]:
    taken: list[Records] = []
    for records in batches:
        taken.append(records)
        if sum(map(len, taken)) >= SAMPLE_EVENTS or sum(one.values.lengths.sum() for one in taken) > _SAMPLE_BYTES:
            break
    return taken


def _best(clients: RawOptions, candidates: list[RawOptions], batches: list[Records]) -> RecordSample:
    """Choose the first candidate that reads the most records."""
    if not any(map(len, batches)):
        raise click.ClickException("there are no records to sample.")
    samples: list[RecordSample] = []
    # A wrong guess warns of each schema that it cannot use.
    with without_warnings() if len(candidates) > 1 else contextlib.nullcontext():
        for stream in candidates:
            if not samples or samples[-1].readable_share < 1:
                samples.append(_try(clients, stream, batches))
    return max(samples, key=lambda one: (one.readable_share, -one.reject_codes[Reject["UNUSABLE_SCHEMA"]]))


def _split(clients: RawOptions, sample: RecordSample, batches: list[Records]) -> RecordSample:
    for _ in range(_MOST_SPLITS if "split" in FORMATS[sample.stream["format"]].options else 0):
        if (path := batch_path(sample.examples)) is None:
            break
        stream = sample.stream | {"split": [*sample.stream.get("split", ()), path]}
        sample = replace(_try(clients, stream, batches), examples=elements_at(sample.examples, path)[:SAMPLE_EVENTS])
    return sample


def _try(clients: RawOptions, stream: RawOptions, batches: list[Records]) -> RecordSample:
    settings = _settings(clients, stream)
    decoder = Decoder(settings.streams[0], settings.seed, settings.schema_registry)
    sample = RecordSample(stream, [], Counter())
    for records in batches:
        examples, reject_codes = decoder.examples(records, SAMPLE_EVENTS - len(sample.examples))
        sample.examples.extend(examples)
        sample.reject_codes.update(reject_codes.tolist())
    return sample


def _unwrapped(sample: RecordSample) -> RecordSample:
    """If the examples are envelopes, switch the stream to that format and take the events inside them."""
    codec = sample.stream["format"]
    converter = {} if codec == DEFAULT_FORMAT else {"converter": codec}
    for name, row in FORMATS.items():
        can_carry = row.is_envelope and FORMATS[codec].is_converter and (not converter or "converter" in row.options)
        events = handler_of(name).unwrap_examples(sample.examples) if can_carry and sample.examples else None
        if events is not None:
            # In those formats an empty record is a tombstone, and no fault.
            codes = Counter({code: count for code, count in sample.reject_codes.items() if code != Reject.EMPTY})
            return RecordSample(sample.stream | {"format": name} | converter, events, codes)
    return sample


def _settings(clients: RawOptions, stream: RawOptions) -> Settings:
    """Validate the options with the checks that a config goes through, and return them as settings."""
    text = json.dumps(
        {**clients, "streams": [{**stream, "sketches": [{"name": "n", "type": "total"}]}]}, ensure_ascii=False
    )
    try:
        settings = parse_config(text.replace("${", "$${"), check_properties, check_formats).settings
    except ConfigError as error:
        raise click.UsageError(re.sub(r'(?m)^config:\d+: (stream ".*?": )?', "", str(error))) from None
    hide_secrets(settings)
    return settings

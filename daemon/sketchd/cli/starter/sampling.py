"""Reads a sample of records, and finds the stream options with which most of them are events."""

import contextlib
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import click
from rich.progress import Progress

from sketchd.cli.inputs import STDIN, reading
from sketchd.cli.starter.envelopes import batch_path, elements_at
from sketchd.cli.starter.table_options import RawOptions, is_compacted, table_options, tombstones_in
from sketchd.config.load.loader import parse_config
from sketchd.config.model.format_catalog import DEFAULT_FORMAT, FORMATS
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
WITH_SCHEMAS = [name for name in CODECS if FORMATS[name].has_schemas]

_SAMPLE_BYTES = 16 << 20
_MOST_SPLITS = 3


@dataclass(frozen=True)
class RecordSample:
    stream: RawOptions
    examples: list[RawOptions]
    reject_codes: Counter[int]
    """This counts the records, or their elements where they have several, by their Reject or 0."""

    @property
    def readable_share(self) -> float:
        return self.reject_codes[0] / max(self.reject_codes.total(), 1)

    @property
    def is_prose(self) -> bool:
        """This is true if the records were taken for a table only because any line is a row of one cell."""
        cells = [str(cell) for example in self.examples for cell in example.values()]
        return len(self.stream.get("columns", ())) == 1 and 2 * sum(cell.count(" ") > 2 for cell in cells) > len(cells)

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
        codec = stream["format"] or best_format(lambda one: one.match_file(source.peek(4096)))
        handler = handler_of(codec or DEFAULT_FORMAT)
        stream = {**stream, "format": handler.name}
        settings = _settings(clients, _with_guess(stream, handler.guesses()[0]))
        batches = _first(read_file(source, "stdin" if name == STDIN else name, settings.streams[0], 0))
    found = handler.options_for_file(batches[0]) if batches else {}
    candidates = [_with_guess(stream, found | guess) for guess in handler.guesses()]
    return _as_table(settings, _best(clients, candidates, batches), batches, compacted=False)


def sample_topic(clients: RawOptions, stream: RawOptions) -> RecordSample:
    settings = _settings(clients, {"name": stream["name"], "topics": stream["topics"]})
    with contextlib.closing(read_backlog(settings, lambda done, total: None)) as backlog:  # type: ignore[type-var]
        batches = _first(backlog)
    values = [value for records in batches for value in inflated(records).values.to_bytes()[:100] if value]
    codec = stream["format"] or best_format(lambda handler: handler.match_values(values))
    if codec in (None, *WITH_SCHEMAS) and "schema" not in stream and "schema_registry" not in clients:
        raise click.UsageError("the records are neither text nor OTLP. Give --schema-registry URL or --schema FILE.")
    candidates = [  # only decoding tells the formats with schemas apart
        _with_guess({**stream, "format": handler.name}, handler.options_for_values(values) | guess)
        for handler in map(handler_of, [codec] if codec else WITH_SCHEMAS)
        for guess in handler.guesses()
    ]
    compacted = is_compacted(settings, stream["topics"][0])
    return _as_table(settings, _best(clients, candidates, batches), batches, compacted=compacted)


def _as_table(settings: Settings, sample: RecordSample, batches: list[Records], *, compacted: bool) -> RecordSample:
    """If the records describe a table, follow that. A tombstone is then no fault."""
    options = sample.examples and table_options(settings, sample.stream, sample.examples, batches, compacted=compacted)
    if not options or "split" in sample.stream:
        return sample
    codes = sample.reject_codes - Counter({int(Reject.EMPTY): tombstones_in(batches)})
    examples = [{name: value for name, value in one.items() if not name.startswith("__")} for one in sample.examples]
    return RecordSample(sample.stream | options, examples, codes)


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
    """Choose the first candidate that reads the most records. Then look for events inside envelopes and batches."""
    if not any(map(len, batches)):
        raise click.ClickException("there are no records to sample.")
    samples: list[RecordSample] = []
    with contextlib.ExitStack() as quiet:
        if len(candidates) > 1:
            logging.disable(logging.WARNING)  # a wrong guess warns of each schema that it cannot use
            quiet.callback(logging.disable, logging.NOTSET)
        for stream in candidates:
            if not samples or samples[-1].readable_share < 1:
                samples.append(_try(clients, stream, batches))
    sample = _unwrapped(
        max(samples, key=lambda one: (one.readable_share, -one.reject_codes[Reject["UNUSABLE_SCHEMA"]]))
    )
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

"""Implements `sketchd init`."""

import contextlib
import itertools
import json
import logging
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import click
import numpy as np
from rich.progress import Progress

from sketchd.cli.common import plain_failures
from sketchd.cli.field_profile import profile
from sketchd.cli.inputs import STDIN, reading
from sketchd.cli.starter import starter_config
from sketchd.config.format_catalog import DEFAULT_FORMAT, FORMATS, titles_of, titles_taking
from sketchd.config.load import parse_config
from sketchd.config.model import Settings
from sketchd.config.problems import ConfigError
from sketchd.events.decoder import Decoder
from sketchd.events.files.read import opened, read_file
from sketchd.events.formats.base import FormatHandler, FormatMatch, handler_of
from sketchd.events.formats.checks import check_formats
from sketchd.events.records import Records, Reject
from sketchd.kafka.bounded_read import read_backlog
from sketchd.kafka.properties import check_properties
from sketchd.runtime.logs import hide_secrets, start_logging

SAMPLE_RECORDS = 5000

_CODECS = [name for name, row in FORMATS.items() if not row.is_envelope]
_WITH_SCHEMAS = [name for name in _CODECS if FORMATS[name].has_schemas]

RawOptions = dict[str, Any]
"""Holds options as a config file would have them, before they are validated."""


@click.command()
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option("--topic", help="Sample this topic's oldest records.")
@click.option("--brokers", metavar="HOST:PORT", help="Where Kafka is.")
@click.option("-X", "properties", metavar="NAME=VALUE", multiple=True, help="A librdkafka property. May be repeated.")
@click.option("--format", "codec", type=click.Choice(_CODECS), help="Default: what fits.")
@click.option("--schema-registry", metavar="URL", help=f"For {titles_of(_WITH_SCHEMAS)}.")
@click.option("--schema", type=click.Path(exists=True, dir_okay=False), help="A schema file, instead of the registry.")
@click.option(
    "--message", metavar="NAME", help=f"Which message of a {titles_taking('message')} schema file the records are."
)
@click.option("--encoding", metavar="NAME", help="For text that is not UTF-8, such as cp1252.")
def init(
    file: str | None, topic: str | None, brokers: str | None, properties: tuple[str, ...],
    codec: str | None, schema_registry: str | None, **reading_options: str | None,
) -> None:  # fmt: skip
    """Sample a file (- is stdin) or a topic, and print a config that runs as it is."""
    if file is None and not (topic and brokers):
        raise click.UsageError("give a FILE, or --topic and --brokers.")
    if not all("=" in one for one in properties):
        raise click.UsageError("-X takes NAME=VALUE.")
    start_logging()
    name = topic or re.sub(r"[^A-Za-z0-9_-]+", "_", Path(file or "").name.split(".")[0]).strip("_-") or "events"
    clients = {"kafka": {"bootstrap.servers": brokers or "localhost:9092", **dict(p.split("=", 1) for p in properties)}}
    clients |= {"schema_registry": _registry(schema_registry)} if schema_registry else {}
    stream = {"name": name, "topics": [name], "format": codec or _format_of_schema(reading_options["schema"])}
    stream |= {option: value for option, value in reading_options.items() if value}
    with plain_failures():
        stream, examples = _from_topic(clients, stream) if file is None else _from_file(file, clients, stream)
    stream, examples = _unwrapped(stream, examples)
    if stream["format"] in _WITH_SCHEMAS and "schema" not in stream:
        clients.setdefault("schema_registry", {"url": "http://localhost:8081"})
    sys.stdout.buffer.write(starter_config(clients, stream, profile(examples), len(examples)).encode())


def _registry(url: str) -> dict[str, str]:
    """Turn a registry's URL into properties. A password in it moves to a property that is not printed."""
    user = re.search(r"//([^/]*)@", url)
    return {"url": url.replace(user[0], "//"), "basic.auth.user.info": unquote(user[1])} if user else {"url": url}


def _format_of_schema(path: str | None) -> str | None:
    return path and _best_format(lambda handler: handler.match_schema_file(Path(path).suffix))


def _best_format(match: Callable[[FormatHandler], FormatMatch]) -> str | None:
    """Return the format that matches best, or None if none matches. Of equals, the first in the table wins."""
    matches = {name: match(handler_of(name)) for name in _CODECS}
    return max(filter(matches.get, matches), key=matches.__getitem__, default=None)


def _unwrapped(stream: RawOptions, examples: list[RawOptions]) -> tuple[RawOptions, list[RawOptions]]:
    """If the examples are envelopes, switch the stream to that format and return the events inside them."""
    codec = stream["format"]
    converter = {} if codec == DEFAULT_FORMAT else {"converter": codec}
    for name, row in FORMATS.items():
        can_carry = row.is_envelope and FORMATS[codec].is_converter and (not converter or "converter" in row.options)
        if can_carry and (events := handler_of(name).unwrap_examples(examples)) is not None:
            return stream | {"format": name} | converter, events
    return stream, examples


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


def _from_file(name: str, clients: RawOptions, stream: RawOptions) -> tuple[RawOptions, list[RawOptions]]:
    with reading(name, Progress(disable=True)) as file:
        source = opened(file)
        codec = stream["format"] or _best_format(lambda handler: handler.match_file(source.peek(1024)))
        stream = {**stream, "format": codec}
        settings = _settings(clients, stream)
        batches = _first(read_file(source, "stdin" if name == STDIN else name, settings.streams[0], 0))
    if batches:
        stream |= handler_of(stream["format"]).options_for_file(batches[0])
    return stream, _examples(settings, batches)


def _from_topic(clients: RawOptions, stream: RawOptions) -> tuple[RawOptions, list[RawOptions]]:
    settings = _settings(clients, {"name": stream["name"], "topics": stream["topics"]})
    with contextlib.closing(read_backlog(settings, lambda done, total: None)) as backlog:  # type: ignore[type-var]
        batches = _first(backlog)
    values = [value for records in batches for value in records.values.to_bytes()[:100] if value]
    codec = stream["format"] or _best_format(lambda handler: handler.match_values(values))
    if codec in (None, *_WITH_SCHEMAS) and "schema" not in stream and "schema_registry" not in clients:
        plain = titles_of((name for name in _CODECS if name not in _WITH_SCHEMAS), "nor")
        raise click.UsageError(f"the records are neither {plain}. Give --schema-registry URL or --schema FILE.")

    def read_as(name: str) -> tuple[RawOptions, list[RawOptions]]:
        options = {**stream, "format": name, **handler_of(name).options_for_values(values)}
        return options, _examples(_settings(clients, options), batches)

    # Only decoding tells the formats with schemas apart, so they are tried in turn. The last one may fail aloud.
    *guesses, last = [codec] if codec else _WITH_SCHEMAS
    for guess in guesses:
        logging.disable(logging.WARNING)  # a wrong guess warns of each schema that it cannot use
        with contextlib.suppress(click.ClickException), contextlib.ExitStack() as quiet:
            quiet.callback(logging.disable, logging.NOTSET)
            return read_as(guess)
    return read_as(last)


def _first(batches: Iterator[Records]) -> list[Records]:
    taken: list[Records] = []
    for records in batches:
        taken.append(records)
        if sum(map(len, taken)) >= SAMPLE_RECORDS:
            break
    return taken


def _examples(settings: Settings, batches: list[Records]) -> list[RawOptions]:
    decoder = Decoder(settings.streams[0], settings.seed, settings.schema_registry)
    examples = list(itertools.chain(*(decoder.examples(records, SAMPLE_RECORDS) for records in batches)))
    if not any(map(len, batches)):
        raise click.ClickException("there are no records to sample.")
    if not examples:
        reject_codes = np.concatenate([decoder.decode(records).reject_codes for records in batches])
        reason = Reject(int(np.bincount(reject_codes).argmax()) or Reject.EMPTY)
        raise click.ClickException(
            f"no record can be read as {settings.streams[0].format}. Of most, {reason.explanation}."
        )
    return examples[:SAMPLE_RECORDS]

"""`sketchd init`."""

import contextlib
import itertools
import json
import logging
import re
import sys
from collections import Counter
from collections.abc import Iterator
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
from sketchd.config.load import parse_config
from sketchd.config.model import Settings
from sketchd.config.problems import ConfigError
from sketchd.events.decoder import Decoder
from sketchd.events.files.read import format_of, opened, read_file
from sketchd.events.formats.csv.files import SEPARATORS
from sketchd.events.formats.csv.reader import cells_of
from sketchd.events.formats.json.reader import parse_object
from sketchd.events.records import CsvLayout, Records, Reject
from sketchd.events.registry.checks import check_schemas
from sketchd.kafka.bounded_read import read_backlog
from sketchd.kafka.properties import check_properties
from sketchd.runtime.logs import hide_secrets, start_logging

SAMPLE_RECORDS = 5000

RawOptions = dict[str, Any]


@click.command()
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option("--topic", help="Sample this topic's oldest records.")
@click.option("--brokers", metavar="HOST:PORT", help="Where Kafka is.")
@click.option("-X", "properties", metavar="NAME=VALUE", multiple=True, help="A librdkafka property. May be repeated.")
@click.option("--format", "codec", type=click.Choice(["json", "csv", "avro", "protobuf"]), help="Default: what fits.")
@click.option("--schema-registry", metavar="URL", help="For Avro and Protobuf.")
@click.option("--schema", type=click.Path(exists=True, dir_okay=False), help="A schema file, instead of the registry.")
@click.option("--message", metavar="NAME", help="Which message of a Protobuf schema file the records are.")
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
    if stream["format"] != "csv" and all({"op", "before", "after"} <= example.keys() for example in examples):
        stream |= {"format": "debezium"} | ({} if stream["format"] == "json" else {"converter": stream["format"]})
        examples = [row for change in examples if isinstance(row := change["after"] or change["before"], dict)]
    if stream["format"] in ("avro", "protobuf") and "schema" not in stream:
        clients.setdefault("schema_registry", {"url": "http://localhost:8081"})
    sys.stdout.buffer.write(starter_config(clients, stream, profile(examples), len(examples)).encode())


def _registry(url: str) -> dict[str, str]:
    """A password in the URL is moved to a property, which is not printed."""
    user = re.search(r"//([^/]*)@", url)
    return {"url": url.replace(user[0], "//"), "basic.auth.user.info": unquote(user[1])} if user else {"url": url}


def _format_of_schema(path: str | None) -> str | None:
    return path and ("avro" if Path(path).suffix in (".avsc", ".json") else "protobuf")


def _settings(clients: RawOptions, stream: RawOptions) -> Settings:
    """The options go through the checks of a config."""
    text = json.dumps(
        {**clients, "streams": [{**stream, "sketches": [{"name": "n", "type": "total"}]}]}, ensure_ascii=False
    )
    try:
        settings = parse_config(text.replace("${", "$${"), check_properties, check_schemas).settings
    except ConfigError as error:
        raise click.UsageError(re.sub(r'(?m)^config:\d+: (stream ".*?": )?', "", str(error))) from None
    hide_secrets(settings)
    return settings


def _from_file(name: str, clients: RawOptions, stream: RawOptions) -> tuple[RawOptions, list[RawOptions]]:
    with reading(name, Progress(disable=True)) as file:
        source = opened(file)
        stream = {**stream, "format": stream["format"] or format_of(source)}
        settings = _settings(clients, stream)
        batches = _first(read_file(source, "stdin" if name == STDIN else name, settings.streams[0], 0))
    if batches and (table := batches[0].table):
        stream |= {"columns": table.columns} if all(table.columns) and "".join(table.columns).isprintable() else {}
        stream |= {"separator": table.separator} if table.separator != "," else {}
    return stream, _examples(settings, batches)


def _from_topic(clients: RawOptions, stream: RawOptions) -> tuple[RawOptions, list[RawOptions]]:
    settings = _settings(clients, {"name": stream["name"], "topics": stream["topics"]})
    with contextlib.closing(read_backlog(settings, lambda done, total: None)) as backlog:  # type: ignore[type-var]
        batches = _first(backlog)
    values = [value for records in batches for value in records.values.to_bytes()[:100] if value]
    if stream["format"] is None and 2 * sum(bool(parse_object(value)) for value in values) >= len(values):
        stream = {**stream, "format": "json"}
    if stream["format"] == "csv" or (stream["format"] is None and all(b"\0" not in v and v[0] > 8 for v in values)):
        stream = {**stream, "format": "csv", **_columns(values)}
    elif stream["format"] != "json" and "schema" not in stream and "schema_registry" not in clients:
        raise click.UsageError("the records are neither JSON nor CSV. Give --schema-registry URL or --schema FILE.")
    if stream["format"] is None:
        logging.disable(logging.WARNING)  # of schemas that are not Avro
        with contextlib.suppress(click.ClickException), contextlib.ExitStack() as quiet:
            quiet.callback(logging.disable, logging.NOTSET)
            return (as_avro := {**stream, "format": "avro"}), _examples(_settings(clients, as_avro), batches)
        stream = {**stream, "format": "protobuf"}
    return stream, _examples(_settings(clients, stream), batches)


def _columns(values: list[bytes]) -> RawOptions:
    """A topic has no header, so the names are for the user to change."""
    rows = [value.decode(errors="replace") for value in values] or [""]
    widths = {
        separator: Counter(len(cells_of(row, CsvLayout((), separator, '"', b""))) for row in rows).most_common(1)[0]
        for separator in SEPARATORS
    }
    separator = max(widths, key=lambda one: (widths[one][0] > 1, widths[one][1], widths[one][0]))
    return {"columns": [f"column_{number + 1}" for number in range(widths[separator][0])], "separator": separator}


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

"""Implements `sketchd init`."""

import logging
import re
import sys
from pathlib import Path
from urllib.parse import unquote

import click

from sketchd.cli.common import plain_failures
from sketchd.cli.starter.sampling import CODECS, best_format, sample_file, sample_topic
from sketchd.cli.starter.writing import starter_config
from sketchd.config.model.format_catalog import FORMATS_WITH_SCHEMAS, formats_by_option, titles_of, titles_taking
from sketchd.runtime.logs import start_logging

_ADVICE = "If they have another format, name it with --format. For lines of text, give a --pattern."

log = logging.getLogger(__name__)


@click.command()
@click.argument("file", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option("--topic", help="Sample this topic's oldest records.")
@click.option("--brokers", metavar="HOST:PORT", help="Reach Kafka at these brokers.")
@click.option("-X", "properties", metavar="NAME=VALUE", multiple=True, help="Set a librdkafka property. Repeatable.")
@click.option("--format", "codec", type=click.Choice(CODECS), help="The default is the format that fits the records.")
@click.option("--schema-registry", metavar="URL", help=f"Get {titles_of(FORMATS_WITH_SCHEMAS)} schemas from here.")
@click.option("--schema", type=click.Path(exists=True, dir_okay=False), help="Use this schema file, and no registry.")
@click.option(
    "--message", metavar="NAME", help=f"Which message of a {titles_taking('message')} schema file the records are."
)
@click.option("--pattern", metavar="REGEX", help="Read lines of text by a regular expression with named groups.")
@click.option("--encoding", metavar="NAME", help="Name the encoding of text that is not UTF-8, such as cp1252.")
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
    stream = {"name": name, "topics": [name], "format": codec or _format_by_options(reading_options)}
    stream |= {option: value for option, value in reading_options.items() if value}
    with plain_failures():
        sample = sample_topic(clients, stream) if file is None else sample_file(file, clients, stream)
    if sample.readable_share < 0.5 or not sample.examples:
        raise click.ClickException(
            f"{sample.unreadable} {_ADVICE}" if sample.unreadable else "the records hold no events."
        )
    if sample.is_prose:
        raise click.ClickException(f"the records are lines of text in no known form. {_ADVICE}")
    if sample.unreadable:
        log.warning("%s", sample.unreadable)
    if sample.stream.get("converter", sample.stream["format"]) in FORMATS_WITH_SCHEMAS and "schema" not in stream:
        clients.setdefault("schema_registry", {"url": "http://localhost:8081"})
    sys.stdout.buffer.write(starter_config(clients, sample).encode())


def _registry(url: str) -> dict[str, str]:
    """Turn a registry's URL into properties. A password in it moves to a property that is not printed."""
    user = re.search(r"//([^/]*)@", url)
    return {"url": url.replace(user[0], "//"), "basic.auth.user.info": unquote(user[1])} if user else {"url": url}


def _format_by_options(options: dict[str, str | None]) -> str | None:
    if schema := options["schema"]:
        return best_format(lambda handler: handler.match_schema_file(Path(schema).suffix))
    return formats_by_option()["pattern"][0] if options["pattern"] else None

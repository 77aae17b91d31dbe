"""Feeds files or topics to an engine, with a progress bar on a terminal."""

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import click
from rich.console import Console
from rich.progress import Progress

from sketchd.cli.common import read_config
from sketchd.clock import Clock
from sketchd.config.compile.plan import Config
from sketchd.config.model.stream import Stream
from sketchd.config.problems import either, quoted, suggest
from sketchd.engine.engine import Engine
from sketchd.engine.gaps.gaps import OffsetGap
from sketchd.events.files.lines import FileError
from sketchd.events.files.read import read_file
from sketchd.events.records import Records
from sketchd.kafka.client.metadata import TopicMetadata
from sketchd.kafka.client.properties import check_can_consume
from sketchd.kafka.source.bounded_read import present_end, read_backlog
from sketchd.runtime.logs import printable
from sketchd.sketches.moments.ams_sampling import AmsSampling

STDIN = "-"

files_argument = click.argument(
    "files", metavar="[FILE]...", nargs=-1, type=click.Path(exists=True, dir_okay=False, allow_dash=True)
)
stream_option = click.option(
    "--stream", metavar="NAME", help="The stream to run. Files need it if the config has several."
)


def shown_name(name: str) -> str:
    """Return what messages call a file that was given on the command line."""
    return "stdin" if name == STDIN else name


def config_for(path: Path, files: Sequence[str], stream: str | None) -> Config:
    """Read the config, and cut it down to the stream that is asked for."""
    config = read_config(path) if files else read_config(path, check_can_consume)
    streams = {one.name: one for one in config.settings.streams}
    if stream is None:
        if files and len(streams) > 1:
            raise click.UsageError(f"say which stream the files belong to, with --stream {either(streams)}.")
        return config
    if stream not in streams:
        raise click.UsageError(f"the config has no stream {quoted(stream)}. {suggest(stream, streams)}")
    return only_stream(config, stream)


def only_stream(config: Config, name: str) -> Config:
    [stream] = (one for one in config.settings.streams if one.name == name)
    settings = config.settings.model_copy(update={"streams": (stream,)})
    return replace(config, settings=settings, plans=tuple(config.plans_of(stream)))


def feed(engine: Engine, files: Sequence[str]) -> None:
    """Give an engine the files, or without any the topics up to their present end."""
    config = engine.config
    engine.shard.set_backlog(not files)
    twice = [plan for plan in config.plans if plan.method.passes > 1]
    if not twice:
        _feed_once(engine, files, None)
        return
    reader = f"sketch {quoted(twice[0].name)} reads all events twice"
    for name in files:
        if name == STDIN or not Path(name).is_file():
            advice = f"Save it to a file, or use method {quoted(AmsSampling.name)}."
            raise click.UsageError(f"{reader}, and {shown_name(name)} can be read once. {advice}")
    goal = None if files else present_end(config.settings)
    first = _feed_once(engine, files, goal)
    engine.begin_second_pass()
    if _feed_once(engine, files, goal) != first:
        raise click.ClickException(f"{reader}, and they changed in between. Run it on a copy that stays as it is.")


def _feed_once(engine: Engine, files: Sequence[str], goal: TopicMetadata | None) -> int:
    """Feed all records once. If a sketch reads them twice, return a checksum that does not depend on their order."""
    config, clock, checksum = engine.config, Clock(), 0
    stream, twice = config.settings.streams[0], any(plan.method.passes > 1 for plan in config.plans)

    def note_gaps(gaps: list[OffsetGap]) -> None:
        engine.note_gaps(gaps, clock.wall_ms())

    for records in read_records(config, files, goal, note_gaps):
        engine.ingest(records, clock.wall_ms(), into=stream.name if files else None)
        if twice:
            checksum += int(records.values.hashes(0).sum())
    return checksum % 2**64


def progress_bar() -> Progress:
    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())


def read_records(
    config: Config, files: Sequence[str], goal: TopicMetadata | None, on_gaps: Callable[[list[OffsetGap]], None]
) -> Iterator[Records]:
    """Yield the records of the files, or without any those of the topics, as `read_backlog` does."""
    with progress_bar() as progress:
        if files:
            yield from _from_files(files, config.settings.streams[0], progress)
            return
        task = progress.add_task("topics", total=None)

        def report(done: int, total: int) -> None:
            progress.update(task, completed=done, total=total)

        yield from read_backlog(config.settings, report, goal, on_gaps)


def _from_files(files: Sequence[str], stream: Stream, progress: Progress) -> Iterator[Records]:
    """Read the files as the partitions 0, 1, … of the stream's first topic."""
    for partition, name in enumerate(files):
        with reading(name, progress) as file:
            yield from read_file(file, shown_name(name), stream, partition)


@contextlib.contextmanager
def reading(name: str, progress: Progress) -> Iterator[BinaryIO]:
    """Open a file or stdin. A failure to read it ends the command with one line."""
    try:
        if name == STDIN:
            yield sys.stdin.buffer
            return
        path = Path(name)
        with path.open("rb") as file:
            description = printable(path.name).replace("[", "\\[")
            yield progress.wrap_file(file, path.stat().st_size, description=description) if path.is_file() else file
    except (OSError, EOFError, zlib.error, FileError, UnicodeError) as error:
        reason = printable(str(getattr(error, "strerror", None) or error))
        raise click.ClickException(f"cannot read {shown_name(name)}: {reason}.") from None

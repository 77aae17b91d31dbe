"""Implements `sketchd snapshot`."""

import sys
from datetime import UTC, datetime
from pathlib import Path

import click

from sketchd.cli.tables import console, table
from sketchd.columnar.arrays import State, StateError
from sketchd.config.model.values import format_duration, format_size
from sketchd.engine.saved_state import SavedTable
from sketchd.runtime.logs import printable
from sketchd.snapshots.folder import generations
from sketchd.snapshots.snapshot import Snapshot, read_snapshot

_path_argument = click.argument("path", type=click.Path(exists=True, path_type=Path))


@click.group()
def snapshot() -> None:
    """Describe or check stored state. PATH is a snapshot or a folder of them; a running daemon is not disturbed."""


@snapshot.command()
@_path_argument
def inspect(path: Path) -> None:
    """Describe a snapshot, or a folder's newest."""
    file, stored = read_newest(path)
    sketches = table("sketch", "stream", "type", "method", "window", ">keys", ">size", "counting since")
    for name, sketch in stored.state.sketches.items():
        definition, keys = sketch.definition, len(sketch.arrays.get("keys/hashes", ()))
        window = format_duration(definition["window_ms"]) if "window_ms" in definition else None
        window = window or printable(str(definition.get("calendar", "all")))
        kind = (printable(str(definition.get(part))) for part in ("stream", "type", "method"))
        sketches.add_row(printable(name), *kind, window, f"{keys:,}", _size(sketch.arrays), _time(sketch.since_ms))
    offsets = table("topic", ">partition", ">next offset")
    for topic, position in stored.positions.items():
        for partition, offset in position.offsets.items():
            offsets.add_row(printable(topic), str(partition), str(offset))
    heading = f"{file}\ntaken {_time(stored.taken_ms)} by sketchd {printable(stored.written_by)}"
    tables = [line for stream, saved in stored.state.tables.items() for line in (_about_table(stream, saved), "")]
    console().print(heading, "", sketches, "", *tables, offsets, sep="\n")


@snapshot.command()
@_path_argument
def verify(path: Path) -> None:
    """Check every byte of a snapshot, or of all in a folder. Exits with 1 if any is unreadable."""
    sound = True
    for file in _files(path):
        try:
            click.echo(f"{file}: ok, taken {_time(_read(file).taken_ms)}")
        except StateError as error:
            click.echo(f"{file}: FAILED: {error}")
            sound = False
    sys.exit(0 if sound else 1)


def read_newest(path: Path) -> tuple[Path, Snapshot]:
    file = _files(path)[0]
    try:
        return file, _read(file)
    except StateError as error:
        raise click.ClickException(f"cannot read {file}: {error}.") from None


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    try:
        names = generations(file.name for file in path.iterdir())
    except OSError as error:
        raise click.ClickException(f"cannot read {path}: {error.strerror}.") from None
    if not names:
        raise click.ClickException(f"there is no snapshot in {path}.")
    return [path / name for name in names]


def _read(path: Path) -> Snapshot:
    try:
        with path.open("rb") as file:
            return read_snapshot(file)
    except OSError as error:
        raise StateError(error.strerror) from None


def _about_table(stream: str, saved: SavedTable) -> str:
    fields = ", ".join(saved.layout.fields) or "none"
    return printable(f"The table of {stream} takes {_size(saved.arrays)}, with the fields: {fields}.")


def _size(arrays: State) -> str:
    return format_size(sum(array.nbytes for array in arrays.values()))


def _time(time_ms: int) -> str:
    return f"{datetime.fromtimestamp(time_ms // 1000, UTC):%Y-%m-%d %H:%M:%S} UTC"

"""Reads a stream's look-up files: all of them when a config is loaded, and one again when it has changed."""

import io
import stat
import zlib
from pathlib import Path

from sketchd.config.model.lookups import FileStamp, LookupContent, LookupVersion, columns_looked_up, numeric_columns
from sketchd.config.model.settings import Settings
from sketchd.config.model.stream import Stream
from sketchd.config.problems import Problems, quoted
from sketchd.events.lookups.csv_content import CsvContent
from sketchd.events.lookups.csv_rows import read_rows
from sketchd.events.lookups.errors import LookupFileError, TooLargeError
from sketchd.events.lookups.writers import is_being_written

_READING_BYTES = 64 << 20
"""While a file is read, it may take this much memory plus half of `limits.memory`."""


def load_lookups(settings: Settings, problems: Problems) -> None:
    """Read all look-up files of a config, and report those that cannot be used. Every command does this."""
    for index, stream in enumerate(settings.streams):
        for name, file in stream.lookups.items():
            try:
                file.version = read_version(settings, stream, name)
            except LookupFileError as error:
                problems.error(("streams", index, "lookups", name), sentence_about(file.path, error))


def sentence_about(path: Path, error: LookupFileError) -> str:
    return f"cannot use {quoted(path)}: {error}{'' if str(error).endswith('?') else '.'}"


def stamp_of(path: Path) -> FileStamp:
    """Identify the version of a file, also one behind a link that is swapped. Raises LookupFileError."""
    try:
        found = path.stat()
    except OSError as error:
        where = "" if path.is_absolute() else f". The path starts at the working directory, {Path.cwd()}"
        raise LookupFileError(f"{error.strerror}{where}") from None
    if not stat.S_ISREG(found.st_mode):  # opening a pipe could wait for ever
        raise LookupFileError("it is not a regular file")
    return FileStamp(found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)


def read_version(settings: Settings, stream: Stream, name: str) -> LookupVersion:
    """Read a file as it is now. Raises LookupFileError."""
    file = stream.lookups[name]
    stamp = stamp_of(file.path)
    try:
        with file.path.open("rb") as source:
            if is_being_written(source.fileno()):
                raise LookupFileError("another process has it open for writing, so it may be half written")
            content = _read(source, stamp, settings, stream, name)
    except (OSError, EOFError, zlib.error, UnicodeError) as error:
        raise LookupFileError(getattr(error, "strerror", None) or str(error)) from None
    if settings.lookup_bytes - file.nbytes + content.nbytes > settings.limits.sketch_bytes:
        raise TooLargeError
    if stamp_of(file.path) != stamp:
        raise LookupFileError("it was written to while it was read")
    if file.version and isinstance(content, CsvContent) and isinstance(file.content, CsvContent):
        _check_successor(content, file.content, is_in_place=stamp.inode == file.version.stamp.inode)
    return LookupVersion(content, stamp)


def _read(source: io.BufferedReader, stamp: FileStamp, settings: Settings, stream: Stream, name: str) -> LookupContent:
    path, most_bytes = stream.lookups[name].path, _READING_BYTES + settings.limits.memory_bytes // 2
    label = f"stream {stream.name}: look-up {name} ({path})"
    columns = [column for lookup, column in columns_looked_up(stream.derived.values()) if lookup == name]
    if path.suffix.lower() != ".mmdb":
        of_all_files = numeric_columns(stream.derived, stream.numeric_fields)
        numeric = [column for lookup, column in of_all_files if lookup == name]
        ends_with_line = path.suffix.lower() == ".gz" or _ends_with_line(source, stamp)  # gzip has its own end mark
        rows = read_rows(source, columns, numeric, settings.seed, most_bytes)
        return CsvContent(rows, label, ends_with_line=ends_with_line)
    if stamp.size_bytes > most_bytes:
        raise TooLargeError
    try:
        from sketchd.events.lookups.mmdb_content import MmdbContent
    except ImportError:
        raise LookupFileError("it needs an extra. Install that: pip install 'sketchd[mmdb]'") from None
    return MmdbContent(source, columns, label)


def _ends_with_line(source: io.BufferedReader, stamp: FileStamp) -> bool:
    source.seek(max(stamp.size_bytes - len("\n".encode("utf-32-le")), 0))
    end = source.read()
    source.seek(0)
    return end.rstrip(b"\0").endswith((b"\n", b"\r"))


def _check_successor(new: CsvContent, old: CsvContent, *, is_in_place: bool) -> None:
    """Refuse what is valid CSV, but looks like a mistake, or like the work of a writer that has stalled or died."""
    if new.key_name.casefold() != old.key_name.casefold():
        names = f"is now {quoted(new.key_name)}, and was {quoted(old.key_name)}"
        raise LookupFileError(f"its first column {names}. If that holds the keys, reload the config")
    advice = "so it may be half written. If it is whole, reload the config"
    if old.count and not new.count:
        raise LookupFileError(f"it no longer has any rows, {advice}")
    if old.ends_with_line and not new.ends_with_line:
        raise LookupFileError(f"it no longer ends with a line break, {advice}")
    if is_in_place and new.count < old.count and not new.has_last_key_of(old):
        raise LookupFileError(f"it was overwritten with fewer rows, and lacks its last one, {advice}")

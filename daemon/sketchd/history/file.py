"""Reads and writes the history file. All SQL is here, and every value reaches it as a bound parameter.

The panes of a series form trees. The *roots* have each event once. A pane that was folded into a longer one stays as a
*part* of that for a while, so a range can be read from the longest panes that fit, and from finer ones at its ends.
A *roll-up* is a pane of several days. It only makes long ranges cheap, so it keeps its parts, and can always go again.
"""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sketchd.columnar.archive import NewerFormatError
from sketchd.columnar.arrays import StateError, require
from sketchd.config.model.retention import DAY_MS
from sketchd.engine.recording.bookmark import MOST_RUNS, Bookmark, Hole, Why
from sketchd.events.records import NO_TIME
from sketchd.history.panes import Period, StoredChunk

FILE_NAME = "history.sqlite"
FORMAT_VERSION = 1
FILE_ERRORS = (sqlite3.Error, OSError, StateError, UnicodeDecodeError)  # SQLite's messages quote a damaged schema

_SCHEMA = (
    """CREATE TABLE series (
        name TEXT PRIMARY KEY, sketch TEXT NOT NULL, definition TEXT NOT NULL,
        kept_from_ms INTEGER NOT NULL, unused_from_ms INTEGER NOT NULL)""",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY, series TEXT NOT NULL REFERENCES series ON DELETE CASCADE,
        name TEXT NOT NULL UNIQUE, last_write INTEGER NOT NULL)""",
    """CREATE TABLE handovers (
        series TEXT NOT NULL REFERENCES series ON DELETE CASCADE, write INTEGER NOT NULL, content BLOB NOT NULL)""",
    """CREATE TABLE holes (
        series TEXT NOT NULL REFERENCES series ON DELETE CASCADE, from_ms INTEGER NOT NULL, until_ms INTEGER NOT NULL,
        PRIMARY KEY (series, from_ms, until_ms))""",
    """CREATE TABLE panes (
        id INTEGER PRIMARY KEY, series TEXT NOT NULL REFERENCES series ON DELETE CASCADE,
        parent INTEGER REFERENCES panes ON DELETE CASCADE, start_ms INTEGER NOT NULL, length_ms INTEGER NOT NULL,
        first_write INTEGER NOT NULL, last_write INTEGER NOT NULL, has_parts INTEGER NOT NULL,
        summary BLOB NOT NULL)""",
    "CREATE INDEX panes_by_parent ON panes (parent, series, start_ms)",
    """CREATE TABLE chunks (
        pane INTEGER NOT NULL REFERENCES panes ON DELETE CASCADE,
        first_place INTEGER NOT NULL, last_place INTEGER NOT NULL, is_merged INTEGER NOT NULL,
        content BLOB NOT NULL)""",
    "CREATE UNIQUE INDEX chunks_by_place ON chunks (pane, is_merged, last_place)",
)
_SMALL_TABLES = "series", "runs", "handovers", "holes", "panes"
_PANES = "SELECT id, start_ms, length_ms, first_write, last_write, has_parts, summary FROM panes"
_HANDOVERS_KEPT = 8  # a start from a snapshot undoes the newest ones
_STEPS_BETWEEN_CHECKS = 10_000
_DAMAGE_CODES = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB


class Pane(NamedTuple):
    id: int
    start_ms: int
    length_ms: int
    first_write: int
    last_write: int
    """It has events of the writes from the first to the last."""
    has_parts: bool
    """If this is true, its parts have just its events."""
    summary: bytes

    @property
    def period(self) -> Period:
        return Period(self.start_ms, self.length_ms)


class DamagedPaneError(Exception):
    def __init__(self, pane: Pane, cause: StateError) -> None:
        super().__init__(cause)
        self.pane = pane


@contextlib.contextmanager
def blaming(pane: Pane) -> Iterator[None]:
    """Turn a StateError into a DamagedPaneError, which concerns no other pane."""
    try:
        yield
    except StateError as error:
        raise DamagedPaneError(pane, error) from None


def is_damage(error: BaseException) -> bool:
    """Tell a file that will never work again from a full disk, or from one that a later release has written."""
    if isinstance(error, StateError | UnicodeDecodeError):
        return not isinstance(error, NewerFormatError)
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE_CODES


class HistoryFile:
    """Is one connection, which one thread at a time may use. Its methods raise FILE_ERRORS."""

    def __init__(self, path: Path, *, writes: bool = False) -> None:
        if writes:  # SQLite gives its own files beside this one the same permissions
            with contextlib.suppress(FileExistsError):
                path.touch(0o600, exist_ok=False)
            path.chmod(0o600)
        self.identity = path.stat()
        self._is_interrupted = False
        uri = f"{path.absolute().as_uri()}?mode={'rw' if writes else 'ro'}"
        self._db = sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False)
        self._db.set_progress_handler(lambda: self._is_interrupted, _STEPS_BETWEEN_CHECKS)
        try:
            self._prepare(writes=writes)
        except FILE_ERRORS:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    def interrupt(self) -> None:
        """Make the work of another thread fail soon, with its transaction undone. Afterwards, only close the file."""
        self._is_interrupted = True
        self._db.interrupt()

    def is_at(self, path: Path) -> bool:
        return path.exists() and os.path.samestat(self.identity, path.stat())

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Make a block's changes all or not at all. It reads the file as of one moment."""
        self._db.execute("BEGIN")
        with self._db:
            yield

    # Reading

    @property
    def size_bytes(self) -> int:
        return (self._number("PRAGMA page_count") - self._number("PRAGMA freelist_count")) * self._number(
            "PRAGMA page_size"
        )

    @property
    def has_hours_to_spare(self) -> bool:
        """This is true if `evict` would take the parts of a day before any roll-up."""
        return bool(self._panes("WHERE has_parts AND length_ms = ? LIMIT 1", DAY_MS))

    def check(self) -> None:
        """Read the whole file, and raise StateError if its structure is damaged."""
        self._check_integrity("1")

    def last_write(self, run: str) -> int | None:
        row = self._db.execute("SELECT last_write FROM runs WHERE name = ?", (run,)).fetchone()
        _require_numbers([row or ()])
        return None if row is None else int(row[0])

    def newest_handover(self, sketch: str, definition: Mapping[str, Any]) -> bytes | None:
        """Return that of the series which a sketch of this name and definition has used last, if it has one."""
        last_used = """SELECT series FROM runs JOIN series ON series.name = series
            WHERE sketch = ? AND definition = ? ORDER BY id DESC LIMIT 1"""
        query = f"SELECT content FROM handovers WHERE series = ({last_used}) ORDER BY write DESC LIMIT 1"
        row = self._db.execute(query, (sketch, _as_text(definition))).fetchone()
        return None if row is None else row[0]

    def kept_from_ms(self, series: str) -> int:
        return self._number("SELECT kept_from_ms FROM series WHERE name = ?", series)

    def holes(self, series: str) -> list[Hole]:
        lost = self._db.execute("SELECT from_ms, until_ms FROM holes WHERE series = ?", (series,)).fetchall()
        _require_numbers(lost)
        not_kept = Hole(Why.NOT_KEPT, NO_TIME, self.kept_from_ms(series) - 1)
        return [*(Hole(Why.FILE, *times_ms) for times_ms in lost), not_kept]

    def roots(self, series: str, from_ms: int = NO_TIME, to_ms: int = -NO_TIME) -> list[Pane]:
        """List the roots that overlap a range, the oldest first."""
        where = "parent IS NULL AND series = ? AND start_ms < ? AND start_ms + length_ms > ?"
        return self._panes(f"WHERE {where} ORDER BY start_ms, id", series, to_ms, from_ms)

    def parts(self, pane: Pane, from_ms: int, to_ms: int) -> list[Pane]:
        where = "parent = ? AND start_ms < ? AND start_ms + length_ms > ?"
        return self._panes(f"WHERE {where} ORDER BY start_ms, id", pane.id, to_ms, from_ms)

    def with_parts(self, series: str, length_ms: int, before_ms: int, last_write: int) -> list[Pane]:
        """List the panes of one length that have parts, end before a time, and have nothing of a later write."""
        where = "has_parts AND series = ? AND length_ms = ? AND start_ms + length_ms < ? AND last_write <= ?"
        return self._panes(f"WHERE {where}", series, length_ms, before_ms, last_write)

    def chunk(self, pane: Pane, place: int) -> StoredChunk:
        """Return the chunk that has the key of a place."""
        chunk = self._chunk(pane, place, is_merged=False)
        if chunk is None or chunk.first_place > place:
            raise StateError("a chunk of it is missing")
        return chunk

    def merged_chunk(self, pane: Pane, first_place: int) -> StoredChunk | None:
        chunk = self._chunk(pane, first_place, is_merged=True)
        return chunk if chunk and chunk.first_place == first_place else None

    def bytes_of(self, pane: Pane) -> int:
        return self._number("SELECT total(length(content)) FROM chunks WHERE pane = ?", pane.id)

    # Writing, each within a transaction

    def begin_run(self, bookmark: Bookmark, run: str) -> Hole | None:
        """Bring a series into line with a bookmark, for a run. Returns the hole if the file lacks some writes."""
        series, common_run, common = bookmark.series, "", 0
        self._db.execute("INSERT OR IGNORE INTO series VALUES (?, '', '', 0, ?)", (series, -NO_TIME))
        for name, last_write in reversed(bookmark.runs):
            if (stored_write := self.last_write(name)) is not None:
                common_run, common = name, min(last_write, stored_write)
                break
        self._undo_after(series, common)
        later = "id > coalesce((SELECT id FROM runs WHERE name = ?), 0)"
        self._db.execute(f"DELETE FROM runs WHERE series = ? AND {later}", (series, common_run))
        self.note_write(common_run, common)
        self._db.execute("INSERT OR REPLACE INTO runs VALUES (NULL, ?, ?, ?)", (series, run, bookmark.writes))
        latest = "SELECT id FROM runs WHERE series = ? ORDER BY id DESC LIMIT ?"
        self._db.execute(f"DELETE FROM runs WHERE series = ? AND id NOT IN ({latest})", (series, series, MOST_RUNS))
        if hole := bookmark.written_after(common):
            self.add_hole(series, hole.from_ms, hole.until_ms)
        return hole

    def note_write(self, run: str, write: int) -> None:
        self._db.execute("UPDATE runs SET last_write = ? WHERE name = ?", (write, run))

    def note_use(self, series: str, sketch: str, definition: Mapping[str, Any], until_ms: int) -> None:
        """Say what a series' panes mean, and how long it is to stay if no sketch uses it any more."""
        values = sketch, _as_text(definition), until_ms, series
        self._db.execute("UPDATE series SET sketch = ?, definition = ?, unused_from_ms = ? WHERE name = ?", values)

    def add_handover(self, series: str, write: int, content: bytes) -> None:
        self._db.execute("INSERT INTO handovers VALUES (?, ?, ?)", (series, write, content))
        self.remove_handovers(series, kept=_HANDOVERS_KEPT)

    def remove_handovers(self, series: str, kept: int = 0) -> None:
        newest = "SELECT write FROM handovers WHERE series = ? ORDER BY write DESC LIMIT ?"
        self._db.execute(f"DELETE FROM handovers WHERE series = ? AND write NOT IN ({newest})", (series, series, kept))

    def add_hole(self, series: str, from_ms: int, until_ms: int) -> None:
        self._db.execute("INSERT OR IGNORE INTO holes VALUES (?, ?, ?)", (series, from_ms, until_ms))

    def add_pane(
        self, series: str, period: Period, writes: Sequence[int], summary: bytes, chunks: Iterable[StoredChunk]
    ) -> int:
        """Add a root that has the events of some writes, and return its id."""
        values = series, *period, min(writes), max(writes), summary
        pane = self._db.execute("INSERT INTO panes VALUES (NULL, ?, NULL, ?, ?, ?, ?, 0, ?)", values).lastrowid
        for chunk in chunks:
            self._raise_if_interrupted()
            self._db.execute("INSERT INTO chunks VALUES (?, ?, ?, ?, ?)", (pane, *chunk))
        assert pane is not None
        return pane

    def adopt(self, parent: int, finer: Sequence[Pane], replaced: Sequence[Pane]) -> None:
        """Make some finer panes the parts of a new one, together with the parts of those that it replaces."""
        self._db.executemany("UPDATE panes SET parent = ? WHERE id = ?", [(parent, pane.id) for pane in finer])
        self._db.executemany("UPDATE panes SET parent = ? WHERE parent = ?", [(parent, pane.id) for pane in replaced])
        self._db.execute("UPDATE panes SET has_parts = 1 WHERE id = ?", (parent,))
        self.remove(replaced)

    def remove(self, panes: Sequence[Pane]) -> None:
        """Delete panes together with their parts."""
        self._db.executemany("DELETE FROM panes WHERE id = ?", [(pane.id,) for pane in panes])

    def dissolve(self, panes: Sequence[Pane]) -> None:
        """Delete roots, and let their parts be roots again."""
        self._db.executemany("UPDATE panes SET parent = NULL WHERE parent = ?", [(pane.id,) for pane in panes])
        self.remove(panes)

    def dissolve_outdated(self, series: str) -> None:
        """Delete the roll-ups in whose time there is a shorter root, which late events have made."""
        late = """SELECT 1 FROM panes AS late WHERE late.parent IS NULL AND late.series = panes.series
            AND late.start_ms >= panes.start_ms AND late.start_ms < panes.start_ms + panes.length_ms
            AND late.length_ms < panes.length_ms"""
        self.dissolve(self._panes(f"WHERE series = ? AND length_ms > ? AND EXISTS ({late})", series, DAY_MS))

    def remove_parts(self, pane: Pane) -> int:
        self._db.execute("UPDATE panes SET has_parts = 0 WHERE id = ?", (pane.id,))
        return self._db.execute("DELETE FROM panes WHERE parent = ?", (pane.id,)).rowcount

    def remove_before(self, series: str, time_ms: int) -> int:
        """Delete the days and the shorter roots that end by a time, and return their number."""
        self.dissolve(
            self._panes("WHERE series = ? AND length_ms > ? AND start_ms <= ?", series, DAY_MS, time_ms - DAY_MS)
        )
        where = "parent IS NULL AND series = ? AND start_ms + length_ms <= ?"
        if count := self._db.execute(f"DELETE FROM panes WHERE {where}", (series, time_ms)).rowcount:
            self._db.execute("UPDATE series SET kept_from_ms = max(kept_from_ms, ?) WHERE name = ?", (time_ms, series))
            self._db.execute("DELETE FROM holes WHERE series = ? AND until_ms < ?", (series, time_ms))
        return count

    def remove_unused(self, used: Iterable[str], wall_ms: int) -> None:
        due = {name for (name,) in self._db.execute("SELECT name FROM series WHERE unused_from_ms < ?", (wall_ms,))}
        self._db.executemany("DELETE FROM series WHERE name = ?", [(name,) for name in due.difference(used)])

    def evict(self, used: Iterable[str]) -> int:
        """Delete the parts of the oldest hour or day, or else a roll-up, or else the oldest roots. Returns how many.

        Nothing of the series that are `used` goes while another has panes.
        """
        names = json.dumps(list(used))
        for which in ("NOT IN", "IN"):
            where = f"WHERE series {which} (SELECT value FROM json_each(?))"
            folded = self._panes(f"{where} AND has_parts ORDER BY length_ms, start_ms LIMIT 1", names)
            if folded and folded[0].length_ms <= DAY_MS:
                return self.remove_parts(folded[0])
            if roll_ups := self._panes(f"{where} AND has_parts AND parent IS NULL ORDER BY start_ms LIMIT 1", names):
                self.dissolve(roll_ups)
                return len(roll_ups)
            query = f"SELECT series, start_ms + length_ms FROM panes {where} ORDER BY 2 LIMIT 1"
            if oldest := self._db.execute(query, (names,)).fetchone():
                return self.remove_before(*oldest)
        return 0

    def _undo_after(self, series: str, write: int) -> None:
        """Take out the events of later writes. A pane that mixes them with earlier ones, for good, leaves a hole."""
        later = self._panes("WHERE series = ? AND last_write > ?", series, write)
        for pane in later:
            if pane.first_write <= write and not pane.has_parts:
                self.add_hole(series, pane.start_ms, pane.period.end_ms - 1)
        self.dissolve(later)
        self._db.execute("DELETE FROM handovers WHERE series = ? AND write > ?", (series, write))

    def _raise_if_interrupted(self) -> None:
        if self._is_interrupted:
            raise sqlite3.OperationalError("interrupted")

    def _prepare(self, *, writes: bool) -> None:
        version = self._number("PRAGMA user_version")
        if version > FORMAT_VERSION:
            raise NewerFormatError(f"it has format version {version}, and this release reads up to {FORMAT_VERSION}")
        if not writes:
            return
        # A snapshot may name a write as soon as it is made, so each must be on the disk by then.
        settings = "auto_vacuum = FULL", "journal_mode = WAL", "synchronous = FULL", "journal_size_limit = 0"
        for setting in (*settings, "foreign_keys = ON"):
            self._db.execute(f"PRAGMA {setting}")
        if version < FORMAT_VERSION:
            require(not self._number("SELECT count(*) FROM sqlite_schema"), "it is no history of sketchd's")
            with self.transaction():
                for statement in (*_SCHEMA, f"PRAGMA user_version = {FORMAT_VERSION}"):
                    self._db.execute(statement)
        schema = [sql.split() for (sql,) in self._db.execute("SELECT CAST(ifnull(sql, '') AS BLOB) FROM sqlite_schema")]
        require(all(statement.encode().split() in schema for statement in _SCHEMA), "its schema has changed")
        for table in _SMALL_TABLES:  # a damaged index would hide a pane or a hole without any error
            self._check_integrity(table)

    def _check_integrity(self, scope: str) -> None:
        """The scope is a table, or else a limit on the findings in the whole file."""
        finding = self._db.execute(f"PRAGMA integrity_check({scope})").fetchall()[0][0]
        require(finding == "ok", finding)

    def _chunk(self, pane: Pane, place: int, *, is_merged: bool) -> StoredChunk | None:
        self._raise_if_interrupted()
        query = """SELECT first_place, last_place, is_merged, content FROM chunks
            WHERE pane = ? AND is_merged = ? AND last_place >= ? ORDER BY last_place LIMIT 1"""
        row = self._db.execute(query, (pane.id, is_merged, place)).fetchone()
        if row is None:
            return None
        _require_numbers([row[:-1]])
        require(row[1] >= place, "a chunk of it is out of place")
        return StoredChunk(*row)

    def _panes(self, clauses: str, *values: int | str) -> list[Pane]:
        rows = self._db.execute(f"{_PANES} {clauses}", values).fetchall()
        _require_numbers(row[:-1] for row in rows)
        return [Pane(*row) for row in rows]

    def _number(self, query: str, *values: int | str) -> int:
        row = self._db.execute(query, values).fetchone()
        require(row is not None and isinstance(row[0], int | float), "a series is missing")
        return int(row[0])


def _as_text(definition: Mapping[str, Any]) -> str:
    return json.dumps(definition, sort_keys=True)


def _require_numbers(rows: Iterable[Sequence[object]]) -> None:
    """SQLite has no checksums, and a column may hold any type."""
    require(all(isinstance(value, int) for row in rows for value in row), "a number is unreadable")

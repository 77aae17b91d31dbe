"""The history file: its format, its limit, and what happens when it fails."""

import contextlib
import gzip
import io
import json
import math
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest

from sketchd.config.model.retention import DAY_MS, HOUR_MS, MINUTE_MS
from sketchd.history.file import FILE_NAME, FORMAT_VERSION, HistoryFile
from sketchd.serve.errors import HttpError
from sketchd.snapshots.snapshot import read_snapshot
from tests.history import stored
from tests.support.engines import NOW_MS
from tests.support.history import HistoryRig

SUM = "{name: n, type: total, by: [k], retain: 30d}"
EARLY, LATE = (NOW_MS - 9 * DAY_MS, NOW_MS - 2 * DAY_MS), (NOW_MS - DAY_MS, NOW_MS)


def _events(age_ms, keys=1):
    return [{"ts": NOW_MS - age_ms, "k": k} for k in range(keys)]


def _sql(folder, statement):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as db:
        return db.execute(statement).fetchall()


@pytest.fixture
def rig(tmp_path):
    return HistoryRig(tmp_path, SUM).send(*_events(5 * DAY_MS), *_events(HOUR_MS)).settle()


@pytest.mark.parametrize("number", range(1, FORMAT_VERSION + 1))
def test_each_stored_format_gives_the_answers_that_it_gave(tmp_path, number):
    def content(ending):
        return gzip.decompress((stored.FORMATS / f"{number}.{ending}.gz").read_bytes())

    (tmp_path / FILE_NAME).write_bytes(content("sqlite"))
    rig = HistoryRig(tmp_path, *stored.SKETCHES, saved=read_snapshot(io.BytesIO(content("sketchd"))).state).settle()
    expected = json.loads((stored.FORMATS / f"{number}.json").read_text())
    for found, reply in zip(stored.answers(rig), expected, strict=True):
        for one, other in zip(found["series"], reply["series"], strict=True):
            assert (one["labels"], one.get("incomplete")) == (other["labels"], other.get("incomplete"))
            assert [one["lower"], one["upper"]] == pytest.approx([other["lower"], other["upper"]], nan_ok=True)


@pytest.mark.parametrize("number", range(1, FORMAT_VERSION + 1))
def test_each_stored_format_can_be_taken_over_without_its_snapshot(tmp_path, number):
    (tmp_path / FILE_NAME).write_bytes(gzip.decompress((stored.FORMATS / f"{number}.sqlite.gz").read_bytes()))
    rig = HistoryRig(tmp_path, *stored.SKETCHES).settle()
    assert rig.bounds("bytes", NOW_MS - 21 * DAY_MS, NOW_MS - 19 * DAY_MS, "key.k=a")[0] == sum(range(200))


def test_the_file_says_what_its_panes_mean(rig, tmp_path):
    [(sketch, definition)] = _sql(tmp_path, "SELECT sketch, definition FROM series")
    assert sketch == "n"
    assert json.loads(definition).items() >= {"type": "total", "by": ["k"], "time": "ts", "method": "exact"}.items()


def test_only_the_owner_may_read_it_and_without_retain_there_is_none(rig, tmp_path, tmp_path_factory):
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    folder = tmp_path_factory.mktemp("plain")
    plain = HistoryRig(folder, "{name: n, type: total, window: 5m}").send(*_events(0)).settle()
    assert not list(folder.iterdir())
    assert plain.keeper.status is None


def test_a_pane_is_written_once(rig):
    with mock.patch.object(HistoryFile, "add_pane") as add_pane:
        rig.settle().settle()
    assert not add_pane.called
    assert not rig.engine.shard.streams["events"].recorders["n"].panes


def test_a_backlog_stays_within_its_memory_however_unevenly_it_is_read(tmp_path):
    rig = HistoryRig(tmp_path, SUM, limits={"memory": "8MiB"})
    recorder, peak_bytes = rig.engine.shard.streams["events"].recorders["n"], 0
    for _partition in range(3):
        for hour in range(7 * 24, 0, -4):
            rig.send(*_events(hour * HOUR_MS, keys=150))
            peak_bytes = max(peak_bytes, recorder.store.nbytes)
    assert peak_bytes <= rig.engine.config.settings.limits.history_memory_bytes / 2
    assert recorder.bookmark.writes > 3
    assert rig.settle().bounds("n", NOW_MS - 8 * DAY_MS, NOW_MS, "key.k=7") == (3 * 42, 3 * 42)


def test_at_its_limit_detail_goes_first_and_then_the_oldest_days(tmp_path):
    rig = HistoryRig(tmp_path, SUM, limits={"history": "1MiB"})
    for day in range(20, 0, -1):
        rig.send(*_events(day * DAY_MS, keys=900)).settle()
    assert rig.keeper.status.size_bytes <= 1 << 20
    assert rig.keeper.status.evicted_panes
    assert rig.bounds("n", NOW_MS - 10 * DAY_MS, NOW_MS) == (9000, 9000)
    assert rig.bounds("n", NOW_MS - 21 * DAY_MS, NOW_MS)[1:] == (math.inf, "filling")


def test_at_its_limit_an_abandoned_history_goes_before_any_live_minute(tmp_path):
    limits = {"history": "1MiB"}
    old = HistoryRig(tmp_path, SUM.replace("name: n", "name: old"), limits=limits)
    for day in range(5, 0, -1):
        old.send(*_events(day * DAY_MS + 2 * DAY_MS, keys=500)).settle()
    old.keeper.close()
    rig = HistoryRig(tmp_path, SUM, limits=limits)
    for minute in range(70, 65, -1):
        rig.send(*_events(minute * MINUTE_MS, keys=900)).settle()
    assert rig.keeper.status.evicted_panes
    assert rig.bounds("n", NOW_MS - 68 * MINUTE_MS, NOW_MS - 67 * MINUTE_MS) == (900, 900)
    assert len(_sql(tmp_path, f"SELECT id FROM panes WHERE length_ms = {MINUTE_MS}")) == 5


def _daily(folder, days):
    rig = HistoryRig(folder, SUM.replace("30d", "300d"))
    return rig.send(*(event for day in range(days, -1, -1) for event in _events(day * DAY_MS))).settle()


def test_a_long_range_reads_few_panes_also_after_a_late_event(tmp_path):
    rig = _daily(tmp_path, 100)
    for events in (100, 101):
        with mock.patch.object(HistoryFile, "chunk", side_effect=HistoryFile.chunk, autospec=True) as chunk:
            assert rig.bounds("n", NOW_MS - 101 * DAY_MS, NOW_MS) == (events, events)
        assert chunk.call_count < 15
        rig.send(*_events(50 * DAY_MS)).settle()


def test_a_roll_up_keeps_no_day_beyond_its_time(tmp_path):
    rig = _daily(tmp_path, 100)
    rig.now_ms += 250 * DAY_MS
    rig.send(*_events(NOW_MS - rig.now_ms)).settle()
    assert _sql(tmp_path, "SELECT min(start_ms) FROM panes") == [((NOW_MS // DAY_MS - 50) * DAY_MS,)]


def test_a_damaged_roll_up_costs_nothing(tmp_path):
    rig = _daily(tmp_path, 20)
    roll_ups = f"SELECT id FROM panes WHERE length_ms > {DAY_MS}"
    assert _sql(tmp_path, f"UPDATE chunks SET content = zeroblob(99) WHERE pane IN ({roll_ups}) RETURNING pane")
    assert rig.bounds("n", NOW_MS - 21 * DAY_MS, NOW_MS) == (20, 20)


def test_a_reload_or_a_stop_breaks_off_the_upkeep(rig, tmp_path):
    is_folding, read_chunk = threading.Event(), HistoryFile.chunk

    def endlessly(file, *arguments):
        is_folding.set()
        while True:
            read_chunk(file, *arguments)

    with ThreadPoolExecutor(1) as helper, mock.patch.object(HistoryFile, "chunk", endlessly):
        rig.now_ms += 5 * MINUTE_MS
        rig.view()
        with mock.patch.object(rig.keeper, "_helpers", helper):
            rig.send(*_events(4 * DAY_MS))
        assert is_folding.wait(60)
        rig.keeper.follow(rig.engine.shard)
    assert rig.settle().bounds("n", *EARLY) == (2, 2)
    assert not rig.keeper.status.failures


def test_a_damaged_pane_costs_only_its_own_time(rig, tmp_path):
    old = f"SELECT id FROM panes WHERE start_ms < {EARLY[1]}"
    _sql(tmp_path, f"UPDATE chunks SET content = zeroblob(99) WHERE pane IN ({old})")
    assert (rig.bounds("n", *EARLY), rig.bounds("n", *LATE)) == ((0, math.inf, "lost"), (1, 1))
    rig.send(*_events(5 * DAY_MS))
    rig.now_ms += 5 * MINUTE_MS
    assert rig.settle().bounds("n", *EARLY) == (1, math.inf, "lost")
    assert rig.keeper.status.failures


@pytest.mark.parametrize("harm", ["overwritten", "deleted"])
def test_a_file_that_is_lost_while_in_use_is_made_anew(rig, tmp_path, harm):
    _sql(tmp_path, "PRAGMA wal_checkpoint(TRUNCATE)")
    path = tmp_path / FILE_NAME
    path.unlink() if harm == "deleted" else path.write_bytes(b"x" * path.stat().st_size)
    with pytest.raises(HttpError, match="cannot be read"):
        rig.bounds("n", *EARLY)
    rig.now_ms += HOUR_MS
    rig.send(*_events(-MINUTE_MS)).settle()
    assert rig.bounds("n", *EARLY) == (0, math.inf, "lost")
    assert rig.bounds("n", NOW_MS, rig.now_ms) == (1, 1)
    assert rig.estimates("n") == {"0": 3}


@pytest.mark.parametrize("harm", ["schema is no text", "column renamed", "index"])
def test_a_start_finds_damage_that_has_no_checksum(rig, tmp_path, harm):
    rig.keeper.close()
    [(series,)], [(page_bytes,)] = _sql(tmp_path, "SELECT name FROM series"), _sql(tmp_path, "PRAGMA page_size")
    [(index_page,)] = _sql(tmp_path, "SELECT rootpage FROM sqlite_schema WHERE name = 'panes_by_parent'")
    start, old, new = {
        "schema is no text": (0, b"CREATE TABLE panes", b"CREATE \xd4ABLE panes"),
        "column renamed": (0, b"first_write", b"first_wrote"),
        "index": ((index_page - 1) * page_bytes, series.encode(), b"x" * len(series)),
    }[harm]
    content = (tmp_path / FILE_NAME).read_bytes()
    (tmp_path / FILE_NAME).write_bytes(content[:start] + content[start:].replace(old, new))
    again = HistoryRig(tmp_path, SUM, saved=rig.engine.save()).settle()
    assert again.bounds("n", *EARLY) == (0, math.inf, "lost")
    assert (tmp_path / f"{FILE_NAME}.damaged").exists()


def test_a_file_of_a_later_release_is_left_as_it_is(rig, tmp_path):
    rig.keeper.close()
    _sql(tmp_path, f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    before = (tmp_path / FILE_NAME).read_bytes()
    later = HistoryRig(tmp_path, SUM, saved=rig.engine.save()).settle()
    with pytest.raises(HttpError, match="format version"):
        later.bounds("n", *EARLY)
    assert (tmp_path / FILE_NAME).read_bytes() == before
    assert later.keeper.status.failures


def test_on_a_full_disk_panes_wait_and_then_leave_a_hole(tmp_path):
    rig = HistoryRig(tmp_path, SUM, limits={"memory": "2MiB"})
    with mock.patch.object(HistoryFile, "add_pane", side_effect=sqlite3.OperationalError("database or disk is full")):
        for hour in range(72, 62, -1):
            rig.send(*_events(hour * HOUR_MS, keys=100))
        rig.send(*_events(HOUR_MS)).settle()
        assert rig.bounds("n", *LATE) == (1, 1)
    rig.clock.monotonic += 60
    assert rig.settle().bounds("n", *LATE) == (1, 1)
    assert _sql(tmp_path, "SELECT id FROM panes")
    assert rig.bounds("n", *EARLY)[1:] == (math.inf, "lost")


def test_a_copy_of_a_sketch_does_not_share_its_history(rig, tmp_path):
    rig.keeper.close()
    both = HistoryRig(tmp_path, SUM.replace("name: n", "name: copy"), SUM, saved=rig.engine.save())
    both.send(*_events(4 * DAY_MS)).settle()
    assert both.bounds("n", *EARLY) == (2, 2)
    assert both.bounds("copy", *EARLY)[1:] == (math.inf, "lost")


def test_a_renamed_sketch_keeps_its_history_beside_one_that_counts_alike(tmp_path):
    twin = "{name: twin, type: total, by: [k]}"
    rig = HistoryRig(tmp_path, twin, SUM).send(*_events(5 * DAY_MS)).settle()
    rig.keeper.close()
    renamed = HistoryRig(tmp_path, twin, SUM.replace("name: n", "name: other"), saved=rig.engine.save())
    assert renamed.settle().bounds("other", *EARLY) == (1, 1)


def test_the_history_of_a_removed_sketch_stays_for_as_long_as_it_was_retained(rig, tmp_path):
    rig.keeper.close()
    other = HistoryRig(tmp_path, "{name: other, type: distinct, item: k, retain: 1d}")
    for days, names in ((29, {"n", "other"}), (31, {"other"})):
        other.now_ms = NOW_MS + days * DAY_MS
        other.settle()
        assert {name for (name,) in _sql(tmp_path, "SELECT sketch FROM series")} == names

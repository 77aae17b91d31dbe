"""Reads a range of time from the history file and from the panes that wait for it. Any thread may do that."""

import contextlib
import logging
from collections.abc import Generator, Iterator
from pathlib import Path

from sketchd.clock import Clock
from sketchd.config.model.values import format_size
from sketchd.engine.recording.bookmark import Hole, Why
from sketchd.history.file import DamagedPaneError, HistoryFile, Pane, blaming
from sketchd.history.panes import ALL_PLACES, Chunk, Summary, batches, places_of, rows_of
from sketchd.history.present import Present
from sketchd.history.question import Question, RangeError, UnavailableError
from sketchd.history.rows import Rows
from sketchd.history.steps import Steps
from sketchd.history.sums import RangeSums

MAX_SECONDS = 5.0
MAX_SUMS = 200_000
_MAX_ANSWERING_BYTES = 2 << 30  # adding up so much takes some seconds
_ANSWER_BYTES = 100  # while it is worked out
_MOST_KEYS_LOOKED_UP = 8
_ADVICE = 'Ask for fewer keys, for a longer "step", or for a shorter range.'
_MOVED_ON = "the history file is not in line with the sketch just now. Try again shortly."

log = logging.getLogger(__name__)


def read_range(path: Path, present: Present, question: Question, memory_bytes: int, clock: Clock) -> RangeSums:
    """Add up what a question asks for. Raises RangeError beyond the limits, UnavailableError and FILE_ERRORS."""
    due_s, damaged = clock.monotonic_s() + MAX_SECONDS, set[Pane]()
    while True:
        sums = RangeSums(question, present)
        try:
            with contextlib.closing(_all_rows(path, present, sums, damaged, memory_bytes)) as all_rows:
                for rows in all_rows:
                    sums.add_rows(rows)
                    _check_limits(sums, memory_bytes, is_overdue=clock.monotonic_s() > due_s)
        except DamagedPaneError as error:
            log.error("a pane in the history of sketch %s is damaged: %s", present.plan.name, error)
            _check_limits(sums, memory_bytes, is_overdue=clock.monotonic_s() > due_s)
            damaged.add(error.pane)
        else:
            sums.finish()
            return sums


def _check_limits(sums: RangeSums, memory_bytes: int, *, is_overdue: bool) -> None:
    if is_overdue or sums.answering_bytes > _MAX_ANSWERING_BYTES:
        raise RangeError(f"this range takes more than {MAX_SECONDS:g} seconds to read. {_ADVICE}")
    if sums.groups * sums.steps > MAX_SUMS:
        raise RangeError(f"this range has more than {MAX_SUMS:,} groups, counted in every step. {_ADVICE}")
    if sums.nbytes + sums.groups * sums.steps * sums.plan.method.answers_per_sketch * _ANSWER_BYTES > memory_bytes:
        raise RangeError(f"this range needs more than {format_size(memory_bytes)} of memory. {_ADVICE}")


def _all_rows(
    path: Path, present: Present, sums: RangeSums, damaged: set[Pane], memory_bytes: int
) -> Generator[Rows, None, None]:
    """Yield the rows of the range's panes, and give the sums those panes' summaries and the holes."""
    sums.add_holes(present.holes)
    for summary in present.summaries:
        sums.add_summary(summary)
    yield from present.rows
    if not present.writes:
        return
    with contextlib.closing(HistoryFile(path)) as file, file.transaction():
        if (file.last_write(present.run) or 0) < present.writes:
            raise UnavailableError(_MOVED_ON)
        sums.add_holes(file.holes(present.series))
        for batch in batches(_chunks(file, _panes(file, present, sums, damaged), sums), memory_bytes):
            yield rows_of(batch, present.plan)


def _panes(file: HistoryFile, present: Present, sums: RangeSums, damaged: set[Pane]) -> Iterator[Pane]:
    """Yield the longest panes that no step cuts, the oldest first. A damaged one gives way to its parts, or a hole."""
    from_ms, to_ms = present.edges_ms[0], present.edges_ms[-1]
    waiting = file.roots(present.series, from_ms, to_ms)[::-1]
    while waiting:
        pane = waiting.pop()
        is_new = pane.first_write > present.writes  # it was written just now, and `present` has its events
        if is_new or not sums.timeline.overlap(pane.period):
            continue
        is_mixed = pane.last_write > present.writes
        if pane.has_parts and (is_mixed or pane in damaged or sums.timeline.cut(pane.period)):
            waiting += file.parts(pane, from_ms, to_ms)[::-1]
        elif is_mixed:
            raise UnavailableError(_MOVED_ON)
        elif pane in damaged:
            sums.add_holes([Hole(Why.FILE, pane.start_ms, pane.period.end_ms - 1)])
        else:
            yield pane


def _chunks(file: HistoryFile, panes: Iterator[Pane], sums: RangeSums) -> Iterator[Chunk]:
    named, merges = sums.selector.named_keys(_MOST_KEYS_LOOKED_UP), sums.selector.is_everything.all()
    places = None if named is None else sorted(places_of(named).tolist())
    for pane in panes:
        with blaming(pane):
            sums.add_summary(Summary.from_bytes(pane.summary, pane.period))
            if places is None:
                yield from _of_all_keys(file, pane, sums.timeline if merges else None)
            else:
                yield from _of_places(file, pane, places)


def _of_places(file: HistoryFile, pane: Pane, places: list[int]) -> Iterator[Chunk]:
    """Yield each chunk that has one of these ascending places once."""
    read_until = -1
    for place in places:
        if place > read_until:
            _, read_until, _, content = file.chunk(pane, place)
            yield Chunk.from_bytes(content, pane.period)


def _of_all_keys(file: HistoryFile, pane: Pane, merged_for: Steps | None) -> Iterator[Chunk]:
    """Yield chunks that have each event once. A merged one serves steps that would put all its keys in one cell."""
    place = 0
    while place in ALL_PLACES:
        if merged_for and (stored := file.merged_chunk(pane, place)):
            chunk = Chunk.from_bytes(stored.content, pane.period)
            if not merged_for.cut(pane.period) or len(set(merged_for.stretch(*chunk.times_ms.T).tolist())) == 1:
                yield chunk
                place = stored.last_place + 1
                continue
        stored = file.chunk(pane, place)
        yield Chunk.from_bytes(stored.content, pane.period)
        place = stored.last_place + 1

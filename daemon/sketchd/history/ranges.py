"""Reads a range of time from the history file and from the panes that wait for it. Any thread may do that."""

import contextlib
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from sketchd.clock import Clock
from sketchd.columnar.arrays import StateError
from sketchd.config.model.values import format_size
from sketchd.engine.recording.bookmark import Hole, Why
from sketchd.history.file import HistoryFile, Pane
from sketchd.history.panes import KEY_BYTES, Chunk, Period, Summary, places_of
from sketchd.history.present import Present
from sketchd.history.question import Question, RangeError, UnavailableError
from sketchd.history.sums import RangeSums

MAX_SECONDS = 5.0
MAX_SUMS = 200_000
_ANSWER_BYTES = 100  # while it is worked out
_MOST_KEYS_LOOKED_UP = 8
_PORTION_BYTES = 4 << 20
_ADVICE = 'Ask for fewer keys, for a longer "step", or for a shorter range.'
_MOVED_ON = "the history file is not in line with the sketch just now. Try again shortly."

log = logging.getLogger(__name__)


def read_range(path: Path, present: Present, question: Question, memory_bytes: int, clock: Clock) -> RangeSums:
    """Add up what a question asks for. Raises RangeError beyond the limits, UnavailableError and FILE_ERRORS."""
    sums, due_s = RangeSums(question, present), clock.monotonic_s() + MAX_SECONDS

    def add(period: Period, summary: Summary, chunks: Iterable[Chunk]) -> None:
        steps = sums.steps_of(period)
        if not steps:
            return
        for step in steps:
            sums.add_summary(summary, step)
        for chunk, some in ((one, some) for one in chunks for some in _portions(steps, one)):
            sums.add_chunk(chunk, some)
            if clock.monotonic_s() > due_s:
                raise RangeError(f"this range takes more than {MAX_SECONDS:g} seconds to read. {_ADVICE}")
            if sums.groups * sums.steps > MAX_SUMS:
                raise RangeError(f"this range has more than {MAX_SUMS:,} groups, counted in every step. {_ADVICE}")
            answers = sums.groups * sums.steps * present.plan.method.answers_per_sketch
            if sums.nbytes + answers * _ANSWER_BYTES > memory_bytes:
                raise RangeError(f"this range needs more than {format_size(memory_bytes)} of memory. {_ADVICE}")

    sums.add_holes(present.holes)
    for period, summary, chunk in present.open_panes():
        add(period, summary, [chunk])
    if present.writes:
        with contextlib.closing(HistoryFile(path)) as file, file.transaction():
            _add_written(file, present, sums, add)
    sums.finish()
    return sums


def _portions(steps: range, chunk: Chunk) -> Iterator[range]:
    """Divide the steps that a chunk is added to, so that the limits are checked before it takes much memory."""
    size = max(_PORTION_BYTES // max(len(chunk.cells) * (chunk.array.method.dense_bytes + KEY_BYTES), 1), 1)
    return (steps[first : first + size] for first in range(0, len(steps), size))


def _add_written(
    file: HistoryFile, present: Present, sums: RangeSums, add: Callable[[Period, Summary, Iterable[Chunk]], None]
) -> None:
    if (file.last_write(present.run) or 0) < present.writes:
        raise UnavailableError(_MOVED_ON)
    sums.add_holes(file.holes(present.series))
    named = sums.named_keys(_MOST_KEYS_LOOKED_UP)
    places = None if named is None else sorted(places_of(named).tolist())
    from_ms, to_ms = present.edges_ms[0], present.edges_ms[-1]
    waiting = file.roots(present.series, from_ms, to_ms)[::-1]
    while waiting:
        pane = waiting.pop()
        if pane.first_write > present.writes:  # it was written just now, and `present` has its events
            continue
        is_mixed = pane.last_write > present.writes
        if pane.has_parts and (is_mixed or sums.cuts(pane.period)):
            waiting += file.parts(pane, from_ms, to_ms)[::-1]
        elif is_mixed:
            raise UnavailableError(_MOVED_ON)
        else:
            try:
                contents = _contents(file, pane, places)
                chunks = (Chunk.from_bytes(content, pane.period, present.plan) for content in contents)
                add(pane.period, Summary.from_bytes(pane.summary, pane.period), chunks)
            except StateError as error:
                log.error("a pane in the history of sketch %s is damaged: %s", present.plan.name, error)
                sums.add_holes([Hole(Why.FILE, pane.start_ms, pane.period.end_ms - 1)])


def _contents(file: HistoryFile, pane: Pane, places: list[int] | None) -> Iterator[bytes]:
    """Yield each chunk that has one of these ascending places once, or else all chunks."""
    if places is None:
        yield from (chunk.content for chunk in file.chunks(pane))
    read_until = -1
    for place in places or ():
        for chunk in file.chunks(pane, place, place) if place > read_until else ():
            read_until = chunk.last_place
            yield chunk.content

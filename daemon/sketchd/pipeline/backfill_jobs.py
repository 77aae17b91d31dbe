"""Says what a backfill does with the history that it reads: it adds it to sketches, or to a table's rows."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from sketchd.config.compile.plan import Plan
from sketchd.engine.gaps.gaps import Gap, GapNews, Unread
from sketchd.engine.ingest import StreamBatch
from sketchd.engine.keyed.sketch import KeyedSketch, SketchChange
from sketchd.engine.shard import Shard
from sketchd.engine.stream_reader import StreamReader
from sketchd.engine.table.batch import TableBatch
from sketchd.engine.table.table import Table
from sketchd.engine.table.table_gaps import TableGap
from sketchd.engine.time.stream_clock import Timing
from sketchd.engine.time.window import Window
from sketchd.events.records import NO_TIME


class Job(ABC):
    """Closes gaps of one stream that lack the same records. It is the transport of its own ingest."""

    def __init__(self, shard: Shard, plans: Sequence[Plan], gaps: Sequence[Gap]) -> None:
        self.shard = shard
        self.plans = plans
        self.gaps = gaps
        self.gap = gaps[0]
        self.stream = plans[0].stream
        self.clock = shard.clocks[self.stream.name]
        self.names = ", ".join(plan.name for plan in plans)
        self.was_truncated = False
        """This is true once the history has emptied the sketches of their live events too."""

    @property
    def history(self) -> Unread:
        assert self.gap.history is not None
        return self.gap.history

    @property
    @abstractmethod
    def is_wanted(self) -> bool:
        """This is false once its sketches or its table have been replaced, or a truncate has closed its gaps."""

    @abstractmethod
    def all_gaps(self) -> list[Gap]:
        """List all gaps of the sketches or the table that it fills."""

    @abstractmethod
    def send(self, batch: StreamBatch, timing: Timing) -> None: ...

    @abstractmethod
    def send_gaps(self, reader: StreamReader, news: GapNews) -> None: ...

    @abstractmethod
    def end(self, *, is_filled: bool) -> None: ...

    def oldest_needed_ms(self) -> int | None:
        """Return the timestamp before which no record matters, if there is one."""
        return None

    def _move_clock(self, batch: StreamBatch) -> None:
        """Let an event clock follow a history that it has not seen."""
        own = batch.reader.clock
        if self.clock.follows_events and own.now_ms > self.clock.now_ms:
            self.clock.follow_other(own.settled_ms, own.unsettled_ms)


class SketchJob(Job):
    """Adds a history to sketches.

    A sketch adds up its events, so it can take the history in any order with the live ones.
    """

    def __init__(self, shard: Shard, gaps: dict[KeyedSketch, Gap]) -> None:
        super().__init__(shard, [sketch.plan for sketch in gaps], list(gaps.values()))
        self._gaps = gaps
        self._awaits_clock = self.gap.awaits_clock

    @property
    def is_wanted(self) -> bool:
        held = self.shard.sketches
        return all(held.get(s.plan.name) is s and gap in s.completeness.gaps for s, gap in self._gaps.items())

    def all_gaps(self) -> list[Gap]:
        return [gap for sketch in self._gaps for gap in sketch.completeness.gaps]

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        if self.gap.is_foreign or self._awaits_clock:
            self._move_clock(batch)
        # No event of the history was late when it was written.
        timing = Timing(timing.times_ms, np.minimum(timing.times_ms, self.clock.now_ms), timing.ahead)
        changes = []
        for plan, keyed, skipped in batch.updates:
            sketch = self.shard.sketches[plan.name]
            sketch.skipped.update(skipped)
            if batch.truncates:
                sketch.empty()
                sketch.completeness.gaps.append(self._gaps[sketch])
            changes.append(SketchChange(sketch, False, [(keyed, timing)]))
        self.was_truncated |= batch.truncates
        self.shard.apply(changes)

    def send_gaps(self, reader: StreamReader, news: GapNews) -> None:
        until_ms = max(gap.until_ms for gap in self.gaps)  # a gap in the history is no newer than the history
        for gap in news.opened:
            gap.until_ms = min(gap.until_ms, until_ms)
        for sketch in self._gaps:
            sketch.completeness.learn(news)

    def oldest_needed_ms(self) -> int | None:
        stream, now_ms, windows = self.stream, self.clock.settled_ms, list(map(Window.of, self.plans))
        # Changes that bear their rows' dates cannot show that a seek went back far enough, so all are read.
        if now_ms == NO_TIME or None in windows or (stream.retracts and stream.time):
            return None
        oldest_ms = min(window.start_ms(window.oldest_remembered(now_ms)) for window in windows if window)
        return oldest_ms - stream.max_ahead_ms if stream.dates_events else oldest_ms

    def end(self, *, is_filled: bool) -> None:
        for sketch, gap in self._gaps.items():
            sketch.end_backfill(gap.id, is_filled=is_filled)


class TableJob(Job):
    """Adds a history to a table's rows.

    A table takes from the history only the rows and values that the live stream has not written.
    """

    def __init__(self, shard: Shard, table: Table, entry: TableGap) -> None:
        super().__init__(shard, [sketch.plan for sketch in table.sketches_of(entry)], [entry.gap])
        self._table = table
        self._entry = entry

    @property
    def is_wanted(self) -> bool:
        return self.shard.tables.get(self.stream.name) is self._table and self._entry in self._table.state.gaps.running

    def all_gaps(self) -> list[Gap]:
        return [entry.gap for entry in self._table.state.gaps.entries]

    def send(self, batch: StreamBatch, timing: Timing) -> None:
        assert batch.decoded.changes is not None
        self._move_clock(batch)
        self.clock.tick(wall_ms := batch.reader.clock.wall_ms)
        changes = TableBatch(batch.decoded.changes, timing, wall_ms, batch.skip_causes, self._entry)
        self.shard.change_table(self.stream.name, changes)

    def send_gaps(self, reader: StreamReader, news: GapNews) -> None:
        self._table.state.gaps.learn(news, self._table.plan, within=self._entry)

    def end(self, *, is_filled: bool) -> None:
        self._table.state.end_backfill(self._entry, is_filled=is_filled)


def jobs_of(shard: Shard) -> list[Job]:
    """List the tables' histories, and group the other sketches by the records that they lack."""
    alike: dict[Hashable, dict[KeyedSketch, Gap]] = {}
    for sketch in shard.sketches.values():
        for gap in sketch.completeness.gaps:
            if unread := gap.history:
                offsets = unread.epoch, frozenset(unread.ends.items()), frozenset(unread.reached.items())
                alike.setdefault((sketch.plan.stream.name, gap.topic, offsets), {})[sketch] = gap
    of_tables = (TableJob(shard, table, entry) for table in shard.tables.values() for entry in table.state.gaps.running)
    return [*(SketchJob(shard, gaps) for gaps in alike.values()), *of_tables]

"""Keeps all gaps of one stream: those of its sketches, and those of its table's rows."""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from msgspec.structs import replace

from sketchd.config.compile.sketch_spec import SketchSpec, StreamSpec
from sketchd.engine.gaps.entries import WHOLE_ROWS, GapEntry, RowScope, Scope, SketchScope, reason_of
from sketchd.engine.gaps.gaps import (
    BEFORE_FIRST_RECORD,
    DELETED_BY_KAFKA,
    FOREVER,
    BackfillCursor,
    Cause,
    Gap,
    GapReport,
)
from sketchd.engine.gaps.late_starts import LateStartDates, lost_until_ms
from sketchd.engine.gaps.topics_read import TopicsRead
from sketchd.engine.time.stream_clock import StreamClock
from sketchd.engine.time.window import ClockedWindow
from sketchd.events.changes.repeats import PartitionPast
from sketchd.events.records import NO_TIME

_MOST_ALIKE = 32
_MOST_PAST_STARTS = 10_000  # for each sketch, which has one for each topic


class _Listed(NamedTuple):
    """Holds what a ledger knows of one sketch."""

    spec: SketchSpec
    window: ClockedWindow
    fields: Collection[str]
    """The sketch reads these stored fields of the stream's table."""


class GapLedger:
    """Holds a stream's gaps, each with the scope of those who lack its events.

    A sketch's gap is kept until its window has passed it, and for good if there is no window. A table's is kept until
    a backfill or a truncate closes it, because a sketch that is added later may have a longer window.
    """

    def __init__(self, stream: StreamSpec, clock: StreamClock, *, can_backfill: bool) -> None:
        self.stream = stream
        self.entries: list[GapEntry] = []
        self.past_starts: list[GapEntry] = []
        """No answer depends on these late starts. A sketch whose `backfill` is switched on reads them after all."""
        self.topics_read: dict[Scope, TopicsRead] = {}
        """This has an entry for the table's rows if there is a table, and otherwise for each sketch."""
        self.read_before: dict[Scope, TopicsRead] = {}
        """Of those that had been reading before the last start or reload, this has the topics of that time."""
        self.has_batches = False
        """This is true once a record has held several events."""
        self.largest_record = 0
        """If so, a record has held up to this many events."""
        self.seen_fields: set[str] = set()
        """These are the ids of the expected fields that events have had, and that have not vanished since."""
        self.established_fields: set[str] = set()
        """These were in most events, while the others had no similar name. Such a name after a start is a new one."""
        self.pasts: dict[tuple[str, int], PartitionPast] = {}
        """On a change stream without a table, this has what each partition has had, by its topic and number."""
        self.retained_from_ms: dict[str, int] = {}
        """A sketch with `retain` keeps its gaps for as long as its history has their time: from this one on."""
        self._clock = clock
        self._dates = LateStartDates(clock.present, stream.max_ahead_ms)
        self._can_backfill = can_backfill
        self._sketches: dict[str, _Listed] = {}
        if stream.has_table:
            self.topics_read[WHOLE_ROWS] = TopicsRead(stream.topics)

    def enlist(self, name: str, spec: SketchSpec, fields: Collection[str] = ()) -> None:
        """Begin to keep the gaps of a sketch, which reads these stored fields."""
        self._sketches[name] = _Listed(spec, ClockedWindow(spec, self._clock), fields)
        if not self.stream.has_table:
            self.topics_read[SketchScope.named(name)] = TopicsRead(spec.stream.topics)

    def dismiss(self, name: str) -> None:
        self.close_for([name])
        self.topics_read.pop(SketchScope.named(name), None)
        del self._sketches[name]

    # Reading

    def names_in(self, scope: Scope) -> list[str]:
        return [name for name, listed in self._sketches.items() if scope.includes(name, listed.fields)]

    def entries_of(self, name: str) -> list[GapEntry]:
        """List the gaps that a sketch has, as they bear on that sketch. Its window may have passed some of them."""
        entries = []
        for entry in self.entries:
            if not entry.scope.includes(name, self._sketches[name].fields):
                continue
            if isinstance(entry.scope, RowScope) and entry.is_backfilling:  # until all is read, any row may be outdated
                gap = replace(entry.gap, until_ms=FOREVER, only_adds=False)
                entries.append(GapEntry(gap, entry.scope, is_backfilling=True))
            elif not (entry.missing_fields and entry.gap.only_adds):  # the rows tell which values are unknown
                entries.append(entry)
        return entries

    def has_late_start(self, name: str) -> bool:
        """Return whether a sketch began after its stream and has not read back, even if no answer depends on that."""
        late_starts = (entry for entry in (*self.entries, *self.past_starts) if entry.gap.cause == Cause.LATE_START)
        return any(isinstance(entry.scope, SketchScope) and name in entry.scope.names for entry in late_starts)

    @property
    def backfills(self) -> list[GapEntry]:
        return [entry for entry in self.entries if entry.is_backfilling]

    def is_adding_rows(self, topic: str | None = None) -> bool:
        """Return whether a backfill adds rows to the table, from this topic or from any."""
        return any(entry.scope == WHOLE_ROWS and topic in (None, entry.gap.topic) for entry in self.backfills)

    @property
    def has_lasting_gap_in_rows(self) -> bool:
        """This is true if rows are missing or outdated, and a backfill into them would not mend that."""
        return any(entry.scope == WHOLE_ROWS and entry.cursor is None for entry in self.entries)

    # Opening gaps

    def learn(self, report: GapReport, *, within: GapEntry | None = None, scope: Scope | None = None) -> None:
        """Note what a reader has found, for all sketches unless a `scope` is given.

        `within` is the entry for which a backfill was reading.
        """
        self.has_batches |= report.has_batches
        self.largest_record = max(self.largest_record, report.largest_record)
        if within is None:
            self.note_pasts(report.pasts)
        for gap in report.opened:
            only_adds = gap.cause in BEFORE_FIRST_RECORD and (within is None or within.gap.only_adds)
            found = replace(gap, only_adds=only_adds)
            if gap.cause == Cause.DOUBTFUL_ZONE:
                names = self.names_in(within.scope if within else scope or self._whole_scope)
                self.add(gap, SketchScope.named(*filter(self._goes_by_time, names)))
            elif within is None:
                self.add(found, scope or self._whole_scope, report.unread.get(gap.id))
            elif isinstance(within.scope, SketchScope):  # the missing records are no newer than those of the backfill
                self.add(replace(found, until_ms=min(gap.until_ms, within.gap.until_ms)), within.scope)
            elif not (within.missing_fields and only_adds):
                self.add(found, within.scope)
        if report.is_in_utc:
            self.close(lambda entry: entry.gap.cause == Cause.DOUBTFUL_ZONE)
        for entry in self.entries if report.dated else ():
            if entry.gap.dating and entry.gap.id in report.dated:  # a joined gap keeps the latest date of its parts
                entry.gap = entry.gap.dated(report.dated[entry.gap.id])

    def note_pasts(self, pasts: Iterable[PartitionPast]) -> None:
        """Keep the latest of what is known of each partition."""
        for past in pasts:
            known = self.pasts.get((past.topic, past.number), past)
            if self.stream.reads(past.topic) and known.last_place <= past.last_place:
                self.pasts[past.topic, past.number] = past

    def add(
        self,
        gap: Gap,
        scope: Scope,
        cursor: BackfillCursor | None = None,
        *,
        is_asked: bool = False,
        missed_until_ms: int = NO_TIME,
    ) -> None:
        """Note a gap. If reading the records of `cursor` would close it, they are read for those who want that.

        A late start lasts at least until `missed_until_ms`, and as long as the losses in this ledger.
        """
        if isinstance(scope, RowScope):
            self._add_to_rows(GapEntry(gap, scope, cursor, is_asked=is_asked))
            return
        if gap.cause == Cause.LATE_START:
            gap = self._dates.first(gap, max(missed_until_ms, lost_until_ms(entry.gap for entry in self.entries)))
        same = [entry for entry in self.entries if entry.gap.id == gap.id]
        for name in self.names_in(scope):
            if not any(entry.scope.includes(name, ()) for entry in same):
                own = SketchScope.named(name)
                is_needed = is_asked or self._is_since_start(own, gap.topic, cursor)
                self.insert(GapEntry(gap, own, cursor, is_asked=is_needed))
        self._follow_clock([entry for entry in self.entries if entry.gap.id == gap.id])
        self._join_oldest(gap.cause)

    def insert(self, entry: GapEntry) -> None:
        """Put in the entry of one sketch, and begin its backfill if the sketch wants that. Equal entries become one."""
        entry.is_backfilling = self.is_wanted(entry)
        _merge_into(self.entries, entry)

    def note_past_start(self, entry: GapEntry) -> None:
        """Remember a late start that no answer depends on. Without a cursor, one for each sketch is enough."""
        if entry.cursor or not all(map(self.has_late_start, self.names_in(entry.scope))):
            _merge_into(self.past_starts, entry)
            del self.past_starts[: -_MOST_PAST_STARTS * len(self._sketches)]

    def is_wanted(self, entry: GapEntry) -> bool:
        """Return whether a backfill can close a gap, and some sketch that has the gap wants one."""
        specs = (self._sketches[name].spec for name in self.names_in(entry.scope))
        is_wanted = any(spec.backfills or (entry.is_asked and spec.sketch.backfill is not False) for spec in specs)
        return is_wanted and self._can_backfill and entry.cursor is not None

    def is_wanted_after_all(self, entry: GapEntry) -> bool:
        """Return whether a late start that was left unread is to be read now.

        The default is not enough for a sketch that has been counting since its start, because its answer would jump.
        """
        specs = (self._sketches[name].spec for name in self.names_in(entry.scope))
        return self.is_wanted(entry) and any(spec.sketch.backfill or spec.needs_history for spec in specs)

    # Closing gaps

    def follow_clock(self) -> None:
        """Date the sketches' late starts by the clock, and drop the gaps that no answer will depend on again."""
        self._follow_clock(self.entries[:])

    def stop_backfill(self, entry: GapEntry) -> None:
        """Leave the rest of a backfill's records unread, and its gap open.

        A table can read them anew later, and until then the rows that it has read may be outdated. A sketch cannot,
        because it would count some of them twice.
        """
        if not entry.is_backfilling:
            return
        entry.is_backfilling = False
        if isinstance(entry.scope, SketchScope):
            entry.cursor = None
        elif entry.cursor and entry.cursor.reached:
            entry.gap = replace(entry.gap, only_adds=False)

    def close(self, is_closed: Callable[[GapEntry], bool]) -> None:
        self.entries = [entry for entry in self.entries if not is_closed(entry)]

    def close_for(self, names: Collection[str], *, but: GapEntry | None = None) -> None:
        """Close the gaps that these sketches have of their own, because they are now rightly empty."""
        for entries in (self.entries, self.past_starts):
            for entry in entries[:]:
                if entry is not but:
                    _leave_out(entries, entry, names)

    @property
    def _whole_scope(self) -> Scope:
        return WHOLE_ROWS if self.stream.has_table else SketchScope.named(*self._sketches)

    def _goes_by_time(self, name: str) -> bool:
        return self._sketches[name].spec.sketch.has_window

    def _is_since_start(self, scope: Scope, topic: str, cursor: BackfillCursor | None) -> bool:
        """Return whether unread records came after a sketch's start. Even one that needs no earlier ones needs those.

        They are in a topic that it has read before, or that has come to match its pattern while the daemon was stopped.
        """
        before = self.read_before.get(scope)
        return bool(cursor and cursor.reached) or (before is not None and before.matches_by_pattern(topic))

    def _follow_clock(self, entries: list[GapEntry]) -> None:
        kept_from_ms = {name: listed.window.kept_from_ms for name, listed in self._sketches.items()} if entries else {}
        kept_from_ms |= {name: min(ms, kept_from_ms[name]) for name, ms in self.retained_from_ms.items() if entries}
        for entry in entries:
            if isinstance(entry.scope, RowScope):
                continue
            is_late_start = entry.gap.cause == Cause.LATE_START
            if is_late_start:
                entry.gap = self._dates.again(entry.gap, is_backfilling=entry.is_backfilling)
            passed = {name for name in entry.scope.names if entry.gap.until_ms < kept_from_ms[name]}
            retained = {name for name, ms in self.retained_from_ms.items() if entry.gap.until_ms >= ms}
            others = entry.scope.names - passed - retained
            untouched = {name for name in others if not reason_of(entry, self._sketches[name].spec)}
            _leave_out(self.entries, entry, passed | untouched)
            if is_late_start and passed:
                self.note_past_start(GapEntry(entry.gap, SketchScope.named(*passed)))
            if is_late_start and untouched:
                self.note_past_start(GapEntry(entry.gap, SketchScope.named(*untouched), entry.cursor))

    def _join_oldest(self, cause: Cause) -> None:
        """Join the oldest gaps of a cause where some sketches have too many. That can only make the bounds wider."""
        alike: dict[Scope, list[GapEntry]] = {}
        for entry in self.entries:
            if entry.gap.cause == cause and _can_be_joined(entry):
                alike.setdefault(entry.scope, []).append(entry)
        for entries in alike.values():
            while len(entries) > _MOST_ALIKE:
                oldest = entries.pop(0)
                entries[0].gap = entries[0].gap.joined_with(oldest.gap)
                self.entries.remove(oldest)

    def _add_to_rows(self, entry: GapEntry) -> None:
        """Note a gap in the table. It has one entry for each topic's backfill, and one for each kind of other gap."""
        if entry.cursor:
            self._add_unread_rows(entry, entry.cursor)
            return
        gap = entry.gap
        for earlier in self.entries:
            is_alike = (
                earlier.scope == entry.scope and earlier.gap.cause == gap.cause and earlier.gap.topic == gap.topic
            )
            if is_alike and earlier.cursor is None:
                if earlier.gap.id != gap.id or gap.cause not in DELETED_BY_KAFKA:
                    earlier.gap = gap.joined_with(earlier.gap)
                return
        self.entries.append(entry)

    def _add_unread_rows(self, entry: GapEntry, cursor: BackfillCursor) -> None:
        """Note a topic's earlier records. If some were lacking already, all are read anew, up to the later offsets."""
        ahead_ms = self.stream.max_ahead_ms if self.stream.dates_events else 0
        gap = replace(entry.gap, partitions=list(cursor.ends), only_adds=True, until_ms=entry.gap.until_ms + ahead_ms)
        for earlier in [one for one in self.entries if one.cursor and one.gap.topic == gap.topic]:
            if earlier.is_backfilling and earlier.cursor and earlier.cursor.epoch == cursor.epoch:
                cursor = BackfillCursor(cursor.epoch, earlier.cursor.ends | cursor.ends)
            self.stop_backfill(earlier)
            self.entries.remove(earlier)
            lack_only_fields = entry.missing_fields and earlier.missing_fields
            entry.scope = RowScope(entry.missing_fields | earlier.missing_fields) if lack_only_fields else WHOLE_ROWS
            entry.is_asked = earlier.is_asked
            gap = replace(gap, only_adds=earlier.gap.only_adds)
        entry.gap = gap
        entry.cursor = cursor
        entry.is_backfilling = self.is_wanted(entry)
        self.entries.append(entry)


def _can_be_joined(entry: GapEntry) -> bool:
    return isinstance(entry.scope, SketchScope) and entry.cursor is None and entry.gap.until_ms != FOREVER


def _merge_into(entries: list[GapEntry], entry: GapEntry) -> None:
    for other in entries:
        if (
            other.gap.id == entry.gap.id
            and isinstance(other.scope, SketchScope)
            and isinstance(entry.scope, SketchScope)
            and other.equals_but_for_scope(entry)
        ):
            other.scope = SketchScope(other.scope.names | entry.scope.names)
            return
    entries.append(entry)


def _leave_out(entries: list[GapEntry], entry: GapEntry, names: Collection[str]) -> None:
    """Take sketches out of an entry's scope, and the entry out of its list if none is left."""
    if names and isinstance(entry.scope, SketchScope):
        entry.scope = SketchScope(entry.scope.names.difference(names))
        if not entry.scope.names:
            entries.remove(entry)

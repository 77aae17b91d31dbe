"""Holds what a table's rows lack. Its sketches describe those rows, so they have no gaps of their own."""

import copy
from collections.abc import Collection, Sequence

import msgspec

from sketchd.config.compile.table_plan import TablePlan
from sketchd.engine.gaps.gaps import FOREVER, Cause, Gap, GapNews, sum_if_known
from sketchd.engine.gaps.topic_edits import TopicsRead

_ONLY_HIDE_ROWS = (Cause.LATE_START, Cause.TRIMMED)
_IDENTIFIED_BY_OFFSET = (Cause.LOST, Cause.TRIMMED)  # two such gaps with one id are the same


class TableGap(msgspec.Struct, eq=False):
    gap: Gap
    fields: list[str] = []
    """Only the values of these fields are missing. If there are none, whole rows are."""
    is_in_history: bool = False
    """If this is true, reading the topic from its start closes the gap."""
    is_asked: bool = False
    """If this is true, `sketchd rebuild` has asked for the history, so it is read even with `start: latest`."""

    def matters_to(self, fields: Collection[str]) -> bool:
        return not self.fields or not set(fields).isdisjoint(self.fields)


class TableGaps(msgspec.Struct):
    read: TopicsRead
    entries: list[TableGap] = []

    @property
    def running(self) -> list[TableGap]:
        """Return the gaps whose history is being read, or is to be. There is at most one for each topic."""
        return [entry for entry in self.entries if entry.gap.history]

    @property
    def are_lasting(self) -> bool:
        """This is true if rows are missing or outdated, and reading the history into them would not mend that."""
        return any(not (entry.fields or entry.is_in_history) for entry in self.entries)

    def is_adding_rows(self, topic: str | None = None) -> bool:
        """Return whether a backfill adds rows, from this topic or from any."""
        return any(not entry.fields and topic in (None, entry.gap.topic) for entry in self.running)

    def of_fields(self, fields: Collection[str]) -> list[Gap]:
        """Return the gaps that matter to a sketch of these fields. The store itself knows which values are unknown."""
        gaps = []
        for entry in (entry for entry in self.entries if entry.matters_to(fields)):
            if entry.gap.history:  # until all is read, any row may be outdated
                gaps.append(msgspec.structs.replace(entry.gap, until_ms=FOREVER, only_adds=False))
            elif not (entry.fields and entry.gap.only_adds):
                gaps.append(entry.gap)
        return gaps

    def learn(self, news: GapNews, plan: TablePlan, *, within: TableGap | None = None) -> None:
        """Note the records that a source has passed over. `within` is the gap for which a backfill was reading."""
        for gap in map(copy.deepcopy, news.opened):
            gap.only_adds = gap.cause in _ONLY_HIDE_ROWS and (within is None or within.gap.only_adds)
            if gap.cause == Cause.LATE_START:
                self._add_late_start(gap, [], plan)
            elif not (within and within.fields and gap.only_adds):
                self.add(gap, within.fields if within else [])
        for entry in self.entries:
            entry.gap.follow_dating(news)

    def add(self, gap: Gap, fields: Sequence[str] = ()) -> None:
        """Note a gap that no backfill can close.

        It is joined with an earlier one of the same cause, topic and fields.
        """
        kind, lasting = (gap.cause, gap.topic, [*fields]), (one for one in self.entries if not one.is_in_history)
        entry = next((one for one in lasting if (one.gap.cause, one.gap.topic, one.fields) == kind), None)
        if entry is None:
            self.entries.append(TableGap(gap, [*fields]))
        elif entry.gap.id != gap.id or gap.cause not in _IDENTIFIED_BY_OFFSET:
            earlier, entry.gap = entry.gap, gap
            gap.until_ms, gap.dating = max(gap.until_ms, earlier.until_ms), None
            gap.records = sum_if_known([gap.records, earlier.records])
            gap.only_adds &= earlier.only_adds
            gap.partitions = sorted({*gap.partitions, *earlier.partitions}) if earlier.partitions else []

    def begin(self, read: Sequence[Gap], plan: TablePlan) -> None:
        """Note that a new table lacks all that has been `read` of its topics."""
        for gap in read:
            self._add_late_start(copy.deepcopy(gap), [], plan)

    def resume(self, read: Sequence[Gap], new_fields: Sequence[str], plan: TablePlan) -> None:
        """Go on under a config that may name other topics or fields. `read` describes all topics, of any stream."""
        for gap in self.read.follow_edit(plan.stream, read):
            if gap.history is None or gap.history.reached:  # the topic was left, and its rows have changed meanwhile
                self.add(msgspec.structs.replace(gap, history=None, until_ms=gap.until_ms + plan.stream.max_ahead_ms))
            else:
                self._add_late_start(copy.deepcopy(gap), [], plan)
        for entry in self.entries[:]:
            kept = [field for field in entry.fields if field in plan.fields and field not in new_fields]
            if entry.fields and not kept:
                self.entries.remove(entry)
            entry.fields = kept
        for gap in read if new_fields else ():
            if plan.stream.reads(gap.topic):
                self._add_late_start(copy.deepcopy(gap), new_fields, plan)
        self.schedule_backfills(read, plan)

    def schedule_backfills(self, read: Sequence[Gap], plan: TablePlan, *, asking: str | None = None) -> None:
        """Begin or stop each backfill, as the sketches' options say. `asking` names a sketch that is being rebuilt."""
        own = {gap.topic: gap for gap in read if plan.stream.reads(gap.topic)}
        for entry in (entry for entry in self.entries if entry.is_in_history):
            entry.is_asked |= asking is not None and entry.matters_to(plan.fields_by_sketch[asking])
            if entry.gap.topic not in own or not _is_wanted(entry, plan):
                self.stop(entry)
            elif entry.gap.history is None:  # The rows that were deleted since are forgotten, so all is read anew.
                entry.gap.history = copy.deepcopy(own[entry.gap.topic].history)

    def stop(self, entry: TableGap) -> None:
        """Leave the rest of a history unread. What has been read of it may be outdated."""
        if entry.gap.history:
            entry.gap.only_adds &= not entry.gap.history.reached
            entry.gap.history = None

    def _add_late_start(self, gap: Gap, fields: Sequence[str], plan: TablePlan) -> None:
        """Note a topic's history. If some of it was lacking already, all is read anew, up to the later offsets."""
        entry = TableGap(gap, [*fields], is_in_history=True)
        gap.partitions = [*gap.history.ends] if gap.history else []
        gap.only_adds, gap.until_ms = True, gap.until_ms + plan.stream.max_ahead_ms * plan.stream.dates_events
        for earlier in [one for one in self.entries if one.is_in_history and one.gap.topic == gap.topic]:
            if earlier.gap.history and gap.history and earlier.gap.history.epoch == gap.history.epoch:
                gap.history.ends = earlier.gap.history.ends | gap.history.ends
            self.stop(earlier)
            self.entries.remove(earlier)
            entry.fields = sorted({*fields, *earlier.fields}) if fields and earlier.fields else []
            gap.only_adds, entry.is_asked = earlier.gap.only_adds, earlier.is_asked
        self.entries.append(entry)
        if not _is_wanted(entry, plan):
            self.stop(entry)


def _is_wanted(entry: TableGap, plan: TablePlan) -> bool:
    """Return whether some sketch that a gap matters to asks for its history."""
    lacking = (one for one in plan.plans if entry.matters_to(plan.fields_by_sketch[one.name]))
    return any(one.backfills or (entry.is_asked and one.sketch.backfill is not False) for one in lacking)

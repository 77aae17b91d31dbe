"""Sets up the tables of a config, and carries their rows over a restart, a reload and a rebuild."""

from collections.abc import Callable, Mapping, Sequence

from sketchd.config.compile.plan import Config
from sketchd.config.compile.table_plan import TablePlan, table_plans
from sketchd.engine.gaps.gaps import Gap
from sketchd.engine.saved_state import TableLayout
from sketchd.engine.shard import Shard
from sketchd.engine.table.table import Table
from sketchd.engine.table.table_state import TableState

Layouts = Mapping[str, TableLayout]


class Tables:
    """Puts the tables into a shard that has their sketches and clocks."""

    def __init__(self, config: Config, shard: Shard, wall_ms: int) -> None:
        self._plans = {plan.stream.name: plan for plan in table_plans(config)}
        self._shard = shard
        self._wall_ms = wall_ms
        for plan in self._plans.values():
            self._attach(plan, TableState.empty(plan))

    def without_rows(self, earlier: Layouts) -> set[str]:
        """Name the sketches whose rows or fields the earlier tables lack. Such a sketch cannot go on from its state."""
        return {
            name
            for stream, plan in self._plans.items()
            for name, fields in plan.fields_by_sketch.items()
            if (kept := self._fields_kept(stream, earlier)) is None or not kept.issuperset(fields)
        }

    def not_kept_whole(self, earlier: Layouts) -> set[str]:
        """Name the streams whose earlier tables lose their rows, or some of their fields."""
        return {stream for stream, layout in earlier.items() if self._fields_kept(stream, earlier) != {*layout.fields}}

    def resume(
        self, earlier: Layouts, state_of: Callable[[str], TableState], sources: Mapping[str, str], read: Sequence[Gap]
    ) -> None:
        """Go on from the earlier tables that fit. `sources` names the sketches that go on from earlier ones."""
        for stream, plan in self._plans.items():
            if self._fields_kept(stream, earlier) is None:
                state = TableState.empty(plan, read)
            else:
                state = state_of(stream)
                state.follow_edit(plan, sources, read, self._wall_ms)
            self._attach(plan, state)

    def refill(self, stream: str, name: str, read: Sequence[Gap], *, anew: bool) -> None:
        """Fill a sketch that has just been emptied from the rows.

        With `anew`, the rows are dropped and read again too.
        """
        plan = self._plans[stream]
        state = TableState.empty(plan, read) if anew else self._shard.tables[stream].state
        state.gaps.schedule_backfills(read, plan, asking=name)
        if len(state.rows):
            state.filled[name] = 0
        self._attach(plan, state)

    def keep_counters(self, old: Shard) -> None:
        for stream in self._plans.keys() & old.tables.keys():
            self._shard.tables[stream].refused = old.tables[stream].refused

    def _fields_kept(self, stream: str, earlier: Layouts) -> set[str] | None:
        """Name the fields of an earlier table that ours goes on with, or return None if it cannot use the rows."""
        plan, layout = self._plans.get(stream), earlier.get(stream)
        if plan is None or layout is None or layout.definition != plan.definition:
            return None
        return {name for name, definition in layout.fields.items() if plan.fields.get(name) == definition}

    def _attach(self, plan: TablePlan, state: TableState) -> None:
        shard, stream = self._shard, plan.stream.name
        table = Table(plan, state, shard.clocks[stream], shard.sketches)
        table.refused = shard.tables[stream].refused if stream in shard.tables else 0
        shard.tables[stream] = table

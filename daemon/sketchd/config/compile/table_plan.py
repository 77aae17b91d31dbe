"""Works out which fields a stream with `table` stores of each row, and which config edits invalidate them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sketchd.config.compile.plan import Config, Plan
from sketchd.config.model.derived import lineage
from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.stream import Stream
from sketchd.sketches.total import Total

TIME = "$[time]"
"""A row stores its event time under this name, which no field of a record can have."""


@dataclass(frozen=True)
class TablePlan:
    stream: Stream
    plans: tuple[Plan, ...]
    seed: int

    @cached_property
    def fields_by_sketch(self) -> dict[str, list[str]]:
        """Map each sketch's name to the stored fields that it reads. Derived fields are computed from those."""
        fields = {}
        for plan in self.plans:
            sources = list(lineage(plan.sketch.fields, self.stream.derived).sources)
            fields[plan.name] = [*sources, TIME] if plan.sketch.has_window else sources
        return fields

    @cached_property
    def definition(self) -> dict[str, Any]:
        """Collect the options that decide which rows exist. Rows are restored only into an equal definition."""
        return self._definition_of_total()

    @cached_property
    def fields(self) -> dict[str, dict[str, Any]]:
        """Map each stored field to the options that decide its values. Stored values are kept while those are equal."""
        names = dict.fromkeys(field for fields in self.fields_by_sketch.values() for field in fields)
        return {
            name: self._definition_of_total(window_ms=1) if name == TIME else self._definition_of_source(name)
            for name in names
        }

    def _definition_of_source(self, field: str) -> dict[str, Any]:
        return self._definition_of_total(self.stream.model_copy(update={"derived": {}}), item=field)

    def _definition_of_total(self, stream: Stream | None = None, **options: Any) -> dict[str, Any]:
        """Return the definition of a total with these options, so that an edit outdates rows as it does sketches."""
        sketch = SketchOptions.model_construct(name="rows", type="total", **options)
        return Plan(sketch, stream or self.stream, Total(seed=self.seed)).definition


def table_plans(config: Config) -> list[TablePlan]:
    streams = (stream for stream in config.settings.streams if stream.table)
    return [TablePlan(stream, tuple(config.plans_of(stream)), config.settings.seed) for stream in streams]

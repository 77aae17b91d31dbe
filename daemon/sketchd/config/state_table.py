"""Generates the manual's table of what editing each option does to stored state.

`python -m sketchd.config.state_table` prints it, for docs/snapshots.md.
"""

from collections.abc import Iterator

from sketchd.config.model.sketch_options import SketchOptions
from sketchd.config.model.state_effects import KeepsState, state_effects
from sketchd.config.model.stream import Stream
from sketchd.config.model.values import Section


def table_text() -> str:
    heading = ["| Of a | Editing | Empties the sketch |", "|---|---|---|"]
    return "\n".join([*heading, *_rows("sketch", SketchOptions), *_rows("stream", Stream)]) + "\n"


def _rows(noun: str, model: type[Section]) -> Iterator[str]:
    """Yield one row for all options that have the same effect."""
    options: dict[str, list[str]] = {"never": [], "always": []}
    for name, effect in state_effects(model).items():
        when = "never" if isinstance(effect, KeepsState) else effect.when or "always"
        options.setdefault(when, []).append(f"`{model.model_fields[name].alias or name}`")
    for when, names in options.items():
        yield f"| {noun} | {', '.join(names)} | {when[0].upper()}{when[1:]} |"


if __name__ == "__main__":
    print(table_text(), end="")

"""Traces fields back through a stream's derived ones, to those that the records hold."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from sketchd.config.model.expressions import Expression
from sketchd.config.model.paths import holders, root_of


@dataclass
class Lineage:
    """Says what some fields are made from. A path with `[]` stands for its array."""

    sources: dict[str, None] = field(default_factory=dict)
    """These fields are read from the records."""
    derived: dict[str, Expression] = field(default_factory=dict)
    """These are computed. Each comes after those that it reads."""
    circular: list[str] = field(default_factory=list)
    """These are derived from each other, and cannot be computed."""


def derived_holder(path: str, derived: Mapping[str, Expression], within: str | None = None) -> str | None:
    """Return the derived field that a path names or leads into, if any.

    `within` is the derived field whose expression has the path. There, its own name means the record's field.
    """
    return next((name for name in (path, *holders(path)) if name in derived and name != within), None)


def lineage(fields: Iterable[str], derived: Mapping[str, Expression]) -> Lineage:
    found = Lineage()

    def visit(path: str, readers: tuple[str, ...]) -> None:
        name = derived_holder(path, derived, readers[-1] if readers else None)
        if name is None:
            found.sources[path] = None
        elif name in readers:
            if not found.circular:
                found.circular = list(readers[readers.index(name) :])
        elif name not in found.derived:
            for inner in derived[name].fields:
                visit(inner, (*readers, name))
            found.derived[name] = derived[name]

    for path in fields:
        visit(root_of(path), ())
    return found

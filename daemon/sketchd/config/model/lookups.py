"""Declares a stream's look-up files, and finds the columns that its expressions take from them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Protocol

from pydantic import PlainSerializer, PlainValidator

from sketchd.config.model.expressions import Expression
from sketchd.config.model.values import described_as


class LookupContent(Protocol):
    """Is what has been read from a look-up file. Its answers never change, and any thread may ask for them."""

    @property
    def digests(self) -> Mapping[str, str]:
        """This has a text for each column, which is another if the column gives any key another value."""

    @property
    def nbytes(self) -> int: ...

    def find(self, keys: Any, column: str) -> Any:
        """Return a Column of values for a Column of keys."""


class FileStamp(NamedTuple):
    """Tells one version of a file from another, without reading it."""

    inode: int
    size_bytes: int
    modified_ns: int
    changed_ns: int


class LookupVersion(NamedTuple):
    content: LookupContent
    stamp: FileStamp


@dataclass
class LookupFile:
    """Names a look-up file, and holds the version of it that is in use.

    The version is the only part of a config that changes while it runs. All who have the stream share it, and only
    the thread that owns the sketches replaces it.
    """

    path: Path
    version: LookupVersion | None = field(default=None, compare=False, repr=False)

    @property
    def content(self) -> LookupContent:
        assert self.version is not None, "the config was loaded without load_lookups"
        return self.version.content

    @property
    def nbytes(self) -> int:
        return self.version.content.nbytes if self.version else 0


NewVersions = list[tuple[LookupFile, LookupVersion]]


def use_versions(versions: NewVersions) -> None:
    for file, version in versions:
        file.version = version


class LookupColumn(NamedTuple):
    lookup: str
    column: str

    @classmethod
    def of(cls, call: Expression) -> "LookupColumn":
        name, _, column = call.operands
        return cls(name.text, column.text)


def columns_looked_up(expressions: Iterable[Expression]) -> list[LookupColumn]:
    nodes = (node for expression in expressions for node in expression.nodes())
    return sorted({LookupColumn.of(node) for node in nodes if node.operation == "lookup"})


def numeric_columns(derived: Mapping[str, Expression], numeric_fields: Collection[str]) -> list[LookupColumn]:
    """List the columns whose values these derived fields compute with, or give to a field that is read as a number."""
    operands = [operand for expression in derived.values() for operand in expression.numeric_operands]
    whole = [expression for name, expression in derived.items() if name in numeric_fields]
    outcomes = (node for expression in (*operands, *whole) for node in expression.outcomes())
    return sorted({LookupColumn.of(node) for node in outcomes if node.operation == "lookup"})


def _lookup_file(path: object) -> LookupFile:
    if not isinstance(path, str) or not path or "\0" in path:
        raise ValueError("expected the path of a CSV or an .mmdb file")
    return LookupFile(Path(path))


LookupPath = Annotated[
    LookupFile, PlainValidator(_lookup_file), PlainSerializer(lambda file: str(file.path)), described_as("string")
]

"""Makes the read plan for one schema and the fields in use."""

import functools
import re
from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints
from sketchd.events.kinds import COLON, COMMA
from sketchd.events.read_plans import nodes as n
from sketchd.events.read_plans.types import Member, Type

_MOST_NODES = 50_000
_MOST_BITS = 63
_SCALAR_JSON_BYTES = 64
_ONE_STEP = re.compile(r'[^.\[$"\\]+')
_COMPOSITES = (n.RECORD, n.ARRAY, n.MAP)


class ReadPlan(NamedTuple):
    nodes: Ints
    labels: Bytes


class _Use(NamedTuple):
    """Says what a value is needed for. If it has neither `path` nor `after`, it is only checked and skipped."""

    path: str | None = None
    """The value is at this path, which is a field's or leads to one."""
    after: int = 0
    """The value is part of a field's JSON, where this comma or colon follows it."""
    label: str = ""
    within: tuple[Type, ...] = ()
    """Lists the types that enclose the value in that JSON."""


_UNUSED = _Use()


def read_plan(root: Type, fields: Sequence[str], whole: Collection[str]) -> ReadPlan | None:
    """Plan how to read `fields`, or return None if no plan can read the schema.

    An array or a map is written as JSON, and longer paths are then looked up in that. The same holds for a record whose
    path is in `whole`. Of any other record, only the members in use are written.
    """
    if root.text_format != n.RECORD or {"schema", "payload"} <= {member.name for member in root.members}:
        return None  # It may be a batch, or Kafka Connect's wrapper.
    try:
        return _Planner(fields, whole).plan(root)
    except _NoPlanError:
        return None


class _NoPlanError(Exception):
    """The schema is too large for a plan, or has names that a plan cannot follow."""


class _Planner:
    """Lays nodes out breadth first, so that the members of each are consecutive."""

    def __init__(self, fields: Sequence[str], whole: Collection[str]) -> None:
        self._positions = {field: position for position, field in enumerate(fields)}
        self._whole = whole
        self._rows: list[list[int]] = []
        self._labels = bytearray()
        self._pending: deque[tuple[list[int], Type, _Use]] = deque()
        self._first_unused: dict[Type, int] = {}
        self._json_bytes = functools.cache(_json_bytes)

    def plan(self, root: Type) -> ReadPlan:
        self._add(Member(root), _Use(path=""))
        while self._pending:
            row, kind, use = self._pending.popleft()
            if len(self._rows) > _MOST_NODES or (row[n.TEXT_FORMAT] != n.UNUSED and not _has_plain_names(kind)):
                raise _NoPlanError
            first = len(self._rows)
            if row[n.TEXT_FORMAT] in (n.UNUSED, n.RARE):  # all such nodes of a type share their members
                first = self._first_unused.setdefault(kind, first)
            row[n.FIRST_MEMBER], row[n.MEMBERS_END] = first, first + len(kind.members)
            if first == len(self._rows):
                self._add_members(kind, row, use)
        labels = self._labels + bytes(16)  # they are copied 16 bytes at a time
        return ReadPlan(np.array(self._rows, np.int64), np.frombuffer(labels, np.uint8))

    def _add_members(self, kind: Type, parent: list[int], use: _Use) -> None:
        rows = [self._add(member, self._use_of(member, kind, parent[n.TEXT_FORMAT], use)) for member in kind.members]
        if kind.members[0].is_key and rows[0][n.TEXT_FORMAT] == n.TEXT and _may_be_composite(kind.members[1].type):
            rows[0][n.TEXT_FORMAT] = n.PLAIN_KEY  # or it would matter in which order the keys `a.b` and `a` come
        if kind.has_tags:
            _give_bits(parent, kind.members, rows)

    def _add(self, member: Member, use: _Use) -> list[int]:
        kind, row = member.type, [0] * n.WIDTH
        row[n.ENCODING], row[n.SIZE_BYTES], row[n.SCALE] = kind.encoding, kind.size_bytes, kind.scale
        row[n.NUMBER], row[n.WHEN_UNSET], row[n.DEFAULT] = member.number, member.when_unset, member.default
        row[n.TEXT_FORMAT], row[n.FIELD] = self._text_format(kind, use), self._positions.get(use.path or "", n.NONE)
        row[n.AFTER], row[n.JSON_BYTES] = use.after, self._json_bytes(kind)
        row[n.TAG], row[n.LABEL_AT] = member.tag, len(self._labels)
        self._labels += use.label.encode(errors="replace")
        row[n.LABEL_END] = len(self._labels)
        self._rows.append(row)
        if kind.members:
            self._pending.append((row, kind, use))
        return row

    def _text_format(self, kind: Type, use: _Use) -> int:
        if use.path is None and not use.after:
            return n.UNUSED
        if kind.text_format == n.RECORD and use.path is not None and not (use.path and use.path in self._whole):
            return n.TRANSPARENT
        return n.RARE if kind.text_format == n.RECORD and kind in use.within else kind.text_format

    def _use_of(self, member: Member, parent: Type, text_format: int, use: _Use) -> _Use:
        """Say what a member is needed for, given how its parent is written and used."""
        if text_format in (n.UNUSED, n.RARE):
            return _UNUSED
        if text_format in (n.ENUM, n.OPEN_ENUM):
            return _Use(label=member.name)
        if member.is_key:
            return _Use(after=COLON)
        if text_format in _COMPOSITES:
            return _Use(None, COMMA, f'"{member.name}":' if text_format == n.RECORD else "", (*use.within, parent))
        if parent.text_format != n.RECORD:
            return use
        path = f"{use.path}.{member.name}" if use.path else member.name
        return _Use(path) if path in self._positions else _UNUSED


def _give_bits(parent: list[int], members: list[Member], rows: list[list[int]]) -> None:
    """Give a bit to each member that is in use, or that shares a `one_of` with one that is."""
    pairs = list(zip(members, rows, strict=True))
    in_use = {member.one_of for member, row in pairs if member.one_of and row[n.TEXT_FORMAT] != n.UNUSED}
    tracked = [(member, row) for member, row in pairs if row[n.TEXT_FORMAT] != n.UNUSED or member.one_of in in_use]
    if len(tracked) > _MOST_BITS:
        raise _NoPlanError
    for place, (_, row) in enumerate(tracked):
        row[n.BIT] = 1 << place
    for member, row in tracked:
        row[n.RIVALS] = sum(other_row[n.BIT] for other, other_row in tracked if _must_not_follow(member, other))
        if row[n.TEXT_FORMAT] != n.UNUSED and member.when_unset != n.STAYS_ABSENT:
            parent[n.WITH_DEFAULTS] |= row[n.BIT]


def _must_not_follow(member: Member, other: Member) -> bool:
    return member is other or member.is_key or (member.one_of is not None and member.one_of == other.one_of)


def _has_plain_names(kind: Type) -> bool:
    """Return whether each of a type's names is one step of a path, and needs no escape in JSON."""
    names = [member.name for member in kind.members]
    has_names = kind.text_format in (n.RECORD, n.ENUM, n.OPEN_ENUM)
    return not has_names or (len(set(names)) == len(names) and all(map(_ONE_STEP.fullmatch, names)))


def _may_be_composite(kind: Type) -> bool:
    if kind.text_format == n.TRANSPARENT:
        return any(_may_be_composite(member.type) for member in kind.members)
    return kind.text_format in _COMPOSITES


def _scalar_bytes(kind: Type) -> int:
    """Return an upper bound on a scalar's size as JSON, not counting the bytes copied from the record."""
    if kind.text_format == n.TRANSPARENT:
        return _SCALAR_JSON_BYTES + max((_scalar_bytes(member.type) for member in kind.members), default=0)
    symbols = kind.members if kind.text_format in (n.ENUM, n.OPEN_ENUM) else ()
    return _SCALAR_JSON_BYTES + max((6 * len(symbol.name) for symbol in symbols), default=0)


def _json_bytes(kind: Type) -> int:
    """Return an upper bound on what a value adds to its record's JSON, counting each scalar member once."""
    if kind.text_format in (n.ENUM, n.OPEN_ENUM):
        return _scalar_bytes(kind)
    members = (6 * len(one.name) + _scalar_bytes(one.type) + one.default_bytes for one in kind.members)
    return _SCALAR_JSON_BYTES + sum(members)

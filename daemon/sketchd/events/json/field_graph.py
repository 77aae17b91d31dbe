"""Turns field paths into a graph that the scanner walks while it reads a record."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchd.columnar.arrays import Bytes, Ints, offsets_of
from sketchd.config.model.paths import STEP

NOWHERE = -1
INDEX, LENGTH, FIRST_WORD, NAME_AT, CHILD = range(5)  # columns of `edges`


class FieldGraph(NamedTuple):
    """Holds field paths as a graph. Its nodes are the prefixes of the paths, and node 0 is the record.

    An edge is a member's name or an array's index. `a.b` is a nested field or a flat one of that name, so every run of
    steps is also an edge under its literal name.
    """

    first_edge: Ints
    """Gives each node's first edge. Its edges end where the next node's begin."""
    edges: Ints
    names: Bytes
    column: Ints
    """Gives for each node the position of the path that ends there, or NOWHERE."""
    holder_bit: Ints
    """Gives each node that has edges one bit, and the others 0. With more than 63 such nodes, some share a bit."""
    root: int
    """A scan begins at this node. Unless it is node 0, the record may be any value."""


def field_graph(paths: Sequence[str], root: str = "") -> FieldGraph:
    nodes = {"": 0}
    edges: list[dict[str | int, int]] = [{}]
    for path in paths:
        cuts = sorted({0, len(path), *(step.start() for step in STEP.finditer(path))})
        for cut in cuts:
            if nodes.setdefault(path[:cut], len(nodes)) == len(edges):
                edges.append({})
        for i, start in enumerate(cuts):
            for end in cuts[i + 1 :]:
                if (label := _edge_label(path, start, end)) is not None:
                    edges[nodes[path[:start]]][label] = nodes[path[:end]]
    names = bytearray()
    rows = []
    for label, child in (edge for of_node in edges for edge in of_node.items()):
        name = label.encode() if isinstance(label, str) else b""
        first_word = int.from_bytes(name[:8].ljust(8, b"\0"), "little", signed=True)
        kind = (NOWHERE, len(name)) if isinstance(label, str) else (label, NOWHERE)
        rows.append((*kind, first_word, len(names), child))
        names += name
    column = np.full(len(nodes), NOWHERE)
    column[[nodes[path] for path in paths]] = np.arange(len(paths))
    first_edge = offsets_of(np.array([len(of_node) for of_node in edges]))
    table = np.array(rows, np.int64).reshape(-1, 5)
    is_holder = np.diff(first_edge) > 0
    holder_bit = is_holder * (1 << (np.cumsum(is_holder) % 63))
    return FieldGraph(first_edge, table, np.frombuffer(names, np.uint8), column, holder_bit, nodes[root])


def _edge_label(path: str, start: int, end: int) -> str | int | None:
    if start == 0:
        return path[:end]
    if path[start] == ".":
        return path[start + 1 : end]
    index = STEP.fullmatch(path, start, end)
    return int(index[1]) if index else None

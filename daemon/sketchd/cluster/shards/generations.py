"""Decides where a shard's next snapshot goes, so that the one before it stays to fall back on. It does no I/O.

A shard's snapshots take turns in two slots. The shuffle topic is kept from the older one's offset on, so either
snapshot leads to the same state.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

FIRST_SLOT = "snapshot"
"""This names the first slot. Release 0.1.0 reads only this one, and can go on from the snapshot in it."""
SLOTS = (FIRST_SLOT, "snapshot-b")


class Generation(NamedTuple):
    slot: str
    offset: int
    """The snapshot has the shuffle messages before this offset."""


@dataclass(slots=True)
class Generations:
    """Holds what a shard's owner knows of the shard's two slots."""

    newest: Generation | None = None
    """The shard can be restored whole from this snapshot. Without one, the next snapshot goes into both slots."""
    chunks: dict[str, int] = field(default_factory=dict)
    """Each slot has at most this many chunks in the topic. A smaller snapshot must delete those beyond its own."""
    _older: Generation | None = None

    @property
    def next_slots(self) -> list[str]:
        return [slot for slot in reversed(SLOTS) if self.newest is None or slot != self.newest.slot]

    def are_at(self, offset: int) -> bool:
        """Return whether two separate writes have stored the shard at this offset, so that a third adds nothing."""
        return all(generation and generation.offset == offset for generation in (self.newest, self._older))

    def note_attempt(self, chunks: int) -> None:
        """Note that the next slots are being written. A transaction that fails may be committed after all."""
        self.chunks |= {slot: max(self.chunks.get(slot, 0), chunks) for slot in self.next_slots}

    def note_stored(self, offset: int, chunks: int) -> int:
        """Note that the next slots are written, and return the first shuffle offset that a slot still needs."""
        slots = self.next_slots
        self.chunks |= dict.fromkeys(slots, chunks)
        self._older, self.newest = self.newest, Generation(slots[-1], offset)
        return (self._older or self.newest).offset

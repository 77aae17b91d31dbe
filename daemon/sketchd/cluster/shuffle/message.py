"""The records of the shuffle topic: 7 bytes "SKETCHD", one byte of format version, and a Parcel in MessagePack."""

import msgspec

from sketchd.cluster.shuffle.update_batch import PackedBatch
from sketchd.columnar.archive import NewerFormatError
from sketchd.columnar.arrays import StateError

FORMAT_VERSION = 1
_MAGIC = b"SKETCHD"


class StreamProgress(msgspec.Struct):
    """What every shard must know of a stream, also one that gets none of its keys."""

    earliest_ms: int | None = None
    newest_ms: int | None = None
    """The range of the believable event times."""
    empties: bool = False
    """Whether all that came before this parcel is void."""


class ShuffleMessage(msgspec.Struct):
    """From one router to one shard. It stands alone, so that a snapshot may fall between any two."""

    sent_ms: int
    topics: list[str]
    """Those that its events were read from."""
    recipes: dict[str, bytes]
    """By feed, every sketch of the router's config. Any other that reads those topics has now missed events."""
    streams: dict[str, StreamProgress]
    parts: list[tuple[str, PackedBatch]]
    """Each after its feed."""


def write_message(message: ShuffleMessage) -> bytes:
    return _MAGIC + bytes([FORMAT_VERSION]) + msgspec.msgpack.encode(message)


def is_message(value: bytes) -> bool:
    return value.startswith(_MAGIC) and len(value) > len(_MAGIC)


def read_message(value: bytes) -> ShuffleMessage:
    """Raises StateError."""
    if (version := value[len(_MAGIC)]) > FORMAT_VERSION:
        raise NewerFormatError(f"it has format version {version}, and this release reads up to {FORMAT_VERSION}")
    try:
        return msgspec.msgpack.decode(memoryview(value)[len(_MAGIC) + 1 :], type=ShuffleMessage)
    except msgspec.DecodeError as error:
        raise StateError(f"it is damaged: {error}") from None

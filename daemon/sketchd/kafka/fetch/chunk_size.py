"""Chooses how many messages are taken from the client at once. A fetch may pass its limit by so many."""

_FIRST_MESSAGES = 16
_MOST_GROWTH = 64
_CHUNK_BYTES = 24 << 20
LONGEST_WAIT_S = 0.02  # a chunk goes on filling while it waits, however large its messages are


class ChunkSize:
    """Takes fewer messages while they are large."""

    def __init__(self, most_messages: int, longest_wait_s: float = LONGEST_WAIT_S) -> None:
        self._messages = _FIRST_MESSAGES
        self._most_messages = most_messages
        self._longest_wait_s = longest_wait_s
        self._is_idle = True

    def next_chunk(self, left_s: float, taken: int) -> tuple[int, float]:
        """Return how many messages to ask for and how long to wait, in a fetch that has `taken` so many by now.

        An idle reader waits for a single message, and so need not wake up meanwhile.
        """
        if self._is_idle and not taken and left_s > self._longest_wait_s:
            return 1, left_s
        return self._messages, min(max(left_s, 0), self._longest_wait_s)

    def learn(self, messages: int, size_bytes: int) -> None:
        """Note that the messages of a fetch have had this size in all."""
        self._is_idle = not size_bytes
        if size_bytes:
            fitting = max(_CHUNK_BYTES * messages // size_bytes, 1)
            self._messages = min(fitting, _MOST_GROWTH * self._messages, self._most_messages)

"""The events that both simulations send, the sketches that count them, and the exact answers."""

from collections import Counter

BYTES = "{name: bytes, type: total, by: [k], weight: w}"
USERS = "{name: users, type: distinct, item: u, window: 4s, step: 1s}"
NEWCOMER = "{name: newcomer, type: total, by: [p], weight: mark}"
"""Only some configs have this sketch."""
ON_EVENT_CLOCK = {"time": "ts", "clock": "event"}

_FIRST_EVENT_MS = 1_000_000_000_000
_MARK = 1 << 20  # an event's mark is this plus its number, so a sum tells how many events there were, and which


def add_event(partitions, draw, now_s):
    """Append a random event to one of the lists in `partitions`, and return it."""
    number = draw(len(partitions))
    time_ms = _FIRST_EVENT_MS + int(1000 * now_s) - draw(3000)
    fields = {"k": draw(4), "u": draw(60), "w": draw(-9, 999), "mark": _MARK + len(partitions[number])}
    partitions[number].append({"ts": time_ms, "p": number, **fields})
    return partitions[number][-1]


def true_bytes(events):
    totals = Counter()
    for event in events:
        totals[str(event["k"])] += event["w"]
    return totals


def true_users(events):
    newest = max((event["ts"] // 1000 for event in events), default=0)
    return len({event["u"] for event in events if event["ts"] // 1000 > newest - 4})


def marked_events(total):
    """Return how many events a sum of marks has."""
    return int(total) // _MARK


def ends_at(total, end):
    """Return whether a sum of marks is that of a partition's events just before `end`, each once and with no gap."""
    count, number_sum = divmod(int(total), _MARK)
    return count <= end and number_sum == sum(range(end - count, end))

"""Defines the tiers of a sketch's history. The history file stores the lengths, so those can never change."""

MINUTE_MS, HOUR_MS, DAY_MS = 60_000, 3_600_000, 86_400_000
MINUTES_KEPT_MS, HOURS_KEPT_MS = 2 * DAY_MS, 14 * DAY_MS
"""An hour keeps its minutes for so long, and a day its hours."""
ROLL_UPS_MS = tuple(days * DAY_MS for days in (4, 16, 64, 256))
"""Days are also kept added up in panes of these lengths, so that a long range reads only a few."""


def panes_retained(retain_ms: int) -> int:
    """Return how many panes a history has at most, in all tiers together, if no event comes late."""
    minutes, hours = min(retain_ms + DAY_MS, MINUTES_KEPT_MS + HOUR_MS), min(retain_ms, HOURS_KEPT_MS) + DAY_MS
    roll_ups = sum(retain_ms // length_ms for length_ms in ROLL_UPS_MS)
    return minutes // MINUTE_MS + hours // HOUR_MS + retain_ms // DAY_MS + 1 + roll_ups

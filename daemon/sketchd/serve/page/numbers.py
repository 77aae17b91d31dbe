"""Formats numbers and ages for the status page."""

import math

_PREFIXES = ((1e12, "T"), (1e9, "G"), (1e6, "M"))


def short(value: float | None) -> str:
    """Format a number to four significant digits, or from a thousand to a million as an integer."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    size, prefix = next(((size, prefix) for size, prefix in _PREFIXES if size <= abs(value) < 1e15), (1, ""))
    text = f"{value:,.0f}" if 999.95 <= abs(value) < 1e6 else f"{value / size:.4g}{prefix and ' '}{prefix}"
    return text.replace("-", "−")


def in_full(value: float | None) -> str:
    return short(value) if value is None or not math.isfinite(value) else f"{value:,.15g}"


def age(ms: float) -> str:
    seconds = max(ms, 0) / 1000
    units = ((2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min"), (0, 1, "s"))
    return next(f"{seconds // size:.0f} {unit}" for least, size, unit in units if seconds >= least)

"""Formats numbers, ages and long texts for the status page."""

import decimal
import math
from collections.abc import Callable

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


def incomplete_bounds(
    lower: float, upper: float, text: Callable[[float], str] = short, whole_below: float = 1e6
) -> str:
    """Put the bounds of an incomplete answer into words. They are rounded outwards, so that the words stay true.

    A bound keeps four digits, or below `whole_below` its units if that is finer.
    """

    def rounded(bound: float, rounding: str) -> str:
        digits = max(len(f"{abs(bound):.0f}"), 4) if abs(bound) < whole_below else 4
        return text(float(decimal.Context(digits, rounding).create_decimal(f"{bound:.15g}")))

    least, most = rounded(lower, decimal.ROUND_FLOOR), rounded(upper, decimal.ROUND_CEILING)
    if math.isfinite(lower):
        return f"{least} to {most}" if math.isfinite(upper) else f"at least {least}"
    return f"at most {most}" if math.isfinite(upper) else "unknown"


def percent(share: float) -> str:
    return f"{100 * share:.{2 if 0 < abs(share) < 0.01 else 1}f}%".replace("-", "−")


def points(change: float) -> str:
    """Format a change of a share in percentage points, with its sign."""
    return f"{100 * change:+.{2 if abs(change) < 0.01 else 1}f}".replace("-", "−")


def points_between(lower: float, upper: float) -> str:
    if not math.isfinite(upper - lower) or upper - lower >= 2:
        return "unknown"
    return f"{points(lower)} to {points(upper)}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def cut_in_middle(text: str, most: int) -> str:
    """Shorten a text at its middle, because paths and addresses often differ only at their end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-(most // 2) :]}"


def age(ms: float) -> str:
    seconds = max(ms, 0) / 1000
    units = ((2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min"), (0, 1, "s"))
    return next(f"{seconds // size:.0f} {unit}" for least, size, unit in units if seconds >= least)

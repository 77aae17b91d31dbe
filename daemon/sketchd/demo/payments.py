"""Generates the imaginary shop's payments. They are few enough for the embedded broker to hold hours of them."""

from typing import Any

import numpy as np

from sketchd.config.model.retention import HOUR_MS, MINUTE_MS

Payment = dict[str, Any]

HISTORY_MS = 3 * HOUR_MS
_MOST_PER_S = 4
_OUTAGE_AGO_MS, _OUTAGE_MS = 45 * MINUTE_MS, 20 * MINUTE_MS
_PROVIDERS = {"cardnet": 0.45, "swiftpay": 0.35, "wallet": 0.2}
_APPS = {"web": 0.45, "android": 0.35, "ios": 0.2}
_COUNTRIES = {"US": 0.4, "DE": 0.2, "IN": 0.15, "BR": 0.15, "JP": 0.1}


class Payments:
    """There has been an outage, in which most payments from one app through one provider timed out."""

    def __init__(self, seed: int, now_ms: int) -> None:
        self._random = np.random.default_rng(seed)
        from_ms = now_ms - now_ms % MINUTE_MS - _OUTAGE_AGO_MS
        self.outage_ms = range(from_ms, from_ms + _OUTAGE_MS)

    def between(self, from_ms: int, until_ms: int) -> list[Payment]:
        random, span_ms = self._random, until_ms - from_ms
        times_ms = np.sort(from_ms + random.integers(0, max(span_ms, 1), random.poisson(_MOST_PER_S * span_ms / 1000)))
        times_ms = times_ms[random.random(len(times_ms)) < 0.8 + 0.2 * np.sin(2 * times_ms / HOUR_MS)]  # a slow wave
        count = len(times_ms)
        providers, apps = self._drawn(_PROVIDERS, count), self._drawn(_APPS, count)
        in_outage = (times_ms >= self.outage_ms.start) & (times_ms < self.outage_ms.stop)
        is_hit = in_outage & (providers == "swiftpay") & (apps == "android")
        has_timed_out = random.random(count) < np.where(is_hit, 0.9, 0.004)
        latencies_ms = np.where(has_timed_out, random.normal(5000, 40, count), random.lognormal(6, 0.4, count))
        columns = {
            "ts": times_ms,
            "customer": np.char.add("c", (30_000 * random.random(count) ** 2).astype(int).astype(str)),
            "provider": providers,
            "app": apps,
            "country": self._drawn(_COUNTRIES, count),
            "outcome": np.where(has_timed_out, "timeout", self._drawn({"paid": 0.97, "declined": 0.03}, count)),
            "latency_ms": latencies_ms.round(),
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def _drawn(self, shares: dict[str, float], count: int) -> np.ndarray[Any, np.dtype[np.str_]]:
        return self._random.choice(list(shares), count, p=list(shares.values()))

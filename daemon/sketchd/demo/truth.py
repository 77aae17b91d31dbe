"""Computes the demo's exact answers directly from the events."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sketchd.demo.payments import Payment
from sketchd.demo.traffic import WebRequest


@dataclass(frozen=True)
class Requests:
    """Holds the requests of one window. Each count is made once, because the daemon waits for the GIL meanwhile."""

    rows: list[WebRequest]

    @cached_property
    def by_service(self) -> Mapping[str, "Requests"]:
        groups: dict[str, Requests] = defaultdict(lambda: Requests([]))
        for request in self.rows:
            groups[request["service"]].rows.append(request)
        return groups

    @cached_property
    def users(self) -> Counter[str]:
        return Counter([request["user"]["id"] for request in self.rows])

    @cached_property
    def paths(self) -> Counter[str]:
        return Counter([request["path"] for request in self.rows])

    def share(self, path: str) -> float:
        return self.paths[path] / max(len(self.rows), 1)

    def share_with(self, values: Mapping[str, str]) -> float:
        matching = self.rows
        for field, value in values.items():
            matching = [request for request in matching if str(request[field]) == value]
        return len(matching) / max(len(self.rows), 1)


def exact_answer(sketch: str, labels: Mapping[str, str], now: Requests, before: Requests) -> float:
    """Compute a series of a sketch in web.yaml exactly, from the requests in its window and in the one before."""
    if "service" in labels:
        now, before = now.by_service[labels["service"]], before.by_service[labels["service"]]
    match sketch:
        case "requests" | "mix":
            return len(now.rows)
        case "mix_differs":
            values = dict(pair.split("=") for pair in labels["values"].split(","))
            return now.share_with(values) - before.share_with(values)
        case "visitors":
            return len(now.users)
        case "hot_paths":
            return now.paths[labels["item"]]
        case "statuses":
            return [request["status"] for request in now.rows].count(int(labels["item"]))
        case "path_entropy":
            return -sum(share * math.log2(share) for share in map(now.share, now.paths))
        case "drift":
            return math.hypot(*(now.share(path) - before.share(path) for path in {*now.paths, *before.paths}))
        case "moved_paths":
            return now.share(labels["item"]) - before.share(labels["item"])
        case "audience":
            users, earlier = now.users.keys(), before.users.keys()
            returning = len(users & earlier)
            parts = {"new": len(users) - returning, "returning": returning, "gone": len(earlier) - returning}
            return parts[labels["part"]]
        case "scanners":
            user = labels["item"]
            return len({request["path"] for request in now.rows if request["user"]["id"] == user})
        case "skew":
            return sum(count**2 for count in now.users.values())
        case "latency":
            return _percentile([request["latency_ms"] for request in now.rows], labels)
        case "bytes_served":
            return float(sum(r["bytes"] for r in now.rows if labels["subset"] == "all" or r["status"] >= 500))
    raise KeyError(sketch)


def exact_for_payments(sketch: str, labels: Mapping[str, str], payments: list[Payment]) -> float:
    match sketch:
        case "failed_payments":
            return sum(payment["outcome"] != "paid" for payment in payments)
        case "payment_latency":
            return _percentile([payment["latency_ms"] for payment in payments], labels)
        case "payers":
            return len({payment["customer"] for payment in payments if payment["app"] == labels["app"]})
    raise KeyError(sketch)


def _percentile(values: list[float], labels: Mapping[str, str]) -> float:
    return float(np.percentile(values or [math.nan], float(labels["percentile"]), method="inverted_cdf"))

"""Feeds the embedded broker, and compares what the daemon publishes with the exact answers."""

import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from urllib.parse import urlencode

from sketchd.clock import Clock
from sketchd.config.load.loader import parse_config
from sketchd.config.model.retention import MINUTE_MS
from sketchd.config.model.values import Address
from sketchd.demo.payments import HISTORY_MS, Payment, Payments
from sketchd.demo.sender import PAYMENTS_TOPIC, Sender, Tick
from sketchd.demo.traffic import WebRequest, is_incident
from sketchd.demo.truth import Requests, exact_answer, exact_for_payments
from sketchd.engine.time.window import Window
from sketchd.engine.view import Series, View
from sketchd.runtime.daemon import Daemon
from sketchd.runtime.warmup import warm_up
from sketchd.serve.api import ranges
from sketchd.serve.errors import HttpError
from sketchd.serve.page.times import SPAN, TimeRange

_TIMEOUT_S = 60.0
_START_MS = 4000
_PAST_MS = 22_000  # two windows and a step, so that every estimate is whole from the start

Row = tuple[str, Series, float]
"""This has a sketch's name, its estimate and the exact answer."""


@dataclass(frozen=True, slots=True)
class DemoReport:
    elapsed_s: float
    events: int
    incident: bool
    rows: list[Row]


@dataclass(frozen=True, slots=True)
class PastReport:
    """Has what the history says of the outage that the payments had before the demo began."""

    outage: TimeRange
    url: str
    rows: list[Row]


class Demo:
    def __init__(self, listen: Address, state: Path, duration_s: float) -> None:
        self._sender = Sender(None)
        environment = {"BROKERS": self._sender.address, "LISTEN": str(listen), "STATE": str(state)}
        environment["SEED"] = str(time.time_ns())
        text = resources.files("sketchd.demo").joinpath("web.yaml").read_bytes()
        config = parse_config(text, file="web.yaml", environment=environment)
        # The past is sent before the daemon starts, which would otherwise take it for misdated new events. Compiling
        # comes first, so that it is still recent by then.
        warm_up(config)
        now_ms = Clock().wall_ms()
        self._payments = Payments(seed=now_ms, now_ms=now_ms)
        self._payments_sent, self._paid_until_ms = 0, 0
        past = self._send_payments(now_ms - HISTORY_MS - MINUTE_MS, now_ms)
        self._in_outage = [payment for payment in past if payment["ts"] in self._payments.outage_ms]
        ticks = self._with_payments(self._sender.ticks(duration_s, past_ms=_PAST_MS, start_ms=_START_MS))
        self._ticks = itertools.chain([next(ticks)], ticks)
        self.daemon = Daemon(config)
        self._recent: list[WebRequest] = []

    def reports(self) -> Iterator[DemoReport]:
        """Send traffic and yield one report a second, while the daemon runs in another thread."""
        for tick in self._ticks:
            self._recent += tick.requests
            if view := self._view_of_all():
                from_ms = min(stream.clock_ms or 0 for stream in view.streams) - _PAST_MS
                self._recent = [request for request in self._recent if request["ts"] >= from_ms]
                rows = list(self._compare(view))
                yield DemoReport(tick.elapsed_s, self._sender.sent, is_incident(tick.elapsed_s), rows)
            if self.daemon.stopping:
                return

    def past_report(self) -> PastReport | None:
        """Ask the history about the outage. Call this after the first report, when the past has been read.

        Returns None if the daemon does not answer, as when it is stopping.
        """
        outage = TimeRange(self._payments.outage_ms.start, self._payments.outage_ms.stop)
        try:
            rows = list(self._compare_history(outage))
        except HttpError:
            return None
        query = urlencode(
            {"sketch": "failed_payments", "from": "now-3h", **outage.as_query(SPAN)}, doseq=True, safe=":"
        )
        return PastReport(outage, f"{self.daemon.url}/?{query}", rows)

    def _compare_history(self, outage: TimeRange) -> Iterator[Row]:
        holder = self.daemon.status_holder
        for plan in (sketch.plan for sketch in holder.status.view.sketches if sketch.plan.stream.name == "payments"):
            sums = ranges.ask_range(holder, plan, outage.by_key(plan))
            for series in ranges.estimates_of(sums).series():
                yield plan.name, series, exact_for_payments(plan.name, series.labels, self._in_outage)

    def _with_payments(self, ticks: Iterator[Tick]) -> Iterator[Tick]:
        for tick in ticks:
            self._send_payments(max(tick.from_ms, self._paid_until_ms), tick.until_ms)
            yield tick

    def _send_payments(self, from_ms: int, until_ms: int) -> list[Payment]:
        payments = self._payments.between(from_ms, until_ms)
        self._sender.send(PAYMENTS_TOPIC, payments, keys=[payment["customer"] for payment in payments])
        self._payments_sent, self._paid_until_ms = self._payments_sent + len(payments), until_ms
        return payments

    def _view_of_all(self) -> View | None:
        """Wait for the first view that includes every event so far, since only then are the exact answers known."""
        deadline_s = time.monotonic() + _TIMEOUT_S
        while time.monotonic() < deadline_s and not self.daemon.stopping:
            view = self.daemon.status_holder.status.view
            has_all = sum(stream.events for stream in view.streams) == self._sender.sent + self._payments_sent
            if has_all and not any(stream.is_behind for stream in view.streams):
                return view
            time.sleep(0.02)
        return None

    def _compare(self, view: View) -> Iterator[Row]:
        """Pair each series of the requests with its exact answer for the window that ends at the stream's clock."""
        for sketch in (sketch for sketch in view.sketches if sketch.plan.stream.name == "requests"):
            window = Window.of(sketch.plan)
            assert window is not None
            assert sketch.clock_ms is not None
            first_ms = window.span(sketch.clock_ms).start_ms
            requests, before = (
                Requests([request for request in self._recent if 0 <= request["ts"] - start_ms < window.length_ms])
                for start_ms in (first_ms, first_ms - window.length_ms)
            )
            for series in sketch.estimates.series():
                yield sketch.plan.name, series, exact_answer(sketch.plan.name, series.labels, requests, before)
            for series in sketch.differences.series() if sketch.differences else ():
                name = f"{sketch.plan.name}_differs"
                yield name, series, exact_answer(name, series.labels, requests, before)

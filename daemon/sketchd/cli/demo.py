"""Implements `sketchd demo`."""

import contextlib
import itertools
import logging
import math
import signal
import sys
import tempfile
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import click
from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from sketchd.cli.common import Parsed, plain_failures
from sketchd.cli.tables import console, estimate_cells, labels_text, number, table
from sketchd.config.model.settings import Server
from sketchd.config.model.values import Address, parse_address, parse_duration
from sketchd.demo.sender import TOPIC, Sender, SendError
from sketchd.demo.session import Demo, DemoReport, PastReport, Row
from sketchd.demo.traffic import REQUESTS_PER_S, is_incident
from sketchd.engine.view import Series
from sketchd.runtime.logs import start_logging

_PIPED_EVERY_S = 10
_INCIDENT = "INCIDENT: a scraper is hammering search, and a scanner is probing it"

log = logging.getLogger(__name__)


@click.command()
@click.option("--listen", type=Parsed("HOST:PORT", parse_address), default=str(Server().listen), show_default=True)
@click.option("--duration", type=Parsed("duration", parse_duration), help="Stop after so long, such as 60s.")
@click.option("--send-to", metavar="BROKERS", help=f"Run no daemon: only write the traffic to {TOPIC} on this Kafka.")
def demo(listen: Address, duration: int | None, send_to: str | None) -> None:
    """Run the daemon on an embedded broker with generated web traffic, and show its estimates beside the truth."""
    start_logging()
    duration_s = (duration or math.inf) / 1000
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # in a container, nothing else would end the process
    try:
        with contextlib.suppress(KeyboardInterrupt):
            if send_to:
                _send(send_to, duration_s)
            else:
                _run(listen, duration_s)
    except SendError as error:
        raise click.ClickException(str(error)) from None


def _send(brokers: str, duration_s: float) -> None:
    sender, incident = Sender(brokers), False
    log.info("writing about %d requests a second to %s; Ctrl-C stops", REQUESTS_PER_S, TOPIC)
    for tick in sender.ticks(duration_s):
        if is_incident(tick.elapsed_s) != incident:
            incident = not incident
            log.info(_INCIDENT if incident else "the incident is over")


def _run(listen: Address, duration_s: float) -> None:
    with tempfile.TemporaryDirectory(prefix="sketchd-demo-") as state, ThreadPoolExecutor(1) as pool, plain_failures():
        session = Demo(listen, Path(state), duration_s)
        shown: list[Future[None]] = []
        try:
            session.daemon.run(lambda: shown.append(pool.submit(_show, session)))
        finally:
            session.daemon.stop()
        shown[0].result()


def _show(session: Demo) -> None:
    """Show the table. A terminal has it redrawn in place, and a pipe gets it now and then and at the end."""
    try:
        out = console()
        reports = session.reports()
        first = list(itertools.islice(reports, 1))
        if first and (past := session.past_report()):
            out.print(_past(past))
            out.print(f"See what differed then at {past.url}", soft_wrap=True)
        out.print(f"\nOpen {session.daemon.url}/ to watch. An incident comes after 20 s. Ctrl-C stops the demo.\n")
        next_s = 0.0
        with Live(console=out, auto_refresh=False, redirect_stderr=False) as live:
            for report in itertools.chain(first, reports):
                live.update(_screen(report), refresh=True)
                if not sys.stdout.isatty() and report.elapsed_s >= next_s:
                    out.print(_screen(report), "")
                    next_s += _PIPED_EVERY_S
        out.print()
    finally:
        session.daemon.stop()


def _past(report: PastReport) -> Group:
    return Group(Text(f"\nThe history has 3 hours of payments. Many failed from {report.outage}:"), _table(report.rows))


def _screen(report: DemoReport) -> Group:
    state = Text(_INCIDENT, "bold red") if report.incident else Text("all quiet")
    summary = Text.assemble(f"{report.elapsed_s:.0f} s, {report.events:,} requests, ", state)
    note = Text("Over the last 10 s. Up to one interval in twenty should be out.", "dim")
    return Group(summary, _table(report.rows), note)


def _table(rows: list[Row]) -> Table:
    shown = table("sketch", "labels", ">estimate", ">95% interval", ">exact", "")
    for name, series, exact in rows:
        shown.add_row(name, labels_text(series.labels), *_beside(series, exact))
    return shown


def _beside(series: Series, exact: float) -> tuple[str | Text, ...]:
    """Return the cells for the estimate, its interval, the exact answer, and whether that lies in the interval."""
    if math.isnan(series.estimate):
        return estimate_cells(series)
    rounding = 1e-9 * abs(exact)
    held = series.lower - rounding <= exact <= series.upper + rounding
    interval = estimate_cells(series)[1]
    return number(series.estimate), interval, number(exact), Text("ok", "green") if held else Text("out", "yellow")

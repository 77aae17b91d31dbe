"""Implements `sketchd test`."""

import contextlib
import logging.handlers
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from sketchd.cli.common import BAD_CONFIG, plain_failures
from sketchd.cli.replay import note_lines
from sketchd.cli.unit_tests.load import UnitTest, load_tests
from sketchd.cli.unit_tests.runner import run_test
from sketchd.clock import Clock
from sketchd.config.problems import ConfigError
from sketchd.runtime.logs import printable

_MOST_WARNINGS = 1000


@click.command()
@click.argument("paths", metavar="FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
def test(paths: tuple[Path, ...]) -> None:
    """Run the unit tests of a config, without Kafka. The exit status is 1 if one fails.

    \b
    A file looks like this. A series passes if its interval holds the number.
      config: sketchd.yaml
      tests:
        - name: a user counts once
          events:
            - {service: shop, user: ann}
            - {service: shop, user: ann}
          expect:
            sketch_visitors{service="shop"}: 1
    """
    files, passed, failed = _load_all(paths), 0, 0
    for path, tests in files.items():
        click.echo(printable(str(path)))
        for one in tests:
            with plain_failures(), _warnings_kept() as warnings:
                misses, view = run_test(one, Clock())
            outcome = click.style("FAIL", "red", bold=True) if misses else click.style("ok  ", "green")
            click.echo(f"  {outcome} {printable(one.name)}")
            is_incomplete = any(any(sketch.incomplete.values()) or sketch.gaps for sketch in view.sketches)
            if misses or is_incomplete:
                for line in [*misses, *(record.getMessage() for record in warnings), *note_lines(view)]:
                    click.echo(f"       {printable(line)}")
            passed, failed = passed + (not misses), failed + bool(misses)
    click.echo(f"{passed} passed, {failed} failed")
    sys.exit(1 if failed else 0)


@contextlib.contextmanager
def _warnings_kept() -> Iterator[list[logging.LogRecord]]:
    """Hold back the log. A test's events may well lack fields, so its warnings matter only if it fails."""
    handler, logger = logging.handlers.BufferingHandler(_MOST_WARNINGS), logging.getLogger("sketchd")
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)


def _load_all(paths: tuple[Path, ...]) -> dict[Path, list[UnitTest]]:
    files, errors = {}, []
    for path in paths:
        try:
            files[path] = load_tests(path)
        except ConfigError as error:
            errors.append(str(error))
    if errors:
        click.echo("\n".join(dict.fromkeys(errors)), err=True)
        sys.exit(BAD_CONFIG)
    return files

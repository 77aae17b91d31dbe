"""What all sections share at the command line: counts in, progress and tables out."""

import os
import platform
import re
import statistics
import sys
from pathlib import Path

import psutil


def count(text):
    """A positive number from the command line, written as 2500, 2.5k or 6M."""
    scale = {"k": 10**3, "M": 10**6}.get(text[-1:])
    number = round(float(text[:-1]) * scale) if scale else int(text)
    if number < 1:
        raise ValueError(text)
    return number


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}, "
        f"Python {platform.python_version()}"
    )


def progress(message):
    print(message, file=sys.stderr, flush=True)


def turns(rounds, names):
    """Each round's number with each name, forwards and backwards by turns, so that a steady drift favours none."""
    return [(n, name) for n in range(1, rounds + 1) for name in (list(names) if n % 2 else reversed(list(names)))]


def ratio(these, those):
    """The median of each round's own ratio. The machine's speed drifts less within a round than between them."""
    return statistics.median(this / that for this, that in zip(these, those, strict=True))


def ratio_range(these, those):
    ratios = [this / that for this, that in zip(these, those, strict=True)]
    return min(ratios), max(ratios)


def print_table(headings, rows):
    """Prints a Markdown table of text cells, aligned so that it also reads well in a terminal."""
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    print()
    for first, *others in (headings, rule, *rows):
        print("|", " | ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]), "|", flush=True)

"""Runs the offline commands in this process, on a config and events given as Python values."""

import json

import yaml
from click.testing import CliRunner

from sketchd.cli.main import main

EVENTS = [
    {"ts": 1_700_000_000 + n, "shop": "ab"[n % 2], "user": f"u{n % 5_000 if n % 3 else n % 7}", "n": n % 9}
    for n in range(12_000)
]


def config_of(*sketches, **stream):
    return {"streams": [{"name": "s", "topics": ["t"], **stream, "sketches": list(sketches)}]}


def lines_of(events):
    return "".join(json.dumps(event) + "\n" for event in events).encode()


def command_runner(folder):
    """Gives `run(command, config, *arguments)`; a list of events among the arguments becomes a file."""

    def run(command, config, *arguments, status=0, **options):
        (folder / "c.yaml").write_text(yaml.safe_dump(config))
        for events in filter(lambda argument: isinstance(argument, list), arguments):
            (folder / "events").write_bytes(lines_of(events))
        words = [str(folder / "events" if isinstance(argument, list) else argument) for argument in arguments]
        result = CliRunner().invoke(main, [command, str(folder / "c.yaml"), *words], **options)
        assert result.exit_code == status, (result.output, result.exception)
        return result.stderr if status else result.stdout

    return run


def by_name(output):
    return {sketch["name"]: sketch for sketch in json.loads(output)["sketches"]}

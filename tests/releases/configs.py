"""A release's configs, and the definitions under which it stored their sketches."""

import shutil

from sketchd.config.load.loader import parse_config
from tests.releases.recorded import INPUTS, ROOT, write_json

VARIABLES = {"BROKERS": "localhost:9092", "LISTEN": "127.0.0.1:9747", "STATE": "state", "SEED": "7"}
"""The demo sets these for its config."""


def definitions(release):
    """Returns the definition and the fingerprint of each sketch. State is restored only where they are equal."""
    facts = {}
    for path in sorted((release / "configs").glob("*.yaml")):
        for plan in parse_config(path.read_bytes(), environment=VARIABLES).plans:
            facts[f"{path.name}, sketch {plan.name}: definition"] = plan.definition
            facts[f"{path.name}, sketch {plan.name}: fingerprint"] = plan.fingerprint
    return facts


def record(release):
    shutil.copytree(INPUTS / "configs", release / "configs")
    for path in (path for folder in ("config", "deploy", "daemon") for path in (ROOT / folder).rglob("*.yaml")):
        if "\nstreams:" in path.read_text(encoding="utf-8"):
            shutil.copyfile(path, release / "configs" / f"{path.parent.name}-{path.name}")
    (release / "configs" / "config").mkdir()
    for schema in (ROOT / "config").glob("*.proto"):  # the examples name these by their paths in the checkout
        shutil.copy(schema, release / "configs" / "config")
    write_json(release / "definitions.json", definitions(release))

"""Holds the whole manual to the product: its links, its configs, and the tests and queries on the pages of jobs."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from sketchd.cli.main import main
from sketchd.cli.replay import prometheus_text
from sketchd.cli.unit_tests.load import load_tests
from sketchd.cli.unit_tests.runner import run_test
from sketchd.cli.unit_tests.series import samples_in
from sketchd.clock import Clock
from tests.support.process import LOOPBACK

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
JOBS = [page for page in PAGES if page.parent.name == "jobs"]
BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
OTHER_PROGRAMS = {"scrape_configs", "groups", "resources", "datasources", "tests"}
"""A block of YAML with one of these keys is no config of sketchd."""
SKETCH = {"name": "n", "type": "total"}


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return [text for kind, text in BLOCK.findall(page.read_text(encoding="utf-8")) if kind == language]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """Returns the file and the anchor of each link within the repository."""
    targets = [target.partition("#") for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in targets]


def exists(path, anchor):
    if not (path.exists() and anchor):
        return path.exists()
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    assert [link for link in links(page) if not exists(*link)] == []


def test_every_page_that_a_shipped_file_names_exists():
    files = [path for folder in ("config", "deploy", "daemon") for path in (ROOT / folder).rglob("*.*")]
    texts = [path.read_text(encoding="utf-8") for path in files if path.suffix in (".py", ".yml", ".yaml", ".json")]
    named = {link for text in texts for link in re.findall(r"(docs/[\w/-]+\.md)#?([\w-]*)", text)}
    assert named
    assert [(path, anchor) for path, anchor in named if not exists(ROOT / path, anchor)] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/README.md"
    assert set(PAGES) - {path for path, _ in links(index)} == {index, ROOT / "README.md"}


def whole_config(part):
    """Completes a list of sketches, or some options of a sketch, a stream or the config. Other YAML gives None."""
    if isinstance(part, list):
        return whole_config({"sketches": part}) if "type" in part[0] else None
    if OTHER_PROGRAMS & part.keys():
        return None
    if "where" in part:
        return whole_config([SKETCH | part])
    stream = {"name": "s", "topics": ["t"], "sketches": [SKETCH]}
    if {"sketches", "format"} & part.keys():
        return {"streams": [stream | part]}
    return {"streams": [stream | {"format": "avro" if "schema_registry" in part else "json"}]} | part


CONFIGS = [
    pytest.param(config, id=f"{name_of(page)}-{number}")
    for page in PAGES
    for number, block in enumerate(blocks(page, "yaml"), 1)
    if (config := whole_config(yaml.safe_load(block)))
]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Is the working directory, and has the look-up file that the manual shows."""
    monkeypatch.chdir(tmp_path)
    [plans] = blocks(ROOT / "docs/jobs/tenants.md", "csv")
    Path("plans.csv").write_text(plans)
    return tmp_path


@pytest.mark.parametrize("config", CONFIGS)
def test_every_config_passes_check(config, folder):
    text = yaml.safe_dump(config)
    Path("sketchd.yaml").write_text(text)
    secrets = dict.fromkeys(re.findall(r"\$\{(\w+)", text), "made-up")
    result = CliRunner().invoke(main, ["check", "sketchd.yaml"], env=secrets)
    assert (result.exit_code, result.stderr) == (0, "")


def run_job(page):
    """Saves a job's files, and returns its test, with the page of metrics that the test's events give."""
    for block in blocks(page, "yaml"):
        if named := re.match(r"# (\S+)\n", block):
            Path(named[1]).write_text(block)
    [path] = re.findall(r"^sketchd test (\S+)", "".join(blocks(page, "sh")), re.MULTILINE)
    [test] = load_tests(Path(path))
    outcome = run_test(test, Clock())
    assert outcome.misses == []
    return test, b"".join(prometheus_text(outcome.view))


@pytest.mark.parametrize("page", JOBS, ids=name_of)
def test_a_job_gives_exactly_the_numbers_on_its_page(page, folder):
    """`sketchd test` alone would accept any number within an interval."""
    test, metrics = run_job(page)
    samples = samples_in(metrics)
    expected = {expectation.series: expectation.value for expectation in test.expectations}
    assert {series: samples.get(series) for series in expected} == pytest.approx(expected)


def queries(page):
    rules = [rule for part in map(yaml.safe_load, blocks(page, "yaml")) if isinstance(part, list) for rule in part]
    return re.findall(r"(?m)^\| [^|]+ \| `(.+)` \|$", prose(page)) + [rule["expr"] for rule in rules]


def test_the_queries_and_alerts_of_the_jobs_find_their_series(folder, start_prometheus):
    sketches = [line for page in JOBS for line in run_job(page)[1].splitlines(True) if line.startswith(b"sketch_")]
    Path("metrics.txt").write_bytes(b"".join(sketches))
    with ThreadingHTTPServer((LOOPBACK, 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            targets = [{"targets": [f"{LOOPBACK}:{server.server_port}"]}]
            job = {"job_name": "sketchd", "metrics_path": "/metrics.txt", "static_configs": targets}
            prometheus = start_prometheus(config={"scrape_configs": [job]})
            for query in (query for page in JOBS for query in queries(page)):
                assert prometheus.wait_for(query), query
        finally:
            server.shutdown()

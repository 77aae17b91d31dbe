"""Fixtures that start real servers, and end them whatever the test does."""

import contextlib
import functools
import logging
import shutil

import pytest

from sketchd.runtime.warmup import warm_up
from tests.support.broker import Broker, require_java
from tests.support.daemon import Daemon
from tests.support.debezium import Debezium, require_debezium
from tests.support.engines import config_of
from tests.support.postgres import Postgres, require_postgres
from tests.support.process import require_programs, skip_unless_installed
from tests.support.prometheus import Prometheus, require_prometheus
from tests.support.registries import Apicurio

_SLOWEST_FOLDERS = ("runtime", "simulation", "kafka", "cluster", "releases", "demo")
_SERVER_FIXTURES = {"kafka", "start_kafka", "apicurio", "postgres", "start_prometheus", "start_daemon", "needs"}


@pytest.hookimpl(tryfirst=True)  # before the tests are chosen by their marks
def pytest_collection_modifyitems(items):
    """Mark the tests that use a server, and begin with the slowest, so that no worker ends long after the others."""
    for item in items:
        if _SERVER_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.server)
    items.sort(key=lambda item: [not item.nodeid.startswith(f"tests/{folder}/") for folder in _SLOWEST_FOLDERS])


def pytest_make_parametrize_id(val, argname):
    """Keep bytes out of a test's name. They may hold a time or a random marker, and all workers must agree on names."""
    return argname if isinstance(val, bytes) else None


@contextlib.contextmanager
def _starter(server_class, tmp_path):
    """A function that starts servers, each in a folder of its own. Pytest shows their logs on a failure."""
    servers = []
    with contextlib.ExitStack() as running:

        def start(*arguments, **options):
            folder = tmp_path / f"{server_class.__name__.lower()}-{len(servers)}"
            servers.append(server_class(folder, *arguments, **options))
            return running.enter_context(servers[-1])

        yield start
    for server in servers:
        print(server.log_tail())


@pytest.fixture(autouse=True)
def _without_a_commands_log_handler():
    """That of a command run in this process would outlive its stderr."""
    before = set(logging.root.handlers)
    yield
    for handler in set(logging.root.handlers) - before:
        logging.root.removeHandler(handler)


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """The broker that tests share. Make topics of your own on it, and leave it running."""
    skip_unless_installed(require_java)
    with Broker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker
    shutil.rmtree(broker.folder / "data")


@pytest.fixture
def start_kafka(tmp_path):
    """`start_kafka(properties=..., listeners=...)`: a broker that this test may configure, stop or kill."""
    skip_unless_installed(require_java)
    with _starter(Broker, tmp_path) as start:
        yield start


@pytest.fixture
def apicurio(tmp_path):
    """A real schema registry."""
    skip_unless_installed(require_java)
    with _starter(Apicurio, tmp_path) as start:
        yield start()


@pytest.fixture
def postgres(tmp_path):
    """A real PostgreSQL with an empty database."""
    skip_unless_installed(require_postgres)
    with _starter(Postgres, tmp_path) as start:
        yield start()


@pytest.fixture
def start_debezium(tmp_path, postgres, kafka):
    """`start_debezium(prefix, properties)`: a connector that sends the changes of `postgres` to `kafka`."""
    skip_unless_installed(require_debezium)
    with _starter(Debezium, tmp_path) as start:
        yield functools.partial(start, postgres, kafka)


@pytest.fixture
def start_prometheus(tmp_path):
    """`start_prometheus(daemon.address)`: a Prometheus that scrapes that target."""
    skip_unless_installed(require_prometheus)
    with _starter(Prometheus, tmp_path) as start:
        yield start


@pytest.fixture(scope="session")
def _common_kernels():
    """Compile these before a test has begun. Its events could leave their window while its first daemon compiles."""
    warm_up(config_of("{name: n, type: total}", "{name: users, type: distinct, by: [k], item: u, window: 5m}"))


@pytest.fixture
def start_daemon(tmp_path, _common_kernels):
    """`start_daemon(config)`: a `sketchd run` that is ready."""
    with _starter(Daemon, tmp_path) as start:
        yield start


@pytest.fixture(scope="session")
def needs():
    """`needs("chromium")` skips the test unless these programs are installed."""
    return lambda *names: skip_unless_installed(lambda: require_programs("This test", *names))

"""`run --watch`, and `sketchd reload` as the systemd unit runs it."""

import contextlib
import re
import socket
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from click.testing import CliRunner

from sketchd.cli.main import main
from sketchd.config.model.settings import Auth, Server, Settings
from sketchd.runtime.reload_requests import LOOK_EVERY_S, ControlSocket, FileWatch
from sketchd.serve.server import ListenError
from tests.support.daemon import config_for, counting

UNIT = (Path(__file__).parents[2] / "deploy/systemd/sketchd.service").read_text()


def looking_at(path):
    """A watch, and a function that lets it take so many looks and lists the changes that each finds."""
    clock = SimpleNamespace(now_s=0.0, monotonic_s=lambda: clock.now_s)
    watch = FileWatch(path, clock)

    def look():
        clock.now_s += LOOK_EVERY_S
        return watch.take_changes()

    return watch, lambda count: [look() for _ in range(count)]


def swap_like_kubernetes(folder, version, text):
    """A ConfigMap's files are links through `..data`, which is itself a link that is replaced."""
    (folder / version).mkdir()
    (folder / version / "sketchd.yaml").write_text(text)
    (folder / "..data_tmp").symlink_to(version)
    (folder / "..data_tmp").replace(folder / "..data")
    if not (path := folder / "sketchd.yaml").is_symlink():
        path.unlink(missing_ok=True)
        path.symlink_to("..data/sketchd.yaml")


def test_a_change_counts_once_and_only_when_the_file_is_at_rest(tmp_path):
    (path := tmp_path / "sketchd.yaml").write_text("one")
    _, looks = looking_at(path)
    path.write_text("one")
    assert looks(2) == [[], []]
    path.unlink()
    assert looks(1) == [[]]
    path.write_text("t")
    assert looks(1) == [[]]
    path.write_text("two")
    assert looks(3) == [[], [path], []]


def test_the_files_that_the_config_names_are_watched_too(tmp_path):
    (path := tmp_path / "sketchd.yaml").write_text("one")
    watch, looks = looking_at(path)
    path.write_text("changed while it was being loaded")
    watch.follow(Settings(server=Server(auth=Auth(bearer_token_file=tmp_path / "token")), streams=()))
    assert looks(2) == [[], [path]]
    (tmp_path / "token").write_text("t0ken")
    assert looks(2) == [[], [tmp_path / "token"]]


def test_a_control_socket_replaces_a_dead_one_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket(socket.AF_UNIX) as dead:
        dead.bind("control")
    Path("file").write_text("kept")
    with contextlib.closing(ControlSocket(Path("control"))) as control:
        for name in ("control", "file"):
            with pytest.raises(ListenError, match="already in use"):
                ControlSocket(Path(name))
        assert not control.is_asked()
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_daemon_follows_a_config_map_and_keeps_its_state(kafka, start_daemon):
    topic = kafka.create_topic()
    kafka.produce(topic, [b"{}"] * 3)
    daemon = start_daemon(config_for(kafka, counting(topic)), arguments=["--watch"])
    daemon.wait_for_events(3)
    config = yaml.safe_load(daemon.config_path.read_text())
    swap_like_kubernetes(daemon.folder, "..1", "streams: [")
    daemon.wait_for(lambda metrics: metrics.value("sketchd_config_last_reload_successful") == 0)
    config["streams"][0]["sketches"][0]["name"] = "renamed"
    swap_like_kubernetes(daemon.folder, "..2", yaml.safe_dump(config))
    assert daemon.wait_for(lambda metrics: metrics.sum("sketch_renamed")).value("sketch_renamed") == 3


def test_the_units_reload_needs_no_credentials_and_fails_on_a_bad_config(kafka, start_daemon, tmp_path_factory):
    """systemd gives the files of LoadCredential= to ExecStart=, and not to ExecReload=."""
    runtime, credentials = tmp_path_factory.mktemp("run"), tmp_path_factory.mktemp("credentials")
    for name in re.findall(r"^RuntimeDirectory=(.*)", UNIT, re.M):
        (runtime / name).mkdir()
    (credentials / "token").write_text("t0ken")
    start, reload = (
        re.findall(rf"^Exec{kind}=(.*)", UNIT.replace("%t", str(runtime)), re.M) for kind in ("Start", "Reload")
    )
    server = {"auth": {"bearer_token_file": "${CREDENTIALS_DIRECTORY}/token"}}
    config = config_for(kafka, counting(kafka.create_topic()), server=server)
    daemon = start_daemon(config, env={"CREDENTIALS_DIRECTORY": str(credentials)}, arguments=start[0].split()[3:])

    def systemctl_reload():
        _, *arguments = reload[0].replace(start[0].split()[2], str(daemon.config_path)).split()
        result = CliRunner().invoke(main, arguments, env={"CREDENTIALS_DIRECTORY": None})
        return result.exit_code, result.output

    assert systemctl_reload() == (0, "reloaded the config\n")
    daemon.configure(config | {"sead": 2})
    status, output = systemctl_reload()
    assert (status, 'Did you mean "seed"?' in output, "the old one goes on" in output) == (1, True, True)
    assert len(reload) == 1, "systemd would run further commands, which this test has not"

"""Child processes on loopback: free ports, logs in files, and waits that end."""

import fcntl
import functools
import os
import random
import shutil
import signal
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest

from tests.support.cache import cache_root

LOOPBACK = "127.0.0.1"
# Below the range that the kernel gives to outgoing connections, which could take a restarting server's port.
_PORTS = range(20_000, 32_000)
_WITHOUT_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))

_reserved_ports = set()


class MissingProgram(Exception):
    """A program that is needed is not installed."""


def skip_unless_installed(require):
    try:
        require()
    except MissingProgram as error:
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(str(error))


def require_programs(purpose, *names):
    missing = [name for name in names if shutil.which(name) is None]
    if missing:
        raise MissingProgram(f"{purpose} needs {' and '.join(missing)} on the PATH")


def port_is_free(port):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
    return True


def free_port():
    """A port that is free, and that no test gets again while this process lives.

    A server binds its port only seconds after it was chosen, and lets go of it when it restarts.
    """
    # Not the global generator: a test that seeds it would make parallel workers choose alike.
    return next(port for port in random.SystemRandom().sample(_PORTS, 100) if _reserve(port) and port_is_free(port))


def _reserve(port):
    """Locks the port's byte in a file that all test processes share, and returns whether nobody had it."""
    if port in _reserved_ports:
        return False
    try:
        fcntl.lockf(_port_locks(), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
    except OSError:
        return False
    _reserved_ports.add(port)
    return True


@functools.cache
def _port_locks():
    return os.open(cache_root() / "ports", os.O_WRONLY | os.O_CREAT)


def http_get(url, timeout_s=30):
    """The response's body. Any status but 2xx raises `urllib.error.HTTPError`."""
    with _WITHOUT_PROXY.open(url, timeout=timeout_s) as response:
        return response.read()


def answers_ok(url):
    try:
        http_get(url, timeout_s=5)
    except OSError:
        return False
    return True


class Process:
    """A command that can be started, ended and started again. Every run appends to one log file."""

    def __init__(self, name, command, log_path, *, cwd=None, env=None):
        self.name = name
        self.command = [str(part) for part in command]
        self.log_path = Path(log_path)
        self._cwd = cwd
        self._env = env
        self._child = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, _kind, error, _traceback):
        self.kill()
        if isinstance(error, Exception) and self._log_heading not in str(error):
            error.add_note(self.log_tail())

    @property
    def pid(self):
        return self._child.pid

    @property
    def running(self):
        return self._child is not None and self._child.poll() is None

    @property
    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    @property
    def _log_heading(self):
        return f"--- end of {self.log_path} ---"

    def log_tail(self, lines=40):
        return "\n".join([self._log_heading, *self.log.splitlines()[-lines:]])

    def spawn(self):
        """Starts the command and returns at once."""
        assert not self.running, f"{self.name} is already running"
        with self.log_path.open("ab") as log:
            self._child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self._cwd, env=self._env
            )
        return self

    def start(self):
        """Starts the command. A server's class also waits here until it serves."""
        return self.spawn()

    def wait(self, timeout_s=60):
        """The exit status, once the process has ended by itself."""
        try:
            return self._child.wait(timeout_s)
        except subprocess.TimeoutExpired:
            self.kill()
            raise self.failure(f"did not exit within {timeout_s} s") from None

    def stop(self, timeout_s=60):
        """Sends SIGTERM and returns the exit status."""
        self._child.send_signal(signal.SIGTERM)
        return self.wait(timeout_s)

    def kill(self):
        """`kill -9`. Does nothing if the process has ended."""
        if self.running:
            self._child.kill()
            self._child.wait()

    def restart(self):
        """Starts again on the same files and port, after a SIGTERM if it still runs."""
        if self.running:
            self.stop()
        return self.start()

    def wait_until(self, condition, what="the condition", timeout_s=60, every_s=0.05):
        """The first true result of `condition()`. Fails as soon as the process ends or the time is up."""
        deadline = time.monotonic() + timeout_s
        while not (result := condition()):
            if not self.running:
                raise self.failure(f"exited with status {self._child.returncode} while waiting for {what}")
            if time.monotonic() > deadline:
                raise self.failure(f"waited {timeout_s} s in vain for {what}")
            time.sleep(every_s)
        return result

    def failure(self, message):
        return AssertionError(f"{self.name}: {message}\n{self.log_tail()}")

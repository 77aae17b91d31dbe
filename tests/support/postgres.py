"""A real PostgreSQL on loopback, at its defaults but for `wal_level=logical`."""

import json
import os
import secrets
import shutil
import signal
import subprocess
import tempfile
from decimal import Decimal
from pathlib import Path

from tests.support.process import LOOPBACK, MissingProgram, Process, free_port, require_programs

_TIMEOUT_S = 120
_ACCOUNT = "postgres"  # the server refuses to run as root


def require_postgres():
    """The folder of PostgreSQL's programs. Debian keeps them off the PATH, in a folder for each version."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda path: float(path.parts[-3]))
    initdb = shutil.which("initdb") or (debian and debian[-1])
    if not initdb:
        raise MissingProgram("PostgreSQL needs initdb on the PATH, or Debian's package postgresql")
    if os.geteuid() == 0:
        require_programs("PostgreSQL under root", "setpriv")
    return Path(initdb).resolve().parent


class Postgres(Process):
    """A new database server with its log in `folder`. Its data is deleted when its `with` block ends."""

    user = database = "postgres"

    def __init__(self, folder):
        self._programs = require_postgres()
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.password = secrets.token_hex(16)
        # Not in `folder`: no other account may enter pytest's folders, or perhaps root's TMPDIR.
        as_root = os.geteuid() == 0
        self._home = Path(tempfile.mkdtemp(prefix="sketchd-postgres-", dir="/tmp" if as_root else None))
        self._as_owner = []
        if as_root:
            shutil.chown(self._home, _ACCOUNT)
            self._as_owner = ["setpriv", f"--reuid={_ACCOUNT}", f"--regid={_ACCOUNT}", "--init-groups"]
        options = ["-h", LOOPBACK, "-p", self.port, "-c", "unix_socket_directories=", "-c", "wal_level=logical"]
        command = [*self._as_owner, self._programs / "postgres", "-D", "data", *options]
        # PGHOSTADDR, PGSERVICE and their like would lead psql to another server.
        env = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        env |= {"LC_ALL": "C", "PGPASSWORD": self.password, "PGCLIENTENCODING": "UTF8"}
        super().__init__("PostgreSQL", command, Path(folder, "postgres.log"), cwd=self._home, env=env)

    def __enter__(self):
        try:
            return super().__enter__()
        except BaseException:
            shutil.rmtree(self._home)
            raise

    def __exit__(self, *failure):
        super().__exit__(*failure)
        shutil.rmtree(self._home)

    def start(self):
        if not (self._home / "data").exists():
            password_path = self._home / "password"
            password_path.write_text(self.password)
            password_path.chmod(0o644)  # the folder is its owner's alone
            options = [f"--username={self.user}", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8"]
            self._run(*self._as_owner, self._programs / "initdb", *options, "--no-sync", "data")
        earlier = len(self.log)
        self.spawn()
        self.wait_until(lambda: "ready to accept connections" in self.log[earlier:], "its start", _TIMEOUT_S)
        return self

    def kill(self):
        """Shuts down at once. A `kill -9` would leave the server's children and shared memory behind."""
        if self.running:
            self._child.send_signal(signal.SIGQUIT)
            self._child.wait()

    def execute(self, script):
        """Runs SQL statements, fails at the first error, and returns what they print."""
        server = [f"--host={LOOPBACK}", f"--port={self.port}", f"--username={self.user}", f"--dbname={self.database}"]
        options = ["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"]
        return self._run(self._programs / "psql", *server, *options, script=script)

    def rows(self, query):
        """A query's rows as tuples. Numbers with a fraction are Decimals."""
        text = self.execute(f"SELECT coalesce(json_agg(found), '[]') FROM ({query}) AS found")
        return json.loads(text, parse_float=Decimal, object_pairs_hook=lambda pairs: tuple(cell for _, cell in pairs))

    def value(self, query):
        [(value,)] = self.rows(query)
        return value

    def _run(self, *command, script=""):
        done = subprocess.run(
            command, input=script, capture_output=True, encoding="utf-8", cwd=self._home, env=self._env,
            timeout=_TIMEOUT_S,
        )  # fmt: skip
        if done.returncode != 0:
            raise self.failure(f"{' '.join(map(str, command))} failed:\n{done.stderr[-4000:]}")
        return done.stdout

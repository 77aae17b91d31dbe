"""Downloads and builds that are kept outside the tree, in the user's cache folder."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

MAVEN_COMPILE = "org.apache.maven.plugins:maven-compiler-plugin:3.16.0:compile"
_BUILD_TIMEOUT_S = 900
_COPY_DEPENDENCIES = "org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies"


def cache_root():
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sketchd-dev"
    root.mkdir(parents=True, exist_ok=True)
    return root


def cached_folder(name, inputs, build):
    """A folder that `build(folder)` has filled, once for these `inputs` (bytes), whoever else is asking."""
    root = cache_root()
    folder = root / f"{name}-{hashlib.sha256(inputs).hexdigest()[:12]}"
    if (folder / "complete").exists():
        return folder
    # One lock for all folders: Maven's own repository does not bear two writers either.
    with (root / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            print(f"Preparing {folder}; this is done once.", file=sys.stderr)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            build(folder)
            (folder / "complete").touch()
    return folder


def run_quietly(*command):
    """Runs a build step, and shows its output only if it fails."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=_BUILD_TIMEOUT_S)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} failed:\n{(done.stdout + done.stderr)[-4000:]}")


def maven_classpath(project, *goals):
    """The class path of a Maven project: its runtime dependencies, and whatever `goals` compile."""
    sources = [project / "pom.xml", *sorted(project.rglob("*.java"))]

    def build(folder):
        shutil.copytree(project, folder, dirs_exist_ok=True)
        run_quietly("mvn", "-B", "-q", "-f", folder, *goals, _COPY_DEPENDENCIES, "-DincludeScope=runtime")

    target = cached_folder(project.name, b"".join(path.read_bytes() for path in sources), build) / "target"
    return f"{target / 'classes'}{os.pathsep}{target / 'dependency' / '*'}"

"""Keeps the machine code of kernels in files, in place of Numba's own cache.

Numba's cache serves stale code after a change to an imported file or a compiler flag, runs damaged code, and has an
index that two processes can overwrite with each other's entries. This one has no index, and one file for each entry:

    MODULE/VERSION/FUNCTION-KEY.kernel

VERSION is a digest of the module, all that it imports from its package, and the versions of Python and the compiler.
KEY is a digest of VERSION, the function, its argument types, the options, the flags and the CPU. A file holds a
SHA-256 of the key and the entry, then the entry, and appears by an atomic rename. The checksum detects damage, not
tampering: whoever can write to the folder can run code.

Processes that lack kernels of one module take turns by a lock on its folder, so that the later ones only load them.
"""

import contextlib
import fcntl
import functools
import hashlib
import logging
import os
import pickle
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize
from numba.core.compiler_lock import global_compiler_lock

from sketchd.columnar.source_digest import source_digest

_VERSIONS_KEPT = 16
_CHECKSUM_BYTES = 32
_LONGEST_WAIT_S = 15.0  # the process that has the turn may be stopped, or starved of CPU
_LOOK_EVERY_S = 0.05
_CODE_FLAGS = (
    "BOUNDSCHECK", "FULL_TRACEBACKS",  # the second makes a failed bounds check print the index
    "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "LLVM_REFPRUNE_PASS", "LLVM_REFPRUNE_FLAGS",
    "CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "DISABLE_INTEL_SVML", "USING_SVML",
    "DEBUGINFO_DEFAULT", "EXTEND_VARIABLE_LIFETIMES", "ENABLE_PROFILING",
    "DEBUG_JIT", "DEBUG_NRT", "DEBUG_NRT_STACK_LIMIT",
)  # fmt: skip
"""These settings of `numba.config` change the generated code."""

log = logging.getLogger(__name__)

_own_turns: set[Path] = set()


class KernelCache:
    """Loads and saves the compiled forms of one function, through the methods that Numba's dispatcher calls.

    A folder that is read-only, full, missing or damaged costs compile time and nothing else.
    """

    def __init__(self, root: Path, function: Callable[..., Any], options: Mapping[str, object]) -> None:
        source = source_digest(function.__module__, Path(function.__code__.co_filename))
        version = _digest(source, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        self._root = root
        self._folder = root / function.__module__ / version
        self._function = function
        self._options = sorted(options.items())

    @property
    def cache_path(self) -> str:
        return str(self._folder)

    @contextlib.contextmanager
    def turn_to_compile(self, signature: object, context: Any) -> Iterator[None]:
        """Wait while another process compiles this module, and keep others waiting, unless the code is in the cache."""
        with global_compiler_lock, contextlib.ExitStack() as turn:
            with contextlib.suppress(OSError):
                if self._folder not in _own_turns and not self._path(signature, context.codegen()).exists():
                    self._make_folder()
                    turn.enter_context(_turn_in(self._folder))
            yield

    def load_overload(self, signature: object, context: Any) -> Any:
        """Return the function as compiled for these argument types, or None if it must be compiled."""
        context.refresh()
        path = self._path(signature, context.codegen())
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, entry = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, entry):
            _warn_damaged(self._root)
            return None
        # The key knows a tuple's class only by its bare name. The stored one may be a namesake, or may be gone.
        try:
            stored_signature, reduced = pickle.loads(entry)
        except (AttributeError, ImportError):
            return None
        return compiler.CompileResult._rebuild(context, *reduced) if stored_signature == signature else None

    def save_overload(self, signature: object, compiled: Any) -> None:
        """Store the compiled function, replacing any file that is in its place."""
        if compiled.library.has_dynamic_globals:  # its code holds addresses of this process
            log.warning("kernel %s uses a large global array, so every start compiles it", self._function.__qualname__)
            return
        path, entry = self._path(signature, compiled.codegen), serialize.dumps((signature, compiled._reduce()))
        try:
            self._make_folder()
            _write_atomically(path, _checksum(path, entry) + entry)
        except OSError as error:
            _warn_unwritable(self._root, error.strerror)

    def flush(self) -> None:
        """Remove the function's files, as `Dispatcher.recompile` requires."""
        for path in self._folder.glob(f"{self._function.__name__}-*.kernel"):
            with contextlib.suppress(OSError):
                path.unlink()

    def _make_folder(self) -> None:
        if not self._folder.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            _remove_old_versions(self._folder.parent)

    def _path(self, signature: object, codegen: Any) -> Path:
        function = self._function
        captured = [serialize.dumps(variable.cell_contents) for variable in function.__closure__ or ()]
        identity = self._folder.name, function.__qualname__, function.__code__.co_firstlineno, captured
        flags = [getattr(numba.config, name, None) for name in _CODE_FLAGS]
        key = _digest(identity, signature, self._options, flags, codegen.magic_tuple())
        return self._folder / f"{function.__name__}-{key}.kernel"


@contextlib.contextmanager
def _turn_in(folder: Path) -> Iterator[None]:
    """Lock a folder against other processes. After a long wait, go on without the lock: it only saves time."""
    descriptor = os.open(folder, os.O_RDONLY)
    _own_turns.add(folder)
    try:
        deadline_s = time.monotonic() + _LONGEST_WAIT_S
        while not _try_lock(descriptor) and time.monotonic() < deadline_s:
            time.sleep(_LOOK_EVERY_S)
        yield
    finally:
        _own_turns.remove(folder)
        os.close(descriptor)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _checksum(path: Path, entry: bytes) -> bytes:
    """Hash an entry with its file's name, so that an intact entry under another key is refused too."""
    return hashlib.sha256(path.name.encode() + entry).digest()


def _write_atomically(path: Path, content: bytes) -> None:
    """Write a file that others see whole or not at all. It is not synced: the checksum catches a lost write."""
    temporary = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _remove_old_versions(module_folder: Path) -> None:
    with contextlib.suppress(FileNotFoundError):  # another process is removing them
        versions = sorted(module_folder.iterdir(), key=lambda folder: folder.stat().st_mtime)
        for outdated in versions[:-_VERSIONS_KEPT]:
            shutil.rmtree(outdated, ignore_errors=True)


@functools.cache
def _warn_damaged(root: Path) -> None:
    log.warning("some compiled kernels in %s are damaged, and are compiled anew", root)


@functools.cache
def _warn_unwritable(root: Path, reason: str | None) -> None:
    log.warning(
        "cannot keep compiled kernels in %s (%s), so every start compiles them; "
        "set SKETCHD_CACHE_DIR to a writable folder",
        root,
        reason,
    )

"""Compiles kernels with Numba, and keeps the machine code between runs.

Numba's own cache looks only at the file that defines a kernel, so it serves stale code when a function that the
kernel calls has changed. Here the key covers that file and all that it imports from this package.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from sketchd\.([\w.]+) import", re.MULTILINE)
_VERSIONS_KEPT = 16

log = logging.getLogger(__name__)


def kernel(function: F) -> F:
    """Compile a function that allocates no arrays. It runs without the GIL and without bounds checks."""
    return _compile(function, _nrt=False)


def inline(function: F) -> F:
    """As `kernel`, for a small function that other kernels call in their inner loops."""
    return _compile(function, _nrt=False, forceinline=True)


def cache_folder() -> Path:
    if chosen := os.environ.get("SKETCHD_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sketchd", "kernels")  # noqa: PTH111


def _compile(function: F, **options: bool) -> F:
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _Cache(function)
    return cast(F, dispatcher)


@functools.cache
def _source_digest(path: Path) -> str:
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for module in _IMPORT.findall(source):
        imported = _PACKAGE.joinpath(*module.decode().split(".")).with_suffix(".py")
        if imported.is_file():
            digest.update(_source_digest(imported).encode())
    return digest.hexdigest()[:16]


class _Locator:
    """Numba's locator interface: one folder per module, and in it one per version of its source."""

    def __init__(self, function: Callable[..., Any], path: str) -> None:
        self._py_file = path
        self._line = function.__code__.co_firstlineno
        self._folder = cache_folder() / function.__module__ / _source_digest(Path(path))

    @classmethod
    def from_function(cls, function: Callable[..., Any], path: str) -> "_Locator":
        return cls(function, path)

    def ensure_cache_path(self) -> None:
        if not self._folder.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            versions = sorted(self._folder.parent.iterdir(), key=lambda folder: folder.stat().st_mtime)
            for outdated in versions[:-_VERSIONS_KEPT]:
                shutil.rmtree(outdated, ignore_errors=True)

    def get_cache_path(self) -> str:
        return str(self._folder)

    def get_source_stamp(self) -> str:
        return self._folder.name

    def get_disambiguator(self) -> str:
        return str(self._line)


class _CacheImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache folder that is read-only, full or missing costs time and nothing else."""

    _impl_class = _CacheImpl

    def load_overload(self, signature: object, context: object) -> Any:
        with contextlib.suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _warn_unwritable(error.strerror)


@functools.cache
def _warn_unwritable(reason: str | None) -> None:
    log.warning(
        "cannot keep compiled kernels in %s (%s), so every start compiles them; "
        "set SKETCHD_CACHE_DIR to a writable folder",
        cache_folder(),
        reason,
    )

"""Compiles kernels with Numba, and keeps the machine code between runs.

A kernel is a function that runs as machine code, without the GIL. It has no bounds checks unless the environment has
NUMBA_BOUNDSCHECK=1.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from sketchd.columnar.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: F) -> F:
    """Compile a function when it is first called. It must not allocate arrays."""
    return _compile(function, _OPTIONS)


def inline(function: F) -> F:
    """Compile a small function as `kernel` does, and inline it into the kernels that call it."""
    return _compile(function, _OPTIONS | {"forceinline": True})


def cache_folder() -> Path:
    if chosen := os.environ.get("SKETCHD_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sketchd", "kernels")  # noqa: PTH111


def _compile(function: F, options: dict[str, object]) -> F:
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        _use_cache(dispatcher, KernelCache(cache_folder(), function, options))
    return cast(F, dispatcher)


def _use_cache(dispatcher: Any, cache: KernelCache) -> None:
    load_or_compile = dispatcher.compile

    def in_turn(signature: object) -> Any:
        with cache.turn_to_compile(signature, dispatcher.targetctx):
            return load_or_compile(signature)

    dispatcher._cache = cache
    dispatcher.compile = in_turn

"""Compile with Numba, caching the machine code in a folder of our own.

Numba checks a cached function against its own file alone, not those of the functions it calls.
The folder is therefore named by a hash of all the engine's source, so no upgrade finds stale
code, and it lies outside the package, which may be read-only.
"""

import atexit
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import extending

# Numba's own annotations know neither these options nor that a call leaves out the context.
_njit: Any = numba.njit
intrinsic: Any = extending.intrinsic

# No fast-math: a history must not depend on how the compiler orders arithmetic.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Counting references to arrays costs more than an event does, so the engine never allocates.
_NO_ALLOCATION = {"_nrt": False}


@functools.cache
def cache_root() -> Path:
    """Return the first writable folder of FADEOUT_CACHE, the user's cache, or a temporary one."""
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in filter(None, (os.environ.get("FADEOUT_CACHE"), os.path.join(user, "fadeout"))):
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return Path(folder)
    folder = tempfile.mkdtemp(prefix="fadeout-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@functools.cache
def cache_folder() -> Path:
    """Return the folder for the code of this very source."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(numba.__version__.encode())
    for folder in ("channels", "engine"):
        for path in sorted((package / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return cache_root() / digest.hexdigest()[:16]


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder())
    try:
        return _njit(cache=True, **_OPTIONS, **options)(function)
    finally:
        config.CACHE_DIR = usual


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    return _cached(function, {})


def entry(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a function that allocates nothing."""
    return _cached(function, _NO_ALLOCATION)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return _njit(no_cpython_wrapper=True, **_OPTIONS, **_NO_ALLOCATION)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Like `routine`, and have it written into each caller."""
    options = _OPTIONS | _NO_ALLOCATION
    return _njit(no_cpython_wrapper=True, forceinline=True, **options)(function)

"""Compile with Numba, keeping the machine code in the engine's cache."""

import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core import caching, compiler, registry, serialize

from abm.engine import cache, pipeline

# Numba's own annotations know neither these options nor that a call leaves out the context.
_njit: Any = numba.njit
intrinsic: Any = extending.intrinsic

# No fast-math: a history must not depend on how the compiler orders arithmetic.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Counting references to arrays costs more than an event does, so the engine never allocates.
_NO_ALLOCATION = {"_nrt": False}
_PART = _OPTIONS | _NO_ALLOCATION | {"no_cpython_wrapper": True, "pipeline_class": pipeline.Part}


class _Cache(caching.NullCache):
    """Takes the place of Numba's cache for one function.

    That one checks a function against its own file alone, not those of the functions it calls,
    runs whatever a damaged file holds, and fails when the disk is full.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _entry(self, signature: Any, codegen: Any) -> tuple[str, object]:
        function = self._function
        source = Path(inspect.getfile(function)).read_bytes()
        key = function.__qualname__, function.__module__, source, signature, codegen.magic_tuple()
        return function.__name__, key

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = cache.read(*self._entry(sig, target_context.codegen()))
        return code and compiler.CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            cache.write(*self._entry(sig, cres.codegen), serialize.dumps(cres._reduce()))


class _Entry(registry.CPUDispatcher):
    """A function that Python calls. Compiled code calls its `part`, which needs no machine code."""

    part: Any

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    compiled = _njit(**_OPTIONS, **options)(function)
    compiled._cache = _Cache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    return _cached(function, {"pipeline_class": pipeline.Compiler})


def entry(function: Callable[..., Any]) -> Any:
    """Like `kernel`, for a function that allocates nothing."""
    compiled = _cached(function, _NO_ALLOCATION | {"pipeline_class": pipeline.Whole})
    compiled.__class__, compiled.part = _Entry, routine(function)
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls, and that allocates nothing."""
    return _njit(forceinline=False, **_PART)(function)  # or it would take after its caller


def inline(function: Callable[..., Any]) -> Any:
    """Like `routine`, and have it written into each caller."""
    return _njit(forceinline=True, **_PART)(function)

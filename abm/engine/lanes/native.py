"""Turn LLVM instructions into machine code for this processor, and keep it on disk."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from abm.engine.jit import cache_folder

_SEAL = 32  # bytes of SHA-256 before the code, so that a damaged file is never run


class Native(NamedTuple):
    """A function's address, which is good for as long as `owner` is kept."""

    address: int
    owner: Any


@functools.cache
def register_width() -> int:
    """Return how many doubles to put in one vector register."""
    return 8 if binding.get_host_cpu_features().get("avx512f") else 4


def _processor() -> tuple[str, str]:
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*_processor(), opt=2, jit=True)


def _parsed(module: ir.Module) -> Any:
    module.triple = binding.get_process_triple()
    return binding.parse_assembly(str(module))


def assembly(module: ir.Module) -> str:
    """Return the assembly text that a module compiles to."""
    with global_compiler_lock:
        return _machine().emit_assembly(_parsed(module))


def load(key: object, name: str, generate: Callable[[], ir.Module]) -> Native:
    """Return the function `name`, compiling it unless the cache has code for `key`."""
    with global_compiler_lock:
        identity = repr((key, _processor(), binding.llvm_version_info)).encode()
        path = cache_folder() / f"{name}-{hashlib.sha256(identity).hexdigest()[:32]}.o"
        stored = b""
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
        code = stored[_SEAL:]
        if hashlib.sha256(code).digest() != stored[:_SEAL]:
            code = _machine().emit_object(_parsed(generate()))
            with contextlib.suppress(OSError):
                draft = path.with_suffix(f".{os.getpid()}")
                draft.write_bytes(hashlib.sha256(code).digest() + code)
                draft.replace(path)
        engine = binding.create_mcjit_compiler(_parsed(ir.Module()), _machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Native(engine.get_function_address(name), engine)

"""Turn LLVM instructions into machine code for this processor, and keep it on disk."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba.core.compiler_lock import global_compiler_lock

from abm.engine import cache


class Native(NamedTuple):
    """A function's address, which is good for as long as `owner` is kept."""

    address: int
    owner: Any


@functools.cache
def register_width() -> int:
    """Return how many doubles to put in one vector register."""
    return 8 if binding.get_host_cpu_features().get("avx512f") else 4


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*cache.processor(), opt=2, jit=True)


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
        if (code := cache.read(name, key)) is None:
            code = _machine().emit_object(_parsed(generate()))
            cache.write(name, key, code)
        engine = binding.create_mcjit_compiler(_parsed(ir.Module()), _machine())
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return Native(engine.get_function_address(name), engine)

"""Numba's compiler, made to optimise a kernel and turn it into machine code only once.

Left alone, Numba does both for every function together with all that it calls, so code that is
five calls deep goes through LLVM six times.
"""

import copy
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

from abm import compilation


class _PartLibrary(codegen.JITCodeLibrary):
    """The instructions of a function that has no machine code but in its callers'."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        """The code generator, less the step that writes into a function's machine code."""
        generator: Any = copy.copy(self._codegen)
        generator.set_env = lambda name, environment: None
        return generator


class _WholeLibrary(codegen.JITCodeLibrary):
    """A function with all its parts. None of them counts references, which spares a pass."""

    def _optimize_final_module(self) -> None:
        module: Any = self._final_module
        for function in module.functions:
            if function.linkage == binding.Linkage.linkonce_odr:
                # LLVM may now change how it is called, so no other code may find it by its name.
                function.linkage, function.name = binding.Linkage.internal, f"{function.name}.own"
        # The engine's loops are short, so unrolling or vectorising them only takes time.
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = False
        builder = binding.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(module, builder)


class Compiler(compiler.Compiler):
    """Numba's own pipeline, announced to those who watch."""

    library: Any = None

    def compile_extra(self, func: Any) -> Any:
        """Compile a function."""
        if self.library:
            self.state.library = self.library(self.state.targetctx.codegen(), func.__qualname__)
            self.state.library.enable_object_caching()
        with compilation.under_way():
            return super().compile_extra(func)


class Part(Compiler):
    """For a function that only compiled code calls."""

    library = _PartLibrary


class Whole(Compiler):
    """For a function that Python calls, and that allocates nothing."""

    library = _WholeLibrary

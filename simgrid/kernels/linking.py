"""Linking kernels so that each one that Python calls runs only its own machine code.

numba copies a callee into each caller and optimises it again there, but gives all copies one name. Which
of them runs then depends on what the process compiled or loaded first, and with reordered sums so does
the last bit of a result. Here the copies are private.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from simgrid.kernels.lowering import LeanLowering, RememberingInference

_REPLACED = {"NativeLowering": LeanLowering, "NopythonTypeInference": RememberingInference}
# Kernels have no array expressions, closures or unrolled literals.
_LEFT_OUT = ("WithLifting", "InlineClosureLikes", "NopythonRewrites", "LiteralUnroll", "InlineInlinables")


class _EntryLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._optimize_final_module()


class _InnerLibrary(JITCodeLibrary):
    """Only the callers' copies ever run, so the original is neither optimised nor assembled."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps the copy that callers get
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally
        super()._finalize_final_module()  # numba still writes to the module's variables


class KernelCompiler(Compiler):
    """numba's pipeline with those libraries, and without the passes that kernels don't need."""

    def define_pipelines(self) -> list[Any]:
        """numba's passes, shortened."""
        (pipeline,) = super().define_pipelines()
        kept = [(step, about) for step, about in pipeline.passes if step.__name__ not in _LEFT_OUT]
        pipeline.passes = [(_REPLACED.get(step.__name__, step), about) for step, about in kept]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """Compile one function into a library of the kind that it needs."""
        library = _InnerLibrary if self.state.flags.no_cpython_wrapper else _EntryLibrary
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

"""Linking kernels so that each one that Python calls runs only its own machine code.

numba copies a callee into each caller and optimises it again there, but gives all copies one name. Which
of them runs then depends on what the process compiled or loaded first, and with reordered sums so does
the last bit of a result. Here the copies are private.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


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
    """numba's pipeline with those libraries."""

    def compile_extra(self, function: Any) -> Any:
        library = _InnerLibrary if self.state.flags.no_cpython_wrapper else _EntryLibrary
        self.state.library = library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

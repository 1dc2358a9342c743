"""How kernels are compiled, cached and kept out of timings."""

import hashlib
import pickle
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from simgrid.errors import InputError
from simgrid.kernels.linking import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums and fused multiply-adds let loops vectorise; NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": KernelCompiler,
}
_kernel_modules: dict[int, str] = {}  # by the id of each kernel


def kernel(function: Function) -> Function:
    """Compile a function that cannot allocate: it works in arrays that the caller owns.

    Without numba's runtime there is no reference counting, so calls are cheap and compile quickly.
    Views and `a[:] = scalar` work; `np.empty`, array expressions and `a[:] = b` don't.
    """
    return _compile(function, _FAST_MATH)


def inner_kernel(function: Function) -> Function:
    """A `kernel` that only other kernels call. It gets no entry from Python, which is slow to compile."""
    _kernel_modules[id(function)] = function.__module__
    return cast(Function, register_jitable(fastmath=_FAST_MATH, **_OPTIONS)(function))


def inlined_kernel(function: Function) -> Function:
    """An `inner_kernel` that is written into its callers, so that its packs stay in registers."""
    _kernel_modules[id(function)] = function.__module__
    return cast(Function, register_jitable(fastmath=_FAST_MATH, forceinline=True, **_OPTIONS)(function))


def finite_kernel(function: Function) -> Function:
    """A `kernel` that never meets NaN or infinity, so that minima and maxima vectorise too."""
    return _compile(function, fastmath=True)


def direct(compiled: Function) -> Function:
    """Call a kernel without looking up its arguments' types, which costs a microsecond per NamedTuple.

    The first call fixes the types, and nothing checks them after that. Use it only where every array
    is the caller's own, contiguous, and always of one dtype. One argument may come in several types, if
    it tells them apart by an attribute `variant`.
    """
    if not hasattr(compiled, "py_func"):
        return compiled
    dispatcher: Any = compiled
    entries: dict[Any, Any] = {}
    varying = -1  # the place of the argument that has variants

    def call(*arguments: Any) -> Any:
        nonlocal varying
        if not entries:
            varying = next((k for k, argument in enumerate(arguments) if hasattr(argument, "variant")), -1)
        variant = arguments[varying].variant if varying >= 0 else None
        if (entry := entries.get(variant)) is None:
            entry = entries[variant] = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        return entry(*arguments)

    return cast(Function, call)


def _compile(function: Function, fastmath: Any) -> Function:
    if getattr(numba.config, "DISABLE_JIT", False):
        return cast(Function, _refuse_to_interpret)
    compiled: Any = numba.njit(fastmath=fastmath, nogil=True, **_OPTIONS)(function)
    _kernel_modules[id(compiled)] = function.__module__
    try:
        compiled._cache = _DependencyCache(function)
    except RuntimeError:
        _say_once("No writable cache folder, so kernels compile in every run; set NUMBA_CACHE_DIR.")
    return cast(Function, compiled)


def _refuse_to_interpret(*arguments: Any) -> None:
    raise InputError("NUMBA_DISABLE_JIT is set, but simgrid's kernels only run compiled; unset it.")


class _DependencyCache(FunctionCache):
    """numba watches only a kernel's own file; this also watches the files of the kernels it calls."""

    def _index_key(self, sig: Any, codegen: Any) -> tuple[Any, ...]:
        return (*super()._index_key(sig, codegen), _source_digest(self._py_func.__module__))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it can compile; a kernel without its runtime needs none.
            with self._guard_against_spurious_io_errors():
                return self._load_overload(sig, target_context)
        except (ImportError, AttributeError, EOFError, pickle.UnpicklingError):
            self.flush()  # damaged, or left by a version whose types had other names
            return None


@cache
def _source_digest(module_name: str) -> str:
    module = sys.modules[module_name]
    callees = {_kernel_modules.get(id(value), module_name) for value in vars(module).values()}
    digest = hashlib.sha256(Path(str(module.__file__)).read_bytes())
    for name in sorted(callees - {module_name}):
        digest.update(_source_digest(name).encode())
    return digest.hexdigest()


@cache
def _say_once(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class _CompileNotice(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("simgrid."):
            _say_once("Compiling kernels for this machine. This happens once; later runs load them.")

    def on_end(self, ended: Any) -> None:
        pass


class _LoadingTime(event.Listener):
    """Adds up the time under numba's compiler lock, which covers compiling and cache reads."""

    seconds = 0.0
    _depth = 0
    _since = 0.0

    def on_start(self, started: Any) -> None:
        if self._depth == 0:
            self._since = time.perf_counter()
        self._depth += 1

    def on_end(self, ended: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += time.perf_counter() - self._since

    def outside(self) -> float:
        """The time that didn't go to the compiler. It also stands still for other threads meanwhile."""
        return (self._since if self._depth else time.perf_counter()) - self.seconds


_loading = _LoadingTime()
event.register("numba:compiler_lock", _loading)
event.register("numba:compile", _CompileNotice())


def work_clock() -> float:
    """Seconds on a clock that stands still while kernels compile or load."""
    return _loading.outside()

"""LDLᵀ of a large front by panels, with BLAS on the solver's own threads.

LAPACK's `dsytrf` can't stop after some of the columns, and exchanges rows, which the static order doesn't
need. Every BLAS call here runs on one thread and has a fixed shape, so threads don't change the result.
"""

import ctypes
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from threadpoolctl import ThreadpoolController

from simgrid._arrays import Bools, Floats
from simgrid.kernels.lanes import aligned_zeros
from simgrid.optimize.kkt.fronts import Fronts, FrontWork, carry_over, eliminate_whole, front_of
from simgrid.optimize.kkt.threads import share

_BLAS_WORK = 2**28  # eliminated columns × height², from which BLAS on one thread keeps up with our kernel
_PANEL = 128  # columns that are eliminated together
_STRIP = 128  # columns that one product updates
_ROWS = 256  # of a panel, that one triangular solve takes


def is_large(fronts: Fronts) -> Bools:
    """By stage, whether its front is worth the calls of BLAS."""
    large: Bools = fronts.eliminated * np.diff(fronts.member_start) ** 2 >= _BLAS_WORK
    return large


def close_large_front(fronts: Fronts, stage: int, entries: Floats, work: FrontWork, threads: int) -> None:
    """Add C, eliminate what no later block touches, and start the next front with the rest."""
    front, count = front_of(fronts, work, stage), int(fronts.eliminated[stage])
    here = slice(*fronts.entry_start[stage : stage + 2])
    np.add.at(front, (fronts.entry_column[here], fronts.entry_row[here]), entries[fronts.entry_index[here]])
    kept = work.factor[slice(*fronts.factor_start[stage : stage + 2])].reshape(count, len(front))
    members = fronts.member[fronts.member_start[stage] :]
    with _libraries().limit(limits=1, user_api="blas"):
        for first in range(0, count, _PANEL):
            panel = slice(first, min(first + _PANEL, count))
            inverse = work.inverse_pivots[members[panel]] = _factor_corner(front, kept, panel, work)
            below = len(front) - panel.stop
            share(partial(_solve_rows, front, kept, panel, inverse), -(-below // _ROWS), threads, nested=True)
            share(partial(_update_strip, front, kept, panel), -(-below // _STRIP), threads, nested=True)
    carry_over(fronts, stage, work)


def _factor_corner(front: Floats, kept: Floats, panel: slice, work: FrontWork) -> Floats:
    """Keep L₁₁ of the panel's square A₁₁ = L₁₁·D·L₁₁ᵀ, and return D⁻¹. Arrays are [column, row]."""
    size = panel.stop - panel.start
    height = -(-size // 8) * 8
    corner = aligned_zeros(height**2).reshape(height, height)
    corner[:size, :size] = front[panel, panel]
    eliminate_whole(corner.reshape(-1), size, height, work)
    inverse = work.column[:size].copy()
    with np.errstate(all="ignore"):  # a singular matrix gives NaN, as in the kernels
        kept[panel, panel] = np.triu(corner[:size, :size] * inverse[:, None], 1)
    return inverse


def _solve_rows(front: Floats, kept: Floats, panel: slice, inverse: Floats, task: int, thread: int) -> None:
    """For some rows below the panel's square: W = A₂₁·L₁₁⁻ᵀ in the front, and L₂₁ = W·D⁻¹."""
    rows = slice(panel.stop + task * _ROWS, panel.stop + (task + 1) * _ROWS)
    w = front[panel, rows]
    _blas("dtrsm", b"R", b"L", b"T", b"U", *w.shape[::-1], 1.0, kept[panel, panel], len(front), w, len(front))
    with np.errstate(all="ignore"):
        np.multiply(w, inverse[:, None], out=kept[panel, rows])


def _update_strip(front: Floats, kept: Floats, panel: slice, task: int, thread: int) -> None:
    """A₂₂ −= W·L₂₁ᵀ for some columns, from their diagonal down."""
    first, height = panel.stop + task * _STRIP, len(front)
    strip, w, lower = front[first : first + _STRIP, first:], front[panel, first:], kept[panel, first:]
    _blas("dgemm", b"N", b"T", *strip.shape[::-1], len(w), -1.0, w, height, lower, height, 1.0, strip, height)


def _blas(name: str, *arguments: Any) -> None:
    """Call scipy's BLAS. Its Python wrappers would copy a part of an array, and hold the interpreter."""
    addresses = [a.ctypes.data if type(a) is np.ndarray else _by_reference(a) for a in arguments]
    _routine(name, len(arguments))(*addresses)


@lru_cache(maxsize=4096, typed=True)
def _by_reference(value: bytes | int | float) -> Any:
    """Fortran takes every argument as an address."""
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int(value))


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


@cache
def _libraries() -> ThreadpoolController:
    _routine("dgemm", 13)  # loads scipy's BLAS, so that the controller finds it
    return ThreadpoolController()

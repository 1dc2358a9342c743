"""Numbers that hold one value per block, so that a kernel written for one block runs on eight at once.

A block is a period, an outage or an interval of the power flow, which takes 16 at once.
Blocks are stored in chunks of `len(lanes)`, the block innermost. `packs(array, lanes, first)` views a
flat array as a sequence of such packs; they add, multiply and divide like floats, as single machine
instructions. numba compiles a kernel once for one lane and once for eight, each only when needed.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from simgrid._arrays import Floats
from simgrid.kernels.compiling import inlined_kernel, inner_kernel

Lanes = tuple[int, ...]  # only its length counts, which numba knows at compile time
Pack = Any
Packs = Any
Four = tuple[Pack, Pack, Pack, Pack]

ONE_LANE: Lanes = (0,)
EIGHT_LANES: Lanes = (0,) * 8


def aligned_zeros(size: int) -> Floats:
    """Zeros that start on a cache line, so that no pack straddles two."""
    return _aligned(np.zeros(size + 8))


def aligned_empty(size: int) -> Floats:
    """The same without zeros, where the array is long enough for it to pay."""
    return np.empty(size) if size < 4096 else _aligned(np.empty(size + 8))


def _aligned(spare: Floats) -> Floats:
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + len(spare) - 8]


class _PackType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Pack{width}")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Float | types.Integer) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if isinstance(other, types.Float) else None


class _PacksType(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Packs{width}")


def _vector(width: int) -> Any:
    return ir.VectorType(ir.DoubleType(), width)


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, _vector(kind.width))


@register_model(_PacksType)
class _PacksModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PacksType) -> None:
        super().__init__(manager, kind, _vector(kind.width).as_pointer())


@intrinsic
def _packs(typing: Any, array: Any, lanes: Any, first: Any) -> Any:
    if array.dtype != types.float64 or array.layout != "C":
        return None

    def build(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.gep(builder.bitcast(data, _vector(len(lanes)).as_pointer()), [values[2]])

    return _PacksType(len(lanes))(array, lanes, types.intp), build


packs = cast(Callable[[Floats, Lanes, int], Packs], _packs)


@intrinsic
def _raw(typing: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return (types.CPointer(array.dtype)(array), build) if array.layout == "C" else None


# An array as a bare pointer. Its indices aren't tested for being negative, which short loops feel.
raw = cast(Callable[[np.ndarray], Any], _raw)


@lower_cast(types.Float, _PackType)
@lower_cast(types.Integer, _PackType)
def _broadcast(context: Any, builder: Any, source: Any, target: _PackType, value: Any) -> Any:
    value = context.cast(builder, value, source, types.float64)
    pack = ir.Constant(_vector(target.width), ir.Undefined)
    for lane in range(target.width):
        pack = builder.insert_element(pack, value, ir.IntType(32)(lane))
    return pack


def _declare(function: Any, typer: Callable[..., Any], kinds: tuple[Any, ...], emit: Any) -> None:
    """Teach numba `function` on packs: `typer` gives its signature and `emit` its instructions."""

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        return typer(*arguments) if len(arguments) == len(kinds) else None

    infer_global(function)(type("PackTemplate", (AbstractTemplate,), {"generic": generic}))
    lower_builtin(function, *kinds)(lambda context, builder, sig, values: emit(builder, *values))


def _lane_by_lane(*arguments: Any) -> Any:
    pack = next((kind for kind in arguments if isinstance(kind, _PackType)), None)
    return None if pack is None else signature(pack, *[pack] * len(arguments))


def _read(view: Any, index: Any) -> Any:
    return signature(_PackType(view.width), view, types.intp) if isinstance(view, _PacksType) else None


def _write(view: Any, index: Any, value: Any) -> Any:
    is_view = isinstance(view, _PacksType)
    return signature(types.none, view, types.intp, _PackType(view.width)) if is_view else None


def _load(builder: Any, view: Any, index: Any) -> Any:
    return builder.load(builder.gep(view, [index]), align=8)


def _store(builder: Any, view: Any, index: Any, value: Any) -> None:
    builder.store(value, builder.gep(view, [index]), align=8)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(value.type, [value.type])
        full_name = f"llvm.{name}.v{value.type.count}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])

    return emit


for _name in ("add", "sub", "mul", "truediv"):
    _instruction = getattr(ir.IRBuilder, "f" + _name.removeprefix("true"))
    _declare(getattr(operator, _name), _lane_by_lane, (_PackType, _PackType), _instruction)
    _declare(getattr(operator, "i" + _name), _lane_by_lane, (_PackType, _PackType), _instruction)
_declare(operator.neg, _lane_by_lane, (_PackType,), ir.IRBuilder.fneg)
for _function, _name in ((abs, "fabs"), (math.sin, "sin"), (math.cos, "cos"), (math.sqrt, "sqrt")):
    _declare(_function, _lane_by_lane, (_PackType,), _llvm_function(_name))
_declare(operator.getitem, _read, (_PacksType, types.Integer), _load)
_declare(operator.setitem, _write, (_PacksType, types.Integer, _PackType), _store)


def if_above(a: Pack, b: Pack, then: Pack, otherwise: Pack) -> Pack:
    """`then` where a > b, else `otherwise`: lane by lane and without a jump, for packs and floats alike."""
    return then if a > b else otherwise


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _packs_or_floats(*arguments: Any) -> Any:
    return _lane_by_lane(*arguments) or signature(types.float64, *[types.float64] * len(arguments))


_declare(if_above, _packs_or_floats, (types.Any,) * 4, _select)


@inlined_kernel
def larger(so_far: Pack, value: Pack) -> Pack:
    """A maximum that passes over a NaN `value`."""
    return if_above(value, so_far, value, so_far)


@inlined_kernel
def smaller(so_far: Pack, value: Pack) -> Pack:
    """A minimum that passes over a NaN `value`."""
    return if_above(so_far, value, value, so_far)


@inner_kernel
def four(view: Packs, first: int) -> Four:
    """Four consecutive packs."""
    return view[first], view[first + 1], view[first + 2], view[first + 3]


@inner_kernel
def put_four(view: Packs, first: int, values: Four) -> None:
    """Overwrite four consecutive packs."""
    view[first], view[first + 1], view[first + 2], view[first + 3] = values


@inner_kernel
def dot(a: Four, b: Four) -> Pack:
    """Σ a·b, lane by lane."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


@inner_kernel
def plus(a: Four, factor: Pack, b: Four) -> Four:
    """a + factor·b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2], a[3] + factor * b[3]


@inner_kernel
def add_four(view: Packs, first: int, a: Pack, b: Pack, c: Pack, d: Pack) -> None:
    """Add to four consecutive packs."""
    view[first] += a
    view[first + 1] += b
    view[first + 2] += c
    view[first + 3] += d

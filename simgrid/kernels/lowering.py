"""Short cuts through numba's compiler for what kernels mostly do. They change no result.

numba writes some forty LLVM instructions for one array element, in Python, and clears each variable after
its last use. LLVM removes nearly all of that again. Writing less in the first place shortens the first run.
"""

import operator
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core import ir as numba_ir
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering, NopythonTypeInference

_COMPLEX_OPERATORS = {
    **dict.fromkeys((operator.add, operator.iadd), "fadd"),
    **dict.fromkeys((operator.sub, operator.isub), "fsub"),
    **dict.fromkeys((operator.mul, operator.imul), "fmul"),
}


def _is_element(array: Any, index: Any) -> bool:
    """Whether indexing this type by that one gives a single number of a C-ordered array."""
    if not (isinstance(array, types.Array) and array.layout == "C" and array.aligned):
        return False
    parts = list(cast(Any, index)) if isinstance(index, types.BaseTuple) else [index]
    are_numbers = isinstance(array.dtype, types.Number | types.Boolean)
    return are_numbers and len(parts) == array.ndim and all(isinstance(part, types.Integer) for part in parts)


class _LeanLower(Lower):
    def delvar(self, name: str) -> None:
        """Without numba's runtime there is nothing to release."""

    def lower_expr(self, result: Any, expr: Any) -> Any:
        builder, convert = self.builder, self.context.cast
        if expr.op in ("getitem", "static_getitem"):
            index = expr.index if expr.op == "getitem" else expr.index_var
            if index is not None and _is_element(
                array := self.typeof(expr.value.name), self.typeof(index.name)
            ):
                value = self.context.unpack_value(builder, array.dtype, self._address(expr.value, index))
                return convert(builder, value, array.dtype, result)
        elif expr.op == "getattr" and expr.attr in ("real", "imag"):
            if isinstance(kind := self.typeof(expr.value.name), types.Complex):
                part = builder.extract_value(self.loadvar(expr.value.name), int(expr.attr == "imag"))
                return convert(builder, part, kind.underlying_float, result)
        elif expr.op in ("binop", "inplace_binop") and expr.fn in _COMPLEX_OPERATORS:
            if self.fndesc.calltypes[expr].return_type == result == types.complex128:
                return self._complex(_COMPLEX_OPERATORS[expr.fn], expr.lhs, expr.rhs)
        elif expr.op == "call" and getattr(self.typeof(expr.func.name), "typing_key", None) is len:
            array = self.typeof(expr.args[0].name)
            if isinstance(array, types.Array) and array.ndim:
                return convert(builder, self._field(expr.args[0], "shape", 0), types.intp, result)
        return super().lower_expr(result, expr)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        array = self.typeof(target.name)
        if not _is_element(array, self.typeof(index.name)):
            return super().lower_setitem(target, index, value, signature)
        stored = self.context.cast(
            self.builder, self.loadvar(value.name), self.typeof(value.name), array.dtype
        )
        self.context.pack_value(self.builder, array.dtype, stored, self._address(target, index))
        return self.context.get_dummy_value()

    def _field(self, array: numba_ir.Var, name: str, *within: int) -> Any:
        place = self.context.data_model_manager[self.typeof(array.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(array.name), [place, *within])

    def _address(self, array: numba_ir.Var, index: numba_ir.Var) -> Any:
        """The pointer to an element; a negative index counts from the end."""
        builder, kind, value, offset = self.builder, self.typeof(index.name), self.loadvar(index.name), None
        is_tuple = isinstance(kind, types.BaseTuple)
        for axis, part_kind in enumerate(kind if is_tuple else [kind]):
            part = builder.extract_value(value, axis) if is_tuple else value
            part = self.context.cast(builder, part, part_kind, types.intp)
            wraps = part_kind.signed and getattr(part_kind, "literal_value", -1) < 0
            size = self._field(array, "shape", axis) if wraps or axis else None
            if wraps:
                part = builder.select(
                    builder.icmp_signed("<", part, part.type(0)), builder.add(part, size), part
                )
            offset = builder.add(builder.mul(offset, size), part) if axis else part
        return builder.gep(self._field(array, "data"), [offset])

    def _complex(self, instruction: str, *operands: numba_ir.Var) -> Any:
        builder, parts = self.builder, []
        for operand in operands:
            value = self.context.cast(
                builder, self.loadvar(operand.name), self.typeof(operand.name), types.complex128
            )
            parts += cgutils.unpack_tuple(builder, value, 2)
        (a, b, c, d), apply = parts, getattr(builder, instruction)
        if instruction == "fmul":
            re, im = builder.fsub(apply(a, c), apply(b, d)), builder.fadd(apply(a, d), apply(b, c))
        else:
            re, im = apply(a, c), apply(b, d)
        return builder.insert_value(builder.insert_value(ir.Constant(value.type, ir.Undefined), re, 0), im, 1)


@register_pass(mutates_CFG=True, analysis_only=False)
class LeanLowering(NativeLowering):
    """numba's lowering, with those short cuts."""

    _name = "simgrid_lowering"

    @property
    def lowering_class(self) -> type:
        """The class that writes the LLVM instructions."""
        return _LeanLower


_signatures: dict[Any, Any] = {}


@register_pass(mutates_CFG=True, analysis_only=False)
class RememberingInference(NopythonTypeInference):
    """numba's type inference. It tries dozens of templates for each operator; this keeps the answers."""

    _name = "simgrid_type_inference"

    def run_pass(self, state: Any) -> bool:
        """Infer the types of one function."""
        context = state.typingctx
        if "resolve_function_type" in vars(context):  # the caller's inference is under way
            return super().run_pass(state)
        resolve = context.resolve_function_type

        def remembering(function: Any, arguments: Any, keywords: Any) -> Any:
            called = getattr(function, "typing_key", function)
            if keywords or getattr(called, "__module__", "") != "_operator":
                return resolve(function, arguments, keywords)
            key = function, tuple(arguments), repr(state.flags.fastmath)
            if key not in _signatures:
                _signatures[key] = resolve(function, arguments, keywords)
            return _signatures[key]

        context.resolve_function_type = remembering
        try:
            return super().run_pass(state)
        finally:
            del context.resolve_function_type

"""Groups of arrays that kernels take by reference.

numba passes a NamedTuple by value, as seven or more arguments per array. With dozens of arrays, that is
most of the time that a kernel takes to compile, and microseconds in each call from Python. A NamedTuple
marked `by_reference` travels as one pointer to a table of its fields, which is written on first use.

Kernels read such a group's fields by name. They can't unpack, make or return one.
"""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, models, register_model, typeof_impl, unbox

Group = TypeVar("Group", bound=type)
_WORD = ir.IntType(64)


class _Referenced:
    """What `by_reference` adds to a NamedTuple."""

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array([word for value in cast(tuple, self) for word in _words(value)], np.int64)

    @cached_property
    def _address(self) -> int:
        return int(self._table.ctypes.data)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(cast(tuple, self))  # a copy has other addresses


def by_reference(group: Group) -> Group:
    """Have kernels take this NamedTuple as a pointer. Its fields are arrays, numbers, None or NamedTuples."""
    about = {"__doc__": group.__doc__, "__module__": group.__module__, "__qualname__": group.__qualname__}
    marked = type(group.__name__, (_Referenced, group), about)
    typeof_impl.register(marked)(_type_of)
    return cast(Group, marked)


def _words(value: Any) -> Iterator[int]:
    """A field in 64-bit words: a group's address, an array's address, shape and strides, or a number."""
    if isinstance(value, np.ndarray):
        yield from (value.ctypes.data, *value.shape, *value.strides)
    elif isinstance(value, _Referenced):
        yield value._address
    elif isinstance(value, tuple):
        for part in value:
            yield from _words(part)
    elif isinstance(value, float):
        yield int(np.float64(value).view(np.int64))
    elif value is not None:
        yield int(value)


class _ReferenceType(types.Type):
    def __init__(self, group: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = dict(fields)
        super().__init__(f"{group}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


def _type_of(group: Any, context: Any) -> _ReferenceType:
    return _ReferenceType(
        type(group).__name__, tuple(zip(group._fields, map(numba.typeof, group), strict=True))
    )


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _ReferenceType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_ReferenceType)
def _unbox(kind: _ReferenceType, group: Any, unboxing: Any) -> Any:
    api = unboxing.pyapi
    address = api.object_getattr_string(group, "_address")
    table = cgutils.alloca_once_value(unboxing.builder, cgutils.get_null_value(_WORD.as_pointer()))
    with unboxing.builder.if_then(cgutils.is_not_null(unboxing.builder, address)):
        unboxing.builder.store(
            unboxing.builder.bitcast(api.long_as_voidptr(address), _WORD.as_pointer()), table
        )
        api.decref(address)
    return NativeValue(unboxing.builder.load(table), is_error=cgutils.is_null(unboxing.builder, address))


@infer_getattr
class _Fields(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: _ReferenceType, name: str) -> Any:  # type: ignore[override]
        return kind.fields.get(name)


@lower_getattr_generic(_ReferenceType)
def _read_field(context: Any, builder: Any, kind: _ReferenceType, table: Any, name: str) -> Any:
    before = list(kind.fields.values())[: list(kind.fields).index(name)]
    return _read(context, builder, kind.fields[name], table, sum(map(_size, before)))


def _size(kind: Any) -> int:
    """How many words `_words` gives for a value of this type."""
    if isinstance(kind, types.Array):
        return 1 + 2 * kind.ndim
    return sum(map(_size, cast(Any, kind))) if isinstance(kind, types.BaseTuple) else int(kind != types.none)


def _read(context: Any, builder: Any, kind: Any, table: Any, first: int) -> Any:
    """The instructions that load a value of this type from table[first:]."""

    def word(place: int, of: Any = _WORD) -> Any:
        loaded = builder.load(builder.bitcast(builder.gep(table, [_WORD(first + place)]), of.as_pointer()))
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that loops hoist it
        return loaded

    if isinstance(kind, types.Array):
        array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
        context.populate_array(
            array,
            data=word(0, item.as_pointer()),
            shape=[word(1 + axis) for axis in range(kind.ndim)],
            strides=[word(1 + kind.ndim + axis) for axis in range(kind.ndim)],
            itemsize=context.get_abi_sizeof(item),
            meminfo=None,
        )
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        kinds = list(cast(Any, kind))
        starts = np.cumsum([first, *map(_size, kinds)]).tolist()
        parts = [_read(context, builder, part, table, at) for part, at in zip(kinds, starts, strict=False)]
        return context.make_tuple(builder, kind, parts)
    if isinstance(kind, _ReferenceType | types.Float):
        return word(0, context.get_value_type(kind))
    return (
        context.get_dummy_value() if kind == types.none else context.cast(builder, word(0), types.int64, kind)
    )

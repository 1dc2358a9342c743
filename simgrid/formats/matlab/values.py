"""MATLAB's operations on values: 2-D arrays, strings, cell arrays (lists) and structs (dicts)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simgrid.formats.limits import MAX_MATRIX_ELEMENTS
from simgrid.formats.matlab.tokens import CodeError

ALL = slice(None)  # a lone colon as a subscript

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def scalar(number: float) -> np.ndarray:
    """The number as a 1×1 matrix, which is what MATLAB takes it for."""
    return np.array([[number]])


def numeric(value: Any) -> np.ndarray:
    """The value as a matrix of floats."""
    if not isinstance(value, np.ndarray):
        raise CodeError("a number or a matrix is needed here")
    return value.astype(float, copy=False)


def check_size(*shape: float) -> None:
    """Refuse a matrix of this shape before it is made, if it would be too large."""
    if not math.prod(max(length, 1) for length in shape) <= MAX_MATRIX_ELEMENTS:
        raise CodeError(f"the matrix would have more than the limit of {MAX_MATRIX_ELEMENTS:,} elements")


def binary(symbol: str, left: Any, right: Any) -> np.ndarray:
    """left `symbol` right, with MATLAB's rules for sizes."""
    a, b = numeric(left), numeric(right)
    if symbol == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise CodeError(f"a {_size(a)} matrix can't be multiplied by a {_size(b)} one")
        check_size(*a.shape, b.shape[1])
        return a @ b
    if symbol in ("/", "^") and (b.size != 1 or (symbol == "^" and a.size != 1)):
        raise CodeError(f"'{symbol}' between matrices is not supported; '.{symbol}' works by element")
    try:
        check_size(*np.broadcast_shapes(a.shape, b.shape))
    except ValueError:
        raise CodeError(f"the sizes {_size(a)} and {_size(b)} don't agree") from None
    return _ARITHMETIC[symbol.lstrip(".")](a, b)


def span(first: Any, step: Any, last: Any) -> np.ndarray:
    """first:step:last"""
    a, by, b = (_single(value) for value in (first, step, last))
    steps = (b - a) / by + 1e-10 if by else -1.0
    check_size(steps)
    return a + by * np.arange(math.floor(max(steps, -1)) + 1.0)[None, :]


def concatenate(rows: Sequence[tuple[int, list[Any]]]) -> Any:
    """[a b; c d] from each row's line and elements."""
    if len(rows) == 1 and all(isinstance(part, str) for part in rows[0][1]):
        check_size(sum(len(part) for part in rows[0][1]))
        return "".join(rows[0][1])
    check_size(sum(numeric(part).size for _, parts in rows for part in parts))
    blocks: list[tuple[int, np.ndarray]] = []
    for line, parts in rows:
        if filled := [part for part in parts if part.size]:
            if len({len(part) for part in filled}) > 1:
                raise CodeError("the parts of this row differ in height", line)
            blocks.append((line, np.hstack(filled)))
    if not blocks:
        return np.zeros((0, 0))
    usual = np.bincount([block.shape[1] for _, block in blocks]).argmax()
    for line, block in blocks:
        if block.shape[1] != usual:
            raise CodeError(f"this row has {block.shape[1]} values where others have {usual}", line)
    return np.vstack([block for _, block in blocks])


def index(matrix: Any, subscripts: Sequence[Any]) -> np.ndarray:
    """matrix(subscripts)"""
    numeric(matrix)
    picks = _positions(matrix, subscripts, may_grow=False)
    if len(picks) == 2:
        check_size(*map(len, picks))
        return matrix[np.ix_(*picks)]
    picked, subscript = matrix.ravel(order="F")[picks[0]], subscripts[0]
    if subscript is ALL:
        return picked[:, None]
    if subscript.dtype != bool and not (1 in matrix.shape and 1 in subscript.shape and matrix.size > 1):
        return picked.reshape(subscript.shape, order="F")
    return picked[None, :] if len(matrix) == 1 else picked[:, None]


def assigned(matrix: Any, subscripts: Sequence[Any], value: Any) -> np.ndarray:
    """The matrix after matrix(subscripts) = value, which may grow it, or delete from it with []."""
    old, new = numeric(matrix), numeric(value)
    deleting = new.shape == (0, 0)
    picks = _positions(old, subscripts, may_grow=not deleting)
    if len(picks) == 1:
        if len(old) <= 1 or old.shape[1] == 1:
            along = [scalar(1.0) if old.size == 0 else ALL, subscripts[0]]
            flat = new if deleting else new.reshape(1, -1)
            return assigned(old, along, flat) if len(old) <= 1 else assigned(old.T, along, flat).T
        if deleting or picks[0].max(initial=0) >= old.size:
            raise CodeError("a single subscript can't change the size of a matrix")
        return assigned(old.reshape(1, -1, order="F"), subscripts, new.T).reshape(old.shape, order="F")
    if deleting:
        if subscripts[0] is not ALL and subscripts[1] is not ALL:
            raise CodeError("only whole rows or columns can be deleted")
        axis = 0 if subscripts[1] is ALL else 1
        return np.delete(old, picks[axis], axis=axis)
    target = (len(picks[0]), len(picks[1]))
    if new.size != 1 and new.shape != target:
        if 1 not in target or 1 not in new.shape or new.size != math.prod(target):
            raise CodeError(f"a {_size(new)} value doesn't fit {target[0]}×{target[1]} places")
        new = new.reshape(target)
    shape = [max(size, int(pick.max(initial=-1)) + 1) for size, pick in zip(old.shape, picks, strict=True)]
    check_size(*shape)
    check_size(*target)
    result = np.zeros(shape)
    result[: old.shape[0], : old.shape[1]] = old
    result[np.ix_(*picks)] = new
    return result


def _positions(matrix: np.ndarray, subscripts: Sequence[Any], may_grow: bool) -> list[np.ndarray]:
    if len(subscripts) not in (1, 2):
        raise CodeError("a matrix takes one or two subscripts")
    picks = []
    for subscript, size in zip(subscripts, matrix.shape if subscripts[1:] else [matrix.size], strict=True):
        if subscript is ALL:
            picks.append(np.arange(size))
            continue
        numbers = numeric(subscript).ravel(order="F")
        if subscript.dtype == bool:
            numbers = np.flatnonzero(numbers) + 1.0
        highest = MAX_MATRIX_ELEMENTS if may_grow else size
        if (bad := numbers[~((numbers >= 1) & (numbers <= highest) & (numbers % 1 == 0))]).size:
            raise CodeError(f"the subscript {bad[0]:g} is not a whole number from 1 to {highest:,}")
        picks.append(numbers.astype(np.int64) - 1)
    return picks


def _size(matrix: np.ndarray) -> str:
    return f"{matrix.shape[0]}×{matrix.shape[1]}"


def _single(value: Any) -> float:
    if numeric(value).size != 1 or not np.isfinite(value).all():
        raise CodeError("a single finite number is needed here")
    return float(value.item())


def _filled(number: float) -> Callable[..., np.ndarray]:
    def build(rows: np.ndarray | None = None, columns: np.ndarray | None = None) -> np.ndarray:
        if rows is None:
            return scalar(number)
        if columns is None:
            rows, columns = rows.flat[0], rows.flat[-1]
        shape = [max(int(_single(np.atleast_2d(length))), 0) for length in (rows, columns)]
        check_size(*shape)
        return np.full(shape, number)

    return build


def _reduction(reduce: Callable[..., Any], pairwise: str = "") -> Callable[..., np.ndarray]:
    def apply(matrix: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        if other is None:
            return reduce(matrix, axis=int(len(matrix) == 1), keepdims=True)
        if pairwise:
            return np.where(binary(pairwise, matrix, other), matrix, other)
        return reduce(matrix, axis=int(_single(other)) - 1, keepdims=True)

    return apply


def _find(matrix: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(matrix.ravel(order="F")) + 1.0
    return found[None, :] if len(matrix) == 1 else found[:, None]


def _shape(matrix: np.ndarray, axis: np.ndarray | None = None) -> np.ndarray:
    shape = np.array([matrix.shape], float)
    return shape if axis is None else index(shape, [axis])


def _by_element(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    # A ufunc would take a second argument as the place for its output.
    return lambda matrix: function(matrix)


_SAME_NAME = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "abs", "sign")
_SAME_NAME_TOO = ("floor", "ceil", "isinf", "isnan", "isfinite", "deg2rad", "rad2deg")
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: _by_element(getattr(np, name)) for name in _SAME_NAME + _SAME_NAME_TOO},
    **{name: _filled(number) for name, number in _FILLS.items()},
    "pi": _filled(np.pi),
    "eps": lambda: scalar(2.0**-52),
    "true": _filled(True),
    "false": _filled(False),
    "round": lambda matrix: np.trunc(matrix + np.copysign(0.5, matrix)),
    "sum": _reduction(np.sum),
    "any": _reduction(np.any),
    "all": _reduction(np.all),
    "max": _reduction(np.max, ">"),
    "min": _reduction(np.min, "<"),
    "find": _find,
    "size": _shape,
    "numel": lambda matrix: scalar(float(matrix.size)),
    "length": lambda matrix: scalar(float(max(matrix.shape) if matrix.size else 0)),
    "isempty": lambda matrix: scalar(matrix.size == 0),
}

"""Run assignments and `if` blocks. There are no loops, so every file ends."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from simgrid.errors import InputError, suggest
from simgrid.formats.limits import MAX_COMPUTED_ELEMENTS, MAX_NESTING
from simgrid.formats.matlab import values
from simgrid.formats.matlab.columns import CONSTANTS, INDEX_FUNCTIONS
from simgrid.formats.matlab.tokens import BLOCKS, ENDS, CodeError, Token, tokenize

_RANGE, _UNARY = 6, 9
_PRECEDENCE = {
    symbol: level
    for level, symbols in enumerate(
        ("||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./", "", "^ .^ ' .'"), start=1
    )
    for symbol in symbols.split()
}


@dataclass(frozen=True)
class Unreadable:
    """Stands for a field whose assignment failed. Computing with it is an error."""

    cause: str


def run(text: str, where: str, needed: Collection[str] | None = None) -> tuple[list[str], dict[str, Any]]:
    """Interpret a file; return the names of its function's outputs, and its variables.

    If `needed` names a struct's fields, a fault in any other field only makes that one `Unreadable`.
    """
    machine = _Machine(needed)
    try:
        machine.tokens = tokenize(text)
        with np.errstate(all="ignore"):
            machine.run()
    except CodeError as error:
        stop = "" if str(error).endswith((".", "?")) else "."
        raise InputError(f"{where}, line {error.line or machine.line}: {error}{stop}") from None
    return machine.outputs or [], machine.variables


class _Machine:
    """Evaluates as it parses."""

    def __init__(self, needed: Collection[str] | None) -> None:
        self.needed = needed
        self.tokens: list[Token] = []
        self.position = 0
        self.line = 1
        self.variables: dict[str, Any] = {}
        self.outputs: list[str] | None = None
        self.open_ifs: list[int] = []  # their lines
        self.end_values: list[int] = []  # what `end` means in the subscripts being read
        self.depth = 0
        self.computed = 0

    @property
    def kind(self) -> str:
        return self.tokens[self.position].kind

    def take(self, kind: str | None = None) -> Token:
        token = self.tokens[self.position]
        self.line = token.line
        if kind not in (None, token.kind) or token.kind == "eof":
            raise _unexpected(token)
        self.position += 1
        return token

    def accept(self, *kinds: str) -> bool:
        found = self.kind in kinds
        if found:
            self.take()
        return found

    def run(self) -> None:
        while self.kind != "eof":
            token = self.take()
            if token.kind == "return" or (token.kind == "function" and self.outputs is not None):
                return
            self.statement(token)
        if self.open_ifs:
            raise CodeError("this 'if' has no 'end'", self.open_ifs[-1])

    def statement(self, token: Token) -> None:
        if token.kind == "function":
            self.header()
        elif token.kind == "if":
            self.open_ifs.append(token.line)
            self.choose_branch()
        elif token.kind in ("else", "elseif") and self.open_ifs:
            while self.skip_branch() not in ENDS:
                pass
            self.open_ifs.pop()
        elif token.kind in ENDS:
            del self.open_ifs[-1:]
        elif token.kind in BLOCKS:
            raise CodeError(f"'{token.kind}' is not supported; save the case with MATPOWER's savecase")
        elif token.kind == "[":
            self.column_names()
        elif token.kind == "name" and token.value == "define_constants":
            self.variables |= {name: values.scalar(float(number)) for name, number in CONSTANTS.items()}
        elif token.kind == "name":
            self.assignment_or_skip(token.value)
        elif token.kind != "stop":
            raise _unexpected(token)

    def header(self) -> None:
        words = []
        while self.kind != "stop":
            words.append(self.take())
        equals = next((place for place, word in enumerate(words) if word.kind == "="), 0)
        self.outputs = [word.value for word in words[:equals] if word.kind == "name"]

    def choose_branch(self) -> None:
        """Move to the branch of an `if` that holds, or past its end."""
        while not ((condition := values.numeric(self.expression())).size and condition.all()):
            reached = self.skip_branch()
            if reached in ENDS:
                self.open_ifs.pop()
            if reached != "elseif":
                return

    def skip_branch(self) -> str:
        depth = 0
        while self.kind != "eof":
            kind = self.take().kind
            if depth == 0 and (kind in ENDS or kind in ("else", "elseif")):
                return kind
            depth += (kind in BLOCKS) - (kind in ENDS)
        raise CodeError("this 'if' has no 'end'", self.open_ifs[-1])

    def column_names(self) -> None:
        """[PQ, PV, ...] = idx_bus"""
        names = []
        while not self.accept("]"):
            if not self.accept(","):
                names.append("~" if self.accept("~") else self.take("name").value)
        self.take("=")
        function = self.take("name").value
        if function not in INDEX_FUNCTIONS:
            raise CodeError(f"only {', '.join(INDEX_FUNCTIONS)} can give several values, not '{function}'")
        if len(names) > len(INDEX_FUNCTIONS[function]):
            raise CodeError(f"{function} gives only {len(INDEX_FUNCTIONS[function])} values")
        for name, number in zip(names, INDEX_FUNCTIONS[function].values(), strict=False):
            self.variables[name] = values.scalar(float(number))
        if self.accept("("):
            self.take(")")
        self.take("stop")

    def assignment_or_skip(self, name: str) -> None:
        field = self.tokens[self.position + 1] if self.kind == "." else None
        try:
            self.assignment(name)
        except CodeError as error:
            struct = self.variables.get(name)
            is_spare = field and field.kind == "name" and self.needed and field.value not in self.needed
            if not (field and is_spare and isinstance(struct, dict)) or self.computed > MAX_COMPUTED_ELEMENTS:
                raise
            if not isinstance(struct.get(field.value), Unreadable):
                struct[field.value] = Unreadable(f"line {error.line or self.line}: {str(error).rstrip('.')}")
            self.depth, self.end_values = 0, []
            while self.tokens[self.position - 1].kind != "stop":
                self.position += 1

    def assignment(self, name: str) -> None:
        holder = self.variables
        while self.accept("."):
            if not isinstance(holder.get(name, {}), dict):
                raise CodeError(f"'{name}' is not a struct")
            # Structs are values in MATLAB: changing one must leave its copies alone.
            holder[name] = dict(holder.get(name, {}))
            holder, name = holder[name], self.take("name").value
        old = holder.get(name, np.zeros((0, 0)))
        if self.kind not in ("=", "(") or (self.kind == "(" and not self.assigns_later()):
            raise CodeError(f"can't interpret the statement with '{name}': only assignments are supported")
        subscripts = self.arguments(old) if self.kind == "(" else None
        self.take("=")
        value = self.expression()
        holder[name] = value if subscripts is None else self.counted(values.assigned(old, subscripts, value))
        self.take("stop")

    def assigns_later(self) -> bool:
        position = self.position
        while self.tokens[position].kind not in ("=", "stop", "eof"):
            position += 1
        return self.tokens[position].kind == "="

    def counted(self, value: Any) -> Any:
        self.computed += value.size if isinstance(value, np.ndarray) else len(value)
        if self.computed > MAX_COMPUTED_ELEMENTS:
            raise CodeError(f"the file computes more than the limit of {MAX_COMPUTED_ELEMENTS:,} values")
        return value

    def expression(self, above: int = 0) -> Any:
        """Operators that bind tighter than `above`, by precedence climbing."""
        self.depth += 1
        if self.depth > 3 * MAX_NESTING:
            raise CodeError(f"the expression nests deeper than the limit of {MAX_NESTING}")
        if self.kind in ("+", "-", "~"):
            sign = self.take().kind
            operand = values.numeric(self.expression(max(above, _UNARY)))
            left = self.counted(operand == 0 if sign == "~" else -operand if sign == "-" else operand)
        else:
            left = self.primary()
        while (level := _PRECEDENCE.get(self.kind, 0)) > above:
            symbol = self.take().kind
            if symbol.endswith("'"):
                left = left if isinstance(left, list) else values.numeric(left).T.astype(left.dtype)
            elif level == _RANGE:
                second = self.expression(level)
                if self.accept(":"):
                    left = values.span(left, second, self.expression(level))
                else:
                    left = values.span(left, values.scalar(1.0), second)
            else:
                left = values.binary(symbol, left, self.expression(level))
            self.counted(left)
        self.depth -= 1
        return left

    def primary(self) -> Any:
        token = self.take()
        if token.kind == "value":
            return token.value
        if token.kind == "name":
            return self.named(token.value)
        if token.kind == "[":
            return self.counted(values.concatenate(self.rows("]")))
        if token.kind == "{":
            return [element for _, row in self.rows("}") for element in row]
        if token.kind != "(":
            raise _unexpected(token)
        inner = self.expression()
        self.take(")")
        return inner

    def rows(self, closer: str) -> list[tuple[int, list[Any]]]:
        rows = []
        while not self.accept(closer):
            if self.accept(";"):
                continue
            line, row = self.tokens[self.position].line, [self.expression()]
            while self.accept(",") and self.kind not in (";", closer):
                row.append(self.expression())
            if self.kind not in (";", closer):
                raise _unexpected(self.tokens[self.position])
            rows.append((line, row))
        return rows

    def named(self, name: str) -> Any:
        if name == "end" and self.end_values:
            return values.scalar(float(self.end_values[-1]))
        if name not in self.variables:
            return self.counted(self.call(name))
        value = self.variables[name]
        while self.accept("."):
            field = self.take("name").value
            if not isinstance(value, dict) or field not in value:
                raise CodeError(f"'{name}' has no field '{field}'")
            name, value = f"{name}.{field}", value[field]
        return self.counted(values.index(value, self.arguments(value))) if self.kind == "(" else value

    def call(self, name: str) -> Any:
        if name not in (*values.FUNCTIONS, "struct"):
            hint = suggest(name, [*self.variables, *values.FUNCTIONS])
            raise CodeError(f"'{name}' is neither a variable nor a supported function.{hint}")
        arguments = self.arguments(None) if self.kind == "(" else []
        try:
            if name == "struct":
                return dict(zip(arguments[::2], arguments[1::2], strict=True))
            return values.FUNCTIONS[name](*map(values.numeric, arguments))
        except (TypeError, ValueError, IndexError, OverflowError):
            raise CodeError(f"'{name}' doesn't take these arguments") from None

    def arguments(self, indexed: Any) -> list[Any]:
        """A function's arguments, or the subscripts of the matrix `indexed`."""
        self.take("(")
        found: list[Any] = []
        while not self.accept(")"):
            if found:
                self.take(",")
            if self.accept(":"):
                found.append(values.ALL)
            elif indexed is None:
                found.append(self.expression())
            else:
                shape = values.numeric(indexed).shape
                alone = not found and self.is_last_argument()
                self.end_values.append(indexed.size if alone else shape[bool(found)])
                found.append(self.expression())
                self.end_values.pop()
        return found

    def is_last_argument(self) -> bool:
        depth, position = 0, self.position
        while (kind := self.tokens[position].kind) not in (",", ")") or depth:
            depth += (kind in ("(", "[", "{")) - (kind in (")", "]", "}"))
            position += 1
        return kind == ")"


def _unexpected(token: Token) -> CodeError:
    words = {"stop": "end of the statement", "eof": "end of the file", "value": "value", ";": "end of a row"}
    return CodeError(f"unexpected {words.get(token.kind) or repr(token.value or token.kind)}", token.line)

"""From MATLAB text to tokens, with the separators that white space implies made explicit."""

import re
from typing import Any, NamedTuple

import numpy as np

from simgrid._arrays import Floats
from simgrid.formats.limits import MAX_NESTING

BLOCKS = frozenset({"if", "for", "while", "switch", "try"})
ENDS = frozenset({"end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch"})
_KEYWORDS = BLOCKS | ENDS | {"function", "elseif", "else", "return"}
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_ENDS_VALUE = frozenset({"value", "name", ")", "]", "}", "'", ".'"})
_STRING = r"""'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_CODE = re.compile(rf"""(?:[^'"%#.]++|\.(?!\.\.)|(?<=[\w)\]}}.'])'|{_STRING}|['"])*+""")
_TOKEN = re.compile(
    rf"""(?P<number>(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?(?!\w))
    |(?P<name>[A-Za-z]\w*)
    |(?P<string>{_STRING})
    |(?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||[-+*/^<>=&|~!:,;.()\[\]{{}}\n])""",
    re.VERBOSE | re.ASCII,
)
_SPACE = re.compile(r"[^\S\n]*")
_PLAIN_MATRIX = re.compile(r"\[([-+0-9.eEInf \t\n;,]*+)\]")
_EMPTY_ELEMENT = re.compile(r",[ \t]*,")


class CodeError(Exception):
    """Text that can't be interpreted. Without a line, the interpreter supplies its current one."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


class Token(NamedTuple):
    """A word, symbol or literal value, with the line that it stands on."""

    kind: str  # "value", "name", "stop" between statements, "eof", or the keyword or symbol itself
    line: int
    value: Any = None


def tokenize(text: str) -> list[Token]:
    """The tokens of a whole file. A matrix of plain numbers becomes one token."""
    code = _without_comments(text) + "\n"
    tokens = [Token("stop", 1)]
    brackets: list[Token] = []
    position, line = 0, 1
    while position < len(code):
        space = _SPACE.match(code, position)
        start = space.end() if space else position
        spaced, after_value = start > position, tokens[-1].kind in _ENDS_VALUE
        in_list = bool(brackets) and brackets[-1].kind != "("
        if code[start] == "'" and after_value and not spaced:
            tokens.append(Token("'", line))
            position = start + 1
            continue
        found = _TOKEN.match(code, start)
        if not found:
            raise CodeError(f"can't interpret {code[start : start + 20].splitlines()[0]!r}", line)
        word, position = found.group(), found.end()
        if in_list and spaced and after_value and _starts_element(found):
            tokens.append(Token(",", line))

        if found.lastgroup == "number":
            tokens.append(Token("value", line, np.array([[float(word.lower().replace("d", "e"))]])))
        elif found.lastgroup == "string":
            tokens.append(Token("value", line, word[1:-1].replace(word[0] * 2, word[0])))
        elif found.lastgroup == "name":
            is_keyword = word in _KEYWORDS and not brackets and tokens[-1].kind != "."  # as in mpc.switch
            tokens.append(Token(word if is_keyword else "name", line, word))
        elif (plain := _PLAIN_MATRIX.match(code, start)) and (matrix := _numbers(plain[1])) is not None:
            tokens.append(Token("value", line, matrix))
            position, line = plain.end(), line + plain[1].count("\n")
        elif word in ("\n", ";", ",") and not brackets:
            tokens.append(Token("stop", line))
        else:
            tokens.append(Token(";" if word == "\n" else word.replace("!", "~"), line))
            _track_brackets(brackets, tokens[-1])
        line += word == "\n"
    if brackets:
        raise CodeError(f"this '{brackets[-1].kind}' is never closed", brackets[-1].line)
    return [*tokens, Token("eof", line - 1)]


def _without_comments(text: str) -> str:
    """Drop comments and join continued lines, keeping the numbers of the lines that follow."""
    lines: list[str] = []
    continued: list[str] = []
    depth = opened = 0
    for number, line in enumerate(text.split("\n"), start=1):
        bare = line.strip()
        if bare in ("%{", "#{"):
            depth, opened = depth + 1, opened if depth else number
        if depth or bare.startswith(("%", "#")):
            depth -= bool(depth) and bare in ("%}", "#}")
            (continued or lines).append("")
            continue
        code = _CODE.match(line)
        end = code.end() if code else 0
        continued.append(line[:end])
        if not line.startswith("...", end):
            lines.append(" ".join(continued) + "\n" * (len(continued) - 1))
            continued = []
    if depth:
        raise CodeError("this block comment is never closed", opened)
    return "\n".join([*lines, " ".join(continued)])


def _starts_element(found: re.Match[str]) -> bool:
    """In a list, `[a -b]` has two elements and `[a - b]` has one."""
    if found.group() in ("+", "-"):
        return not found.string[found.end()].isspace()
    return found.lastgroup != "symbol" or found.group() in ("(", "[", "{", "~", "!")


def _numbers(body: str) -> Floats | None:
    """The fast path: None unless the text is a rectangle of plain numbers."""
    if "," in body and _EMPTY_ELEMENT.search(body):
        return None
    rows = [row for text in body.replace(",", " ").replace(";", "\n").split("\n") if (row := text.split())]
    try:
        return np.array(rows, dtype=float) if rows else np.zeros((0, 0))
    except ValueError:
        return None


def _track_brackets(brackets: list[Token], token: Token) -> None:
    if token.kind in _CLOSER:
        brackets.append(token)
        if len(brackets) > MAX_NESTING:
            raise CodeError(f"brackets nest deeper than the limit of {MAX_NESTING}", token.line)
    elif token.kind in _CLOSER.values() and (not brackets or _CLOSER[brackets.pop().kind] != token.kind):
        raise CodeError(f"this '{token.kind}' has no matching bracket before it", token.line)

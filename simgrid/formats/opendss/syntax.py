"""The words of OpenDSS's language: how a line splits into them, and how they are written back."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from simgrid.errors import InputError

_QUOTES = {"(": ")", "[": "]", "{": "}", '"': '"', "'": "'"}
# A quote runs to its closing mark or to the end of the line, and doesn't nest. `!` and `//` start comments.
_TOKEN = re.compile(
    r"""[ \t]*(?:(?P<quoted>\([^)]*\)?|\[[^]]*]?|\{[^}]*}?|"[^"]*"?|'[^']*'?)"""
    r"|(?P<plain>(?:[^ \t,=!/]|/(?!/))*))[ \t]*(?P<after>[,=]?)"
)
_PLAIN = re.compile(r"""(?![(\[{"'])(?:[^\s,=!/]|/(?!/))+""")


class Word(NamedTuple):
    """`name=value`, or a value alone, whose meaning follows from its place."""

    name: str  # in lower case
    value: str
    quoted: bool = False  # a number in quotes may be a formula in reverse Polish notation

    def written(self) -> str:
        """The value in a form that OpenDSS reads as this one value, whatever is in it."""
        if not self.quoted and _PLAIN.fullmatch(self.value):
            return self.value
        for opening, closing in _QUOTES.items():
            if closing not in self.value:
                return f"{opening}{self.value}{closing}"
        raise InputError("a value holds every kind of quote, so it can't be read.")


def split_words(line: str) -> list[Word]:
    """The words of a line. As in OpenDSS, they end at a comment or at the first empty value."""
    words, name, position = [], None, 0
    while token := _TOKEN.match(line, position):
        position, quoted = token.end(), token["quoted"]
        text = quoted[1:].removesuffix(_QUOTES[quoted[0]]) if quoted else token["plain"]
        if token["after"] == "=" and name is None:
            name = text.lower()
        elif text:
            words.append(Word(name or "", text, bool(quoted)))
            name = None
        else:
            break
    return words


def command_lines(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines outside block comments. Such a comment takes whole lines."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        in_comment = in_comment or line.lstrip().startswith("/*")
        if in_comment:
            in_comment = "*/" not in line
        elif line.strip():
            yield number, line


class Vocabulary:
    """Names in OpenDSS's order, in which an abbreviation means the first that it fits."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [name.lower() for name in names]
        self._number = {name: number for number, name in enumerate(self.names)}
        for number, name in enumerate(self.names):
            for length in range(1, len(name)):
                self._number.setdefault(name[:length], number)

    def expand(self, word: str) -> str | None:
        """The full name, if there is one."""
        number = self._number.get(word.lower())
        return None if number is None else self.names[number]

    def named(self, words: Sequence[Word]) -> Iterator[tuple[str | None, Word]]:
        """Each word with its full name, or None. A word without a name is the one after the last."""
        number = -1
        for word in words:
            number = self._number.get(word.name, len(self.names)) if word.name else number + 1
            yield (self.names[number] if number < len(self.names) else None), word

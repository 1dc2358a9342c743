"""Reads a script and feeds OpenDSS the part of it that describes a circuit.

OpenDSS never sees a line as it was written. Each is split into words, abbreviations and variables are
expanded, and what `allowed` lists is written out anew with every property and object named in full.
"""

import contextlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from simgrid.errors import InputError, suggest
from simgrid.formats.limits import MAX_NESTING
from simgrid.formats.opendss import allowed
from simgrid.formats.opendss.files import Files, find
from simgrid.formats.opendss.syntax import Vocabulary, Word, command_lines, split_words

_DUPLICATE_ELEMENT = 266  # the number of OpenDSS's message
_VARIABLE = re.compile(r"(?<![^\s,=|.])@[^\s,=|.^]+")
_LONGEST_EXPANSION = 10_000_000  # a variable that holds itself twice would double with each line


class _PlacedError(InputError):
    """An error that already names its file and line."""


class Script:
    """Runs scripts on `engine`, a dss-python context. `report` is told each line's place beforehand."""

    def __init__(self, engine: Any, files: Files, report: Callable[[str], None]) -> None:
        self._engine, self._files, self._report = engine, files, report
        executive = engine.Executive
        self._commands = Vocabulary([executive.Command(n + 1) for n in range(executive.NumCommands)])
        self._options = Vocabulary([executive.Option(n + 1) for n in range(executive.NumOptions)])
        self._properties = {kind: self._properties_of(kind) for kind in allowed.CLASSES}
        self._classes = [kind.lower() for kind in engine.Classes]
        self._variables: dict[str, str] = {}
        self._open: list[Path] = []
        self._folder, self._place = Path(), ""
        self._kind = self._name = ""  # of the active object
        self._copied = ""  # the object that its last line named with `like=`
        self.passed_over: dict[str, str] = {}  # commands and properties, each with its first place
        self.warnings: list[str] = []
        self._clear()

    def _clear(self) -> None:
        self._engine.Text.Command = "clear"
        self.left_out: dict[str, list[str]] = {}  # the names of elements, by class
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.options: dict[str, str] = {}

    def _properties_of(self, kind: str) -> Vocabulary:
        """Only an object tells its properties, so one is made. It may complain that it is incomplete."""
        for command in ("clear", "new circuit.probe", f"new {kind}.probe"):
            with contextlib.suppress(Exception):
                self._engine.Text.Command = command
        return Vocabulary(self._engine.ActiveCircuit.ActiveDSSElement.AllPropertyNames)

    def run(self, path: Path, stay: bool = False) -> None:
        """Run a file. Names in it are relative to its folder, and with `stay` so are those after it."""
        if path.resolve() in self._open:
            raise InputError(f"{path.name} redirects to itself, directly or through other files.")
        if len(self._open) >= MAX_NESTING:
            raise InputError(f"the redirects are more than {MAX_NESTING} files deep.")
        text, before = self._files.text(path), self._folder
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in command_lines(text):
            place = self._place = f"{path}, line {number}"
            self._report(place)
            try:
                self._line([self._expanded(word) for word in split_words(line)])
            except _PlacedError:
                raise
            except InputError as error:
                raise _PlacedError(f"{place}: {error}") from None
        self._open.pop()
        self._folder = path.parent if stay else before

    def _expanded(self, word: Word) -> Word:
        """With the values of its variables, which may also stand in arrays and formulas."""
        if "@" not in word.value:
            return word
        value = _VARIABLE.sub(lambda found: self._variables.get(found[0].lower(), found[0]), word.value)
        if len(value) > max(_LONGEST_EXPANSION, len(word.value)):
            raise InputError(f"its variables make a value longer than {_LONGEST_EXPANSION:,} characters.")
        return Word(word.name, value, word.quoted or " " in value)

    def _line(self, words: list[Word]) -> None:
        if not words:
            return
        first, rest = words[0], words[1:]
        if first.name:  # `Load.house.kW=3`, or `kW=3` for the active object
            target, _, name = first.name.rpartition(".")
            if target:
                self._select(target)
            return self._edit("edit" if target else "more", [first._replace(name=name), *rest])
        command = self._commands.expand(first.value)
        match command:
            case None:
                hint = suggest(first.value, self._commands.names)
                raise InputError(f"'{first.value[:40]}' is not a command of OpenDSS.{hint}")
            case "new" | "edit" | "batchedit" | "select" | "enable" | "disable" | "open" | "close":
                self._on_object(command, rest)
            case "more" | "m" | "~":
                self._edit("more", rest)
            case "redirect" | "compile":
                path = find(self._folder, _argument(command, rest))
                bare = not path.suffix and not path.is_file()
                self.run(find(path.parent, f"{path.name}.dss") if bare else path, stay=command == "compile")
            case "set" | "solve":
                self._set(rest)
                if command == "solve":  # simgrid solves; later commands only need the buses that this lists
                    self._feed("makebuslist")
            case "clear" | "clearall":
                self._clear()
            case "var":
                self._variables |= {word.name: word.value for word in rest if word.name}
            case "cd":
                self._enter(_argument(command, rest))
            case "buscoords" | "latlongcoords":
                self._read_coordinates(_argument(command, rest), swapped=command == "latlongcoords")
            case "setbusxy":
                given = {name: word.value for name, word in Vocabulary(["bus", "x", "y"]).named(rest)}
                self._locate([given.get(name, "") for name in ("bus", "x", "y")])
            case _ if command in allowed.PLAIN_COMMANDS:
                self._feed(command, *map(_plain, rest))
            case _ if command in allowed.REFUSED_COMMANDS:
                raise InputError(
                    f"simgrid doesn't run {first.value}, which changes the circuit. Run the script in "
                    "OpenDSS, write the result with `Save Circuit`, and read that."
                )
            case "doscmd":
                self.warnings.append(f"{self._place}: DOScmd is passed over; a script can't run a program.")
            case _:
                self.passed_over.setdefault(command.capitalize(), self._place)

    def _feed(self, *parts: str) -> None:
        from dss import DSSException

        try:
            self._engine.Text.Command = " ".join(parts)
        except DSSException as error:
            if error.args[0] != _DUPLICATE_ELEMENT:
                said = " ".join(str(error.args[-1]).rpartition("Error Description:")[2].split())
                said = said.partition(" Probable Cause:")[0][:300].rstrip(".")
                raise InputError(f"OpenDSS says: {said}.") from None
            self.warnings.append(f"{self._place}: {self._kind}.{self._name} exists already, and is edited.")
            self._feed("edit", *parts[1:])

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._kind, target)
        if kind not in self._classes and kind != "circuit":
            raise InputError(f"'{target[:60]}' names no class of OpenDSS.{suggest(kind, self._classes)}")
        self._kind, self._name, self._copied = kind, self._expanded(Word("", name)).value, ""

    def _target(self) -> str:
        return Word("", f"{self._kind}.{self._name}").written()

    def _on_object(self, command: str, words: list[Word]) -> None:
        self._select(_argument(command, words))
        if self._kind == "circuit":  # its properties are those of its source
            if command == "new":
                self._feed("new", self._target())
            self._kind, self._name, command = "vsource", "source", "edit"
        if self._kind not in allowed.CLASSES:
            if command == "new":
                self.left_out.setdefault(self._kind, []).append(self._name.lower())
        elif command in ("new", "edit", "batchedit"):
            self._edit(command, words[1:])
        else:
            self._feed(command, self._target(), *(word.written() for word in words[1:]))

    def _edit(self, command: str, words: list[Word]) -> None:
        if not self._name:
            raise InputError("there is no object that these properties could belong to.")
        if self._kind not in allowed.CLASSES:
            return
        known, parts = self._properties[self._kind], []
        for name, word in known.named(words):
            if name is None:
                wrong = (
                    f"property '{word.name}'" if word.name else f"further property for '{word.value[:40]}'"
                )
                raise InputError(
                    f"{self._kind}.{self._name} has no {wrong}.{suggest(word.name, known.names)}"
                )
            if value := self._value(name, word):
                parts.append(f"{name}={value}")
        if command == "more" and self._engine.ActiveClass.ActiveClassName.lower() == self._kind:
            self._feed("more", *parts)
            if self._copied and parts:
                self.warnings.append(
                    f"{self._place}: as in OpenDSS, a line that continues one with `like=` changes the "
                    f"original, {self._kind}.{self._copied}, and not the copy."
                )
        elif command in ("new", "batchedit") or self._exists():
            self._feed(command.replace("more", "edit"), self._target(), *parts)
        else:
            raise InputError(f"there is no {self._kind}.{self._name} to edit.")
        self._copied = next((part[5:] for part in parts if part.startswith("like=")), "")

    def _exists(self) -> bool:
        from dss import DSSException

        try:
            self._engine.Text.Command = f"select {self._target()}"
        except DSSException:
            return False
        return True

    def _value(self, name: str, word: Word) -> str | None:
        """What OpenDSS gets for a property, or None if it is passed over."""
        if name in allowed.FILE_PROPERTIES:
            return self._files.copy(find(self._folder, word.value), binary="csv" not in name)
        if name in allowed.PROPERTIES:
            return self._with_copied_file(word).written()
        if name == "action" and word.value[0].lower() in allowed.ACTIONS.get(self._kind, ""):
            return word.value[0]
        if name in allowed.LIBRARY_PROPERTIES:
            self.warnings.append(
                f"{self._place}: {name} of {self._kind}.{self._name} is passed over; "
                "a script can't load a library."
            )
        else:
            self.passed_over.setdefault(f"{name}=", self._place)
        return None

    def _with_copied_file(self, word: Word) -> Word:
        """An array may be `(file=name column=2)`, `(sngfile=name)` or `(dblfile=name)`."""
        inner = split_words(word.value) if "=" in word.value else []
        kind = Vocabulary(["file", "dblfile", "sngfile"]).expand(inner[0].name) if inner else None
        if not kind:
            return word
        copy = self._files.copy(find(self._folder, self._expanded(inner[0]).value), binary=kind != "file")
        return Word(word.name, " ".join([f"{kind}={copy}", *map(_plain, inner[1:])]), True)

    def _set(self, words: list[Word]) -> None:
        for name, word in self._options.named(words):
            self.options[name or word.name] = word.value.lower()
            if name in allowed.OPTIONS:
                self._feed("set", f"{name}={self._with_copied_file(word).written()}")
            elif name in ("object", "element"):
                self._select(word.value)
            elif name in ("class", "type"):
                self._select(f"{word.value}.")
            elif name == "datapath":
                self._enter(word.value)
            elif name != "mode":  # which only chooses among an element's shapes
                self.passed_over.setdefault(f"Set {name or word.name}", self._place)

    def _enter(self, name: str) -> None:
        """Look for later files in another folder. Scripts often name one on their author's computer."""
        if (folder := find(self._folder, name)).is_dir():
            self._folder = folder
        else:
            self.passed_over.setdefault(f"the missing folder {name}", self._place)

    def _read_coordinates(self, name: str, swapped: bool) -> None:
        try:
            text = self._files.text(find(self._folder, name))
        except InputError as error:
            self.warnings.append(f"{self._place}: the coordinates are left out. {error}")
            return
        for _, line in command_lines(text):
            values = [word.value for word in split_words(line)[:3]]
            self._locate(values[:1] + values[:0:-1] if swapped else values)

    def _locate(self, values: list[str]) -> None:
        with contextlib.suppress(ValueError):  # a heading, or a bus without coordinates
            bus, x, y = values
            self.coordinates[bus.lower()] = float(x), float(y)


def _argument(command: str, words: list[Word]) -> str:
    if not words:
        raise InputError(f"{command} needs a name after it.")
    return words[0].value


def _plain(word: Word) -> str:
    """A word whose name needs no expanding, since none that the command knows is dangerous."""
    if word.name and not re.fullmatch(r"\w+", word.name):
        raise InputError(f"'{word.name[:40]}' is not the name of an argument.")
    return f"{word.name}={word.written()}" if word.name else word.written()

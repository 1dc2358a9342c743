"""From a controller's name to a chain of controller objects."""

import hashlib
import importlib
import inspect
import json
import re
import sys
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import pydantic

from simgrid.engine import Controller
from simgrid.errors import InputError, suggest

ENTRY_POINTS = "simgrid.controllers"
NO_CONTROL = "none"
_BUILT_IN = {
    "rule": "curtailment.rule:Rule",
    "pro_rata": "curtailment.sharing:ProRata",
    "lifo": "curtailment.sharing:Lifo",
    "dca": "curtailment.optimal:Dca",
    "opf": "curtailment.optimal:Opf",
    "mpopf": "predictive.mpopf:Mpopf",
    "sra": "charging.sra:Sra",
    "cra": "charging.cra:Cra",
    "self_consumption": "charging.self_consumption:SelfConsumption",
    "volt_var": "local.volt_var:VoltVar",
    "cos_phi": "local.cos_phi:CosPhi",
    "volt_watt": "local.volt_watt:VoltWatt",
    "tap": "local.tap:Tap",
}
_FILE = re.compile(r"(?P<path>.+\.py):(?P<class>\w+)")

Definitions = Mapping[str, Mapping[str, Any]]  # the scenario's [controllers.NAME] tables


@dataclass(frozen=True)
class Link:
    """How to make one controller of a chain, in any process: a user's file travels as its text."""

    name: str
    kind: str  # a built-in's or an entry point's name, or "file.py:Class"
    options: Mapping[str, Any] = field(default_factory=dict)
    source: bytes = b""
    path: str = ""

    def build(self) -> Controller:
        """A new controller, with its options checked."""
        made = _class_in_file(self) if self.path else controller_class(self.kind)
        options = _validated(made, self.options, f"[controllers.{self.name}]")
        try:
            return made(**options)
        except Exception as error:
            raise InputError(f"controller '{self.name}' can't be made: {error}") from error

    def describe(self) -> dict[str, Any]:
        """All that decides what the controller does, for the manifest."""
        described = {"type": self.kind, "options": json.loads(json.dumps(dict(self.options), default=str))}
        return described | ({"sha256": hashlib.sha256(self.source).hexdigest()} if self.path else {})


class Option(NamedTuple):
    """One argument of a controller's constructor."""

    name: str
    annotation: Any
    default: Any  # MISSING if it must be given
    description: str


def known_names() -> list[str]:
    """`none`, the built-in controllers, and those that installed packages offer."""
    return list(dict.fromkeys([NO_CONTROL, *_BUILT_IN, *metadata.entry_points(group=ENTRY_POINTS).names]))


def controller_class(kind: str) -> type[Controller]:
    """The class of a built-in controller or an entry point."""
    if kind in _BUILT_IN:
        module, name = _BUILT_IN[kind].split(":")
        return _checked(getattr(importlib.import_module(f"simgrid.controllers.{module}"), name), kind)
    try:
        loaded = metadata.entry_points(group=ENTRY_POINTS)[kind].load()
    except Exception as error:
        raise InputError(f"the entry point '{kind}' in {ENTRY_POINTS} can't be loaded: {error!r}") from error
    return _checked(loaded, f"the entry point '{kind}'")


def resolve(name: str, definitions: Definitions, folder: Path, within: tuple[str, ...] = ()) -> list[Link]:
    """The links of a chain such as "sra+dca". Files are looked for in `folder`, then the working one."""
    links = []
    for part in (part.strip() for part in name.split("+")):
        options = dict(definitions.get(part, {}))
        kind = options.pop("type", part)
        if not isinstance(kind, str):
            raise InputError(f"[controllers.{part}] type: must be a controller's name in quotes")
        if kind == NO_CONTROL or "+" in kind:
            if options:
                raise InputError(
                    f"[controllers.{part}]: '{kind}' takes no options, but got {', '.join(options)}"
                )
            if part in within:
                raise InputError(f"[controllers.{part}] type: the chain '{kind}' contains itself")
            links += [] if kind == NO_CONTROL else resolve(kind, definitions, folder, (*within, part))
        elif file := _FILE.fullmatch(kind):
            links.append(Link(part, kind, options, *_read(Path(file["path"]), folder, part)))
        elif kind in _BUILT_IN or kind in known_names():
            links.append(Link(part, kind, options))
        else:
            place = (
                f"[controllers.{part}]" + " type" * (kind != part) if part in definitions else "controller"
            )
            hint = suggest(kind, [*known_names(), *(key for key in definitions if key != part)])
            otherwise = " `simgrid list` shows the built-in ones; your own is named file.py:Class."
            raise InputError(f"{place}: there is no controller '{kind}'.{hint or otherwise}")
    return links


def check_controllers(names: Sequence[str], definitions: Definitions, folder: Path) -> list[str]:
    """Every problem with these controllers and with all that the scenario defines."""
    problems: list[str] = []
    for name in dict.fromkeys([*names, *definitions]):
        try:
            for link in resolve(name, definitions, folder):
                link.build()
        except InputError as error:
            problems += error.problems
    return list(dict.fromkeys(problems))


def options_of(made: type[Controller]) -> list[Option]:
    """The constructor's arguments."""
    hints: dict[str, Any] = {}
    if is_dataclass(made):
        hints = typing.get_type_hints(made, include_extras=True)
        defaults = {
            spec.name: spec.default if spec.default_factory is MISSING else spec.default_factory()
            for spec in fields(made)
            if spec.init
        }
    else:
        defaults = {
            name: MISSING if parameter.default is parameter.empty else parameter.default
            for name, parameter in inspect.signature(made).parameters.items()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
    options = []
    for name, default in defaults.items():
        annotation = hints.get(name, Any)
        notes = [getattr(note, "description", None) for note in getattr(annotation, "__metadata__", ())]
        options.append(Option(name, annotation, default, next(filter(None, reversed(notes)), "")))
    return options


def _validated(made: type[Controller], given: Mapping[str, Any], place: str) -> dict[str, Any]:
    options = {option.name: option for option in options_of(made)}
    problems = [
        f"{place}: '{key}' must be given"
        for key, o in options.items()
        if o.default is MISSING and key not in given
    ]
    values = {}
    for key, value in given.items():
        if key not in options:
            hint = suggest(key, options) or f" Its options: {', '.join(options) or 'none'}."
            problems.append(f"{place}: there is no option '{key}'.{hint}")
            continue
        try:
            config = pydantic.ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False)
            values[key] = pydantic.TypeAdapter(options[key].annotation, config=config).validate_python(value)
        except pydantic.ValidationError as error:
            problems.append(f"{place} {key}: {error.errors()[0]['msg']}, but got {value!r}")
    if problems:
        raise InputError(*problems)
    return values


def _read(path: Path, folder: Path, name: str) -> tuple[bytes, str]:
    found = folder / path if (folder / path).is_file() else path
    try:
        return found.read_bytes(), str(found)
    except OSError as error:
        raise InputError(
            f"{path}: the file of controller '{name}' can't be read ({error.strerror})"
        ) from None


def _class_in_file(link: Link) -> type[Controller]:
    module_name = f"simgrid_controller_{hashlib.sha256(link.source).hexdigest()[:16]}"
    if module_name not in sys.modules:
        module = sys.modules[module_name] = types.ModuleType(module_name)
        module.__file__ = link.path
        try:
            exec(compile(link.source, link.path, "exec"), vars(module))  # the one input that is meant to run
        except Exception as error:
            del sys.modules[module_name]
            raise InputError(f"{link.path}: can't be imported: {type(error).__name__}: {error}") from error
    members, name = vars(sys.modules[module_name]), link.kind.rpartition(":")[2]
    if name not in members:
        raise InputError(f"{link.path}: there is no class '{name}'.{suggest(name, members)}")
    return _checked(members[name], f"{link.path}: '{name}'")


def _checked(made: Any, what: str) -> type[Controller]:
    if not (isinstance(made, type) and issubclass(made, Controller)):
        raise InputError(f"{what} isn't a subclass of simgrid.Controller")
    return made

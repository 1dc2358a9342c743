"""From TOML text and overrides to validated sections, with every fault put into words."""

import copy
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from simgrid.errors import InputError, suggest
from simgrid.formats.limits import MAX_SCENARIO_BYTES
from simgrid.formats.text import decode, read_bytes
from simgrid.scenario.schema.fields import Section
from simgrid.scenario.schema.profiles import MODELS, PROFILE_KINDS
from simgrid.scenario.schema.sections import FORMAT_VERSION, ScenarioFile

Place = Sequence[str | int]

_TOML_HINTS = {
    r"[“”‘’„]": "Use straight quotation marks.",
    r'"[^"]*\\': "Write paths with /, or in 'single quotation marks'.",
    r"= *-?\d+,\d": "Write numbers with a decimal point.",
    r"= *(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"= *\d{4}-\d\d-\d\d[T ]\d\d:\d\d *(#|$)": "Write times with seconds, such as 2026-01-31T17:45:00.",
    r"= *\d*[A-Za-z]": "Text needs quotation marks.",
}
_PLAIN_WORDS = {
    "a valid dictionary or instance of": "a table",
    "a valid dictionary": "a table",
    "a valid list": "a list; a table that can come several times has double brackets, [[like.this]]",
    "a valid string": "text in quotation marks",
    "a valid boolean": "true or false",
    "a valid integer": "a whole number",
    "a valid number": "a number",
}


def read_document(path: Path, warnings: list[str] | None = None) -> dict[str, Any]:
    """The tables of a scenario file."""
    text, guesses = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    if warnings is not None:
        warnings += guesses
    # Spaces pasted from a web page or a word processor look like any other.
    text = re.sub(r"(?m)^[ \u00a0]+|\u00a0(?==)|(?<==)\u00a0", " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets nest too deeply.") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = next((f" {hint}" for pattern, hint in _TOML_HINTS.items() if re.search(pattern, line)), "")
        raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None


def parse_setting(setting: str) -> tuple[str, Any]:
    """Split "KEY=VALUE". The value is read as TOML, or else taken as text."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not key:
        raise InputError(f"'{setting}' should be KEY=VALUE, such as renewables.pv_scale=2.")
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return key, text
    return key, value


def apply_setting(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, in which a number picks an entry of a list."""
    parts = [part.strip('"') for part in re.findall(r'"[^"]*"|[^."]+', key)] or [key]
    holder: Any = document
    for depth, part in enumerate(parts):
        above, last = ".".join(parts[:depth]), depth == len(parts) - 1
        step: str | int = part
        if isinstance(holder, list):
            if not part.isdecimal() or int(part) > len(holder):
                raise InputError(
                    f"{key}: after {above} comes the number of an entry, from 0 to {len(holder)}."
                )
            step = int(part)
            holder += [{}] * (step == len(holder))
        elif not isinstance(holder, dict):
            raise InputError(f"{key}: {above} is a value and has no keys.")
        elif not last:
            keyed = parts[0] in ("controllers", "profiles", "ev")
            holder.setdefault(part, [] if parts[depth + 1].isdecimal() and not keyed else {})
        if last:
            holder[step] = _copied(value)
        else:
            holder = holder[step]


def _copied(value: Any) -> Any:
    """Tables and lists are copied, as later settings may change them. A DataFrame or a net is not."""
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) is list:
        return [_copied(item) for item in value]
    return value.as_posix() if isinstance(value, Path) else value


def validate(document: Mapping[str, Any], where: str) -> tuple[ScenarioFile | None, list[str]]:
    """The problems, and the scenario without its faulty parts, so that the rest can still be checked."""
    version = document.get("format")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{where}: the scenario has format {version}, and this simgrid reads up to {FORMAT_VERSION}. "
            "Install a newer simgrid."
        )
    remains, problems = copy.deepcopy(dict(document)), list[str]()
    for _ in range(5):
        try:
            return ScenarioFile.model_validate(remains), problems
        except ValidationError as failure:
            errors = failure.errors(include_url=False)
        # Later rounds only meet what the removal of faulty parts has caused.
        problems = problems or [f"{where}: {problem}" for problem in _worded(errors)]
        for error in errors:
            _remove(remains, _keys(error["loc"]))
    return None, problems


def section_of(annotation: Any) -> type[Section] | None:
    """The table that a key holds, alone or as the entries of a list."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_of, typing.get_args(annotation))), None)


def _keys(place: Place) -> list[str | int]:
    return [part for part in place if part not in PROFILE_KINDS]


def _known_keys(place: Place) -> list[str]:
    section: Any = ScenarioFile
    for part in place:
        if part in PROFILE_KINDS:
            section = PROFILE_KINDS[str(part)]
        elif part in section.model_fields and place[0] != "profiles":
            section = section_of(section.model_fields[part].annotation) or section
    return list(section.model_fields)


def _homes(key: str, section: type[Section] = ScenarioFile, path: str = "") -> Iterator[str]:
    """The tables in which a key is known."""
    for name, field in section.model_fields.items():
        if inner := section_of(field.annotation):
            yield from _homes(key, inner, f"{path}.{name}".lstrip("."))
        elif name == key:
            yield f"[{path}]" if path else "the top, before the first table"


def _worded(errors: Sequence[Any]) -> Iterator[str]:
    hints = {
        error["loc"]: suggest(error["loc"][-1], _known_keys(error["loc"][:-1]))
        for error in errors
        if error["type"] == "extra_forbidden"
    }
    for error in errors:
        place, given = error["loc"], error["input"]
        key = ".".join(map(str, _keys(place)))
        if place in hints:
            homes = list(_homes(place[-1]))
            hint = f" It belongs in {homes[0]}." if len(homes) == 1 else hints[place]
            yield f"{key}: unknown key.{hint or ' Known here: ' + ', '.join(_known_keys(place[:-1])) + '.'}"
        elif error["type"] == "missing":
            if not any(at[:-1] == place[:-1] and f"'{place[-1]}'" in hint for at, hint in hints.items()):
                yield f"{key}: this key is needed."
        else:
            shown = repr(given[:60]) if isinstance(given, str) else str(given)[:60]
            yield f"{key}{'' if isinstance(given, dict) else f' is {shown}'}: {_cause(error)}"


def _cause(error: Any) -> str:
    cause = re.sub(r"^(Input|List) should", "it should", error["msg"].removeprefix("Value error, "))
    cause = next((f"it should be {plain}" for words, plain in _PLAIN_WORDS.items() if words in cause), cause)
    if error["type"] == "too_short":
        cause = "it should not be empty"
    if error["type"] == "literal_error":
        cause += "." + suggest(error["input"], re.findall(r"'([^']*)'", error["ctx"]["expected"]))
    if error["type"] == "profile" and isinstance(error["input"], dict):
        cause += "." + suggest(error["input"].get("model"), MODELS)
    return cause if cause.endswith((".", "?")) else f"{cause}."


def _remove(document: dict[str, Any], place: Place) -> None:
    """Take out the faulty key, or the whole entry or table where the rest means nothing without it."""
    entry = next((depth for depth, part in enumerate(place) if isinstance(part, int)), 0)
    if place[0] == "profiles" and len(place) > 1:
        document["profiles"][place[1]] = None
    elif place[0] in ("time", "ev") or tuple(place) in (("grid",), ("grid", "source")):
        document[str(place[0])] = None
    elif entry and place[0] != "run":
        holder: Any = document
        for part in place[:entry]:
            holder = holder[part]
        holder[place[entry]] = None
    elif len(place) > 1 and isinstance(table := document.get(str(place[0])), dict):
        table.pop(place[1], None)
    elif len(place) == 1:
        document.pop(str(place[0]), None)

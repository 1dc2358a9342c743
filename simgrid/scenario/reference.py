"""The scenario reference, made from the schema: python -m simgrid.scenario.reference > docs/scenario.md"""

import ast
import inspect
import json
import sys
import typing
from collections.abc import Iterator
from datetime import time
from itertools import pairwise
from typing import Any, Literal

from pydantic.fields import FieldInfo

from simgrid.scenario.schema.document import section_of
from simgrid.scenario.schema.fields import Section, Shown, TableKeys
from simgrid.scenario.schema.profiles import MODELS, PROFILE_KINDS
from simgrid.scenario.schema.sections import FORMAT_VERSION, ScenarioFile

_INTRODUCTION = f"""\
# Scenario reference

<!-- Made from the schema by `python -m simgrid.scenario.reference > docs/scenario.md`. -->

A scenario is a TOML file that describes a study. `simgrid new DIR` writes a commented one, and
`simgrid check` lists all of a scenario's problems, or else what was read and assumed.

```toml
[grid]
source = "matpower:case33bw"

[time]
start = 2026-06-01
end = 2026-06-08
zone = "Europe/Berlin"

[loads]
p_profile = "household"

[[renewables.add]]
buses = [18, 33]
kind = "pv"
rated_mw = 2.0

[run]
controllers = ["none", "dca"]
```

- Paths are relative to the scenario file. [Use your own data](inputs.md) describes the files, and the
  [glossary](glossary.md) explains simgrid's own words.
- A bus is given by its number or id in the grid's file, or by its name if that is unique. A list of one
  item needs no brackets.
- A *profile or number* is a name from `[profiles]`, a constant, or a model with its defaults:
  {", ".join(f'`"{model}"`' for model in MODELS)}.
- `--set KEY=VALUE` changes any key for one run. Entries of a list count from 0, there and in messages:
  `--set storage.0.capacity_mwh=2`.

## Format version

This page describes format {FORMAT_VERSION}, which is what a file without the key `format` has.
New optional keys leave the number as it is; it rises only when the meaning of a key changes. Every simgrid
reads all formats up to its own, and refuses a newer one with a message that says so.
"""
_CONTROLLERS = """\
## `[controllers.NAME]`

Options for the controller `NAME`. With `type`, the table defines a new name for a controller with these
options, so that one study can compare several settings. `simgrid list` shows the controllers and their
options.

```toml
[run]
controllers = ["rule", "half"]

[controllers.half]
type = "rule"
stages = [0.5]
```
"""
_PROFILE_TITLES = {"<file>": "from a file", "<demand>": "of demand", "<pv>": "of PV", "<wind>": "of wind"}
_PLAIN_KINDS = {str: "text", bool: "true or false"}


def reference_page() -> str:
    """The text of docs/scenario.md."""
    parts = [_INTRODUCTION, *_sections(ScenarioFile, "", "Top level"), _table(TableKeys, "Keys for tables")]
    return "\n".join(parts)


def _sections(section: type[Section], path: str, title: str) -> Iterator[str]:
    yield _table(section, title)
    for name, field in section.model_fields.items():
        place = f"{path}.{name}".lstrip(".")
        if place == "controllers":
            yield _CONTROLLERS
        elif place == "profiles":
            for tag, kind in PROFILE_KINDS.items():
                yield _table(kind, f"`[profiles.NAME]` {_PROFILE_TITLES[tag]}")
        elif place == "renewables.measured":
            yield "## `[[renewables.measured]]`\n"
            yield "It has the keys of [`[[loads.measured]]`](#loadsmeasured).\n"
        elif place == "loads.override.voltage_law":
            yield "An entry also takes a [`voltage_law`](#loadsvoltage_law) for its loads.\n"
        elif inner := section_of(field.annotation):
            repeats = typing.get_origin(field.annotation) is list
            yield from _sections(inner, place, f"`[[{place}]]`" if repeats else f"`[{place}]`")


def _table(section: type[Section], title: str) -> str:
    reads_tables = issubclass(section, TableKeys) and section is not TableKeys
    lines = [f"## {title}", "", inspect.getdoc(section) or "", ""]
    lines += ["| key | value | default | meaning |", "|---|---|---|---|"]
    meanings = _meanings(section)
    for name, field in section.model_fields.items():
        if name in meanings and not (reads_tables and name in TableKeys.model_fields):
            kind = _kind(field.annotation, field.metadata)
            lines.append(f"| `{name}` | {kind} | {_default(field)} | {meanings[name]} |")
    if reads_tables:
        lines += ["", "It also takes the [keys for tables](#keys-for-tables)."]
    return "\n".join(lines) + "\n"


def _meanings(section: type[Section]) -> dict[str, str]:
    """The docstring below each key. pydantic could collect them, but would do so at every start."""
    meanings = {}
    for base in reversed([base for base in section.__mro__ if issubclass(base, Section)]):
        (definition,) = ast.parse(inspect.getsource(base)).body
        for statements in pairwise(ast.iter_child_nodes(definition)):
            match statements:
                case ast.AnnAssign(ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                    meanings[key] = " ".join(text.split())
    return meanings


def _kind(annotation: Any, metadata: Any = ()) -> str:
    if shown := [item.words for item in metadata if isinstance(item, Shown)]:
        return shown[-1]
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        return ", ".join(f'`"{word}"`' for word in arguments)
    return _kind(arguments[0], arguments[1:]) if arguments else _PLAIN_KINDS[annotation]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = f"{field.default:%H:%M}" if isinstance(field.default, time) else field.default
    return "" if value in (None, "", [], {}) else f"`{json.dumps(value)}`"


if __name__ == "__main__":
    sys.stdout.buffer.write(reference_page().encode())

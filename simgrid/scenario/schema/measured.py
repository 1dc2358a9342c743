"""The keys of `[[loads.measured]]` and `[[renewables.measured]]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from simgrid.scenario.schema.fields import Columns, FilePath, Label, Shown
from simgrid.scenario.schema.profiles import FileProfile


def _table_or_path(value: Any) -> Any:
    if isinstance(value, dict) and value and all(type(name) in (int, str) for name in value.values()):
        return value
    if not isinstance(value, str) or not value.strip() or not value.isprintable():
        raise ValueError("it should be a table of elements by meter, or the path of one")
    return value


def _pattern(text: str) -> str:
    if text.count("*") != 1:
        raise ValueError('it should have one * for the meter\'s name, as in "P_*"')
    return text


Pattern = Annotated[str, AfterValidator(_pattern)]
Unit = Literal[
    "pu", "percent", "W", "kW", "MW", "Wh", "kWh", "MWh", "var", "kvar", "Mvar", "varh", "kvarh", "Mvarh"
]


class Measured(FileProfile):
    """A meter for each of many elements (see [meters](meters.md)). It takes the place of their profiles.

    A later entry replaces an earlier one. The keys of a profile from a file apply to every meter.
    """

    file: FilePath
    """A table with a column per meter, a long table, or a folder with a file per meter. In Python, `data`
    may give a DataFrame instead."""
    id_column: Label | None = None
    """In a long table, which has a row per meter and time, the column that names the meter."""
    column: Columns | None = None
    """In a long table or a folder's files, the column with the values; several are added up. In a table with
    a column per meter, the columns to read."""
    q_column: Label | None = None
    """In a long table or a folder's files, the column with reactive power, in the unit that fits `unit`."""
    pattern: Pattern | None = None
    """Takes only the columns or files whose names fit, such as `"P_*"`; `*` is the meter's name."""
    q_pattern: Pattern | None = None
    """The same for those with reactive power."""
    mapping: (
        Annotated[dict[str, Label] | FilePath, BeforeValidator(_table_or_path), Shown("table or path")] | None
    ) = None
    """The element of each meter, or the path of a table with the columns `meter`, `element` or `bus`, and
    if wanted `share`. Without it, a meter has its element's name."""
    unit: Unit | None = None  # type: ignore[assignment]
    """By default the one that the file states. With a reactive unit, the entry gives reactive power."""

    @model_validator(mode="after")
    def _fits_its_layout(self) -> Self:
        if self.id_column and self.q_pattern:
            raise ValueError("a long table has its reactive power in `q_column`, and takes no `q_pattern`")
        return self

    def as_profile(self) -> FileProfile:
        """The keys that it shares with a profile. A reactive unit becomes the active one of its size."""
        keys = {name: getattr(self, name) for name in FileProfile.model_fields}
        keys["unit"] = self.unit and self.unit.replace("var", "W")
        return FileProfile.model_construct(self.model_fields_set & set(keys), **keys)

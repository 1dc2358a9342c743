"""Columns of equal length: the shape of every kind of grid element."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def column(dtype: type, default: Any = MISSING) -> Any:
    """Declare a column; `Table.of` fills it with `default` when it isn't given."""
    return field(metadata={"dtype": dtype, "default": default})


@dataclass(frozen=True, eq=False)
class Table:
    """A frozen set of read-only arrays, one entry per element."""

    def __init_subclass__(cls) -> None:
        # `dataclass` would write a repr with every array in it, unless the class has one of its own.
        cls.__repr__ = Table.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self):,} rows of {', '.join(self.columns())}>"

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=20, show_dimensions=True)

    def to_frame(self) -> "pd.DataFrame":
        """A copy of the columns as a pandas table."""
        import pandas as pd

        return pd.DataFrame(self.columns())

    @classmethod
    def of(cls, count: int = 0, /, **given: Any) -> Self:
        """Build `count` rows from arrays or scalars, with defaults for the columns left out."""
        columns = {}
        for spec in fields(cls):
            value = given.pop(spec.name, spec.metadata["default"])
            if value is MISSING and count:
                raise TypeError(f"{cls.__name__} needs the column {spec.name}")
            values = np.asarray([] if value is MISSING else value, dtype=spec.metadata["dtype"])
            columns[spec.name] = np.broadcast_to(values, count).copy()
            columns[spec.name].flags.writeable = False
        if given:
            raise TypeError(f"{cls.__name__} has no column {', '.join(given)}")
        return cls(**columns)

    def columns(self) -> Mapping[str, np.ndarray]:
        """The arrays by name."""
        return {spec.name: getattr(self, spec.name) for spec in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, next(iter(self.__dataclass_fields__))))

    def changed(self, **columns: Any) -> Self:
        """A copy with some columns replaced."""
        return self.of(len(self), **{**self.columns(), **columns})

    def take(self, rows: np.ndarray) -> Self:
        """The rows picked by an index or a mask."""
        picked = replace(self, **{name: values[rows] for name, values in self.columns().items()})
        return picked.changed()

    def joined(self, other: Self) -> Self:
        """These rows, then the other's."""
        theirs = other.columns()
        both = {name: np.concatenate([values, theirs[name]]) for name, values in self.columns().items()}
        return self.of(len(self) + len(other), **both)

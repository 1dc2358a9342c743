"""Load shapes, on one table that begins at the local New Year and repeats."""

import math
from datetime import datetime

import numpy as np

from simgrid._arrays import Floats
from simgrid.formats.opendss.compiling import Model, Record, label

FIRST_DAY = datetime(2025, 1, 1)  # where a run starts unless told otherwise: a year of 8,760 hours
_DAY_S = 86_400
_YEAR_S = 365 * _DAY_S
_SAMPLING_S = 3600  # at least this often, for shapes that are given at hours of their own
_MOST_CELLS = 100_000_000  # beyond this, the table holds means over longer steps
_NEARLY_ZERO = 1e-12  # in place of a snapshot of 0, which no shape could multiply into a power


class Shapes:
    """Hands out the elements' shapes, and collects the columns that their powers become.

    Point k of a shape, counted from 0, holds from k to k + 1 intervals after its start. OpenDSS uses it
    in the step that ends there.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        mode = model["options"].get("mode", "")
        self._asked = next((key for key in ("daily", "duty", "yearly") if mode[:2] == key[:2]), None)
        devices = [one for kind in ("load", "pvsystem", "generator", "storage") for one in model[kind]]
        used = {("loadshape", self._chosen(one)) for one in devices}
        used |= {("tshape", self._chosen(one, "t")) for one in model["pvsystem"]}
        shapes = [model[kind][name] for kind, name in used if name and "p" in model[kind][name]]
        self._lay_out(shapes)
        self._values: dict[tuple[str, str, str], Floats] = {}
        self._columns = {np.ones(self.count).tobytes(): 0}
        for one in devices:
            if one["duty"] and not self._chosen(one):
                model.warn("Only a duty shape, which counts only after `Set mode=duty`", label(one))
        if not self._asked and any(one["daily"] not in (None, self._chosen(one)) for one in devices):
            model.notes.append(
                "A yearly shape goes before a daily one, unless the script has `Set mode=daily`."
            )

    def _chosen(self, record: Record, prefix: str = "") -> str | None:
        """The shape for the script's mode. Without one, the yearly shape if it is the longer.

        OpenDSS fills in a load's yearly shape with its daily one, and `like=` hands that on to other loads.
        """
        if self._asked and record[prefix + self._asked]:
            return record[prefix + self._asked]
        shapes = self._model["tshape" if prefix else "loadshape"]
        names = [name for key in ("daily", "yearly") if "p" in shapes.get(name := record[prefix + key], ())]
        return max(names, key=lambda name: self._timing_s(shapes[name])[1], default=None)

    def _timing_s(self, shape: Record) -> tuple[int, int]:
        """A shape's step and its whole length."""
        if shape["interval_h"] > 0 or "hours" not in shape:
            step_s = max(round(shape["interval_h"] * 3600), 1)
            return step_s, step_s * len(self._model.arrays[shape["p"]])
        hours_s = np.rint(self._model.arrays[shape["hours"]] * 3600).astype(np.int64).tolist()
        step_s = math.gcd(_SAMPLING_S, *hours_s)
        return step_s, max(hours_s[-1], step_s)

    def _lay_out(self, shapes: list[Record]) -> None:
        steps_s, lengths_s = zip(*map(self._timing_s, shapes), strict=True) if shapes else ([3600], [_DAY_S])
        self.step_s = finest_s = math.gcd(*steps_s)
        length_s = math.lcm(*lengths_s)
        if length_s > _YEAR_S + _DAY_S:
            length_s = _YEAR_S + _DAY_S * (max(lengths_s) > _YEAR_S)
        if max(lengths_s) > length_s:
            self._model.notes.append("Of shapes longer than a year, only the first year is used.")
        for longer_s in (60, 300, 900, 3600):
            if length_s // self.step_s * len(shapes) > _MOST_CELLS and longer_s > self.step_s:
                self.step_s = longer_s
        if self.step_s != finest_s:
            self._model.notes.append(f"The shapes are many and long, so they are means over {self.step_s} s.")
        self.count = max(length_s // self.step_s, 1)

    def followed(self, record: Record, part: str = "p", prefix: str = "") -> Floats | None:
        """The values "p" or "q" of an element's shape, if any. The prefix "t" asks for its temperature."""
        kind, name = "tshape" if prefix else "loadshape", self._chosen(record, prefix)
        if not name or part not in (shape := self._model[kind][name]):
            return None
        if (kind, name, part) not in self._values:
            self._values[kind, name, part] = self._on_table(shape, self._model.arrays[shape[part]])
        return self._values[kind, name, part]

    def is_actual(self, record: Record) -> bool:
        """Whether the element's shape is in kW and kvar, and not a multiplier."""
        name = self._chosen(record)
        return bool(name and self._model["loadshape"][name]["actual"])

    def _on_table(self, shape: Record, values: Floats) -> Floats:
        step_s, length_s = self._timing_s(shape)
        edges_s = np.arange(self.count + 1) * self.step_s
        if shape["interval_h"] <= 0 and "hours" in shape:
            hours = self._model.arrays[shape["hours"]]
            return np.interp(((edges_s[1:] - 1) % length_s + 1) / 3600, hours, values[: len(hours)])
        if step_s % self.step_s == 0:
            return values[edges_s[:-1] // step_s % len(values)]
        area = np.r_[0, np.cumsum(values)] * step_s
        rounds, rest_s = np.divmod(edges_s, length_s)
        return (
            np.diff(rounds * area[-1] + np.interp(rest_s, np.arange(len(area)) * step_s, area)) / self.step_s
        )

    def column(self, multiplier: Floats | None) -> int:
        """The number of the column with these values. Column 0 is all ones."""
        if multiplier is None:
            return 0
        return self._columns.setdefault(multiplier.tobytes(), len(self._columns))

    def relative(self, snapshot: float, series: Floats | None) -> tuple[float, int]:
        """A snapshot value, and the column that multiplies it into `series`."""
        if series is None or (snapshot == 0 and not series.any()):
            return snapshot, 0
        snapshot = snapshot or _NEARLY_ZERO
        # Rounded, so that plants that differ only in size share a column.
        return snapshot, self.column(np.round(series / snapshot, 12) + 0.0)

    def table(self) -> Floats:
        """[interval, column]"""
        return np.column_stack([np.frombuffer(values) for values in self._columns])

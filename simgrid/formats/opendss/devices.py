"""Loads, PV systems, generators and storage, with their wirings, voltage laws and shapes."""

from collections import defaultdict
from typing import Any

import numpy as np

from simgrid.formats.opendss.buses import Layout
from simgrid.formats.opendss.compiling import Model, Record, label
from simgrid.formats.opendss.inverters import pv_output, storage_output_kw
from simgrid.formats.opendss.network import Network, earthing_s, table_of
from simgrid.formats.opendss.shapes import FIRST_DAY, Shapes
from simgrid.grid.conductors import EARTH, Terminals, Wirings
from simgrid.grid.connections import LAW_COLUMNS
from simgrid.grid.model import GridProfiles, Loads, Renewables, Storage

_BAND_COLUMNS = ("rated_pu", "min_pu", "max_pu", "low_pu", "cutoff_pu")
_IMPEDANCE_MODEL = 2  # the same number for all kinds of device


class Devices:
    """Collects the devices. Powers are in kW until a row is made."""

    def __init__(self, model: Model, layout: Layout, network: Network, node_count: int) -> None:
        self._model, self._layout, self._network, self._node_count = model, layout, network, node_count
        self._shapes = Shapes(model)
        self._wirings: dict[tuple[Any, ...], int] = {}
        self._rows: dict[type, list[dict[str, Any]]] = defaultdict(list)
        self._columns: dict[str, list[int]] = defaultdict(list)
        self.plant_of: dict[str, int] = {}  # by the name of a PV system
        adders = {
            "load": self._load,
            "pvsystem": self._pv,
            "generator": self._generator,
            "storage": self._unit,
        }
        for kind, add in adders.items():
            for record in model[kind]:
                add(record)

    def tables(self) -> tuple[Loads, Renewables, Storage, Wirings, Terminals]:
        """The devices, and the ways in which they are connected."""
        wirings, terminals = [], []
        for number, (node, pairs, band) in enumerate(self._wirings):
            wirings.append({"node": node} | dict(zip(_BAND_COLUMNS, band, strict=True)))
            terminals += [{"wiring": number, "conductor": a, "other_conductor": b} for a, b in pairs]
        return (
            table_of(Loads, self._rows[Loads]),
            table_of(Renewables, self._rows[Renewables]),
            table_of(Storage, self._rows[Storage]),
            table_of(Wirings, wirings),
            table_of(Terminals, terminals),
        )

    def profiles(self) -> GridProfiles:
        """The shapes that the devices follow."""
        names = ("load_p", "load_q", "renewable_p", "renewable_q", "storage_p")
        columns: dict[str, Any] = {name: np.array(self._columns[name], np.int64) for name in names}
        return GridProfiles(
            start=FIRST_DAY,
            step_s=self._shapes.step_s,
            zone="UTC",
            shapes=self._shapes.table(),
            generator_p=np.zeros(len(self._layout.sources), np.int64),
            repeats=True,
            **columns,
        )

    def _wire(self, record: Record, low_pu: float = 0.0, cutoff_pu: float = 0.0) -> dict[str, Any] | None:
        """The columns name, node and wiring; or None for a device that can't be supplied."""
        layout, phases, bus = self._layout, record["phases"], record["buses"][0]
        at = layout.of(record)[0].tolist()
        is_delta = record["conn"] == "delta"
        rated_v = record["kv"] * 1e3 / (np.sqrt(3) if phases in (2, 3) and not is_delta else 1)
        if not is_delta and at[-1] != EARTH and record.get("rneut", -1) >= 0:
            y_s = np.array([[earthing_s(record["rneut"], record["xneut"])]])
            self._network.add_shunt(np.array(at[-1:]), layout.base_v[bus], y_s)
        elif not is_delta and phases == 3 and at[-1] in layout.unsupplied:
            self._model.warn("A star point that nothing else holds, so taken as a delta", label(record))
            at, is_delta, rated_v = at[:3], True, rated_v * np.sqrt(3)
        pairs = tuple((at[k], at[(k + 1) % len(at)] if is_delta else at[-1]) for k in range(phases))
        if not rated_v > 0 or any(a == b for a, b in pairs) or layout.unsupplied & set(at[:phases]):
            self._model.warn("Left out, since a phase of theirs has no supply", label(record))
            return None
        if at[-1] in layout.unsupplied and record.get("rneut", -1) < 0:
            self._model.warn("Left out, since their current has no way back", label(record))
            return None
        band = (record["vminpu"], record["vmaxpu"] or np.inf, min(low_pu, record["vminpu"]), cutoff_pu)
        if record["kind"] != "load" and record["model"] == _IMPEDANCE_MODEL:
            band = (1.0, 1.0, 0.0, 0.0)
        node = int(layout.conductors.node[next(conductor for conductor in at if conductor != EARTH)])
        key = node, pairs, (rated_v / layout.base_v[bus], *band)
        wiring = self._wirings.setdefault(key, len(self._wirings))
        return {"name": record["name"], "node": node, "wiring": self._node_count + wiring}

    def _follow(self, record: Record, factor: float) -> tuple[float, float, int, int]:
        """A load's or generator's kW and kvar in the snapshot, and the columns that multiply them."""
        shapes, p_kw, q_kvar = self._shapes, record["kw"] * factor, record["kvar"] * factor
        p, q = shapes.followed(record), shapes.followed(record, "q")
        if p is None or record["status"].lower() == "fixed":
            return p_kw, q_kvar, 0, 0
        if not shapes.is_actual(record):
            return p_kw, q_kvar, shapes.column(p), shapes.column(p if q is None else q)
        q = np.zeros_like(p) if q is None else q
        if record["kind"] == "load" and not record["by_kvar"] and record["kw"]:
            q = np.where(q != 0, q, p * record["kvar"] / record["kw"])
        (p_kw, p_column), (q_kvar, q_column) = shapes.relative(p_kw, p), shapes.relative(q_kvar, q)
        return p_kw, q_kvar, p_column, q_column

    def _load(self, load: Record) -> None:
        model, number = self._model, load["model"]
        if model["options"].get("loadmodel", "").startswith("a"):
            number = _IMPEDANCE_MODEL
        zipv = load["zipv"] if number == 8 else [0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0]
        if not (row := self._wire(load, load["vlowpu"], zipv[6])):
            return
        factor = model["load_factor"] if load["status"].lower() == "variable" else 1.0
        p_kw, q_kvar, p_column, q_column = self._follow(load, factor)
        # OpenDSS doesn't ask that the three shares add up to 1, so their sum goes into the power.
        p_sum, q_sum = sum(zipv[:3]), sum(zipv[3:6])
        p_z, p_i = (share / (p_sum or 1) for share in zipv[:2])
        q_z, q_i = (share / (q_sum or 1) for share in zipv[3:5])
        law = {
            2: {"p_z": 1, "q_z": 1},
            3: {"q_exponent": 2},
            4: {"p_exponent": load["cvrwatts"], "q_exponent": load["cvrvars"]},
            5: {"p_i": 1, "q_i": 1},
            7: {"q_z": 1},
            8: {"p_z": p_z, "p_i": p_i, "q_z": q_z, "q_i": q_i},
        }.get(number, {})
        if number in (6, 7):
            q_kvar, q_column = load["kvar"], 0
            model.warn("Load models 6 and 7 differ from OpenDSS's outside their voltage band", label(load))
        if number == 8 and not p_sum:
            model.warn("Model 8 without ZIPV, so no demand", label(load))
        if load["cvrcurve"]:
            model.warn("The CVRcurve is left out, so CVRwatts and CVRvars hold all year", label(load))
        powers = {"p_mw": p_kw * p_sum / 1e3, "q_mvar": q_kvar * q_sum / 1e3}
        self._rows[Loads].append(row | powers | dict.fromkeys(LAW_COLUMNS, 0.0) | law)
        self._columns["load_p"].append(p_column)
        self._columns["load_q"].append(q_column)

    def _plant(
        self, row: dict[str, Any], powers: tuple[float, float, int, int], kw: float, kva: float
    ) -> None:
        p_kw, q_kvar, p_column, q_column = powers
        rated_kw = max(kw, p_kw, 0.0)
        ratings = {"rated_mw": rated_kw / 1e3, "rated_mva": max(kva, rated_kw) / 1e3}
        self._rows[Renewables].append(row | ratings | {"p_mw": p_kw / 1e3, "q_mvar": q_kvar / 1e3})
        self._columns["renewable_p"].append(p_column)
        self._columns["renewable_q"].append(q_column)

    def _doubt(self, record: Record) -> None:
        if record["model"] not in (1, _IMPEDANCE_MODEL):
            self._model.warn("Taken as model 1, which holds P and Q and no voltage", label(record))
        if record["balanced"] or record.get("limitcurrent") or record.get("controlmode") == "GFM":
            self._model.warn("Balanced, LimitCurrent and grid forming are left out", label(record))

    def _pv(self, pv: Record) -> None:
        if not pv["kva"] > 0 or not (row := self._wire(pv)):
            return
        self._doubt(pv)
        shapes, temperature_c = self._shapes, np.array([float(pv["temperature"])])
        snapshot = pv_output(self._model, pv, np.ones(1), temperature_c)
        sun, heat_c = shapes.followed(pv), shapes.followed(pv, prefix="t")
        series: tuple[Any, Any] = (None, None)
        if sun is not None or heat_c is not None:
            sun = np.ones(shapes.count) if sun is None else sun
            series = pv_output(self._model, pv, sun, temperature_c if heat_c is None else heat_c)
        (p_kw, p_column), (q_kvar, q_column) = (
            shapes.relative(float(now[0]), later) for now, later in zip(snapshot, series, strict=True)
        )
        self.plant_of[pv["name"]] = len(self._rows[Renewables])
        rated_kw = min(pv["pmpp"] * pv["%pmpp"] / 100, pv["kva"])
        self._plant(row | {"kind": "pv"}, (p_kw, q_kvar, p_column, q_column), rated_kw, pv["kva"])

    def _generator(self, generator: Record) -> None:
        if not (row := self._wire(generator)):
            return
        self._doubt(generator)
        if generator["dispvalue"] > 0 or generator["usefuel"]:
            self._model.warn("Generators that always run, whatever their dispatch or fuel", label(generator))
        if row["name"] in self.plant_of:
            row["name"] = label(generator)
        factor = 1.0 if generator["status"].lower() == "fixed" else self._model["generator_factor"]
        powers = self._follow(generator, factor)
        kva = max(generator["kva"], float(np.hypot(*powers[:2])))
        self._plant(row | {"kind": "other"}, powers, generator["kw"], kva)

    def _unit(self, unit: Record) -> None:
        if not (row := self._wire(unit)):
            return
        self._doubt(unit)
        shapes, shape = self._shapes, self._shapes.followed(unit)
        if shape is not None and unit["dispmode"].lower() == "follow":
            output_kw = storage_output_kw(unit, shape, shapes.step_s / 3600)
        else:
            output_kw = storage_output_kw(unit, np.zeros(1), 0.0).repeat(shapes.count)
            if unit["state"].lower() != "idling" or unit["dischargetrigger"] or unit["chargetrigger"]:
                self._model.warn('Storage that idles in a run, unless grid.storage = "dispatch"', label(unit))
        p_kw, column = shapes.relative(-unit["kw"], -output_kw)
        most_mw = min(unit["kwrated"] * unit["%kwrated"] / 100, unit["kva"]) / 1e3
        capacity_mwh = unit["kwhrated"] / 1e3
        reserve_mwh = capacity_mwh * unit["%reserve"] / 100
        self._rows[Storage].append(
            row
            | {
                "capacity_mwh": capacity_mwh,
                "max_charge_mw": most_mw,
                "max_discharge_mw": most_mw,
                "max_q_mvar": min(unit["kvarmax"], unit["kvarmaxabs"]) / 1e3,
                "charge_efficiency": unit["%effcharge"] / 100,
                "discharge_efficiency": unit["%effdischarge"] / 100,
                "initial_mwh": min(max(unit["kwhstored"] / 1e3, reserve_mwh), capacity_mwh),
                "min_mwh": reserve_mwh,
                "p_mw": p_kw / 1e3,
                "q_mvar": -unit["kvar"] / 1e3,
            }
        )
        self._columns["storage_p"].append(column)

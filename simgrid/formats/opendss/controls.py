"""RegControl, CapControl and InvControl, as the tables of `simgrid.grid.regulators`."""

from typing import Any

import numpy as np

from simgrid.formats.opendss.buses import Layout
from simgrid.formats.opendss.compiling import Model, Record, label
from simgrid.formats.opendss.inverters import corners
from simgrid.formats.opendss.network import Network, table_of, winding_v
from simgrid.grid.conductors import EARTH
from simgrid.grid.regulators import (
    HIGHEST,
    LOWEST,
    MEAN,
    CapacitorControls,
    Controls,
    Corners,
    Regulators,
    Sensors,
)

_CAPACITOR_KINDS = {"c": "current", "v": "voltage", "k": "kvar", "t": "time", "p": "pf"}  # by first letter
_CURVES_OF_MODE = {
    "voltvar": ("volt_var",),
    "voltwatt": ("volt_watt",),
    "wattpf": ("cos_phi",),
    "vv_vw": ("volt_var", "volt_watt"),
}
_CURVE_PROPERTIES = {"volt_var": "vvc_curve1", "volt_watt": "voltwatt_curve", "cos_phi": "wattpf_curve"}


def read_controls(
    model: Model, layout: Layout, network: Network, plant_of: dict[str, int]
) -> Controls | None:
    """The controls, or None if there are none or the script switches them off."""
    if not model["controls_on"]:
        model.notes.append(
            "The script switches its controls off, so taps and capacitors stay as it sets them."
        )
        return None
    reader = _Reader(model, layout, network)
    regulators = [row for control in model["regcontrol"] if (row := reader.regulator(control))]
    banks = [row for control in model["capcontrol"] if (row := reader.capacitor_control(control))]
    curves = {key: rows for one in model["invcontrol"] for key, rows in _curves(model, one, plant_of).items()}
    if not (regulators or banks or curves):
        return None
    if not model["options"].get("controlmode", "static").startswith("s"):
        model.notes.append("The controls settle in each interval, as in static mode; delays only order them.")
    return Controls(
        table_of(Sensors, reader.sensors),
        table_of(Regulators, regulators),
        table_of(CapacitorControls, banks),
        table_of(Corners, [row for rows in curves.values() for row in rows]),
    )


def _phase(setting: Any, phases: int) -> int:
    named = {"max": HIGHEST, "min": LOWEST, "avg": MEAN}.get(str(setting).lower())
    return named or (int(setting) - 1 if 1 <= int(setting) <= phases else 0)


def _delta_direction(transformer: Record) -> int:
    """Whether a delta winding runs from each phase to the next or to the one before."""
    conns, kvs = transformer["conns"], transformer["kvs"]
    if conns[0] == conns[1]:
        return 1
    high_is_delta = conns[0 if kvs[0] >= kvs[1] else 1] == "delta"
    return 1 if high_is_delta == (transformer["leadlag"].lower() in ("lead", "euro")) else -1


class _Reader:
    def __init__(self, model: Model, layout: Layout, network: Network) -> None:
        self._model, self._layout, self._network = model, layout, network
        kinds = ("passive", "load", "pvsystem", "generator", "storage")
        self._elements = {label(record): record for kind in kinds for record in model[kind]}
        self.sensors: list[dict[str, Any]] = []

    def _add_sensors(self, bus: str, at: list[int], others: list[int], first_end: int | None) -> int:
        """Sensors on the conductors `at`. The first are phases, measured against `others`."""
        first = len(self.sensors)
        for index, conductor in enumerate(at):
            self.sensors.append(
                {
                    "conductor": conductor,
                    "other_conductor": others[index] if index < len(others) else EARTH,
                    "end": -1 if first_end is None else first_end + index,
                    "base_v": self._layout.base_v[bus],
                    "is_phase": index < len(others),
                }
            )
        return first

    def _first_end(self, element: Record, terminal: int) -> int | None:
        first = self._network.first_end.get(label(element))
        return None if first is None else first + terminal * len(element["nodes"][0])

    def regulator(self, control: Record) -> dict[str, Any] | None:
        """A row of `Regulators`."""
        tap = self._network.tap_of.get((control["transformer"], control["tapwinding"] - 1))
        remote, _, numbers = control["bus"].lower().partition(".")
        if tap is None or (remote and remote not in self._layout.base_v):
            why = "Regulators left out, since they act on an autotransformer, or on or at something missing"
            self._model.warn(why, control["name"])
            return None
        transformer, winding = self._elements[f"transformer.{control['transformer']}"], control["winding"] - 1
        phases, at = transformer["phases"], self._layout.of(transformer)[winding].tolist()
        is_delta = transformer["conns"][winding] == "delta"
        others = [at[-1]] * phases
        if is_delta and phases > 1:
            others = [at[(phase + _delta_direction(transformer)) % 3] for phase in range(phases)]
        bus, first_end = transformer["buses"][winding], self._first_end(transformer, winding)
        sensor, remote_sensor = self._add_sensors(bus, at, others, first_end), -1
        if remote:  # one phase only
            pair = [
                self._layout.at(remote, int(n)) for n in [*filter(None, (numbers or "1").split(".")), "0"]
            ]
            other = pair[1] if is_delta else EARTH
            remote_sensor = self._add_sensors(remote, pair[:1] * len(at), [other] * phases, None)
        changer = self._network.taps[tap]
        step_v = changer["step_pu"] * winding_v(transformer, winding) / control["ptratio"]
        reverses = (control["reversible"] or control["cogen"]) and not remote
        return {
            "name": control["name"],
            "tap": tap,
            "file_position": changer["position"],
            "sensor": sensor,
            "remote_sensor": remote_sensor,
            "sensor_count": len(at),
            "phase": _phase(control["ptphase"], phases),
            "pt_ratio": control["ptratio"],
            "remote_pt_ratio": control["remoteptratio"],
            "ct_rating_a": control["ctprim"] or np.inf,
            "step_v": step_v if control["tapwinding"] == control["winding"] else -step_v,
            "set_v": control["vreg"],
            "band_v": control["band"],
            "drop_r_v": control["r"],
            "drop_x_v": control["x"],
            "drop_z_v": control["ldc_z"],
            "limit_v": control["vlimit"] or np.inf,
            "max_steps": control["maxtapchange"],
            "delay_s": control["delay"],
            "inverse_time": control["inversetime"],
            "reverse_kw": control["revthreshold"] if reverses else np.inf,
            "reverse_delay_s": control["revdelay"],
            "reverse_set_v": control["revvreg"],
            "reverse_band_v": control["revband"],
            "reverse_drop_r_v": control["revr"],
            "reverse_drop_x_v": control["revx"],
            "reverse_drop_z_v": control["rev_z"],
            "keeps_side": control["cogen"],
            "goes_neutral": control["revneutral"],
            "neutral_delay_s": control["tapdelay"],
        }

    def capacitor_control(self, control: Record) -> dict[str, Any] | None:
        """A row of `CapacitorControls`."""
        kind = _CAPACITOR_KINDS.get(control["type"][:1].lower())
        bank = self._elements.get(f"capacitor.{control['capacitor']}")
        element = bank if kind == "time" else self._elements.get(str(control["element"]).lower())
        terminal = 0 if kind == "time" else control["terminal"] - 1
        first_end = self._first_end(element, terminal) if element else None
        lacks_flow = first_end is None and kind not in ("voltage", "time")
        if not (kind and bank and element) or bank["name"] not in self._network.first_step or lacks_flow:
            why = "Capacitor controls left out, for their type, or for what they watch or switch"
            self._model.warn(why, control["name"])
            return None
        phases, phase = element["phases"], _phase(control["ptphase"], element["phases"])

        def add_sensors(bus: str, at: list[int], first_end: int | None) -> int:
            between_phases = bank["is_delta"] and phase >= 0 and phases > 1
            others = [at[(k + 1) % phases] if between_phases else EARTH for k in range(phases)]
            return self._add_sensors(bus, at, others, first_end)

        at = self._layout.of(element)[terminal].tolist()
        sensor, remote_sensor = add_sensors(element["buses"][terminal], at, first_end), -1
        overrides = control["voltoverride"] and kind != "voltage"
        if overrides and (remote := control["vbus"].lower()) in self._layout.base_v:
            there = [c for number in (1, 2, 3) if (c := self._layout.at(remote, number)) != EARTH]
            remote_sensor = add_sensors(remote, (there + [EARTH] * len(at))[: len(at)], None)
        on, off = control["onsetting"], control["offsetting"]
        if kind == "pf":  # OpenDSS keeps its defaults in place of values that are no power factor
            on, off = (x % 2 if abs(x) <= 1 else usual for x, usual in ((on, 0.95), (off, 1.05)))
        return {
            "name": control["name"],
            "capacitor": self._network.first_step[bank["name"]],
            "steps": len(bank["closed"]),
            "file_steps": sum(bank["closed"]),
            "kind": kind,
            "on": on,
            "off": off,
            "sensor": sensor,
            "sensor_count": len(at),
            "remote_sensor": remote_sensor,
            "voltage_phase": phase,
            "current_phase": _phase(control["ctphase"], phases),
            "pt_ratio": control["ptratio"],
            "ct_ratio": control["ctratio"],
            "min_v": control["vmin"] if overrides else 0.0,
            "max_v": control["vmax"] if overrides else np.inf,
            "least_kvar": bank["kvar"] * control["pctminkvar"] / 100,
            "step_kvar": bank["kvar"] / len(bank["closed"]),
            "on_delay_s": control["delay"],
            "off_delay_s": control["delayoff"],
            "dead_time_s": control["deadtime"],
        }


def _curves(model: Model, control: Record, plant_of: dict[str, int]) -> dict[tuple[int, str], list[Record]]:
    """The rows of `Corners` for one InvControl, by plant and curve."""
    name, mode = control["name"], (control["combimode"] or control["mode"] or "voltvar").lower()
    curves = _CURVES_OF_MODE.get(mode, ())
    if not curves or not all(control[_CURVE_PROPERTIES[curve]] for curve in curves):
        model.warn(f"Inverter controls left out, in the mode {mode} or without its curve", name)
        return {}
    if control["hysteresis_offset"] or control["monbus"] or control["voltage_curvex_ref"].lower() != "rated":
        model.warn("Inverter controls that follow their own present voltage, without hysteresis", name)
    listed = {entry.lower() for entry in control["derlist"] or ()}
    if any(entry.startswith("storage.") for entry in listed):
        model.warn("Inverter controls that act on PV only, not on storage", name)
    rows = {}
    for pv in model["pvsystem"]:
        if pv["name"] not in plant_of or (listed and label(pv) not in listed):
            continue
        plant, first = plant_of[pv["name"]], not pv["wattpriority"]
        for curve in curves:
            x, y = _scaled(model, control, pv, curve)
            rows[plant, curve] = [
                {"plant": plant, "curve": curve, "x": x[k], "y": y[k], "reactive_first": first}
                for k in range(len(x))
            ]
    return rows


def _scaled(model: Model, control: Record, pv: Record, curve: str) -> tuple[np.ndarray, np.ndarray]:
    """A curve's corners for one PV system, in MW, Mvar and pu of its rated voltage."""
    x, y = corners(model, control[_CURVE_PROPERTIES[curve]])
    name, rated_mw = control["name"], pv["pmpp"] / 1e3
    if curve == "cos_phi":
        if ((y > 0) & (y < 1)).any():
            model.warn("Power factor curves whose over-excited part is taken as 1", name)
        return x * rated_mw, np.where(y < 0, -y, 1.0)
    if curve == "volt_var":
        if control["refreactivepower"].lower() != "varmax":
            model.warn("Q(V) curves taken in shares of kvarMax, not of the kvar left beside the output", name)
        return x, y.clip(-1, 1) * np.where(y < 0, pv["kvarmaxabs"], pv["kvarmax"]) / 1e3
    axis = control["voltwattyaxis"].lower()
    if axis == "pavailablepu":
        model.warn("P(V) curves taken in shares of Pmpp, not of the available power", name)
    base_mw = {"pctpmpppu": rated_mw * pv["%pmpp"] / 100, "kvaratingpu": pv["kva"] / 1e3}.get(axis, rated_mw)
    return x, y.clip(0) * base_mw

"""Generators, loads, plants and storage of a pandapower net."""

import re
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandapower.build_bus import _get_motor_pq

from simgrid._arrays import Floats, Ints
from simgrid.formats.pandapower.frames import flags, names, numbers, words
from simgrid.formats.pandapower.network import Network
from simgrid.grid.model import Generators, Loads, Renewables, Storage

_KINDS = {
    # SimBench's lv_RES stands for all the plants of an LV grid, and those are PV.
    "pv": re.compile(r"(?<![a-z])pv(?![a-z])|solar|photovolt|lv_res"),
    "wind": re.compile(r"wind|(?<![a-z])(wp|wt|wka|wea)(?![a-z])"),
}


class Devices:
    """Reads each kind of device from its tables."""

    def __init__(self, net: Any, network: Network) -> None:
        self.net, self.network = net, network

    def active(self, element: str) -> pd.DataFrame:
        """The rows in service at buses in service."""
        table = self.net[element]
        return table[flags(table, "in_service") & self.network.nodes.in_service[self.node(table)]]

    def node(self, table: pd.DataFrame, column: str = "bus") -> Ints:
        """The node of each row's bus."""
        return self.network.buses.node[self.net.bus.index.get_indexer(table[column])]

    def generators(self) -> Generators:
        """External grids, then generators, the sources of extended wards, and the ends of DC lines."""
        outer, gen, xward = self.net.ext_grid, self.net.gen, self.net.xward
        fixed = numbers(gen, "controllable", 1.0) == 0
        parts = [
            self._units("ext_grid", is_slack=True, is_external=True).changed(
                va_set_rad=np.radians(numbers(outer, "va_degree"))
            ),
            self._units("gen", p_mw=scaled(gen, "p_mw"), is_slack=flags(gen, "slack")),
            self._units("xward", p_min_mw=0.0, p_max_mw=0.0).changed(
                node=self.network.xward_node,
                in_service=xward.index.isin(self.active("xward").index),
            ),
            self._dc_end("from"),
            self._dc_end("to"),
        ]
        fixed &= ~parts[1].is_slack
        parts[1] = parts[1].changed(
            p_min_mw=np.where(fixed, parts[1].p_mw, parts[1].p_min_mw),
            p_max_mw=np.where(fixed, parts[1].p_mw, parts[1].p_max_mw),
        )
        units = reduce(Generators.joined, parts)
        slacks = np.flatnonzero(units.is_slack & units.in_service)
        first = slacks[np.unique(units.node[slacks], return_index=True)[1]]
        return units.changed(is_slack=np.isin(np.arange(len(units)), first))

    def _units(self, element: str, **columns: Any) -> Generators:
        table = self.net[element]
        limits = {
            f"{power}_{end}_{unit}": numbers(table, f"{end}_{power}_{unit}", default)
            for power, unit in (("p", "mw"), ("q", "mvar"))
            for end, default in (("min", -np.inf), ("max", np.inf))
        }
        return Generators.of(
            len(table),
            name=names(element, table),
            node=self.node(table),
            in_service=table.index.isin(self.active(element).index),
            label=words(table, "name"),
            vm_set_pu=numbers(table, "vm_pu"),
            **(limits | columns),
        )

    def _dc_end(self, end: str) -> Generators:
        table = self.net.dcline
        sent = abs(numbers(table, "p_mw"))
        received = sent * (1 - numbers(table, "loss_percent") / 100) - numbers(table, "loss_mw")
        p_mw = np.where((numbers(table, "p_mw") > 0) == (end == "from"), -sent, received)
        return Generators.of(
            len(table),
            name=[f"{name} {end}" for name in names("dcline", table)],
            node=self.node(table, f"{end}_bus"),
            in_service=flags(table, "in_service"),
            vm_set_pu=numbers(table, f"vm_{end}_pu"),
            p_mw=p_mw,
            p_min_mw=p_mw,
            p_max_mw=p_mw,
            q_min_mvar=numbers(table, f"min_q_{end}_mvar", -np.inf),
            q_max_mvar=numbers(table, f"max_q_{end}_mvar", np.inf),
        )

    def loads(self) -> Loads:
        """Loads first, then whatever else draws constant power."""
        parts = []
        for element in ("load", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
            table = self.active(element)
            if element == "load":
                p_mw, q_mvar = scaled(table, "p_mw"), scaled(table, "q_mvar")
            elif element == "motor":
                rows = self.net.motor.index.get_indexer(table.index)
                p_mw, q_mvar = (np.asarray(power, float)[rows] for power in _get_motor_pq(self.net))
            elif element.endswith("ward"):
                p_mw, q_mvar = numbers(table, "ps_mw"), numbers(table, "qs_mvar")
            else:
                sign = -1.0 if element.endswith("sgen") else 1.0
                p_mw = sign * np.sum([scaled(table, f"p_{phase}_mw") for phase in "abc"], axis=0)
                q_mvar = sign * np.sum([scaled(table, f"q_{phase}_mvar") for phase in "abc"], axis=0)
            place = {"name": names(element, table), "label": words(table, "name"), "node": self.node(table)}
            law = self._zip_shares(table) if element == "load" else {}
            parts.append(Loads.of(len(table), p_mw=p_mw, q_mvar=q_mvar, **place, **law))
        return reduce(Loads.joined, parts)

    def _zip_shares(self, table: pd.DataFrame) -> dict[str, Floats]:
        if not self.net.user_pf_options.get("voltage_depend_loads", True):
            return {}
        return {
            f"{power}_{part}": numbers(table, f"const_{part}_{power}_percent", 0.0) / 100
            for power in "pq"
            for part in "zi"
        }

    def renewables(self) -> Renewables:
        """The static generators. A `scaling` below 1 is kept apart from their ratings, for the scenario."""
        table = self.active("sgen")
        p_mw, sn_mva = scaled(table, "p_mw"), numbers(table, "sn_mva", 0.0)
        stated = _first_positive(numbers(table, "max_p_mw"), sn_mva, numbers(table, "p_mw"))
        scaling, has_profile = numbers(table, "scaling"), words(table, "profile") != ""
        # A SimBench profile is relative to p_mw, which so is the rating.
        rated_mw = np.maximum(p_mw, np.where(has_profile, 0.0, stated * scaling.clip(min=1)))
        return Renewables.of(
            len(table),
            name=names("sgen", table),
            label=words(table, "name"),
            node=self.node(table),
            p_mw=p_mw,
            q_mvar=scaled(table, "q_mvar"),
            rated_mw=rated_mw,
            rated_mva=np.maximum(rated_mw, sn_mva),
            kind=plant_kinds(table),
            scaling=np.where(has_profile, 1.0, scaling.clip(0, 1)),
        )

    def storage(self) -> Storage:
        """The storage units; their power limits are `max_p_mw` and `min_p_mw`, else `sn_mva`, else `p_mw`."""
        table = self.active("storage")
        capacity_mwh, min_mwh = numbers(table, "max_e_mwh", 0.0), numbers(table, "min_e_mwh", 0.0)
        rated_mw = _first_positive(numbers(table, "sn_mva"), abs(numbers(table, "p_mw")))
        # SimBench gives a fraction in this column, whatever its name says.
        efficiency = numbers(table, "efficiency_percent", 1.0)
        efficiency = np.where(efficiency > 1, efficiency / 100, efficiency)
        kept_per_day = 1 - numbers(table, "self-discharge_percent_per_day", 0.0) / 100
        q_limit = np.minimum(numbers(table, "max_q_mvar", 0.0), -numbers(table, "min_q_mvar", 0.0))
        return Storage.of(
            len(table),
            name=names("storage", table),
            node=self.node(table),
            capacity_mwh=capacity_mwh,
            max_charge_mw=_first_positive(numbers(table, "max_p_mw"), rated_mw),
            max_discharge_mw=_first_positive(-numbers(table, "min_p_mw"), rated_mw),
            max_q_mvar=np.maximum(q_limit, 0.0),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
            self_discharge_per_h=1 - kept_per_day ** (1 / 24),
            initial_mwh=(numbers(table, "soc_percent", 0.0) / 100 * capacity_mwh).clip(min_mwh, capacity_mwh),
            min_mwh=min_mwh,
            p_mw=scaled(table, "p_mw"),
            q_mvar=scaled(table, "q_mvar"),
            plant_kind=np.where(words(table, "profile") == "", "", plant_kinds(table)),
        )


def plant_kinds(table: pd.DataFrame) -> list[str]:
    """Per row "pv", "wind" or "other", by the first of its type, profile and name that tells."""
    labels = zip(words(table, "type"), words(table, "profile"), words(table, "name"), strict=True)
    return [_kind(texts) for texts in labels]


def _kind(labels: tuple[str, ...]) -> str:
    found = (kind for label in labels for kind, pattern in _KINDS.items() if pattern.search(label.lower()))
    return next(found, "other")


def scaled(table: pd.DataFrame, column: str) -> Floats:
    """A column of powers times the rows' `scaling`."""
    return numbers(table, column) * numbers(table, "scaling")


def _first_positive(*candidates: Floats) -> Floats:
    return np.select([(values > 0) & np.isfinite(values) for values in candidates], candidates, 0.0)

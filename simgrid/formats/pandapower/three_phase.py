"""What a net says for `runpp_3ph`: zero-sequence data, and its devices' phases."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.build_branch import _calc_tap_from_dataframe

from simgrid._arrays import Complexes, Floats
from simgrid.formats.checks import listing
from simgrid.formats.pandapower.devices import Devices, plant_kinds, scaled
from simgrid.formats.pandapower.frames import names, numbers, words
from simgrid.formats.unbalancing import voltage_holders
from simgrid.grid.model import Grid, Loads, Renewables
from simgrid.grid.sequence_data import (
    ALL_PHASES,
    DELTA,
    OuterImpedances,
    SequenceData,
    StatedPhases,
    ZeroSequence,
    rows_by_name,
    transformer_section,
    windings_of,
)

_VOLTAGE_FACTOR = 1.1  # c of IEC 60909, which runpp_3ph puts into an outer grid's impedance
_ZIGZAG_FACTOR = 1.1547  # in runpp_3ph's model of Yzn; it is 2/√3
_STAR_MAG0_PERCENT = 1000.0  # for a star without a delta: a three-limb core has about ten times its leakage


def with_sequence_data(grid: Grid, devices: Devices) -> tuple[Grid, bool]:
    """The grid with the net's data for three phases, and whether it is to be unbalanced.

    It is if it has asymmetric elements, which then become one load or plant for each phase that has power.
    """
    net, notes, warnings = devices.net, list[str](), list[str]()
    branches = _lines(net, grid).joined(_transformers(net, grid, notes, warnings)).joined(_others(net, grid))
    asymmetric = any(len(devices.active(element)) for element in ("asymmetric_load", "asymmetric_sgen"))
    if asymmetric and (holds := voltage_holders(grid)).any():
        warning = (
            "Asymmetric loads and plants count with the sum of their phases, as in runpp, since the grid "
            f"can't be unbalanced while {listing(grid.generators.name[holds])} holds a voltage."
        )
        grid, asymmetric = replace(grid, warnings=(*grid.warnings, warning)), False
    loads, plants = (_symmetric_phases(devices, element, asymmetric) for element in ("load", "sgen"))
    if asymmetric:
        grid, single_loads, single_plants = _with_single_phases(grid, devices)
        loads, plants = loads.joined(single_loads), plants.joined(single_plants)
        warnings += _passed_over(devices, grid)
    data = SequenceData(
        branches,
        _outer_grids(net, warnings),
        load_phases=loads,
        plant_phases=plants,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )
    return replace(grid, sequences=data), asymmetric


def _base_ohm(net: Any, buses: pd.Series) -> Floats:
    return numbers(net.bus, "vn_kv")[net.bus.index.get_indexer(buses)] ** 2 / net.sn_mva


def _complex(table: pd.DataFrame, real: str, imaginary: str, default: float = np.nan) -> Complexes:
    return numbers(table, real, default) + 1j * numbers(table, imaginary, default)


def _given(sections: ZeroSequence) -> ZeroSequence:
    return sections.take(np.isfinite(sections.series_pu + sections.y_from_pu + sections.y_to_pu))


def _lines(net: Any, grid: Grid) -> ZeroSequence:
    """Without c0_nf_per_km, a line has the shunts of its positive sequence."""
    line, name = net.line, names("line", net.line)
    length_km, parallel = numbers(line, "length_km"), numbers(line, "parallel", 1.0)
    base_ohm = _base_ohm(net, line.from_bus)
    siemens = 2j * np.pi * net.f_hz * numbers(line, "c0_nf_per_km") * 1e-9 * length_km * parallel
    positive_pu = grid.branches.y_to_pu[rows_by_name(grid.branches.name, name)]
    leg_pu = np.where(np.isnan(siemens), positive_pu, siemens * base_ohm / 2)
    series_pu = base_ohm * parallel / (_complex(line, "r0_ohm_per_km", "x0_ohm_per_km") * length_km)
    return _given(
        ZeroSequence.of(len(line), name=name, series_pu=series_pu, y_from_pu=leg_pu, y_to_pu=leg_pu)
    )


def _others(net: Any, grid: Grid) -> ZeroSequence:
    """The table `impedance`, and switches with an impedance, which is the same in every sequence."""
    table, switches = net.impedance, grid.branches.take(np.char.startswith(grid.branches.name, "switch "))
    share = numbers(table, "sn_mva") / net.sn_mva
    impedances = ZeroSequence.of(
        len(table),
        name=names("impedance", table),
        series_pu=share / _complex(table, "rft0_pu", "xft0_pu"),
        y_from_pu=share * _complex(table, "gf0_pu", "bf0_pu", 0.0),
        y_to_pu=share * _complex(table, "gt0_pu", "bt0_pu", 0.0),
    )
    closed = ZeroSequence.of(len(switches), name=switches.name, series_pu=1 / switches.z_pu)
    return _given(impedances.joined(closed))


def _transformers(net: Any, grid: Grid, notes: list[str], warnings: list[str]) -> ZeroSequence:
    """Those that have a vector group or a zero-sequence impedance; the latter alone means Dyn."""
    trafo, name, group = net.trafo, names("trafo", net.trafo), words(net.trafo, "vector_group")
    if not len(trafo):
        return ZeroSequence.of()
    known = [windings_of(text) for text in group.tolist()]
    has_group, has_z0 = np.array([one is not None for one in known]), numbers(trafo, "vk0_percent") >= 0
    windings = [one or ("d", "yn") for one in known]
    # As in pandapower, 0 stands for the value of the positive sequence.
    vk, vkr = (
        np.where(
            numbers(trafo, f"{key}0_percent") > 1e-8,
            *(numbers(trafo, f"{key}{k}_percent") for k in ("0", "")),
        )
        for key in ("vk", "vkr")
    )
    lv_ohm, hv_ohm = _base_ohm(net, trafo.lv_bus), _base_ohm(net, trafo.hv_bus)
    rated_mva = numbers(trafo, "sn_mva") * numbers(trafo, "parallel", 1.0)
    percent_pu = np.asarray(_calc_tap_from_dataframe(net, trafo)[1], float) ** 2 / rated_mva / lv_ohm / 100
    needs_core = np.array([one in (("y", "yn"), ("yn", "y")) for one in windings])
    mag0, rx = numbers(trafo, "mag0_percent"), numbers(trafo, "mag0_rx", 0.0)
    has_core = mag0 > 0
    mag0 = np.where(has_core, mag0, np.where(needs_core, _STAR_MAG0_PERCENT, np.inf))
    magnetising_pu = 100 / mag0 / (vk * percent_pu) * np.hypot(rx, 1) / (rx + 1j)
    earthing_ohm = _complex(trafo, "rn_ohm", "xn_ohm", 0.0)
    earthing_pu = earthing_ohm / np.where([high.endswith("n") for high, _ in windings], hv_ohm, lv_ohm)
    z_pu = (vkr + 1j * np.sqrt(vk**2 - vkr**2)) * percent_pu + earthing_pu
    values = z_pu, magnetising_pu, numbers(trafo, "si0_hv_partial", 0.5)
    sections = np.array([transformer_section(*row) for row in zip(windings, *values, strict=True)], complex)
    is_yzn = np.array([one == ("y", "zn") for one in windings]) & has_core
    for row in np.flatnonzero(is_yzn):
        series_pu, hv_pu, lv_pu = transformer_section(("yn", "yn"), *(column[row] for column in values))
        sections[row, 2] = _ZIGZAG_FACTOR * net.sn_mva * (lv_pu + series_pu * hv_pu / (series_pu + hv_pu))

    used = has_group | has_z0
    for said, rows, text in (
        (notes, used & ~has_group, "Assumed for want of data: the vector group Dyn, for {}."),
        (notes, used & ~has_z0, "Assumed for want of data: z0 = z1, for {}."),
        (
            notes,
            needs_core & ~has_core,
            f"Assumed for want of data: mag0_percent = {_STAR_MAG0_PERCENT:g}, for {{}}.",
        ),
        (warnings, ~has_group & (group != ""), "The vector_group of {} is none that simgrid knows."),
        (warnings, used & ~np.isfinite(z_pu), "vkr0_percent exceeds vk0_percent, so both are left out: {}."),
        (
            warnings,
            is_yzn & (net.sn_mva != 1),
            "As in runpp_3ph, the zero-sequence admittance of {} grows with net.sn_mva, which should be 1.",
        ),
        (
            warnings,
            used & (earthing_ohm != 0),
            "As in runpp_3ph, rn_ohm and xn_ohm of {} count once in the zero sequence, and not three times.",
        ),
    ):
        if rows.any():
            said.append(text.format(listing(name[rows])))
    columns = dict(zip(("series_pu", "y_from_pu", "y_to_pu"), sections.T, strict=True))
    return _given(ZeroSequence.of(len(trafo), name=name, **columns).take(used))


def _outer_grids(net: Any, warnings: list[str]) -> OuterImpedances:
    table, name = net.ext_grid, names("ext_grid", net.ext_grid)
    s_sc_mva, rx = numbers(table, "s_sc_max_mva"), numbers(table, "rx_max")
    x_pu = _VOLTAGE_FACTOR * net.sn_mva / s_sc_mva / np.hypot(rx, 1)
    zero_pu = numbers(table, "x0x_max") * x_pu * (numbers(table, "r0x0_max") + 1j)
    complete = np.isfinite(zero_pu) & (zero_pu.imag > 0)
    if (partial := ~complete & np.isfinite(s_sc_mva)).any():
        warnings.append(
            f"s_sc_max_mva of {listing(name[partial])} is left out, for want of rx_max, x0x_max or r0x0_max."
        )
    return OuterImpedances.of(len(table), name=name, zero_pu=zero_pu, negative_pu=x_pu * (rx + 1j)).take(
        complete
    )


def _symmetric_phases(devices: Devices, element: str, all_stated: bool) -> StatedPhases:
    """In a net that has asymmetric elements, the others are meant to be on all phases."""
    table = devices.active(element)
    is_delta = words(table, "type") == "delta"
    phases = StatedPhases.of(
        len(table), name=names(element, table), phase=np.where(is_delta, DELTA, ALL_PHASES)
    )
    return phases.take(is_delta | all_stated)


def _with_single_phases(grid: Grid, devices: Devices) -> tuple[Grid, StatedPhases, StatedPhases]:
    """Put a device for each phase in place of the sums. Several of one element get " a", " b" and " c"."""
    loads, load_phase, _ = _by_phase(devices, "asymmetric_load")
    plants, plant_phase, table = _by_phase(devices, "asymmetric_sgen")
    rated_mw = plants["p_mw"].clip(min=0)
    shares = table.groupby(level=0).bus.transform("size").to_numpy()
    rated_mva = np.maximum(rated_mw, numbers(table, "sn_mva", 0.0) / shares)
    added = Renewables.of(
        len(table), rated_mw=rated_mw, rated_mva=rated_mva, kind=plant_kinds(table), **plants
    )
    others = grid.loads.take(~np.char.startswith(grid.loads.name, "asymmetric_"))
    grid = replace(
        grid,
        loads=others.joined(Loads.of(len(load_phase), **loads)),
        renewables=grid.renewables.joined(added),
    )
    return grid, load_phase, plant_phase


def _by_phase(devices: Devices, element: str) -> tuple[dict[str, Any], StatedPhases, pd.DataFrame]:
    """The columns of one device per phase with power, their phases, and the net's row for each."""
    table = devices.active(element)
    power_mva = np.column_stack(
        [scaled(table, f"p_{k}_mw") + 1j * scaled(table, f"q_{k}_mvar") for k in "abc"]
    )
    has_power = power_mva != 0
    idle = ~has_power.any(axis=1)  # it stays as one device on all phases, for a profile or a meter to fill
    has_power[idle, 0] = True
    row, phase = np.nonzero(has_power)
    suffix = np.where(has_power.sum(axis=1)[row] > 1, np.array([" a", " b", " c"])[phase], "")
    table, power_mva = table.iloc[row], power_mva[row, phase]
    name = np.char.add(names(element, table), suffix)
    number = np.where(words(table, "type") == "delta", np.array([12, 23, 31])[phase], phase + 1)
    columns = {"name": name, "label": words(table, "name"), "node": devices.node(table)}
    phases = StatedPhases.of(len(name), name=name, phase=np.where(idle[row], ALL_PHASES, number))
    return columns | {"p_mw": power_mva.real, "q_mvar": power_mva.imag}, phases, table


def _passed_over(devices: Devices, grid: Grid) -> list[str]:
    """A warning about the devices that count here, but not in runpp_3ph."""
    extra = [*grid.storage.name, *(name for name in grid.loads.name if name.startswith(("motor", "ward")))]
    for element in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        table = devices.active(element)
        extra += names(element, table)[~np.isin(words(table, "type"), ("wye", "delta"))].tolist()
    text = "count, although runpp_3ph takes only loads and sgens of the types wye and delta."
    return [f"The powers of {listing(extra)} {text}"] if extra else []

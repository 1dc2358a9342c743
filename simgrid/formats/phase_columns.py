"""The columns of simgrid's own tables that give phases and zero-sequence data. All are optional."""

import numpy as np

from simgrid._arrays import Floats, Texts
from simgrid.formats.checks import listing
from simgrid.formats.tables import DataTable
from simgrid.grid.model import Branches
from simgrid.grid.sequence_data import (
    ALL_PHASES,
    DELTA,
    OuterImpedances,
    StatedPhases,
    ZeroSequence,
    phase_number,
    transformer_section,
    windings_of,
)

_USUAL_RX = 0.1  # of an outer grid, after IEC 60909


def _numbers(table: DataTable, column: str, default: float | Floats = np.nan) -> Floats:
    """Asking for an absent column would make an error of any unused one with a similar name."""
    return table.numbers(column, default) if table.find(column) else np.full(len(table), default)


def stated_phases(table: DataTable, names: Texts, is_line: bool = False) -> StatedPhases:
    """The rows that give a device's `phase`, or a line's `phases`."""
    column = "phases" if is_line else "phase"
    if not table.find(column):
        return StatedPhases.of()
    texts = table.texts(column, required=False)
    numbers = [phase_number(text or "all") for text in texts.tolist()]
    wrong = np.array([number is None or (is_line and number == DELTA) for number in numbers], bool)
    choices = "1, 2, 3, a pair such as 1-2, or all" + ("" if is_line else " or delta")
    table.refuse(wrong, f"{column} is '{{}}', not {choices}.", texts)
    phases = StatedPhases.of(len(table), name=names, phase=[number or ALL_PHASES for number in numbers])
    return phases.take(texts != "")


def line_sections(
    table: DataTable, lines: Branches, pu_per_ohm_per_km: Floats, pu_per_us_per_km: Floats
) -> ZeroSequence:
    """The lines that give r0 and x0. The factors turn a line's values per km into per unit."""
    r0, x0 = _numbers(table, "r0_ohm_per_km"), _numbers(table, "x0_ohm_per_km")
    table.refuse(np.isnan(r0) != np.isnan(x0), "r0_ohm_per_km and x0_ohm_per_km go together.")
    table.refuse((r0 < 0) | (r0 + 1j * x0 == 0), "the zero-sequence impedance must be above zero.")
    b0_us = _numbers(table, "b0_us_per_km", 2 * np.pi * 50 * _numbers(table, "c0_nf_per_km") * 1e-3)
    table.refuse(~np.isnan(b0_us) & np.isnan(r0), "a zero-sequence capacitance needs r0_ohm_per_km too.")
    leg_pu = np.where(np.isnan(b0_us), lines.y_to_pu, 0.5j * b0_us * pu_per_us_per_km)
    series_pu = 1 / ((r0 + 1j * x0) * pu_per_ohm_per_km)
    sections = ZeroSequence.of(
        len(table), name=lines.name, series_pu=series_pu, y_from_pu=leg_pu, y_to_pu=leg_pu
    )
    return sections.take(~np.isnan(r0))


def transformer_sections(
    table: DataTable, branches: Branches, vk_percent: Floats, notes: list[str]
) -> ZeroSequence:
    """The transformers that give a vector group or vk0_percent. What is assumed goes into `notes`."""
    group = (
        table.texts("vector_group", required=False) if table.find("vector_group") else np.full(len(table), "")
    )
    known = [windings_of(text or "Dyn") for text in group.tolist()]
    windings = [one or ("d", "yn") for one in known]
    table.refuse(
        np.array([not one for one in known], bool), "vector_group is '{}', not one such as Dyn5.", group
    )
    given_vk0, angle = _numbers(table, "vk0_percent"), branches.z_pu / abs(branches.z_pu)
    vk0 = np.where(np.isnan(given_vk0), vk_percent, given_vk0)
    vkr0, mag0 = _numbers(table, "vkr0_percent", vk0 * angle.real), _numbers(table, "mag0_percent", np.inf)
    table.refuse((given_vk0 <= 0) | (mag0 <= 0), "vk0_percent and mag0_percent must be above zero.")
    table.refuse((vkr0 < 0) | (vkr0 > vk0), "vkr0_percent must lie between 0 and vk0_percent.")
    z_pu = (vkr0 + 1j * np.sqrt(vk0**2 - vkr0**2)) * abs(branches.z_pu) / vk_percent
    # Without a delta or a second earthed star, only the core carries an earthed star's zero sequence.
    needs_core = np.array([one in (("y", "yn"), ("yn", "y")) for one in windings], bool) & np.isinf(mag0)
    table.refuse(
        needs_core & np.isnan(given_vk0), "the vector group {} needs vk0_percent or mag0_percent.", group
    )
    rows = zip(windings, z_pu, -1j * (100 / mag0 / abs(z_pu)), strict=True)
    series_pu, y_from_pu, y_to_pu = (
        np.array([transformer_section(*row) for row in rows], complex).reshape(-1, 3).T
    )
    for leg_pu, side in ((y_from_pu, 0), (y_to_pu, 1)):  # vk0_percent alone is what is measured at that star
        measured = needs_core & np.array([one[side] == "yn" for one in windings], bool)
        leg_pu[measured] = 1 / z_pu[measured]
    used = (group != "") | ~np.isnan(given_vk0)
    for assumed, what in ((group == "", "the vector group Dyn"), (np.isnan(given_vk0), "z0 = z1")):
        if (used & assumed).any():
            notes.append(f"Assumed for want of data: {what}, for {listing(branches.name[used & assumed])}.")
    columns = {"series_pu": series_pu, "y_from_pu": y_from_pu, "y_to_pu": y_to_pu}
    return ZeroSequence.of(len(table), name=branches.name, **columns).take(used)


def outer_impedances(table: DataTable, names: Texts, base_mva: float) -> OuterImpedances:
    """The outer grids that give their short-circuit power."""
    s_sc_mva, rx = _numbers(table, "s_sc_mva"), _numbers(table, "rx", _USUAL_RX)
    z0_per_z1 = _numbers(table, "z0_per_z1", 1.0)
    table.refuse((s_sc_mva <= 0) | (z0_per_z1 <= 0), "s_sc_mva and z0_per_z1 must be above zero.")
    table.refuse(rx < 0, "rx is negative.")
    z_pu = base_mva / s_sc_mva * (rx + 1j) / np.hypot(rx, 1)
    outer = OuterImpedances.of(len(table), name=names, zero_pu=z0_per_z1 * z_pu, negative_pu=z_pu)
    return outer.take(~np.isnan(s_sc_mva))

"""A grid in symmetrical components as three phases, with the file's data and else with stated assumptions."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from simgrid._arrays import Bools, Complexes, Ints
from simgrid.errors import InputError
from simgrid.formats.checks import listing
from simgrid.grid.admittance import BranchAdmittances
from simgrid.grid.model import Grid
from simgrid.grid.sequence_data import (
    ALL_PHASES,
    PHASE_WORDS,
    SequenceData,
    StatedPhases,
    ZeroSequence,
    rows_by_name,
)
from simgrid.grid.sequences import lacks_phase, phase_conductors, with_three_phases, with_wirings

# Zero- over positive-sequence impedance. Three phases that return through one conductor like themselves have
# z + 3·z. Above low voltage the return is through screens and earth, and 3 is a rule of thumb.
_FOUR_WIRE_RATIO, _OTHER_LINE_RATIO = 4.0, 3.0
_SOURCE_DROP_PU = 1e-7  # stands for no drop at all: a stiffer source would cost its power digits
_LEAK = 1e-6  # of its branches' admittance, ties an unearthed node to earth so that it has a voltage


def is_low_voltage(grid: Grid) -> Bools:
    """Per node, whether it has at most 1 kV."""
    return (grid.nodes.base_kv > 0) & (grid.nodes.base_kv <= 1)


def voltage_holders(grid: Grid) -> Bools:
    """The generators that keep a grid from being unbalanced, where only slacks can hold a voltage."""
    units = grid.generators
    return units.in_service & units.regulates & ~units.is_slack


def as_balanced(grid: Grid) -> Grid:
    """The positive sequence of a grid that was given in symmetrical components."""
    if grid.phases is None:
        return grid
    if grid.sequences is None:
        raise InputError(f"{grid.name} is given conductor by conductor, so it has no balanced form.")
    tables = {name: getattr(grid, name).changed(wiring=-1) for name in ("loads", "renewables", "storage")}
    notes, warnings = (
        tuple(text for text in said if text not in grid.sequences.added)
        for said in (grid.notes, grid.warnings)
    )
    return replace(grid, phases=None, notes=notes, warnings=warnings, **tables)


def as_unbalanced(grid: Grid) -> Grid:
    """The grid as three phases, with its assumptions in `notes`. Devices are on all unless the file says."""
    if grid.phases is not None:
        return grid
    if (holds := voltage_holders(grid)).any():
        raise InputError(
            f"{grid.name}: {listing(grid.generators.name[holds])} holds a voltage, which on an unbalanced "
            "grid only a slack can do. Give it a reactive power instead."
        )
    data, branches = grid.sequences or SequenceData(), grid.branches
    notes = ["The grid has three phases, with neutral and earth as one return path.", *data.notes]
    zero = _zero_sequence(grid, data, notes)
    turns = branches.ratio * np.exp(1j * branches.shift_rad)
    two_ports = BranchAdmittances(
        ff=(zero.series_pu + zero.y_from_pu) / branches.ratio**2,
        ft=-zero.series_pu / turns.conj(),
        tf=-zero.series_pu / turns,
        tt=zero.series_pu + zero.y_to_pu,
    )
    unearthed, leak_pu = _unearthed(grid, zero), np.zeros(len(grid.nodes), complex)
    for node in (branches.from_node, branches.to_node):
        np.add.at(leak_pu, node, _LEAK * _admittance(branches.z_pu))
    zero_shunt_pu = np.where(unearthed, leak_pu, grid.nodes.shunt_pu)
    carried = _carried(grid, data.line_phases)
    grid = with_three_phases(grid, two_ports, zero_shunt_pu, _source_impedances(grid, data, notes), carried)
    if carried is not None:
        _refuse_unfed_phases(grid, carried)
    if unearthed[grid.buses.node].any():
        grid = _judged_between_phases(grid, unearthed)
        notes.append(
            f"No winding earths bus {listing(grid.buses.id[unearthed[grid.buses.node]])}, so there voltages "
            "and devices are from each phase to the next."
        )
    if len(grid.tap_steps):
        notes.append("A tap that moves changes only its winding's turns; its characteristic is left out.")
    grid = _with_stated(_with_stated(grid, "loads", data.load_phases), "renewables", data.plant_phases)
    data = replace(data, added=(*notes, *data.warnings))
    return replace(grid, sequences=data, notes=(*grid.notes, *notes), warnings=grid.warnings + data.warnings)


def _admittance(z_pu: Complexes) -> Complexes:
    """A branch that is out of service may have no impedance."""
    return np.divide(1, z_pu, out=np.zeros(len(z_pu), complex), where=z_pu != 0)


def _zero_sequence(grid: Grid, data: SequenceData, notes: list[str]) -> ZeroSequence:
    """A row for every branch: the file's, or else an assumed one."""
    branches, y_pu = grid.branches, _admittance(grid.branches.z_pu)
    from_kv, to_kv = grid.nodes.base_kv[branches.from_node], grid.nodes.base_kv[branches.to_node]
    is_dyn = ~np.isclose(from_kv, to_kv) | (branches.shift_rad != 0)
    is_line = ~is_dyn & ~branches.is_transformer
    four_wire, steps_up = is_line & is_low_voltage(grid)[branches.from_node], from_kv < to_kv
    ratio = np.select([four_wire, is_line], [_FOUR_WIRE_RATIO, _OTHER_LINE_RATIO], 1.0)
    columns = {
        "series_pu": y_pu / ratio * ~is_dyn,
        "y_from_pu": np.where(is_dyn, y_pu * steps_up, branches.y_from_pu),
        "y_to_pu": np.where(is_dyn, y_pu * ~steps_up, branches.y_to_pu),
    }
    row = rows_by_name(data.branches.name, branches.name)
    for name, values in columns.items():
        values[row >= 0] = getattr(data.branches, name)[row[row >= 0]]
    for kind, assumption in (
        (four_wire, f"a neutral like the phases, so z0 = {_FOUR_WIRE_RATIO:g}·z1"),
        (is_line & ~four_wire, f"z0 = {_OTHER_LINE_RATIO:g}·z1"),
        (is_dyn, "the vector group Dyn and z0 = z1"),
        (~is_dyn & ~is_line, "the vector group YNyn and z0 = z1"),
    ):
        if (assumed := kind & (row < 0)).any():
            notes.append(f"Assumed for want of data: {assumption}, for {listing(branches.name[assumed])}.")
    return ZeroSequence.of(len(branches), name=branches.name, **columns)


def _source_impedances(grid: Grid, data: SequenceData, notes: list[str]) -> Complexes:
    """[generator, (zero, positive, negative)]; NaN for a source that holds all three voltages."""
    units, branches = grid.generators, grid.branches
    row = rows_by_name(data.outer.name, units.name)
    if (stiff := units.is_slack & (row < 0)).any():
        notes.append(f"Assumed for want of data: balanced voltages at {listing(units.name[stiff])}.")
    ratings_pu = branches.rating_from_pu[np.isin(branches.from_node, units.node[units.is_slack])]
    devices_pu = (abs(grid.loads.p_mw).sum() + grid.renewables.rated_mw.sum()) / grid.base_mva
    flow_pu = max(devices_pu, ratings_pu[ratings_pu < np.inf].sum()) or 1.0
    zero_pu, negative_pu = (np.r_[z_pu, np.nan][row] for z_pu in (data.outer.zero_pu, data.outer.negative_pu))
    return np.c_[zero_pu, np.full(len(units), 1j * _SOURCE_DROP_PU / flow_pu), negative_pu]


def _reached(grid: Grid, through: Bools, origins: Ints) -> Bools:
    """Per node, whether these branches lead to it from one of the nodes `origins`."""
    ends, count = (grid.branches.from_node[through], grid.branches.to_node[through]), len(grid.nodes)
    links = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    island = csgraph.connected_components(links, directed=False)[1]
    return np.isin(island, island[origins])


def _unearthed(grid: Grid, zero: ZeroSequence) -> Bools:
    """The supplied nodes from which zero-sequence current finds no source and no earthed winding."""
    branches, slacks = grid.branches, grid.generators.node[grid.generators.is_slack]
    earths = branches.in_service & (zero.series_pu == 0)
    sides = (branches.from_node, zero.y_from_pu), (branches.to_node, zero.y_to_pu)
    origins = np.concatenate([slacks, *(node[earths & (y_pu != 0)] for node, y_pu in sides)])
    return _reached(grid, branches.in_service, slacks) & ~_reached(
        grid, branches.in_service ^ earths, origins
    )


def _judged_between_phases(grid: Grid, unearthed: Bools) -> Grid:
    assert grid.phases
    conductors = grid.phases.conductors
    reference = conductors.reference.copy()
    for own in phase_conductors(grid)[unearthed]:
        if len(present := own[own >= 0]) > 1:
            reference[present] = np.roll(present, -1)
    return replace(grid, phases=replace(grid.phases, conductors=conductors.changed(reference=reference)))


def _carried(grid: Grid, stated: StatedPhases) -> Bools | None:
    """[branch, phase]: which phases each branch has. None if all have all."""
    number = np.r_[stated.phase, ALL_PHASES][rows_by_name(stated.name, grid.branches.name), None]
    phase = np.arange(1, 4)
    carried = (number == ALL_PHASES) | (number % 10 == phase) | (number // 10 == phase)
    return None if carried.all() else carried


def _refuse_unfed_phases(grid: Grid, carried: Bools) -> None:
    slacks = grid.generators.node[grid.generators.is_slack]
    expected = (phase_conductors(grid) >= 0) & _reached(grid, np.asarray(carried.any(axis=1)), slacks)[
        :, None
    ]
    problems = [
        f"{grid.name}: phase {phase + 1} of bus {listing(grid.buses.id[unfed])} has no path to a slack. "
        "A line there has a phase that those before it lack."
        for phase in range(3)
        if (unfed := (expected[:, phase] & ~_reached(grid, carried[:, phase], slacks))[grid.buses.node]).any()
    ]
    if problems:
        raise InputError(*problems)


def missing_phases(grid: Grid, names: np.ndarray, node: Ints, phase: Ints) -> list[str]:
    """A sentence for each of the first ten devices that need a phase which their bus lacks."""
    present = phase_conductors(grid) >= 0
    return [
        f"{names[row]} can't be on phase {PHASE_WORDS[phase[row]]}, since {grid.node_names[node[row]]} has "
        f"only phase {' and '.join(map(str, np.flatnonzero(present[node[row]]) + 1))}."
        for row in np.flatnonzero(lacks_phase(grid, node, phase))[:10]
    ]


def _with_stated(grid: Grid, kind: str, stated: StatedPhases) -> Grid:
    table = getattr(grid, kind)
    phase = np.r_[stated.phase, ALL_PHASES][rows_by_name(stated.name, table.name)]
    if problems := missing_phases(grid, table.name, table.node, phase):
        raise InputError(*(f"{grid.name}: {problem}" for problem in problems))
    grid, wiring = with_wirings(grid, table.node, phase)
    return replace(grid, **{kind: table.changed(wiring=wiring)})

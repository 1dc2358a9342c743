"""The kernels that turn a horizon's devices into the columns of a staged programme, and read them back.

The stores follow the model of `simgrid.opf.multi_period.stores`. Powers count in units (see `levers`), and
energies in units times hours.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.kernels.compiling import inner_kernel, kernel
from simgrid.optimize.staged.program import Variables

# The rows of `Devices.stores` are these columns of `Stores`.
STORE_COLUMNS = (
    "capacity_mwh",
    "initial_mwh",
    "min_mwh",
    "target_mwh",
    "value_per_mwh",
    "shortfall_per_mwh",
    "charge_efficiency",
    "discharge_efficiency",
    "self_discharge_per_h",
)
_CAPACITY, _INITIAL, _MIN, _TARGET, _VALUE, _SHORTFALL, _CHARGING, _DISCHARGING, _LEAK = range(9)
_MAX_CHARGE, _MAX_DISCHARGE, _MAX_Q, _WEAR, _RESERVE = range(5)  # the rows of `Devices.slots`
_ACTIVE, _CURTAILED, _REACTIVE = range(3)  # the kinds of lever


class Devices(NamedTuple):
    """A horizon's stores and plants in MW, Mvar and MWh, in a few arrays of fixed types."""

    stores: Floats  # [one of STORE_COLUMNS, store]
    links: Ints  # [(previous stay, active port, reactive port), store]
    slots: Floats  # [(three ratings, wear per MWh, reserve), slot]
    period: Ints  # per slot
    ends: Ints  # per store, its first slot; then the number of all
    hours: Floats
    available_mw: Floats  # [period, plant]
    plant_port: Ints
    unit_mw: float


class Layout(NamedTuple):
    """What `lay_out` fills. The variables and the right-hand side have room to spare."""

    variables: Variables  # their costs are in money
    lever: Ints  # per variable, the lever that it moves, or −1
    rhs: Floats
    charge: Ints  # per slot, the variable of its charging. That of its discharging, if any, is the next
    steps: Floats  # [(energy stored per unit charged, taken per unit discharged, share kept), slot]
    reachable_mwh: Floats  # per store, what full power would give it
    ranges: Floats  # [(least, most), lever]
    cells: Ints  # [(period, entry in [period, port], entry in [kind, period, place]), lever]


def new_variables(count: int) -> Variables:
    """Room for so many variables."""
    floats, ints = np.empty((5, count)), np.empty((2, count), np.int64)
    row, factor = np.empty((count, 2), np.int64), np.empty((count, 2))
    return Variables(floats[0], floats[1], floats[2], floats[3], row, factor, ints[0], ints[1], floats[4])


@inner_kernel
def put(
    variables: Variables, j: int, cost: float, lower: float, upper: float, row: int, factor: float
) -> None:
    """Make variable j one without curvature that stands in one row, or in none for −1, and in no port."""
    variables.cost[j], variables.curvature[j], variables.lower[j], variables.upper[j] = (
        cost,
        0.0,
        lower,
        upper,
    )
    variables.row[j, 0], variables.row[j, 1] = row, -1
    variables.factor[j, 0], variables.factor[j, 1] = factor, 0.0
    variables.period[j], variables.port[j], variables.sign[j] = -1, 0, 0.0


@kernel
def lay_out(devices: Devices, places: int, ports: int, layout: Layout, spare: Ints) -> tuple[int, int]:
    """Fill the layout. Returns the numbers of variables and balances. `spare` has an entry per store."""
    _lay_out_levers(devices, places, ports, layout.ranges, layout.cells)
    layout.lever[:] = -1
    count, rows, slots = 0, 0, len(devices.period)
    for store in range(len(spare)):  # an EV must leave with enough for its next trip
        layout.reachable_mwh[store] = devices.stores[_TARGET, store]
        previous = devices.links[0, store]
        if previous >= 0:
            layout.reachable_mwh[previous] = max(
                layout.reachable_mwh[previous], -devices.stores[_INITIAL, store]
            )
    for store in range(len(spare)):
        count, rows = _add_store(devices, store, layout, count, rows, spare)
    variables, ranges = layout.variables, layout.ranges
    for lever in range(slots, ranges.shape[1]):  # reactive powers and curtailment stand in no balance
        if ranges[1, lever] > 0:
            put(variables, count, 0.0, ranges[0, lever], ranges[1, lever], -1, 0.0)
            layout.lever[count], variables.sign[count] = lever, -1.0
            count += 1
    for j in range(count):
        lever = layout.lever[j]
        if lever >= 0:
            variables.period[j] = layout.cells[0, lever]
            variables.port[j] = layout.cells[1, lever] - ports * layout.cells[0, lever]
    return count, rows


@inner_kernel
def _lay_out_levers(devices: Devices, places: int, ports: int, ranges: Floats, cells: Ints) -> None:
    """Each slot's active power, then its reactive power if any port takes some, then [period, plant]."""
    slots, count, periods = devices.slots, len(devices.period), len(devices.hours)
    per_mw, lever = 1 / devices.unit_mw, 0
    for kind in (_ACTIVE, _REACTIVE):
        if kind == _REACTIVE and ports == places:
            break
        for store in range(len(devices.ends) - 1):
            place, port = devices.links[1, store], devices.links[1 + (kind == _REACTIVE), store]
            down, up = (_MAX_DISCHARGE, _MAX_CHARGE) if kind == _ACTIVE else (_MAX_Q, _MAX_Q)
            for slot in range(devices.ends[store], devices.ends[store + 1]):
                t = devices.period[slot]
                ranges[0, lever + slot], ranges[1, lever + slot] = (
                    -slots[down, slot] * per_mw,
                    slots[up, slot] * per_mw,
                )
                cells[0, lever + slot], cells[1, lever + slot] = t, t * ports + port
                cells[2, lever + slot] = (kind * periods + t) * places + place
        lever += count
    for t in range(periods):
        for plant in range(len(devices.plant_port)):
            port = devices.plant_port[plant]
            ranges[0, lever], ranges[1, lever] = 0.0, devices.available_mw[t, plant] * per_mw
            cells[0, lever], cells[1, lever] = t, t * ports + port
            cells[2, lever] = (_CURTAILED * periods + t) * places + port
            lever += 1


@inner_kernel
def _add_store(
    devices: Devices, store: int, layout: Layout, j: int, row: int, last_energy: Ints
) -> tuple[int, int]:
    """Add one store from variable j and this balance on. Returns the next variable and the next balance.

        E − kept·E_before − stored·charge + taken·discharge − shortfall = 0

    with a known E_before on the right. No bound on E asks for more than charging at full power would give.
    The store's `reachable_mwh` comes with the energy that it should end with.
    """
    given, slots, variables, unit_mw = (
        devices.stores[:, store],
        devices.slots,
        layout.variables,
        devices.unit_mw,
    )
    first, end, previous = devices.ends[store], devices.ends[store + 1], devices.links[0, store]
    fullest_mwh = known_mwh = given[_INITIAL]
    before, is_two_way, reserved_mwh, least_mwh = -1, False, 0.0, 0.0
    if previous >= 0:
        fullest_mwh = max(0.0, fullest_mwh + layout.reachable_mwh[previous])
        known_mwh, before = fullest_mwh - layout.reachable_mwh[previous], last_energy[previous]
    for slot in range(first, end):
        is_two_way |= slots[_MAX_DISCHARGE, slot] > 0
    hours = kept = 0.0
    for slot in range(first, end):
        if devices.hours[devices.period[slot]] != hours:
            hours = devices.hours[devices.period[slot]]
            kept = (1 - given[_LEAK]) ** hours
        stored, taken = hours * given[_CHARGING], hours / given[_DISCHARGING]
        layout.steps[0, slot], layout.steps[1, slot], layout.steps[2, slot] = stored, taken, kept
        put(variables, j, 0.0, 0.0, layout.ranges[1, slot], row, -stored)
        layout.charge[slot], layout.lever[j], variables.sign[j] = j, slot, -1.0
        j += 1
        if is_two_way:
            put(variables, j, slots[_WEAR, slot] * hours * unit_mw, 0.0, -layout.ranges[0, slot], row, taken)
            layout.lever[j], variables.sign[j] = slot, 1.0
            j += 1
        fullest_mwh = min(kept * fullest_mwh + stored * slots[_MAX_CHARGE, slot], given[_CAPACITY])
        reserve_mwh = min(slots[_RESERVE, slot], fullest_mwh)
        if is_two_way or kept < 1 or reserve_mwh > reserved_mwh or slot == end - 1:
            least_mwh = min(max(given[_MIN], reserve_mwh), fullest_mwh)
            put(variables, j, 0.0, least_mwh / unit_mw, given[_CAPACITY] / unit_mw, row, 1.0)
            if before >= 0:
                variables.row[before, 1], variables.factor[before, 1] = row, -kept
            layout.rhs[row] = kept * known_mwh / unit_mw
            before, known_mwh, row, j = j, 0.0, row + 1, j + 1
        reserved_mwh = reserve_mwh
    wanted_mwh = max(least_mwh, min(layout.reachable_mwh[store], fullest_mwh))
    variables.lower[before], variables.cost[before] = wanted_mwh / unit_mw, -given[_VALUE] * unit_mw
    layout.reachable_mwh[store], last_energy[store] = fullest_mwh, before
    if given[_SHORTFALL] < np.inf and wanted_mwh > least_mwh:
        cost = (given[_SHORTFALL] + given[_VALUE]) * unit_mw
        put(variables, j, cost, 0.0, (wanted_mwh - least_mwh) / unit_mw, row - 1, -1.0)
        j += 1
    return j, row


@kernel
def read(devices: Devices, layout: Layout, x: Floats, noise: float, point: Floats, by_slot: Floats) -> None:
    """From a solution, fill in the levers and [(MW, Mvar, MWh at the end, units burnt), slot].

    A slot gets the one power that changes its energy as x does; charging and discharging at once *burn*
    the difference. Curtailment below `noise` becomes zero.
    """
    count, lever, unit_mw = len(devices.period), layout.lever, devices.unit_mw
    curtailment = len(point) - devices.available_mw.size
    point[count:] = 0.0
    for j in range(len(x)):
        if lever[j] >= count and (lever[j] < curtailment or x[j] >= noise):
            point[lever[j]] = x[j]
    for store in range(len(devices.ends) - 1):
        energy_mwh, previous = devices.stores[_INITIAL, store], devices.links[0, store]
        if previous >= 0:
            energy_mwh = max(0.0, energy_mwh + by_slot[2, devices.ends[previous + 1] - 1])
        for slot in range(devices.ends[store], devices.ends[store + 1]):
            j, stored, taken = layout.charge[slot], layout.steps[0, slot], layout.steps[1, slot]
            discharge = x[j + 1] if lever[j + 1] == slot else 0.0
            change = x[j] * stored - discharge * taken
            point[slot] = change / (stored if change > 0 else taken)
            energy_mwh = layout.steps[2, slot] * energy_mwh + change * unit_mw
            by_slot[0, slot], by_slot[2, slot] = point[slot] * unit_mw, energy_mwh
            by_slot[1, slot] = point[count + slot] * unit_mw if curtailment > count else 0.0
            by_slot[3, slot] = min(x[j], discharge) * (1 - stored / taken)


@kernel
def pose(
    layout: Layout,
    count: int,
    by_lever: tuple[Floats, Floats, Floats],
    port_cost: Floats,
    per_money: float,
    balances: int,
    row_price: Floats,
    out: Variables,
) -> None:
    """The variables of one step: the first `count` of the layout, then each coupling's room and excess.

    by_lever: the present point, the curvature around it, and how far it may move.
    port_cost: [period, port], per unit fed in.
    """
    given, (point, bend, reach) = layout.variables, by_lever
    for j in range(count):
        cost, lower, upper, lever = given.cost[j] * per_money, given.lower[j], given.upper[j], layout.lever[j]
        put(out, j, cost, lower, upper, given.row[j, 0], given.factor[j, 0])
        out.row[j, 1], out.factor[j, 1] = given.row[j, 1], given.factor[j, 1]
        if lever >= 0:
            t, port, sign = given.period[j], given.port[j], given.sign[j]
            centre = -sign * point[lever]
            out.period[j], out.port[j], out.sign[j], out.curvature[j] = t, port, sign, bend[lever]
            out.cost[j] += sign * port_cost[t, port] - bend[lever] * centre
            out.lower[j] = min(max(centre - reach[lever], lower), upper)
            out.upper[j] = min(max(centre + reach[lever], lower), upper)
    for r in range(len(row_price)):
        put(out, count + r, 0.0, 0.0, np.inf, balances + r, 1.0)
        put(out, count + len(row_price) + r, row_price[r], 0.0, np.inf, balances + r, -1.0)

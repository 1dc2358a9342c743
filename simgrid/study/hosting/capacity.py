"""`hosting`: the question as the user asks it, and the answer as tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simgrid._arrays import Floats, Ints
from simgrid.errors import InputError, suggest
from simgrid.formats.buses import BusFinder
from simgrid.grid.sequences import with_wirings
from simgrid.scenario import load_scenario
from simgrid.scenario.model import Scenario
from simgrid.study.hosting.baseline import Baseline, Stretch
from simgrid.study.hosting.headroom import NO_POWER_FLOW
from simgrid.study.hosting.sizes import Search, Sizes, curtailed_share
from simgrid.study.manifest import element_tables

_PAIRS_AT_ONCE = 4_000_000  # buses × intervals, at 40 bytes each
_SOLVED_IN_ALL, _SOLVED_PER_BUS = 110_000, 1_000  # intervals that are solved exactly, unless `exact` is set
_CURVE_POINTS, _CURVE_REACH = 41, 2.0  # the curve runs to twice the flexible size
_WINDOW = 960


@dataclass(frozen=True, eq=False, repr=False)
class Hosting:
    """Hosting capacity. A size is a rating in MW, which the profile multiplies."""

    #: By bus: `firm_mw`, `flexible_mw`, the `limit` and `time` that decide the firm size, and whether that
    #: limit is `already_violated` at times. A size is inf where nothing limits it, and NaN without supply.
    table: pd.DataFrame
    curve: pd.DataFrame  # if one bus was asked for: `curtailed_percent` by `size_mw`; otherwise empty
    notes: tuple[str, ...]
    elements: Mapping[str, pd.DataFrame]  # the grid's buses and branches, for the map

    def __repr__(self) -> str:
        return f"Hosting capacity of {len(self.table)} buses\n{self.table.to_string(max_rows=20)}"

    def _repr_html_(self) -> str:
        return str(self.table.to_html(max_rows=40))

    def rows(self) -> list[dict[str, Any]]:
        """The table as a list with one dict per bus, and times as ISO text."""
        times = [None if pd.isna(time) else time.isoformat() for time in self.table["time"]]
        rows = self.table.assign(time=np.array(times, object)).reset_index().to_dict("records")
        return [{str(key): value for key, value in row.items()} for row in rows]

    def plot_map(self, column: str = "firm_mw", ax: Any = None) -> Any:
        """Draw the grid with its buses coloured by a size, and return matplotlib's axes."""
        from simgrid.results.plots.hosting import hosting_map  # matplotlib is slow to import

        return hosting_map(self.elements["buses"], self.elements["branches"], self.table[column], ax)

    def plot_curve(self, ax: Any = None) -> Any:
        """Draw curtailment over size for the one bus that was asked for, and return matplotlib's axes."""
        from simgrid.results.plots.hosting import hosting_curve

        if self.curve.empty:
            raise InputError("there is a curve only if exactly one bus is asked for, and a limit bounds it")
        return hosting_curve(self.curve, self.table.iloc[0], ax)


def hosting(
    scenario: Scenario | str | Path | Mapping[str, Any],
    buses: Sequence[str | int] | str | int | None = None,
    *,
    like: str | None = None,
    profile: str | None = None,
    demand: bool = False,
    curtail_at_most: float = 3.0,
    phase: int | None = None,
    exact: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Hosting:
    """The largest new plant, or load, that each bus can take by itself over the scenario's time range.

    It is added at unity power factor to the scenario as it runs without a controller. `firm_mw` breaks no
    limit in any interval; `flexible_mw` loses `curtail_at_most` percent of its energy if only it is cut back.
    A limit that is violated already may not get worse.

    buses: ids or names; by default all.
    like: the plant, or with `demand` the load, whose output over its rating the new one follows.
    profile: in place of `like`, a profile of the scenario or a model such as "pv". Without either, the power
        is constant.
    demand: size a load, not a plant.
    phase: on an unbalanced grid, connect to this phase and not to all of the bus's.
    exact: solve every curtailed interval for the flexible size, where there would be a sample of them.
    progress: is told how many buses are done, and of how many.
    """
    if not isinstance(scenario, Scenario):
        scenario = load_scenario(scenario)
    if not 0 <= curtail_at_most < 100:
        raise InputError(f"curtail_at_most is in percent, from 0 to under 100, but is {curtail_at_most:g}")
    shape, described = _profile(scenario, like, profile, demand)
    rows = _bus_rows(scenario, buses, phase)
    nodes, of_bus = np.unique(scenario.grid.buses.node[rows], return_inverse=True)
    places = nodes
    if phase:
        grid, places = with_wirings(scenario.grid, nodes, np.full(len(nodes), phase))
        scenario = replace(scenario, grid=grid)

    baseline, found, share = Baseline(scenario), list[Sizes](), curtail_at_most / 100
    most_solved = len(shape) if exact else max(_SOLVED_PER_BUS, _SOLVED_IN_ALL // len(places))
    batches = -(-len(places) * len(shape) // _PAIRS_AT_ONCE)
    for batch in np.array_split(places, min(len(places), max(batches, -(-len(places) // 512)))):
        search = Search(baseline, batch, -1.0 if demand else 1.0, shape)
        if len(places) == 1:
            found = search.sizes(share, most_solved, 3.3 * _CURVE_REACH)
        else:
            found += [sizes._replace(fits_pu=np.zeros(0)) for sizes in search.sizes(share, most_solved)]
        if progress:
            progress(len(found), len(places))

    table, notes = _table(scenario, baseline, found)
    labels = scenario.grid.buses.labels()
    table = table.iloc[of_bus].set_axis(pd.Index([labels[row] for row in rows], name="bus"))
    notes.insert(0, f"The new {'load' if demand else 'plant'} {described}, at unity power factor.")
    if scenario.grid.controls:
        notes.append("Regulators and capacitors stay where they are in each interval without it.")
    elements = {
        kind: pd.DataFrame(columns).set_index("name") for kind, columns in element_tables(scenario).items()
    }
    return Hosting(table, _curve(found, shape, scenario.grid.base_mva), tuple(notes), elements)


def _profile(scenario: Scenario, like: str | None, profile: str | None, demand: bool) -> tuple[Floats, str]:
    """The new device's power over its size in each interval, and the same in words."""
    count = scenario.time.intervals
    if like is not None and profile is not None:
        raise InputError("--like and --profile both say what the new device follows; give one of them")
    if like is None and profile is None:
        return np.ones(count), "always runs at its size"
    if profile is not None:
        if scenario.profiles is None:
            raise InputError(f"{scenario.name}: it has no profiles to choose '{profile}' from")
        values, described = scenario.profiles.relative_values(profile), f"follows the profile '{profile}'"
    else:
        grid = scenario.grid
        table, series = (
            (grid.loads, scenario.load_p_mw) if demand else (grid.renewables, scenario.renewable_p_mw)
        )
        if like not in (names := table.name.tolist()):
            kind = "load" if demand else "plant"
            raise InputError(f"{scenario.name}: no {kind} is named '{like}'.{suggest(str(like), names)}")
        row, windows = names.index(like), range(0, count, _WINDOW)
        parts = [
            scenario.shapes.window(first, min(first + _WINDOW, count))[:, series.shape[row]].copy()
            for first in windows
        ]
        values = series.factor[row] * np.concatenate(parts)
        size_mw = grid.loads.p_mw[row] if demand else grid.renewables.rated_mw[row]
        values, described = values / (size_mw or values.max() or 1.0), f"runs like '{like}'"
    if not values.max() > 0:
        raise InputError(f"{scenario.name}: '{like or profile}' is never above zero in the time range")
    return values.clip(0), described


def _bus_rows(scenario: Scenario, buses: Sequence[str | int] | str | int | None, phase: int | None) -> Ints:
    """The rows of the chosen buses. Unless they are named, those without the phase are left out."""
    table, circuit = scenario.grid.buses, scenario.grid.phases
    has_phase = np.ones(len(table), bool)
    if phase is not None:
        if circuit is None or phase not in (1, 2, 3):
            raise InputError(f"{scenario.name}: a phase is 1, 2 or 3, and needs an unbalanced grid")
        conductors = circuit.conductors.take(circuit.judged)
        has_phase = np.isin(table.node, conductors.node[conductors.phase == phase])
    if buses is None:
        return np.flatnonzero(has_phase)
    finder, ids, rows = BusFinder(table), table.id.tolist(), []
    for bus in map(str, [buses] if isinstance(buses, str | int) else buses):
        if (node := finder.node(bus)) < 0:
            raise InputError(f"{scenario.name}: {finder.complaint(bus)}")
        named = (table.node == node) & (table.name == bus)
        rows.append(
            ids.index(bus) if bus in ids else int(np.argmax(named if named.any() else table.node == node))
        )
        if not has_phase[rows[-1]]:
            raise InputError(f"{scenario.name}: bus {bus} has no phase {phase}")
    if not rows:
        raise InputError("name at least one bus")
    return np.array(list(dict.fromkeys(rows)))


def _table(scenario: Scenario, baseline: Baseline, found: list[Sizes]) -> tuple[pd.DataFrame, list[str]]:
    """The table by node, and what has to be said about the intervals without the new device."""
    catalogue, base_mva = baseline.catalogue, scenario.grid.base_mva
    interval, limit = np.array([(sizes.interval, sizes.limit) for sizes in found]).T
    violated, counts = np.zeros(len(catalogue), bool), np.zeros(2, np.int64)

    def look(stretch: Stretch) -> None:
        excess = stretch.solver.solve_many(stretch.injection_pu)[1]
        beyond = excess > catalogue.tolerance
        violated[beyond.any(axis=0)] = True
        counts[:] += beyond.any(axis=1).sum(), np.isnan(excess).any(axis=1).sum()

    def name(sizes: Sizes) -> str:
        if sizes.interval < 0:
            return "none" if sizes.firm_pu > 0 else "no supply"
        if sizes.limit == NO_POWER_FLOW:
            return "voltage collapse"
        return f"{catalogue.element[sizes.limit]} {catalogue.kind[sizes.limit]}"

    baseline.visit(look)
    times = [scenario.time.at(int(number)) if number >= 0 else None for number in interval]
    table = pd.DataFrame(
        {
            "firm_mw": [sizes.firm_pu * base_mva for sizes in found],
            "flexible_mw": [sizes.flexible_pu * base_mva for sizes in found],
            "limit": [name(sizes) for sizes in found],
            "time": pd.to_datetime(times, utc=True),
            "already_violated": violated[limit] & (limit >= 0),
        }
    )
    notes = []
    if counts[0]:
        notes.append(
            f"Limits are violated in {counts[0]:,} intervals already, and may not get worse there. That "
            "decides the firm size of the buses marked `already_violated`."
        )
    if counts[1]:
        notes.append(f"{counts[1]:,} intervals have no power flow even without it, and are left out.")
    return table, notes


def _curve(found: list[Sizes], shape: Floats, base_mva: float) -> pd.DataFrame:
    """Curtailment over size, if there is one bus and it has a limit."""
    sizes_pu = np.zeros(0)
    if len(found) == 1 and 0 < found[0].firm_pu < np.inf:
        largest_pu = _CURVE_REACH * (
            found[0].flexible_pu if found[0].flexible_pu < np.inf else found[0].firm_pu
        )
        sizes_pu = np.linspace(found[0].firm_pu, largest_pu, _CURVE_POINTS)
    percent = 100 * curtailed_share(found[0].fits_pu, shape, sizes_pu) if len(sizes_pu) else np.zeros(0)
    percent[:1] = 0.0  # the firm size itself stays within the limit's tolerance
    return pd.DataFrame({"curtailed_percent": percent}, pd.Index(sizes_pu * base_mva, name="size_mw"))

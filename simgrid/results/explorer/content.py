"""What the explorer shows of a study: the map, and the traces of as many elements as fit."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simgrid.results import appearance
from simgrid.results.explorer.packing import Family, Packer
from simgrid.results.metrics.phases import has_phases, owners, whole_columns, whole_elements
from simgrid.results.metrics.worst import Worst, in_order
from simgrid.results.places import has_coordinates, neighbours_of, node_positions
from simgrid.results.store.runs import Results, Run

_MOST_VALUES = 40_000_000  # read of one kind of element, over all runs: bounds memory here and in the browser
_MOST_SERIES = 2_000  # of one kind of element; short runs would otherwise keep thousands, at 0.1 ms each
_ALONG_THE_FEEDER = 12  # buses between the slack and the worst bus that even a large grid keeps
_INDEX_BYTES = 30  # what the page needs for a series beside its data


class Quantity(NamedTuple):
    """A stored trace as the explorer shows it."""

    table: str
    label: str
    unit: str
    resolution: float  # ten times coarser where a series is more than 32,767 times this


VOLTAGE = Quantity("voltages", "Voltage", "pu", 1e-4)
UNBALANCE = Quantity("unbalance", "Unbalance", "%", 1e-2)
LOADING = Quantity("loadings", "Loading", "%", 0.1)
NEUTRAL = Quantity("neutral_current", "Neutral current", "A", 0.1)
CURTAILMENT = Quantity("curtailment", "Curtailed", "MW", 1e-6)


class Row(NamedTuple):
    """One panel of an element's trace."""

    quantity: Quantity
    column: int  # of the stored table
    phase: int | None = None
    limits: tuple[float, ...] = ()


def content(results: Results, worst: Worst, budget_bytes: int) -> tuple[dict[str, Any], bytes]:
    """The page's description of the study, and the packed series that it refers to by number."""
    runs, packer = results.recorded(), Packer()
    buses, branches = whole_elements(results, "buses"), whole_elements(results, "branches")
    nodes, node_of = _nodes(buses, branches)
    plants = results.elements("plants")
    elements: dict[str, pd.DataFrame] = {
        "plants": plants[["bus", "kind", "rated_mw"]].assign(
            node=plants.bus.map(buses.node).map(node_of),
            **_by_run(worst.plants, "curtailed_mwh", plants, runs),
        ),
        "buses": buses[["label", "base_kv", "vm_min_pu", "vm_max_pu", "is_slack"]].assign(
            node=buses.node.map(node_of), **_by_run(worst.buses, "hours", buses, runs)
        ),
        "branches": branches[["in_service"]].assign(
            from_node=branches.from_node.map(node_of),
            to_node=branches.to_node.map(node_of),
            **_by_run(worst.branches, "hours", branches, runs),
        ),
    }
    order = {kind: in_order(getattr(worst, kind)) for kind in elements}
    order["buses"] = _with_the_feeder(order["buses"], elements["buses"], nodes["parent"])
    totals, described = _totals(results, packer), {}
    budget_bytes -= sum(len(table.to_json(orient="values")) + 20 * len(table) for table in elements.values())
    # Plants are seldom curtailed and take little; buses come before branches.
    for kind, share in (("plants", 0.2), ("buses", 0.7), ("branches", 1.0)):
        table, left_bytes = elements[kind], budget_bytes - len(packer.data) - _INDEX_BYTES * len(packer.index)
        rows = _rows(results, kind, order[kind])
        traces = _pack(list(runs.values()), rows, packer, share * left_bytes)
        described[kind] = {
            "name": table.index.tolist(),
            **{key: _plain(table[key]) for key in table},
            "order": table.index.get_indexer(order[kind]).tolist(),
            "traces": [traces.get(name) for name in table.index],
            "stored": len(rows),
            "kept": len(traces),
        }
    colours = appearance.colours(results.study["runs"])
    description = {
        "runs": [
            {"name": name, "colour": colours[name], "intervals": len(run.intervals)}
            for name, run in runs.items()
        ],
        "time": _clock(results),
        "phases": appearance.phases_of(results) if has_phases(results) else [],
        "nodes": nodes,
        "totals": totals,
        "series": packer.index,
    }
    return description | described, bytes(packer.data)


def _plain(values: pd.Series) -> list[Any]:
    """For JSON, which has no NaN."""
    return [None if isinstance(value, float) and not math.isfinite(value) else value for value in values]


def _by_run(ranked: pd.DataFrame, key: str, table: pd.DataFrame, runs: dict[str, Run]) -> dict[str, list]:
    """The column `key` with, for each element, a list of its figure in each run."""
    figures = ranked[key].unstack(0) if len(ranked) else pd.DataFrame()
    figures = figures.reindex(index=table.index, columns=list(runs)).astype(float).fillna(0.0)
    return {key: [[float(f"{value:.5g}") for value in row] for row in figures.to_numpy().tolist()]}


def _clock(results: Results) -> dict[str, Any]:
    """The first local time in seconds since 1970, and [interval, seconds] for each change of the clocks."""
    time = results.study["time"]
    count = max((len(run.intervals) for run in results.recorded().values()), default=1)
    utc = pd.date_range(time["start"], periods=count, freq=pd.Timedelta(seconds=time["step_s"]))
    local_s = utc.tz_convert(time["zone"]).tz_localize(None).as_unit("s").asi8
    jump_s = np.diff(local_s) - time["step_s"]
    changes = [[int(k) + 1, int(jump_s[k])] for k in np.flatnonzero(jump_s)]
    return {"start_s": int(local_s[0]), "step_s": time["step_s"], "count": count, "changes": changes}


def _nodes(buses: pd.DataFrame, branches: pd.DataFrame) -> tuple[dict[str, Any], dict[int, int]]:
    """Each node's place on the map and its way to a slack; and its row there, by the grid's number."""
    graph = neighbours_of(buses, branches[branches.in_service])
    position, row = node_positions(graph, buses), {node: number for number, node in enumerate(graph)}
    parent, depth = [-1] * len(row), [-1] * len(row)
    # Breadth first from the slacks, then through each island. A graph library takes longer to import.
    for roots in (buses.node[buses.is_slack].unique(), *([node] for node in graph)):
        queue = [node for node in roots if depth[row[node]] < 0]
        for node in queue:
            depth[row[node]] = 0
        for node in queue:
            for near in graph[node]:
                if depth[row[near]] < 0:
                    parent[row[near]], depth[row[near]] = row[node], depth[row[node]] + 1
                    queue.append(near)
    x, y = np.array([position.get(node, (np.nan, np.nan)) for node in graph], float).round(7).T
    places = {"x": _plain(pd.Series(x)), "y": _plain(pd.Series(y)), "to_scale": has_coordinates(buses)}
    return places | {"parent": parent, "depth": depth}, row


def _with_the_feeder(order: pd.Index, buses: pd.DataFrame, parent: list[int]) -> pd.Index:
    """After the very worst buses come some on the way to the worst, so that its feeder's profile shows."""
    if not len(order):
        return order
    bus_at, way, node = dict(zip(buses.node, buses.index, strict=True)), [], buses.node[order[0]]
    while node >= 0:
        way += [bus_at[node]] if node in bus_at else []
        node = parent[node]
    spread = pd.Index(way[:: -math.ceil(len(way) / _ALONG_THE_FEEDER)], dtype=object)
    return order[:3].append([spread, order]).unique()


def _rows(results: Results, kind: str, names: pd.Index) -> dict[str, list[Row]]:
    """The panels of each element that has a stored trace, in the order of `names`."""
    main, beside = {"buses": (VOLTAGE, UNBALANCE), "branches": (LOADING, NEUTRAL)}.get(
        kind, (CURTAILMENT, None)
    )
    if not results.recorded(main.table):
        return {}
    stored, rows = results.study["elements"][kind], {name: list[Row]() for name in names}
    if kind == "plants":  # plants down to a tenth of the largest get four digits
        main = main._replace(resolution=_resolution(max(filter(None, stored["rated_mw"]), default=0) / 10))
    for column, name in enumerate(owners(results, kind)):
        limits = (100.0,) * (kind == "branches")
        if kind == "buses":
            limits = tuple(filter(None, (stored["vm_min_pu"][column], stored["vm_max_pu"][column])))
        rows[name].append(Row(main, column, stored["phase"][column] if "phase" in stored else None, limits))
    if beside and (run := next(iter(results.recorded(beside.table).values()), None)):
        limit = stored.get("unbalance_max_percent")
        for name, column in zip(names, whole_columns(run, beside.table, names), strict=True):
            if column >= 0:
                limits = tuple(filter(None, [limit[rows[name][0].column]] if limit else []))
                rows[name].append(Row(beside, column, None, limits))
    return rows


def _resolution(peak: float) -> float:
    """The power of ten that gives a peak four digits or more, and is no finer than a millionth."""
    return 10.0 ** math.ceil(math.log10(max(peak / 32_000, 1e-6)))


def _read(run: Run, table: str, columns: list[int]) -> np.ndarray | None:
    """These columns of a trace as [column, interval]."""
    if table not in run.tables:
        return None
    return np.hstack([piece[columns] for piece in run._arrays(table)])


def _pack(
    runs: list[Run], rows: dict[str, list[Row]], packer: Packer, budget_bytes: float
) -> dict[str, list[dict[str, Any]]]:
    """Pack elements in their order until the budget is spent. The first is kept whatever it takes."""
    lengths = [len(run.intervals) for run in runs]
    most = min(_MOST_VALUES / max(sum(lengths), 1), _MOST_SERIES / max(len(runs), 1))
    fitting = np.searchsorted(np.cumsum([len(panels) for panels in rows.values()]), most, "right")
    rows = dict(list(rows.items())[: max(int(fitting), 1)])
    wanted: dict[Quantity, list[int]] = {}
    for row in (row for panels in rows.values() for row in panels):
        wanted.setdefault(row.quantity, []).append(row.column)
    values = {key: [_read(run, key.table, columns) for run in runs] for key, columns in wanted.items()}
    families = {key: Family(packer, key.resolution, lengths, len(columns)) for key, columns in wanted.items()}
    done, traces = dict.fromkeys(wanted, 0), dict[str, list[dict[str, Any]]]()
    for name, panels in rows.items():
        count, size, described = len(packer.index), len(packer.data), []
        for quantity, _, phase, limits in panels:
            by_run = [None if table is None else table[done[quantity]] for table in values[quantity]]
            done[quantity] += 1
            panel = {"label": quantity.label, "unit": quantity.unit, "phase": phase, "limits": limits}
            described.append(panel | {"series": families[quantity].add(by_run)})
        budget_bytes -= len(packer.data) - size + _INDEX_BYTES * (len(packer.index) - count + 3 * len(panels))
        if budget_bytes < 0 and traces:
            packer.roll_back(count)
            break
        traces[name] = described
    return traces


def _totals(results: Results, packer: Packer) -> list[dict[str, Any]]:
    """The columns of `intervals` that aren't zero throughout, each as a panel."""
    runs, panels = list(results.recorded().values()), []
    keys = ["vm_max_pu", "vm_min_pu", "loading_max_percent", "curtailed_mw", "available_mw", "import_mw"]
    keys += ["ev_mw", "battery_mw", *["unbalance_max_percent", "neutral_max_a"] * has_phases(results)]
    resolutions = {"pu": VOLTAGE.resolution, "%": 1e-2, "A": NEUTRAL.resolution}
    for key in keys:
        values = [run.intervals[key].to_numpy(np.float32) for run in runs]
        if peak := max((float(np.fmax.reduce(abs(column), initial=0.0)) for column in values), default=0.0):
            label, unit = appearance.label_of(results, key).rstrip(")").split(" (")
            resolution = resolutions.get(unit) or _resolution(peak)
            series = Family(packer, resolution, [len(column) for column in values], 1).add(values)
            limits = list(filter(None, [appearance.usual_limit(results, key)]))
            panels.append({"label": label, "unit": unit, "phase": None, "limits": limits, "series": series})
    return panels

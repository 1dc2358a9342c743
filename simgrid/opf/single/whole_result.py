"""One `OpfResult` from those of processes that have each solved some blocks of a problem."""

from functools import cached_property
from typing import Any

import pandas as pd

from simgrid.opf.single.problems import Posed
from simgrid.opf.single.result import OpfResult
from simgrid.opf.single.security import IDLE

_TABLES = tuple(name for name, member in vars(OpfResult).items() if isinstance(member, cached_property))
_PRICES = ["price_per_mwh", "price_per_mvarh"]


def detached(result: OpfResult) -> OpfResult:
    """The result with all its tables made and without the problem behind them, so that it can be sent."""
    figures = {name: value for name, value in vars(result).items() if not name.startswith("_")}
    return _made_of(figures | {name: getattr(result, name) for name in _TABLES})


def whole_result(own: OpfResult, posed: Posed) -> OpfResult:
    """The same in every process, from its `own` result of the part that it has `posed`.

    The first process has the intact grid, and so the dispatch. The others add their outages' limits, and
    their share of the prices.
    """
    processes = posed.formulation.processes
    if processes.size == 1:
        return own
    block_names = processes.gathered([name for name in posed.block_names if name != IDLE])
    first = processes.broadcast(detached(own))
    parts = processes.everyone((own.buses[_PRICES], own.binding, own.violations, own.outages.query("posed")))
    prices, binding, violations, solved = (part[: len(block_names)] for part in zip(*parts, strict=True))
    buses, outages = first.buses.copy(), first.outages.copy()
    buses[_PRICES] = sum(prices)
    for table in solved:
        outages.loc[table.index] = table
    order = {name: number for number, name in enumerate(block_names)}

    def by_block(tables: tuple[pd.DataFrame, ...]) -> pd.DataFrame:
        whole = pd.concat([table for table in tables if len(table)] or tables[:1])
        return whole.sort_values(
            "outage", key=lambda names: names.map(order), kind="stable", ignore_index=True
        )

    tables = {
        "buses": buses,
        "outages": outages,
        "binding": by_block(binding),
        "violations": by_block(violations),
    }
    return _made_of(vars(first) | tables)


def _made_of(attributes: dict[str, Any]) -> OpfResult:
    result = OpfResult.__new__(OpfResult)
    vars(result).update(attributes)
    return result

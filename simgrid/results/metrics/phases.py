"""How the traces' columns belong to buses and branches, which on an unbalanced grid have several each."""

import pandas as pd

from simgrid._arrays import Ints
from simgrid.results.store.runs import Results, Run

PHASES = (1, 2, 3)
_WHOLE = {"buses": "bus", "branches": "branch"}


def has_phases(results: Results) -> bool:
    """Whether the study's grid is unbalanced."""
    return "phase" in results.study["elements"]["buses"]


def owners(results: Results, kind: str) -> pd.Index:
    """For each row of `results.elements(kind)`, the name of the bus or branch that it is a phase of."""
    columns = results.study["elements"][kind]
    return pd.Index(columns.get(_WHOLE.get(kind), columns["name"]), dtype=object)


def whole_elements(results: Results, kind: str) -> pd.DataFrame:
    """`results.elements(kind)` with one row for each bus or branch, however many phases it has."""
    table = results.elements(kind).set_axis(owners(results, kind))
    return table[~table.index.duplicated()].drop(columns=[_WHOLE.get(kind), "phase"], errors="ignore")


def whole_columns(run: Run, table: str, names: pd.Index) -> Ints:
    """The column of `unbalance` or `neutral_current` for each of these buses or branches; -1 without one."""
    columns = pd.Index(run._columns(table))
    found = columns.get_indexer(names)
    renamed = (~columns.isin(names)).nonzero()[0]  # no column may be called "time"
    if len(renamed):
        found[names == "time"] = renamed[0]
    return found

"""Reading pandapower's tables, in which most columns are optional."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from simgrid._arrays import Bools, Floats, Texts
from simgrid.errors import InputError


def numbers(table: pd.DataFrame, column: str, default: Any = np.nan) -> Floats:
    """A column, with `default` where it is absent or empty."""
    if column not in table:
        return np.full(len(table), default, dtype=float)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def flags(table: pd.DataFrame, column: str) -> Bools:
    """Where a column is true or not zero; False where it is absent or empty."""
    return numbers(table, column, 0.0) != 0


def words(table: pd.DataFrame, column: str) -> Texts:
    """A column as text, with "" where it is absent or empty."""
    cells = table[column] if column in table else [None] * len(table)
    return np.array(["" if pd.isna(cell) is True else str(cell) for cell in cells], dtype=str)


def names(element: str, table: pd.DataFrame) -> Texts:
    """The rows' names in simgrid, such as `line 3`."""
    return np.array([f"{element} {index}" for index in table.index], dtype=str)


@contextmanager
def guarded(where: str, silent: bool = False) -> Iterator[None]:
    """Keep pandapower's chatter off the screen, and turn its failures into an InputError.

    `silent` holds back all logging meanwhile, for code that logs under names of its own.
    """
    disabled = logging.root.manager.disable
    loggers = [logging.getLogger(name) for name in ("pandapower", "simbench")]
    levels = [logger.level for logger in loggers]
    try:
        logging.disable(logging.CRITICAL if silent else disabled)
        for logger in loggers:
            logger.setLevel(logging.CRITICAL)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # on a faulty net it raises every kind, UserWarning included
        cause = f"{type(error).__name__}: {str(error)[:300]}"
        raise InputError(f"{where}: this is not a net that pandapower can use ({cause}).") from error
    finally:
        logging.disable(disabled)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

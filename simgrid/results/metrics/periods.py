"""Months, seasons and years in local time."""

from typing import Literal

import numpy as np
import pandas as pd

from simgrid._arrays import Ints
from simgrid.errors import InputError

By = Literal["month", "season", "year"]
PERIODS: tuple[By, ...] = ("month", "season", "year")
_SEASONS = ("DJF", "MAM", "JJA", "SON")  # named by their months, which holds in both hemispheres


def months_of(time: pd.DatetimeIndex, zone: str) -> Ints:
    """Local months since 1970."""
    return time.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[M]").astype(np.int64)


def period_of(months: Ints, by: By) -> Ints:
    """A number that sorts and names each period. A year's DJF is its own January, February and December."""
    if by not in PERIODS:
        raise InputError(f"by is {by!r}; it must be one of {', '.join(PERIODS)}")
    return {"month": months, "season": months // 12 * 4 + (months + 1) % 12 // 3, "year": months // 12}[by]


def period_names(periods: Ints, by: By) -> list[str]:
    """The labels of periods that `period_of` has numbered."""
    if by == "month":
        return [f"{1970 + period // 12}-{period % 12 + 1:02d}" for period in periods]
    if by == "season":
        return [f"{1970 + period // 4} {_SEASONS[period % 4]}" for period in periods]
    return [str(1970 + period) for period in periods]


def by_controller(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The runs' tables under one more level of index."""
    return pd.concat(tables, names=["controller"]) if tables else pd.DataFrame()


def per_element(periods: Ints, by: By, names: pd.Index, **columns: np.ndarray) -> pd.DataFrame:
    """A table by period and element, from [period, element] arrays."""
    index = pd.MultiIndex.from_product([period_names(periods, by), names], names=["period", names.name])
    return pd.DataFrame({key: values.ravel() for key, values in columns.items()}, index=index)

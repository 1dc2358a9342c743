"""The tap changers that controllers and the OPF may move, with their characteristics."""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.build_branch import _calc_branch_values_from_trafo_df

from simgrid._arrays import Bools
from simgrid.formats.pandapower.frames import flags, numbers, words
from simgrid.grid.model import TapChangers, TapSteps

_MAX_TABULATED_POSITIONS = 200  # real tap changers have up to about 35


def read_taps(net: Any, case: dict[str, Any], first_branch: int) -> tuple[TapChangers, TapSteps]:
    """The in-phase tap changers of two-winding transformers; all others stay where they are.

    `case` is pandapower's per-unit case of the net, in which the transformers start at row `first_branch`.
    """
    trafo = net.trafo
    position, lowest, highest = (numbers(trafo, f"tap_{what}") for what in ("pos", "min", "max"))
    step_pu, neutral = numbers(trafo, "tap_step_percent", 0.0) / 100, numbers(trafo, "tap_neutral")
    in_phase = (words(trafo, "tap_changer_type") == "Ratio") & ~flags(trafo, "tap_step_degree")
    ranged = (position % 1 == 0) & (lowest % 1 == 0) & (highest % 1 == 0) & (lowest < highest)
    tabulated = flags(trafo, "tap_dependency_table")
    for row in np.flatnonzero(tabulated & ranged):
        step_pu[row], neutral[row] = _straight_line(net, int(row), int(lowest[row]), int(highest[row]))
    curved = tabulated | (flags(trafo, "tap_dependent_impedance") & ("tap_dependency_table" not in trafo))
    movable = (
        ranged
        & (in_phase | tabulated)
        & np.isin(words(trafo, "tap_side"), ("hv", "lv"))
        & (step_pu != 0)
        & np.isfinite(neutral)
        & ~(curved & (highest - lowest >= _MAX_TABULATED_POSITIONS))
    )
    table = trafo[movable]
    changers = TapChangers.of(
        len(table),
        branch=first_branch + np.flatnonzero(movable),
        position=position[movable],
        lowest=lowest[movable],
        highest=highest[movable],
        step_pu=step_pu[movable],
        neutral=neutral[movable],
        on_to_side=words(table, "tap_side") == "lv",
        vm_set_pu=np.where(words(table, "autoTapSide") == "lv", numbers(table, "autoTapSetp"), np.nan),
        on_load=flags(table, "oltc") | flags(table, "autoTap"),
    )
    return changers, _steps(net, case, table[curved[movable]], changers.take(curved[movable]))


def _straight_line(net: Any, row: int, lowest: int, highest: int) -> tuple[float, float]:
    """The step in pu and the neutral position of the line through both ends of a tabulated ratio.

    The step is 0 unless the table has every position, keeps the angle, and moves the ratio one way.
    """
    table = net.trafo_characteristic_table
    own = table[numbers(table, "id_characteristic") == numbers(net.trafo, "id_characteristic_table")[row]]
    own = own[(numbers(own, "step") >= lowest) & (numbers(own, "step") <= highest)].sort_values("step")
    ratio, angle_degree = numbers(own, "voltage_ratio"), numbers(own, "angle_deg")
    is_complete = len(own) == highest - lowest + 1 and (np.diff(numbers(own, "step")) == 1).all()
    if not (is_complete and np.ptp(angle_degree) < 1e-9 and np.isfinite(ratio).all()):
        return 0.0, np.nan
    step_pu = (ratio[-1] - ratio[0]) / (highest - lowest)
    if step_pu == 0 or (np.diff(ratio) * step_pu < 0).any():
        return 0.0, np.nan
    return step_pu, lowest + (1 - ratio[0]) / step_pu


def _steps(net: Any, case: dict[str, Any], table: pd.DataFrame, changers: TapChangers) -> TapSteps:
    """Have pandapower work out these transformers' branches at each of their positions."""
    steps = TapSteps.of()
    spans = zip(changers.lowest.tolist(), changers.highest.tolist(), strict=True)
    for position in sorted(
        {position for lowest, highest in spans for position in range(lowest, highest + 1)}
    ):
        within: Bools = (changers.lowest <= position) & (position <= changers.highest)
        moved = table[within].assign(tap_pos=float(position))
        r, x, g, b, g_asym, b_asym, ratio, shift_degree = _calc_branch_values_from_trafo_df(net, case, moved)
        at_position = TapSteps.of(
            len(moved),
            branch=changers.branch[within],
            position=position,
            z_pu=r + 1j * x,
            y_from_pu=(g + 1j * b) / 2,
            y_to_pu=(g + g_asym + 1j * (b + b_asym)) / 2,
            ratio=ratio,
            shift_rad=np.radians(shift_degree),
        )
        steps = steps.joined(at_position)
    return steps

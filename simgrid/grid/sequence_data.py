"""What a file in symmetrical components says beyond the positive sequence, and the numbers for phases.

A balanced grid carries this along unused. The tables go by name and list only what the file gives.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from simgrid._arrays import Complexes, Ints, Texts
from simgrid.grid.table import Table, column

# A device's phase is one of these numbers. Each has the pairs that the device lies between, where 0 stands
# for what the phase is judged against.
ALL_PHASES, DELTA = 0, 123
PHASE_PAIRS = {
    **{phase: ((phase, 0),) for phase in (1, 2, 3)},
    **{10 * first + second: ((first, second),) for first, second in ((1, 2), (2, 3), (3, 1))},
    DELTA: ((1, 2), (2, 3), (3, 1)),
}
PHASE_WORDS = {ALL_PHASES: "all", 1: "1", 2: "2", 3: "3", 12: "1-2", 23: "2-3", 31: "3-1", DELTA: "delta"}
_NUMBERS = {"1": 1, "2": 2, "3": 3, "12": 12, "23": 23, "13": 31, "123": ALL_PHASES}


def phase_number(text: str) -> int | None:
    """The number for a phase as people write it, such as 2, "L2", "b", "1-2" or "all". None if it is none."""
    text = text.strip().lower()
    if text in ("all", "delta"):
        return DELTA if text == "delta" else ALL_PHASES
    digits = re.sub(r"l(?=[123])|[-+/, ]|n$", "", text).translate(str.maketrans("abc", "123"))
    return _NUMBERS.get("".join(sorted(digits)))


@dataclass(frozen=True, eq=False)
class ZeroSequence(Table):
    """Branches' π-sections for zero-sequence current, as admittances behind the branch's own ratio."""

    name: Texts = column(str)
    series_pu: Complexes = column(complex)  # 0 where a winding blocks the current
    y_from_pu: Complexes = column(complex, 0.0)
    y_to_pu: Complexes = column(complex, 0.0)


@dataclass(frozen=True, eq=False)
class OuterImpedances(Table):
    """What outer grids oppose to unbalanced currents. They hold their positive-sequence voltage."""

    name: Texts = column(str)
    zero_pu: Complexes = column(complex)
    negative_pu: Complexes = column(complex)


@dataclass(frozen=True, eq=False)
class StatedPhases(Table):
    """The phases of elements, as keys of `PHASE_WORDS`. A line with 12 has the phases 1 and 2."""

    name: Texts = column(str)
    phase: Ints = column(np.int64)


@dataclass(frozen=True, eq=False)
class SequenceData:
    """All that the file gives for writing its grid as three phases."""

    branches: ZeroSequence = field(default_factory=ZeroSequence.of)
    outer: OuterImpedances = field(default_factory=OuterImpedances.of)
    line_phases: StatedPhases = field(default_factory=StatedPhases.of)
    load_phases: StatedPhases = field(default_factory=StatedPhases.of)
    plant_phases: StatedPhases = field(default_factory=StatedPhases.of)
    # These count only once the grid is unbalanced.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    added: tuple[str, ...] = ()  # all the notes and warnings that the grid gained with its phases


def rows_by_name(listed: Texts, names: Texts) -> Ints:
    """Each name's row among those listed, or −1."""
    row_of = {name: row for row, name in enumerate(listed.tolist())}
    return np.array([row_of.get(name, -1) for name in names.tolist()], np.int64)


def windings_of(vector_group: str) -> tuple[str, str] | None:
    """The high- and low-voltage winding of a vector group, so ("d", "yn") for "Dyn5". None if it is none."""
    found = re.fullmatch(r"(d|yn|y|zn|z)(d|yn|y|zn|z)\d{0,2}", vector_group.strip().lower())
    return (found[1], found[2]) if found else None


def transformer_section(
    windings: tuple[str, str], z_pu: complex, magnetising_pu: complex = 0, hv_share: float = 0.5
) -> tuple[complex, complex, complex]:
    """A transformer's row of `ZeroSequence`: its series admittance and those to earth at either side.

    The model is a T of the leakage impedance `z_pu`, with `hv_share` of it on the high-voltage side, and the
    admittance `magnetising_pu` from its middle to earth. An earthed star joins its arm to the grid, a delta
    shorts its arm, and any other winding leaves it open. An earthed zigzag is `z_pu` to earth on its own.
    """
    hv_pu, lv_pu = hv_share * z_pu, (1 - hv_share) * z_pu
    if windings == ("yn", "yn"):
        series_pu = 1 / (z_pu + hv_pu * lv_pu * magnetising_pu)
        return series_pu, lv_pu * magnetising_pu * series_pu, hv_pu * magnetising_pu * series_pu

    def to_earth_pu(own: str, other: str, own_pu: complex, other_pu: complex) -> complex:
        if own != "yn":
            return 1 / z_pu if own == "zn" else 0
        if other == "d":
            return 1 / (own_pu + other_pu / (1 + other_pu * magnetising_pu))
        return magnetising_pu / (1 + own_pu * magnetising_pu)

    high, low = windings
    return 0, to_earth_pu(high, low, hv_pu, lv_pu), to_earth_pu(low, high, lv_pu, hv_pu)

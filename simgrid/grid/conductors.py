"""An unbalanced grid, conductor by conductor.

The tables of `Grid` still say which nodes and branches there are and how they are switched. These add
each node's conductors and each element's admittances between them. Voltages are per unit of a node's
base_kv / √3 and powers of base_mva / 3, so currents and impedances have the same per-unit values as in
a balanced grid.
"""

from dataclasses import dataclass, field

import numpy as np

from simgrid._arrays import Bools, Complexes, Floats, Ints, Texts
from simgrid.grid.table import Table, column

EARTH = -1  # in place of a conductor
NEUTRAL = 0  # in place of a phase


@dataclass(frozen=True, eq=False)
class Conductors(Table):
    """The points that have a voltage of their own, grouped by node."""

    node: Ints = column(np.int64)
    phase: Ints = column(np.int64)  # 1, 2, 3 or NEUTRAL
    # A phase's voltage is judged against this: its neutral, earth, or on an ungrounded delta the next phase.
    reference: Ints = column(np.int64, EARTH)
    # The slack that holds this conductor at vm_set_pu and va_set_rad + source_rad, or −1.
    source: Ints = column(np.int64, -1)
    source_rad: Floats = column(float, 0.0)
    # The ideal voltage behind a source's impedance: no part of its node, so it has no limit and no device.
    is_inner: Bools = column(bool, False)


@dataclass(frozen=True, eq=False)
class Ends(Table):
    """Where the elements meet conductors: one row for each row of each element's admittance matrix.

    An element is a branch, a capacitor, a source's impedance, or with none of these a fixed shunt.
    """

    conductor: Ints = column(np.int64)  # or EARTH
    branch: Ints = column(np.int64, -1)
    capacitor: Ints = column(np.int64, -1)
    source: Ints = column(np.int64, -1)  # the generator whose inner impedance this is
    side: Ints = column(np.int64, 0)  # a line's end or a transformer's winding, from 0
    rating_pu: Floats = column(float, np.inf)  # of the current, or of |S| where the branch is rated so
    tap: Ints = column(np.int64, -1)  # the tap changer on this end's winding


@dataclass(frozen=True, eq=False)
class Couplings(Table):
    """The entries of the elements' admittance matrices, with taps at neutral and capacitors closed.

    The current into an element at `end` is the sum of y_pu times the voltage at `other_end`.
    """

    end: Ints = column(np.int64)
    other_end: Ints = column(np.int64)
    y_pu: Complexes = column(complex)


@dataclass(frozen=True, eq=False)
class Wirings(Table):
    """The ways in which devices are connected, besides "to all phases of the node".

    A device that is wired in way k has `wiring` = number of nodes + k. Its power is shared equally among
    that way's terminals. Between `min_pu` and `max_pu` of `rated_pu` it follows its own voltage law. Above,
    it is an impedance. Below, its current falls in a straight line to that of its rated impedance at
    `low_pu`, and under `cutoff_pu` it drops out. These are the rules of OpenDSS.
    """

    node: Ints = column(np.int64)
    rated_pu: Floats = column(float, 1.0)  # the voltage across a terminal, so √3 between two phases
    min_pu: Floats = column(float, 0.0)
    max_pu: Floats = column(float, np.inf)
    low_pu: Floats = column(float, 0.0)
    cutoff_pu: Floats = column(float, 0.0)


@dataclass(frozen=True, eq=False)
class Terminals(Table):
    """The pairs of conductors between which the devices of a wiring lie, in the order of `Wirings`."""

    wiring: Ints = column(np.int64)  # a row of `Wirings`
    conductor: Ints = column(np.int64)
    other_conductor: Ints = column(np.int64, EARTH)


@dataclass(frozen=True, eq=False)
class Capacitors(Table):
    """Capacitor banks that can be switched."""

    name: Texts = column(str)
    closed: Bools = column(bool, True)


@dataclass(frozen=True, eq=False)
class Phases:
    """All that an unbalanced grid has beyond the tables of a balanced one."""

    conductors: Conductors
    ends: Ends
    couplings: Couplings
    wirings: Wirings = field(default_factory=Wirings.of)
    terminals: Terminals = field(default_factory=Terminals.of)
    capacitors: Capacitors = field(default_factory=Capacitors.of)

    @property
    def judged(self) -> Ints:
        """The conductors whose voltages are reported and limited: the phases of each node."""
        return np.flatnonzero((self.conductors.phase != NEUTRAL) & ~self.conductors.is_inner)

    def base_pu(self, conductors: Ints) -> Floats:
        """What counts as 1 pu between these conductors and their references."""
        reference = self.conductors.reference[conductors]
        between_phases = (reference != EARTH) & (self.conductors.phase[reference] != NEUTRAL)
        return np.where(between_phases, np.sqrt(3), 1.0)

"""What a controller returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from typing import Any

from numpy.typing import ArrayLike

from simgrid.grid.curves import Curves

#: Setpoints by name, once the devices have cut them to what is possible. It is never changed in place.
Applied = dict[str, Any]


@dataclass(slots=True, kw_only=True)
class Setpoints:
    """What a controller asks for in one interval: one number for all devices of a kind, or one each.

    A field left at None stays as the controller before this one left it. At the start of an interval
    renewables feed in all they can, batteries rest, EVs charge at full power until they reach their
    target, and generators follow their schedule. Taps and capacitors stay where they were last put.
    """

    renewable_p_mw: ArrayLike | None = None  # the plants' in-feed; inf means all that is available
    renewable_q_mvar: ArrayLike | None = None  # fed in by plants, up to what the inverter has left
    #: Curves that the inverters follow for the rest of the interval, also under later controllers.
    renewable_curves: Curves | None = None
    battery_p_mw: ArrayLike | None = None  # drawn by batteries, so charging is positive
    battery_q_mvar: ArrayLike | None = None  # drawn, like the active power
    ev_p_mw: ArrayLike | None = None  # mean over the interval; charging is positive
    ev_q_mvar: ArrayLike | None = None  # mean over the interval; drawn, like the active power
    tap_position: ArrayLike | None = None
    capacitor_closed: ArrayLike | None = None
    generator_p_mw: ArrayLike | None = None  # fed in; slacks supply the balance, whatever is asked
    generator_q_mvar: ArrayLike | None = None  # fed in by generators that don't hold a voltage
    generator_vm_pu: ArrayLike | None = None  # the voltage to hold; an outer grid keeps its own
    other: Mapping[str, ArrayLike] | None = None  # by name, for kinds of device without a field here

    # What the controller reports of its own work.
    solves: int = 0  # the optimisation problems that it solved, for the statistics
    iterations: int = 0  # the iterations that those took
    fallback: bool = False  # the controller's own method failed, and these come from its second choice
    infeasible: bool = False  # limits can't all be kept; the recorder lists those that stay violated
    beyond_control: ArrayLike | None = None  # the limits that can't be met, numbered as `GridState.limits`
    relief_mw: float = 0.0  # the power curtailed or trimmed for the sake of those limits
    #: Why it curtails. For each limit: its number, the MW curtailed for it, and the MW that a unit more of
    #: its `GridState.excess` would save, or NaN if that isn't known.
    causes: Sequence[Sequence[float]] = ()

    def by_name(self) -> dict[str, Any]:
        """The setpoints that are given, without the controller's report."""
        values = _values(self)
        given = {name: values[place] for place, name in _NUMBERED if values[place] is not None}
        return given | dict(self.other) if self.other else given


_FIELDS = [spec.name for spec in fields(Setpoints)]
_NAMES = _FIELDS[: _FIELDS.index("other")]
_values, _NUMBERED = attrgetter(*_NAMES), list(enumerate(_NAMES))

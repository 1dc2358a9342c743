"""The reactive power of plants over a horizon, within the circle P² + Q² ≤ S² of each inverter.

Up to √(S² − available²) reactive power costs nothing. More needs curtailment, so beyond that point the
circle is followed by chords. They lie inside it, so the inverter can always give what was planned.
"""

from typing import NamedTuple

import numpy as np

from simgrid._arrays import Floats, Ints
from simgrid.opf.model.formulation import Formulation

_CHORD_RAD = np.radians(7.5)  # such a chord is at most 1 − cos(3.75°) = 0.22 % of S inside the circle
_ROUNDING = 1e-9  # the share by which a plant at its full rating may seem to be above it


class Inverters(NamedTuple):
    """Per plant, what bounds its reactive power."""

    rated_mva: Floats  # S
    max_q_mvar: Floats  # in either direction, however little the plant feeds in

    def spare_mvar(self, p_mw: Floats) -> Floats:
        """[period, plant]: the reactive power that is possible beside this in-feed."""
        return np.minimum(np.sqrt(np.maximum(self.rated_mva**2 - p_mw**2, 0.0)), self.max_q_mvar)


class InverterVariables:
    """Adds the plants' reactive power to a programme that has their curtailment, `curtailed[period, plant]`.

    A plant with more available than its inverter's rating gives none in that period: it would have to
    curtail the difference before it gained anything, which is not convex.
    """

    def __init__(
        self, formulation: Formulation, inverters: Inverters, available_mw: Floats, curtailed: Ints
    ) -> None:
        node, periods = formulation.network.grid.renewables.node, np.arange(len(available_mw))[:, None]
        is_supplied = formulation.network.node_on[:, node]
        spare_mvar = inverters.spare_mvar(available_mw) * is_supplied
        self._free = formulation.add(-spare_mvar, spare_mvar, 0.0)
        formulation.inject(self._free, periods, node, reactive=1)

        gains = is_supplied & (available_mw <= (1 + _ROUNDING) * inverters.rated_mva)
        gains &= spare_mvar < (1 - _ROUNDING) * np.minimum(inverters.max_q_mvar, inverters.rated_mva)
        self._where = period, plant = np.nonzero(gains)
        gain_mvar, mw_per_mvar = _chords(
            inverters.rated_mva[plant], spare_mvar[gains], inverters.max_q_mvar[plant]
        )
        # The curtailment that the chords in use need, plus any more, is the plant's curtailment.
        rows = formulation.add_rows(np.zeros(len(plant)))
        formulation.enter(rows, curtailed[gains], -1.0)
        formulation.enter(rows, formulation.add(0.0, available_mw[gains], 0.0), 1.0)
        self._injected, self._absorbed = (formulation.add(0.0, gain_mvar, 0.0) for _ in range(2))
        for variables, sign in ((self._injected, 1), (self._absorbed, -1)):
            formulation.inject(variables, period[:, None], node[plant, None], reactive=sign)
            formulation.enter(rows[:, None], variables, mw_per_mvar)

    def q_mvar(self, x_mw: Floats) -> Floats:
        """[period, plant]: what is injected, from all the programme's variables in MW or Mvar."""
        q_mvar = x_mw[self._free]
        q_mvar[self._where] += (x_mw[self._injected] - x_mw[self._absorbed]).sum(axis=1)
        return q_mvar


def _chords(rated_mva: Floats, first_mvar: Floats, last_mvar: Floats) -> tuple[Floats, Floats]:
    """Each arc between two reactive powers as [arc, chord]: the Mvar gained, and the MW lost per Mvar."""
    first, last = (np.arcsin(np.minimum(q_mvar / rated_mva, 1.0)) for q_mvar in (first_mvar, last_mvar))
    count = int(np.ceil((last - first).max(initial=0.0) / _CHORD_RAD))
    angle = np.linspace(first, last, count + 1, axis=1)
    return rated_mva[:, None] * np.diff(np.sin(angle)), np.tan((angle[:, :-1] + angle[:, 1:]) / 2)

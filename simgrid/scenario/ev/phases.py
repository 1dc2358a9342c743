"""The phases of chargers."""

from dataclasses import dataclass

import numpy as np

from simgrid._arrays import Ints, Texts
from simgrid.errors import InputError
from simgrid.formats.session_logs.log import LoggedSessions, by_station
from simgrid.scenario.loading.phases import Phasing
from simgrid.scenario.model import Fleet, Sessions
from simgrid.scenario.schema.ev import EvSection
from simgrid.scenario.schema.phases import AUTO, wish_of


@dataclass(frozen=True, eq=False)
class FleetOnPhases:
    """A fleet whose sessions name a home in place of a node, turned into one with nodes and wirings."""

    fleet: Fleet
    node: Ints  # per home
    wiring: Ints  # [round, home]: the first EVs get a home each, and the next ones begin a second round
    all_phases_from_mw: float

    @property
    def names(self) -> Texts:
        """Of the EVs."""
        return self.fleet.names

    @property
    def charge_efficiency(self) -> float:
        """From the grid into the battery."""
        return self.fleet.charge_efficiency

    @property
    def discharge_efficiency(self) -> float:
        """From the battery into the grid."""
        return self.fleet.discharge_efficiency

    @property
    def departure_spread_s(self) -> float:
        """Of the true departures about the declared ones."""
        return self.fleet.departure_spread_s

    def arriving(self, first: int, last: int) -> Sessions:
        """Sessions that begin in the intervals first ≤ t < last, by arrival."""
        stays = self.fleet.arriving(first, last)
        wiring = self.wiring[stays.ev // len(self.node), stays.node]
        is_small = stays.max_charge_mw < self.all_phases_from_mw
        return stays.changed(node=self.node[stays.node], wiring=np.where(is_small, wiring, -1))


def check_phase_key(section: EvSection, phasing: Phasing) -> None:
    """Refuse an `ev.phase` that the grid or the fleet model can't take."""
    if section.phase not in (None, "all", "auto"):
        phasing.refuse_if_balanced("ev.phase")
    if section.fleet and isinstance(section.phase, dict):
        raise InputError("the fleet model has no stations, so `phase` should be one value for all.")


def fleet_on_phases(fleet: Fleet, homes: Ints, section: EvSection, phasing: Phasing) -> Fleet:
    """The fleet model on an unbalanced grid. Its sessions' `node` is a place among the nodes `homes`."""
    node = np.tile(homes, -(-len(fleet.names) // len(homes)))
    wish = wish_of(str(section.phase or "auto"))
    names = np.array([f"charger {number + 1}" for number in range(len(node))])
    wiring = phasing.chargers(names, node, np.full(len(node), wish)).reshape(-1, len(homes))
    return FleetOnPhases(fleet, homes, wiring, phasing.three_phase_charger_mw if wish == AUTO else np.inf)


def logged_wirings(log: LoggedSessions, section: EvSection, listed: dict[str, int], phasing: Phasing) -> Ints:
    """The wiring of each session. `ev.phase` goes before the wishes `listed` in the table of stations."""
    if phasing.grid.phases is None:
        if listed:
            phasing.refuse_if_balanced("ev.stations")
        return np.full(len(log), -1)
    given = section.phase if isinstance(section.phase, dict) else {"*": section.phase or "auto"}
    asked = listed | {station: wish_of(text) for station, text in given.items()}
    # In a log without stations, each EV has a charger of its own at each bus.
    names, number = np.unique(np.where(log.station == "", log.ev, log.station), return_inverse=True)
    chargers, which = np.unique(np.c_[number, log.node], axis=0, return_inverse=True)
    names, which = names[chargers[:, 0]], which.ravel()
    wishes = np.array(by_station(names, asked, AUTO), np.int64)
    wiring = phasing.chargers(np.char.add("the charger of ", names), chargers[:, 1], wishes)
    is_large = (wishes[which] == AUTO) & (log.max_charge_mw >= phasing.three_phase_charger_mw)
    return np.where(is_large, -1, wiring[which])

"""Example: keep the export to the upstream grid under a contract limit.

simgrid run rural-feeder --controller controllers/export_cap.py:ExportCap
"""

from dataclasses import dataclass

from simgrid import Controller, Observation, Setpoints


@dataclass
class ExportCap(Controller):
    """Curtails all plants by the same share once their surplus passes a limit."""

    limit_mw: float = 8.0  # a dataclass field is an option: limit_mw = 5 under [controllers.NAME]

    remembers = ()  # nothing carries over, so an interrupted run can resume

    def control(self, observation: Observation) -> Setpoints | None:
        allowed_mw = max(self.limit_mw + observation.load_p_mw.sum(), 0.0)
        in_feed_mw = observation.renewable_p_mw
        if in_feed_mw.sum() <= allowed_mw:
            return None
        return Setpoints(renewable_p_mw=in_feed_mw * allowed_mw / in_feed_mw.sum())

"""The values of the keys named `phase`."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from simgrid.grid.sequence_data import PHASE_WORDS, phase_number
from simgrid.scenario.schema.fields import Shown

AUTO, HOME, RANDOM = -1, -2, -3  # wishes that become phases once the bus is known
_WISHES = {"auto": AUTO, "home": HOME, "random": RANDOM}
CHOICES = '1, 2, 3, "all", "home", "random", "auto", a pair such as "1-2", or "delta"'


def wish_of(text: str) -> int | None:
    """The phase's number, or AUTO, HOME or RANDOM. None if the text is none of them."""
    return _WISHES.get(text.strip().lower(), phase_number(text))


def _phase(value: Any) -> str:
    if (wish := wish_of(str(value))) is None:
        raise ValueError(f"it should be {CHOICES}")
    return PHASE_WORDS.get(wish, str(value).strip().lower())


def _phase_or_table(value: Any) -> Any:
    return {name: _phase(one) for name, one in value.items()} if isinstance(value, dict) else _phase(value)


Phase = Annotated[str, BeforeValidator(_phase), Shown("[phase](phases.md#devices-on-phases)")]
PhaseOrTable = Annotated[
    str | dict[str, str],
    BeforeValidator(_phase_or_table),
    Shown("[phase](phases.md#devices-on-phases) or table"),
]

"""The errors that users see, and the helpers that word them."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class SimgridError(Exception):
    """Base of the errors that the command line prints without a traceback."""


class InputError(SimgridError, ValueError):
    """Bad input. Each problem is one sentence that names file, place and cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:\n" + "\n".join(f"  - {p}" for p in self.problems)


class SolveError(SimgridError):
    """A solver found no solution."""


class ControllerError(SimgridError):
    """A controller raised an exception or returned setpoints that make no sense."""

    results: Any = None  # what the study had recorded, once `simulate` has finished the other runs


def suggest(word: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the closest known word, or "" if none is close."""
    by_lower = {str(name).lower(): str(name) for name in known}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f" Did you mean '{by_lower[close[0]]}'?" if close else ""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error.name} is not installed). "
            f'In the simgrid checkout, run: pip install ".[{extra}]"'
        ) from None

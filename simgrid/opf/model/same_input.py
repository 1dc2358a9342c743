"""Checking that processes which solve one problem together have read the same input."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from numbers import Number

import numpy as np

from simgrid._communicator import Communicator
from simgrid.errors import InputError

_ROUNDING = 1e-11  # by which machines of different kinds may differ in what they compute from one file


def require_same_input(processes: Communicator, settings: object, **data: object) -> None:
    """Raise InputError unless all processes have equal `settings`, and the same numbers in their `data`.

    A file that differs between machines would otherwise give the optimum of a problem that nobody posed.
    """
    if processes.size == 1:
        return
    own = {name: np.array(list(_checksums(value))).reshape(-1, 2) for name, value in data.items()}
    first_settings, first = processes.broadcast((settings, own))
    if settings != first_settings:
        raise InputError("its options differ from those of the first process.")
    for name, sums in own.items():
        theirs = first.get(name, sums[:0])
        if sums.shape != theirs.shape or (abs(sums - theirs) > _ROUNDING * theirs[:, 1:]).any():
            raise InputError(f"its {name} differs from that of the first process. All need the same files.")


def _checksums(value: object) -> Iterator[tuple[float, float]]:
    """For each number or array within the value: a sum that depends on the order, and that of the sizes."""
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, tuple | list):
        for part in value:
            yield from _checksums(part)
    elif isinstance(value, np.ndarray | Number) and (array := np.ravel(value)).dtype.kind in "biufc":  # type: ignore[arg-type]
        numbers = np.nan_to_num(array.real + 0.7 * array.imag, nan=2.0, posinf=3.0, neginf=-3.0)
        weight = np.linspace(1.0, 2.0, len(numbers))
        yield numbers @ weight, abs(numbers) @ weight

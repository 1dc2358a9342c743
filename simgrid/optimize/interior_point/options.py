"""The settings of the interior-point driver."""

from dataclasses import dataclass, fields
from typing import Any, Self

from simgrid.errors import InputError, suggest

CHOICES = {
    "method": (None, "pd", "pc", "pcn", "mpc", "mcc", "nip"),
    "start": ("A", "B", "C", "D"),
    "step": ("separate", "common", "box"),
    "barrier": (None, "standard", "vanderbei", "mehrotra", "guarded", "quality", "monotone"),
    "curvature": ("inertia", "test"),
    "kkt": (None, "schur", "direct"),
}


def check_choice(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    """Raise InputError unless the value is one of the choices."""
    if value not in choices:
        named = [choice for choice in choices if choice is not None]
        raise InputError(f"{name} is {value!r}; it must be one of {', '.join(named)}.{suggest(value, named)}")


@dataclass(frozen=True)
class Options:
    """docs/opf.md describes each of them."""

    method: str | None = None  # None: "pc", or "mcc" where factoring is dear
    start: str = "A"  # Torres's heuristics, section 6.1
    step: str = "separate"  # his schemes A, B and C, section 3.4
    barrier: str | None = None  # None: "standard" for pd and nip, otherwise "mehrotra"
    curvature: str = "inertia"
    kkt: str | None = None  # None: by the size of the problem
    low_memory: bool = False
    threads: int | None = None  # None: OMP_NUM_THREADS, or every core
    memory_gb: float | None = None  # None: all that the machine has
    tolerance: float = 1e-7
    max_iterations: int = 500

    @classmethod
    def of(cls, **given: Any) -> Self:
        """From a user's keywords, where None means the default."""
        known = [spec.name for spec in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(*(f"There is no option {name!r}.{suggest(name, known)}" for name in unknown))
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        if self.start in "CD" and self.method != "nip":
            raise InputError(f"start {self.start!r} lies on the boundary, so it needs method 'nip'.")
        if self.method == "nip" and (self.barrier not in (None, "standard") or self.step != "separate"):
            raise InputError("method 'nip' has its own line search and update: leave out barrier and step.")
        if self.low_memory and self.kkt == "direct":
            raise InputError("low_memory needs kkt 'schur'.")
        if not (isinstance(self.tolerance, float) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance is {self.tolerance!r}; it must lie between 0 and 1.")
        if self.memory_gb is not None and not (
            isinstance(self.memory_gb, int | float) and self.memory_gb > 0
        ):
            raise InputError(f"memory_gb is {self.memory_gb!r}; it must be a number above 0.")
        for name in ("max_iterations", "threads"):
            value = getattr(self, name)
            if not (isinstance(value, int) and value >= 1) and (name, value) != ("threads", None):
                raise InputError(f"{name} is {value!r}; it must be a whole number, at least 1.")

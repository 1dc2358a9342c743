"""Keeping Python's cycle collector out of work that makes many objects."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_OBJECTS_PER_COLLECTION = 100_000


@contextmanager
def collected_rarely() -> Iterator[None]:
    """At the default of 700, walking the libraries' objects takes a tenth of compiling or of an EV year."""
    youngest, *older = gc.get_threshold()
    gc.set_threshold(youngest and max(youngest, _OBJECTS_PER_COLLECTION), *older)
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)


@contextmanager
def never_collected() -> Iterator[None]:
    """For a command's imports, whose objects last. No collection walks them, not even that at the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()

"""Telling whether a controller object or a process is the one that a stored run was made with."""

import hashlib
import pickle
import types
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import numpy as np

from simgrid.engine import Controller

_PLAIN = (str, bytes, int, float, complex, type(None))
_DEPTH = 8  # of objects within objects; deep enough for a neural network's layers
_SEEN = (
    "_simgrid_settings"  # on a controller: its attributes' digests as given, and as its last run left them
)


def describe(controller: Controller) -> dict[str, Any]:
    """For the manifest: the class, and a digest of its code and of the attributes that it was given.

    What a run does to the attributes doesn't count, so one object can be interrupted and resumed.
    """
    kind = type(controller)
    given, left = vars(controller).get(_SEEN, ({}, {}))
    for name, value in vars(controller).items():
        if name != _SEEN and (name in given or name not in left) and (now := digest(value)) != left.get(name):
            given[name] = left[name] = now
    vars(controller)[_SEEN] = given, left
    own_code = [vars(base) for base in kind.__mro__[:-1] if not base.__module__.startswith("simgrid.")]
    return {
        "type": repr(controller) if is_dataclass(controller) else kind.__qualname__,
        "settings": sorted(given),
        "sha256": digest([given, [_members(members) for members in own_code]]),
    }


def note_run(controller: Controller) -> None:
    """Note how a run has left the attributes, so that `describe` sees only what the user changes."""
    given, left = vars(controller).get(_SEEN, ({}, {}))
    left |= {name: digest(value) if name in given else "" for name, value in vars(controller).items()}


def digest(value: Any) -> str:
    """A hash of a value's content that is the same in another process."""
    return hashlib.sha256(repr(_content(value, _DEPTH, frozenset())).encode()).hexdigest()


def _members(members: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: getattr(member, "fget", None) or getattr(member, "__func__", member)
        for name, member in members.items()
        if name in ("__init__", "__call__") or not name.startswith("__")
    }


def _content(value: Any, depth: int, within: frozenset[int]) -> Any:
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    if depth == 0 or id(value) in within:
        return type(value).__name__
    inner = partial(_content, depth=depth - 1, within=within | {id(value)})
    if isinstance(value, Mapping):
        return sorted(repr((inner(key), inner(part))) for key, part in value.items() if key != _SEEN)
    if isinstance(value, set | frozenset):
        return sorted(repr(inner(part)) for part in value)
    if isinstance(value, list | tuple):
        return [inner(part) for part in value]
    if (parts := _parts_of_code(value)) is not None:
        return [inner(part) for part in parts]
    if hasattr(value, "__array__"):
        with suppress(TypeError, ValueError, RuntimeError):
            array = np.asarray(value.detach() if hasattr(value, "detach") else value)
            cells = (
                inner(array.tolist()) if array.dtype == object else hashlib.sha256(array.tobytes()).digest()
            )
            return array.shape, cells, [inner(axis) for axis in getattr(value, "axes", ()) if array.ndim]
    if hasattr(value, "__dict__"):
        return type(value).__qualname__, inner(vars(value))
    with suppress(Exception):  # whatever an object's own pickling raises
        return hashlib.sha256(pickle.dumps(value)).digest()
    return type(value).__qualname__


def _parts_of_code(value: Any) -> list[Any] | None:
    """What decides a function's behaviour: its instructions, and the values that it has captured."""
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if not isinstance(value, types.FunctionType):
        return None
    captured = [value.__globals__.get(name) for name in value.__code__.co_names]
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            captured.append(cell.cell_contents)
    # Captured lists and objects are mostly logs that a run fills, so only constants count.
    constants = [part for part in captured if isinstance(part, (*_PLAIN, tuple))]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, constants]

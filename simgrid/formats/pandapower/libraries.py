"""The grids that come with pandapower and SimBench."""

import inspect
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

from simgrid.errors import InputError, suggest
from simgrid.formats.pandapower.convert import from_net
from simgrid.formats.pandapower.frames import guarded
from simgrid.grid.model import Grid


def from_example(name: str) -> Grid:
    """A grid of `pandapower.networks`, by the name of its function."""
    source, examples = f"pandapower:{name}", _examples()
    if name not in examples:
        raise InputError(f"{source}: pandapower.networks has no such grid.{suggest(name, examples)}")
    state = random.getstate()
    try:
        random.seed(0)  # some examples draw their line types at random
        with guarded(source):
            net = examples[name]()
    finally:
        random.setstate(state)
    return from_net(net, source)


def _examples() -> dict[str, Callable[[], Any]]:
    from pandapower import networks

    return {
        name: function
        for name, function in inspect.getmembers(networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def from_simbench_code(code: str) -> Grid:
    """A SimBench grid with its year of profiles."""
    import simbench

    source, codes = f"simbench:{code}", simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"{source}: there is no such SimBench code.{suggest(code, codes)}")
    with guarded(source):
        net = simbench.get_simbench_net(code)
    return from_net(net, source)


def from_simbench_folder(folder: Path) -> Grid:
    """A grid in SimBench's CSV format."""
    import simbench

    with guarded(str(folder)):
        net = simbench.csv2pp(str(folder), fill_bus_geo_by_generic_data=False)
    return from_net(net, folder.resolve().name, str(folder))

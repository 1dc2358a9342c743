"""What a sweep's workers need, imported once by the server that they are forked from."""

import importlib

from simgrid._garbage import never_collected

# Besides the sweep itself: what loading a scenario and starting the usual controllers import on first need.
_MODULES = (
    "simgrid.study.sweep",
    "simgrid.controllers.curtailment.optimal",
    "pvlib",
    "demandlib.bdew",
)

with never_collected():
    for _module in _MODULES:
        importlib.import_module(_module)

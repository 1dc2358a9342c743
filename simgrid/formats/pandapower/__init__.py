"""pandapower nets, SimBench grids and CGMES models. Importing this needs the `simbench` extra."""

from simgrid.formats.pandapower.cgmes import from_cgmes
from simgrid.formats.pandapower.convert import from_net
from simgrid.formats.pandapower.files import from_file
from simgrid.formats.pandapower.libraries import from_example, from_simbench_code, from_simbench_folder

__all__ = [
    "from_cgmes",
    "from_example",
    "from_file",
    "from_net",
    "from_simbench_code",
    "from_simbench_folder",
]

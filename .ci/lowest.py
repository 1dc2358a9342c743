"""Print the lowest versions that pyproject.toml allows, for pip: of the base, or of the extras named."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [wanted for extra in sys.argv[1:] for wanted in project["optional-dependencies"][extra]]
for requirement in extras or project["dependencies"]:
    if bound := re.match(r"([\w.-]+)>=([^,;]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")

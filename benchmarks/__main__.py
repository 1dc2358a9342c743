"""Run the comparisons, and write their tables into docs/performance.md and docs/papers.md.

python -m benchmarks                # all of them
python -m benchmarks year opf       # only these
python -m benchmarks --print year   # show the tables and leave the pages alone

A comparison is a module here with a function `sections`. Its tables replace what stands between
`<!-- name -->` and `<!-- /name -->` on a page.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]
HEADING_LEVELS = {ROOT / "docs" / "performance.md": 2, ROOT / "docs" / "papers.md": 3}
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# The module that a peer is imported as, and the package that it comes in.
_PEERS = {
    "casadi": "casadi",
    "power_grid_model": "power-grid-model",
    "lightsim2grid": "lightsim2grid",
    "piqp": "piqp",
    "dss": "dss-python",
    "pypsa": "pypsa",
    "highspy": "highspy",
}


def pages() -> dict[str, Path]:
    """The page on which each comparison stands, in the order of the pages."""
    return {
        name: page
        for page in HEADING_LEVELS
        for name in re.findall(r"<!-- (\w+) -->", page.read_text(encoding="utf-8"))
    }


def _hardware() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", info)
    traits = [name for flag, name in (("avx512f", "AVX-512"), ("hypervisor", "virtual")) if flag in info]
    return ", ".join(
        [model[1] if model else platform.processor(), f"{os.cpu_count()} cores", *traits, platform.system()]
    )


def _machine(name: str) -> str:
    """The note that ends a comparison: its command, the hardware and the versions."""
    packages = ["numba", "numpy", *(package for module, package in _PEERS.items() if module in sys.modules)]
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in packages)
    return (
        f"*`python -m benchmarks {name}` on {_hardware()}. Python {platform.python_version()}, {versions}.*"
    )


def put(name: str, text: str) -> None:
    """Replace a comparison's part of its page."""
    page = pages()[name]
    before, rest = page.read_text(encoding="utf-8").split(f"<!-- {name} -->")
    _, after = rest.split(f"<!-- /{name} -->")
    page.write_text(f"{before}<!-- {name} -->\n{text.strip()}\n<!-- /{name} -->{after}", encoding="utf-8")


def measure(name: str, write: bool) -> None:
    """Run one comparison and print its tables. With `write`, put them on its page too."""
    level, parts = HEADING_LEVELS.get(pages().get(name), 3), []
    for section in import_module(f"benchmarks.{name}").sections():
        parts.append(section.markdown(level))
        print(parts[-1], end="\n\n", flush=True)
    parts.append(_machine(name))
    print(parts[-1])
    if write:
        put(name, "\n\n".join(parts))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Run the comparisons.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(pages())}")
    parser.add_argument("--print", action="store_true", help="leave the pages alone")
    chosen = parser.parse_args()
    if not chosen.print and (unknown := set(chosen.names) - set(pages())):
        parser.error(f"no page has a place for {', '.join(sorted(unknown))}")
    for name in chosen.names or pages():
        # A process each, so that the thread limits hold from the start and none inherits another's heap.
        code = f"from benchmarks.__main__ import measure; measure({name!r}, {not chosen.print})"
        subprocess.run([sys.executable, "-c", code], env=os.environ | _ONE_THREAD, cwd=ROOT, check=True)


if __name__ == "__main__":
    main()

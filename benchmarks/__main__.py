"""Run the comparisons and write docs/performance.md.

python -m benchmarks            # all of them
python -m benchmarks year opf   # only these; the page keeps its other sections
"""

import os
import platform
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

MODULES = (
    "year",
    "stepping",
    "opf",
    "plan",
    "charging",
    "merkli",
    "scale",
    "meters",
    "feeders",
    "hosting",
    "waiting",
)
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PACKAGES = ("numba", "numpy", "pyarrow", "casadi", "power-grid-model", "lightsim2grid", "piqp", "dss-python")


def _hardware() -> str:
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", info)
    traits = [name for flag, name in (("avx512f", "AVX-512"), ("hypervisor", "virtual")) if flag in info]
    return ", ".join(
        [model[1] if model else platform.processor(), f"{os.cpu_count()} cores", *traits, platform.system()]
    )


_HEAD = (
    "# Performance\n\n"
    'Written by `python -m benchmarks`, after `pip install ".[bench]"`. In each table simgrid and '
    "its peer run in turn, on one thread unless it says otherwise, and a time counts only if "
    "their answers agree. IPOPT is the build in the `casadi` wheel, with MUMPS and exact "
    "Hessians; building its model isn't timed. "
    "Kernels are loaded before timing, except under [whole commands](#whole-commands). A note below each "
    "group of tables names its machine, so compare times only within a group."
)


def _machine(name: str) -> str:
    """The note that ends a module's part of the page."""
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in _PACKAGES)
    return (
        f"*`python -m benchmarks {name}` on {_hardware()}. Python {platform.python_version()}, {versions}.*"
    )


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - set(MODULES):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(MODULES)}")
    for name in chosen or MODULES:
        # A process each, so that the thread limits hold from the start and none inherits another's heap.
        code = f"from benchmarks.__main__ import measure; measure({name!r})"
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | _ONE_THREAD, cwd=PAGE.parents[1], check=True
        )


def measure(name: str) -> None:
    """Run one module, and put its sections into the page."""
    sections = []
    for section in import_module(f"benchmarks.{name}").sections():
        sections.append(section.markdown())
        print(sections[-1], end="\n\n", flush=True)
    pieces = re.split(r"<!-- (\w+) -->", PAGE.read_text(encoding="utf-8") if PAGE.exists() else "")
    parts = dict(zip(pieces[1::2], pieces[2::2], strict=True)) | {
        name: "\n\n".join([*sections, _machine(name)])
    }
    body = [f"<!-- {key} -->\n{parts[key].strip()}" for key in MODULES if key in parts]
    PAGE.write_text("\n\n".join([_HEAD, *body]) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])

"""explorer.html: the template, plotly.js, the page's own scripts and the study's data in one file."""

import base64
import json
from importlib import resources, util
from pathlib import Path

import jinja2

from simgrid.errors import InputError
from simgrid.results.explorer.content import content
from simgrid.results.metrics.worst import Worst
from simgrid.results.store import files as layout
from simgrid.results.store.runs import Results

NAME = "explorer.html"
LARGEST_BYTES = 14_500_000  # small enough to mail, and to open in seconds
_SCRIPTS = ("series.js", "charts.js", "map.js", "page.js")
_SCRIPTS_GO_HERE = "<!-- scripts -->"
_KINDS = ("buses", "branches", "plants")


def _plotly_js() -> bytes:
    """The library's script from its Python package, which isn't imported: that would only take time."""
    package = util.find_spec("plotly")
    if package is None or package.origin is None:
        raise InputError("the explorer needs the package plotly; install it with: pip install plotly")
    return (Path(package.origin).parent / "package_data" / "plotly.min.js").read_bytes()


def write(results: Results, worst: Worst, largest_bytes: int = LARGEST_BYTES) -> Path:
    """Write the page, with the traces of as many of the worst elements as fit in about `largest_bytes`."""
    files = resources.files(__package__)
    scripts = [_plotly_js(), *(files.joinpath(name).read_bytes() for name in _SCRIPTS)]
    # Base 64 takes four characters for three bytes.
    description, packed = content(results, worst, (largest_bytes - sum(map(len, scripts))) * 3 // 4)
    template = files.joinpath("explorer.html.j2").read_text(encoding="utf-8")
    head, tail = (
        jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True)
        .render(
            study=results.study,
            runs=description["runs"],
            phases=description["phases"],
            totals=description["totals"],
            kinds={kind: description[kind] for kind in _KINDS},
            unfinished=[name for name, run in results.items() if run.status != "complete"],
        )
        .split(_SCRIPTS_GO_HERE)
    )
    # Without "<", no name can end the script element.
    as_json = json.dumps(description, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    with layout.replacing(results.folder / NAME) as temporary, temporary.open("wb") as page:
        page.write(head.encode())
        page.write(b'<script id="study" type="application/json">%b</script>\n' % as_json.encode())
        page.write(b'<script id="packed" type="text/plain">%b</script>\n' % base64.b64encode(packed))
        for script in scripts:
            page.writelines([b"<script>", script, b"</script>\n"])
        page.write(tail.encode())
    return results.folder / NAME

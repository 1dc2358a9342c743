"""Drawing a report's plots, either here or in a second process that has got ready during the run."""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

from simgrid._garbage import collected_rarely, never_collected
from simgrid.results.store.runs import Results, open_results

Pictures = list[dict[str, str]]  # as `figures.paint` gives them


class Painter:
    """Draws the plots in this process."""

    def order(self, results: Results, picture: str) -> Callable[[], Pictures]:
        """Ask for the plots in the format `picture`. Calling the answer waits for them."""
        return partial(self._paint, results, picture)

    def _paint(self, results: Results, picture: str) -> Pictures:
        from simgrid.results.report.figures import paint  # matplotlib is slow to import

        return paint(results, picture)


class _CommandPainter(Painter):
    """For a process that is simgrid's own. With a `helper`, that draws, and this one only if it fails."""

    def __init__(self, helper: "subprocess.Popen[bytes] | None" = None) -> None:
        self._helper = helper

    def order(self, results: Results, picture: str) -> Callable[[], Pictures]:
        if self._helper and self._helper.stdin:
            with contextlib.suppress(OSError), self._helper.stdin as orders:
                orders.write(json.dumps([str(results.folder.absolute()), picture]).encode())
        return super().order(results, picture)

    def _paint(self, results: Results, picture: str) -> Pictures:
        if self._helper and self._helper.stdout:
            with contextlib.suppress(ValueError):  # drawing here shows what went wrong there
                return json.loads(self._helper.stdout.read())
        skip_generated_docstrings()
        return super()._paint(results, picture)


@contextlib.contextmanager
def command_painter(threads: int) -> Iterator[Painter]:
    """The painter for one report of the command line. With more than one thread it is a second process."""
    helper = None
    if threads > 1:
        with contextlib.suppress(OSError):
            helper = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"},
            )
    with helper or contextlib.nullcontext():
        try:
            yield _CommandPainter(helper)
        finally:
            if helper:
                helper.kill()


def skip_generated_docstrings() -> None:
    """Halve the time to import matplotlib, which lists each class's properties in its docstrings.

    That changes `help` for the whole process, so it is for the command line and not for the library.
    """
    from matplotlib import artist

    vars(artist)["kwdoc"] = lambda _: ""
    setattr(artist.Artist, "_update_set_signature_and_docstring", classmethod(lambda _: None))  # noqa: B010


@collected_rarely()
def _serve() -> None:
    """The second process: import, wait for one order on standard input, and answer on standard output."""
    with never_collected():
        skip_generated_docstrings()
        from simgrid.results.report.figures import paint, rehearse

        rehearse()
    folder, picture = json.load(sys.stdin)
    sys.stdout.write(json.dumps(paint(open_results(folder), picture)))
    sys.stdout.flush()
    os._exit(0)  # at once, since the first process waits for the end of the output


if __name__ == "__main__":
    _serve()

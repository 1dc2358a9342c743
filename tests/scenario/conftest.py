import pytest

from simgrid.scenario import load_scenario

DAY = """
[grid]
source = "matpower:case33bw"
[time]
start = 2026-01-14T12:00:00
end = 2026-01-15T12:00:00
"""


@pytest.fixture
def study(tmp_path):
    """Load a day on case33bw with more TOML, files (by keyword, as NAME.csv) and dotted settings."""

    def load(toml="", settings=None, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        (tmp_path / "study.toml").write_text(DAY + toml)
        return load_scenario(tmp_path / "study.toml", set=settings)

    return load

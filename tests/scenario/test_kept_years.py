import numpy as np
import pytest

from simgrid import load_scenario
from simgrid.scenario.profiles import kept_years


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SIMGRID_CACHE_DIR", str(tmp_path))
    return tmp_path / "profiles"


def shapes(**settings):
    return load_scenario("rural-feeder", end="2025-01-03", set=settings).shapes.window(0, 192)


def test_each_setting_gets_the_values_that_it_has_without_a_cache(folder, monkeypatch):
    changes = [{}, {"seed": 2}, {"weather.latitude": 40}, {"profiles.villages.customers": 3}, {}]
    kept = [shapes(**settings) for settings in changes]
    assert list(folder.iterdir()) and len({values.tobytes() for values in kept}) == 4
    monkeypatch.setattr("simgrid.scenario.profiles.shapes.kept_year", lambda _, make, year: make(year))
    for settings, values in zip(changes, kept, strict=True):
        np.testing.assert_array_equal(values, shapes(**settings))


def test_a_kept_year_is_not_made_again_unless_it_is_damaged(folder):
    made = []

    def make(year):
        made.append(year)
        return np.arange(1000.0)

    kept_years.kept_year("a", make, 2025)
    assert kept_years.kept_year("a", make, 2025)[-1] == 999 and made == [2025]
    (file,) = folder.iterdir()
    damaged = bytearray(file.read_bytes())
    damaged[4000] ^= 1
    file.write_bytes(damaged)
    assert kept_years.kept_year("a", make, 2025).sum() == 499_500 and made == [2025, 2025]


def test_the_folder_stays_small(folder, monkeypatch):
    monkeypatch.setattr(kept_years, "_MOST_BYTES", 50_000)
    for year in range(10):
        kept_years.kept_year("a", lambda _: np.zeros(1000), year)
    assert 40_000 < sum(file.stat().st_size for file in folder.iterdir()) <= 50_000

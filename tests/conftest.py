import os

import pytest


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Converted grids go to a folder of the test run, never to the user's cache."""
    os.environ.setdefault("SIMGRID_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))

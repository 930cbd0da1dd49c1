import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("PYART_QUIET", "1")


@pytest.fixture(scope="session")
def data_dir():
    """The folder with real/ and truth/; tests that need it skip where it is absent."""
    folder = Path(os.environ.get("BAYESKDP_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no radar test data: set BAYESKDP_DATA")
    return folder

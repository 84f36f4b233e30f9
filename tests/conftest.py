import gc
import os
from pathlib import Path

import pytest

# Compilers and exporters make millions of objects, and at the usual pace each sweep walks all of torch's too.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def public_data():
    """The folder with skab/, tep/ and exathlon/. Tests that ask for it skip when it is absent."""
    folder = Path(os.environ.get("TADA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set TADA_DATA to the folder of public data sets")
    return folder

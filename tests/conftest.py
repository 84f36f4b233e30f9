import gc
import os
from pathlib import Path

import pytest
import torch

# Compilers and exporters make millions of objects, and at the usual pace each sweep walks all of torch's too.
gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session")
def public_data():
    """The folder with skab/, tep/ and exathlon/. Tests that ask for it skip when it is absent."""
    folder = Path(os.environ.get("TADA_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set TADA_DATA to the folder of public data sets")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Under an old torch, a test goes as far as an ONNX export that tells the user to upgrade."""
    try:
        return (yield)
    except ValueError as error:
        if "Upgrade torch to" in str(error):
            pytest.skip("ONNX export needs a newer torch")
        raise


pytest_runtest_setup = pytest_runtest_call  # A fixture may export too.


@pytest.fixture
def dynamic_shapes():
    """An older torch compiles a whole graph with persistence only if it is told to."""
    older = {"capture_dynamic_output_shape_ops": True} if torch.__version__ < "2.13" else {}
    with torch._dynamo.config.patch(older):
        yield

import os
from pathlib import Path

import hypothesis
import pytest
import torch

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:  # spinning threads would starve the other workers
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("cuda") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a CUDA GPU"))


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """Sets torch's thread count for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(scope="module")
def external():
    """The folder of what the project cannot ship; see docs/development.md."""
    folder = Path(os.environ.get("SNNTORCHLITE_TEST_DATA", "none"))
    if not (folder / "data" / "MNIST").is_dir():
        pytest.skip("SNNTORCHLITE_TEST_DATA does not name a folder with the full data sets")
    return folder


@pytest.fixture(scope="module")
def digits():
    from snntorchlite.training import data

    return data.read_split(data.SAMPLE, "test")

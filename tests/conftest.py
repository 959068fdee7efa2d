import gc
import os
from pathlib import Path

import pytest
from textbook import two_workers

DATA = Path(os.environ.get("XDA_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk every module and test again


@pytest.fixture(scope="session")
def real_file():
    """The path of a real file by its name. Skips the test where the file is absent."""

    def path_of(name):
        if not (DATA / name).is_file():
            pytest.skip(f"{name} is not part of the project: set XDA_DATA to a folder that has it")
        return DATA / name

    return path_of


@pytest.fixture(scope="module")
def cluster():
    """A client of two worker processes on this machine, which is not the default scheduler."""
    with two_workers() as client:
        yield client

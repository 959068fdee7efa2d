import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("XDA_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def real_file():
    """The path of a real file by its name. Skips the test where the file is absent."""

    def path_of(name):
        if not (DATA / name).is_file():
            pytest.skip(f"{name} is not part of the project: set XDA_DATA to a folder that has it")
        return DATA / name

    return path_of

"""Running a benchmark's own code against the first release."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

COMMIT = "3a971d1"


@contextmanager
def environment(**values):
    """Set variables for the processes that start inside."""
    before = dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def release():
    """A folder with the first release: XDA_RELEASE, or else a copy from this repository."""
    if "XDA_RELEASE" in os.environ:
        yield os.environ["XDA_RELEASE"]
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", Path(__file__).parents[1], "archive", COMMIT, "xda"]
        packed = subprocess.run(archive, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield folder

"""Running a benchmark's own code against an earlier release."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

COMMITS = {"0.1.0": "3a971d1", "0.2.0": "2bb176b"}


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
def release(version="0.1.0"):
    """A folder with that release: XDA_RELEASE, or else a copy from this repository."""
    if "XDA_RELEASE" in os.environ:
        yield os.environ["XDA_RELEASE"]
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", Path(__file__).parents[1], "archive", COMMITS[version], "xda"]
        packed = subprocess.run(archive, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield folder

"""Progress bars show where someone watches, and stay out of logs."""

import io
import itertools
import sys

import pytest
import tqdm.std

from xda._progress import bar


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "progress", "least", "most"),
    [
        (io.StringIO, None, 0, 0),
        (io.StringIO, True, 2, 12),
        (Terminal, None, 100, 1000),
        (Notebook, None, 100, 1000),
        (Terminal, False, 0, 0),
    ],
)
def test_how_often_a_slow_run_draws_its_bar(monkeypatch, stream, progress, least, most):
    seconds = itertools.count()
    monkeypatch.setattr(tqdm.std, "time", lambda: next(seconds))
    monkeypatch.setattr(tqdm.std.tqdm, "monitor_interval", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert sum(bar(range(300), "enkf", progress)) == 44850
    assert least <= sys.stderr.getvalue().count("enkf") <= most

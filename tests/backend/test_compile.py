"""Compiled code is kept on disk where it can be, and never outlives its source."""

import errno
import importlib
import re
import runpy
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching, event
from numba.core.cpu import CPUTargetOptions

import xda
from xda.backend import _compile, _lanes

SOURCES = {
    "toy_constants": "OFFSET = 1\n",
    "toy_deep": "from xda.backend._compile import inner\n@inner\ndef deep(x):\n    return 2 * x\n",
    "toy_helper": (
        "from toy_deep import deep\nfrom xda.backend._compile import inner\n"
        "@inner\ndef helper(x):\n    return deep(x) + 10\n"
    ),
    "toy_kernel": (
        "from toy_constants import OFFSET\nfrom toy_helper import helper\n"
        "from xda.backend._compile import compiled\n"
        "@compiled()\ndef f(x):\n    return helper(x) + OFFSET\n"
    ),
}


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """A function that imports the kernel of ``SOURCES`` as a new process would."""
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def forget():
        for name in SOURCES:
            sys.modules.pop(name, None)
            _compile._stamps.pop(name, None)

    yield lambda: forget() or importlib.import_module("toy_kernel").f
    forget()


@pytest.mark.parametrize(
    ("module", "old", "new", "right"),
    [("toy_constants", "1", "5", 17), ("toy_helper", "10", "20", 23), ("toy_deep", "2", "3", 14)],
)
def test_the_cache_serves_until_a_source_changes(module, old, new, right, imported, tmp_path):
    assert imported()(1) == 13
    again = imported()
    assert (again(1), sum(again.stats.cache_hits.values())) == (13, 1)
    (tmp_path / f"{module}.py").write_text(SOURCES[module].replace(old, new))
    assert imported()(1) == right


def test_no_cache_is_needed(imported, tmp_path, monkeypatch):
    (blocked := tmp_path / "__pycache__").touch()  # a file, under which not even root can write
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    f = imported()
    assert f(1) == 13
    assert f.stats.cache_path is None or sys.platform == "win32"


def test_a_full_disk_does_no_harm(imported, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert imported()(1) == 13


def test_nothing_else_compiles():
    files = Path(xda.__file__).parent.rglob("*.py")
    pattern = re.compile(r"(?<!torch\.)\b(n?jit|register_jitable|cfunc)\b")
    assert [f.name for f in files if pattern.search(f.read_text("utf-8"))] == ["_compile.py"]


def test_an_option_is_kept_only_if_numba_knows_it():
    assert _compile._if_accepted(nogil=True) == {"nogil": True}
    assert _compile._if_accepted(_no_such_option=False) == {}


@pytest.mark.parametrize("change", ["gone", "refused"])
def test_helpers_compile_without_numbas_private_parts(change, monkeypatch):
    def refusing(**options):
        if "_nrt" in options:
            raise TypeError("_nrt")
        return njit(**options)

    njit = numba.njit
    with monkeypatch.context() as patch:
        if change == "refused":
            patch.setattr(numba, "njit", refusing)
        for owner in CPUTargetOptions.__mro__:
            if change == "gone" and "_nrt" in vars(owner):
                patch.delattr(owner, "_nrt")
        patch.delattr(event, "Listener")
        copy = runpy.run_path(_compile.__file__)
    assert "_nrt" not in copy["_NO_ALLOCATION"]
    helper = copy["inner"](lambda x: _lanes.total(_lanes.load(x, 0)))
    assert njit(lambda x: helper(x))(np.arange(8.0)) == 28


def test_compiling_is_announced_once(imported, caplog, monkeypatch):
    monkeypatch.setitem(event._registered, "numba:compile", [])
    _compile._announce_compiling()
    numba.njit(lambda: 1)()
    assert "xda is compiling" not in caplog.text
    f = imported()
    f(1), f(1.0)
    assert caplog.text.count("xda is compiling") == 1

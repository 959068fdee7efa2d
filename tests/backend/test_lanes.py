"""The kernels do not depend on numba's private option."""

import runpy
import types

import numba
import numpy as np
import pytest
from numba.core.cpu import CPUTargetOptions

from xda.backend import _lanes


def test_an_option_is_kept_only_if_numba_knows_it():
    assert _lanes._if_accepted(nogil=True) == {"nogil": True}
    assert _lanes._if_accepted(_no_such_option=False) == {}


@pytest.mark.parametrize("change", ["gone", "refused"])
def test_helpers_compile_without_the_private_option(change, monkeypatch):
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
        # A second copy of the module must not register its type with numba.
        patch.setattr(numba.extending, "register_model", lambda _: lambda model: model)
        patch.setattr(numba.extending, "type_callable", lambda _: lambda function: function)
        patch.setattr(numba.core.event, "register", lambda *_: None)
        copy = runpy.run_path(_lanes.__file__)
    assert "_nrt" not in copy["_OPTIONS"]
    helper = copy["inner"](lambda x: _lanes.total(_lanes.load(x, 0)))
    assert njit(lambda x: helper(x))(np.arange(8.0)) == 28


def test_compiling_is_announced_once(caplog, monkeypatch):
    monkeypatch.setattr(_lanes._Notice, "said", False)
    for module in ("elsewhere", "xda.somewhere", "xda.somewhere"):
        numba.njit(types.FunctionType((lambda: 1).__code__, {"__name__": module}))()
        assert caplog.text.count("xda is compiling") == module.startswith("xda")

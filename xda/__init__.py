"""Data assimilation for xarray.

Importing xda registers ``ds.da`` and ``ds.rfm``. Those two and the names in ``__all__`` are the
whole public interface; every module whose name starts with an underscore is private.
"""

import importlib
from typing import Any

from xda.accessors import _register  # noqa: F401

__version__ = "0.1.0"

# Imported on first use, so that `import xda` does not wait for numba and SciPy.
_HOMES = {
    "DrivenLorenz96": "xda.models._driven",
    "KuramotoSivashinsky": "xda.models._systems",
    "Lorenz63": "xda.models._systems",
    "Lorenz96": "xda.models._systems",
    "Model": "xda.models._base",
    "TwoScaleLorenz96": "xda.models._two_scale",
    "load_model": "xda._loading",
    "open_obs": "xda.obs._open",
}
__all__ = [*_HOMES, "tutorial"]


def __getattr__(name: str) -> Any:
    if name == "tutorial":
        return importlib.import_module("xda.tutorial")
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Data assimilation for xarray.

Importing xda registers ``ds.da`` and ``ds.rfm``. Those two and the names in ``__all__`` are the
whole public interface; every module whose name starts with an underscore is private.
"""

import importlib as _importlib
import typing as _typing

from xda.accessors import _register  # noqa: F401

if _typing.TYPE_CHECKING:
    from xda import tutorial
    from xda._loading import load_model
    from xda.models._base import Model
    from xda.models.systems._classic import KuramotoSivashinsky, Lorenz63, Lorenz96
    from xda.models.systems._driven import DrivenLorenz96
    from xda.models.systems._two_scale import TwoScaleLorenz96
    from xda.readers._open import open_obs

__version__ = "0.1.0"
__all__ = [
    "DrivenLorenz96",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "Model",
    "TwoScaleLorenz96",
    "load_model",
    "open_obs",
    "tutorial",
]

# Imported on first use, so that `import xda` does not wait for numba and SciPy.
_HOMES = {
    "DrivenLorenz96": "xda.models.systems._driven",
    "KuramotoSivashinsky": "xda.models.systems._classic",
    "Lorenz63": "xda.models.systems._classic",
    "Lorenz96": "xda.models.systems._classic",
    "Model": "xda.models._base",
    "TwoScaleLorenz96": "xda.models.systems._two_scale",
    "load_model": "xda._loading",
    "open_obs": "xda.readers._open",
}


def __getattr__(name: str) -> _typing.Any:
    if name == "tutorial":
        return _importlib.import_module("xda.tutorial")
    if name in _HOMES:
        return getattr(_importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Data assimilation for xarray.

Importing xda registers ``ds.da`` and ``ds.rfm``. Those two and the names in ``__all__`` are the
whole public interface; every module whose name starts with an underscore is private. The
learned models' classes are results of the fits, and their constructors are not public.
"""

import importlib as _importlib
import typing as _typing

from xda.accessors import _register  # noqa: F401

if _typing.TYPE_CHECKING:
    from xda import tutorial as tutorial
    from xda._loading import load_model as load_model
    from xda._warnings import AssumptionWarning as AssumptionWarning
    from xda._warnings import DataWarning as DataWarning
    from xda._warnings import FilterWarning as FilterWarning
    from xda._warnings import SkillWarning as SkillWarning
    from xda._warnings import XdaWarning as XdaWarning
    from xda.learn.closure._model import ClosureModel as ClosureModel
    from xda.learn.diffusion._model import DiffusionModel as DiffusionModel
    from xda.learn.hybrid._model import HybridModel as HybridModel
    from xda.learn.linear._model import LinearModel as LinearModel
    from xda.learn.rafda._model import RafdaModel as RafdaModel
    from xda.learn.rfm._model import RandomFeatureMap as RandomFeatureMap
    from xda.learn.semiparametric._model import SemiparametricModel as SemiparametricModel
    from xda.models._base import Model as Model
    from xda.models.systems._driven import DrivenLorenz96 as DrivenLorenz96
    from xda.models.systems._kuramoto_sivashinsky import KuramotoSivashinsky as KuramotoSivashinsky
    from xda.models.systems._lorenz import Lorenz63 as Lorenz63
    from xda.models.systems._lorenz import Lorenz96 as Lorenz96
    from xda.models.systems._two_scale import TwoScaleLorenz96 as TwoScaleLorenz96
    from xda.readers._open import open_obs as open_obs
    from xda.state.members._open import open_ensemble as open_ensemble

__version__ = "0.2.0"

# Imported on first use, so that `import xda` does not wait for numba and SciPy.
_HOMES = {
    "AssumptionWarning": "xda._warnings",
    "ClosureModel": "xda.learn.closure._model",
    "DataWarning": "xda._warnings",
    "DiffusionModel": "xda.learn.diffusion._model",
    "DrivenLorenz96": "xda.models.systems._driven",
    "FilterWarning": "xda._warnings",
    "HybridModel": "xda.learn.hybrid._model",
    "KuramotoSivashinsky": "xda.models.systems._kuramoto_sivashinsky",
    "LinearModel": "xda.learn.linear._model",
    "Lorenz63": "xda.models.systems._lorenz",
    "Lorenz96": "xda.models.systems._lorenz",
    "Model": "xda.models._base",
    "RafdaModel": "xda.learn.rafda._model",
    "RandomFeatureMap": "xda.learn.rfm._model",
    "SemiparametricModel": "xda.learn.semiparametric._model",
    "SkillWarning": "xda._warnings",
    "TwoScaleLorenz96": "xda.models.systems._two_scale",
    "XdaWarning": "xda._warnings",
    "load_model": "xda._loading",
    "open_ensemble": "xda.state.members._open",
    "open_obs": "xda.readers._open",
}
__all__ = sorted([*_HOMES, "tutorial"])


def __getattr__(name: str) -> _typing.Any:
    if name == "tutorial":
        return _importlib.import_module("xda.tutorial")
    if name in _HOMES:
        return getattr(_importlib.import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'xda' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

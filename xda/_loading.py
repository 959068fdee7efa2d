"""Loading a stored model of any kind."""

from __future__ import annotations

import importlib
import pkgutil

from xda._files import PathLike
from xda.models._base import FunctionModel, Model, ModelLike, as_model
from xda.models._storage import Stored, load


def _class_of(kind: str) -> type[Model]:
    for package in ("xda.models", "xda.learn"):
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, f"{package}."
        ):
            importlib.import_module(module.name)
    classes = [Model]
    for found in classes:
        if vars(found).get("_kind") == kind:
            return found
        classes.extend(found.__subclasses__())
    raise ValueError(f"This xda knows no model of kind {kind!r}. Upgrade xda to load it.")


def load_model(path: PathLike, *, model: ModelLike | None = None) -> Model:
    """Read a model that :meth:`Model.save` wrote. Loading never runs code from the file.

    Parameters
    ----------
    path : str or path
        The NetCDF file.
    model : callable or Model, optional
        Your own function again, if the stored model corrects or wraps one.

    Returns
    -------
    Model
        It forecasts exactly as the saved one did.

    Examples
    --------
    >>> import tempfile, xda
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xda.Lorenz63(rho=35).save(f"{folder}/model.nc")
    ...     xda.load_model(f"{folder}/model.nc").parameters["rho"]
    35.0
    """

    def restore(kind: str, stored: Stored) -> Model:
        if kind != FunctionModel._kind:
            return _class_of(kind)._restore(stored)
        if model is None:
            raise ValueError(
                f"{path} wraps your function {stored.settings['name']!r}, and a file never holds "
                "code. Pass it again: xda.load_model(path, model=function)."
            )
        return as_model(model) if isinstance(model, Model) else FunctionModel.around(model, stored)

    return load(path, restore)

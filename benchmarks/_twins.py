"""The twin experiments of ``untuned.py``, each with the settings that are tried on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from itertools import product
from typing import Any, NamedTuple

import xarray as xr

import xda

_UNITS = {"pressure": "hPa", "depth": "m", None: ""}


class Twin(NamedTuple):
    """A model, its first ensemble, and observations of a known truth."""

    model: Any
    first: xr.Dataset
    obs: xr.Dataset
    truth: xr.Dataset


class Case(NamedTuple):
    """An experiment, scored by the error of ``variable`` over the ``last`` so many analyses.

    A setting is written ``radius,inflation,relaxation``, as in ``2500x500,1,0.5``. The radius
    after the ``x`` is along ``vertical``, in hPa or m.
    """

    twin: Callable[[int], Twin]
    variable: str
    last: int
    settings: Sequence[str]
    vertical: str | None = None

    def options(self, setting: str) -> dict[str, Any]:
        """``setting`` as arguments of ``enkf``."""
        radius, inflation, relaxation = setting.split(",")
        size, _, height = radius.partition("x")
        sizes = {"horizontal": _number(size), self.vertical: f"{height} {_UNITS[self.vertical]}"}
        return {
            "radius": sizes if height else _number(size),
            "inflation": _number(inflation),
            "relaxation": _number(relaxation),
        }


def _number(word: str) -> float | str:
    return word if word.isalpha() else float(word)


def _every_setting(*radii: float) -> list[str]:
    """Each of ``radii`` with each way to keep the spread up, for the models that cost little."""
    spreads = [f"{factor},0" for factor in (1, 1.02, 1.04, 1.07, 1.12, 1.2, 1.4, "adaptive")]
    spreads += [f"1,{share}" for share in (0.2, 0.4, 0.6, 0.8, 0.95)]
    return [f"{radius},{spread}" for radius, spread in product(radii, spreads)]


@cache
def _ring(nature: xda.Model, model: xda.Model, stride: int, steps: int, seed: int) -> Twin:
    """Ten members, and 1,000 analyses ``steps`` apart of one point in ``stride``, with error 1."""
    truth = nature.simulate(1000 * steps, seed=seed).thin(time=steps)
    seen = truth.isel(time=slice(1, None)).thin({truth["u"].dims[1]: stride})
    first = truth.isel(time=0).da.perturb(members=10, std=1.0, seed=seed + 200)
    return Twin(model, first, seen.da.observe(error=1.0, seed=seed + 100), truth)


def _lorenz96(stride: int, forcing: float) -> Case:
    twin = partial(_ring, xda.Lorenz96(), xda.Lorenz96(forcing=forcing), stride, 1)
    return Case(twin, "u", 800, _every_setting(2, 4, 7, 11, 16, 24, 40))


def _kuramoto_sivashinsky() -> Case:
    model = xda.KuramotoSivashinsky(dt=0.5)
    twin = partial(_ring, model, model, 1, 2)
    widest = ["60,1.02,0", "60,1.04,0", "60,1.07,0", "60,1,0.2"]
    return Case(twin, "u", 800, _every_setting(3, 8, 15, 25, 40) + widest)


@cache
def _atmosphere(sondes: int, every: int, days: int, seed: int) -> Twin:
    import _atmosphere

    return Twin(_atmosphere.Atmosphere(), *_atmosphere.twin(sondes, every, days, seed=seed))


@cache
def _imported(module: str, seed: int) -> Twin:
    """That of a model which only ``make models`` installs."""
    return Twin(*import_module(module).twin(seed))


# A run of these models costs one to three minutes, so their sweeps are coarse.
_SPARSE = ["1000x200,1,0.5", "2500x500,1,0.5", "3500x500,1,0.5", "3500,adaptive,0"]
_DENSE = ["1600x400,1,0.5", "2500x500,1,0.5", "3500x400,1,0.7"]
_VEROS = ["1000x500,1,0", "1500x800,1,0", "3000x1200,1,0.5"]
_SPEEDY = ["1300x300,1,0.5", "2000x400,1,0.5", "3000x500,1,0.7", "5000,1.1,0"]

CASES = {
    "sparse": Case(partial(_atmosphere, 150, 12, 20), "t", 10, _SPARSE, "pressure"),
    "l96": _lorenz96(1, 8.0),
    "l96-half": _lorenz96(2, 8.0),
    "l96-wrong": _lorenz96(1, 7.0),
    "l96-half-wrong": _lorenz96(2, 7.0),
    "dense": Case(partial(_atmosphere, 400, 6, 10), "t", 12, _DENSE, "pressure"),
    "ks": _kuramoto_sivashinsky(),
    "veros": Case(partial(_imported, "_ocean"), "temp", 3, _VEROS, "depth"),
    "jcm": Case(partial(_imported, "_speedy"), "t", 4, _SPEEDY, "pressure"),
}

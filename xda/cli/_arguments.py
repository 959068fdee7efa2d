"""The arguments of the library for options that name files, or that depend on other input."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xda
from xda._checks import listed
from xda.cli._ensemble_files import read
from xda.state._coords import find
from xda.state.members._open import open_members
from xda.state.members._paths import is_pattern


def arguments(options: Mapping[str, Any], grid: Sequence[str] | None) -> dict[str, Any]:
    """Those of ``enkf``, or with ``method="oi"`` of ``oi``, but for ``times``."""
    given = dict(options)
    name = given.pop("method") if given.get("method") == "oi" else "enkf"
    accepted = inspect.signature(getattr(xr.Dataset().da, name)).parameters
    if foreign := [key for key in given if key not in accepted]:
        remedy = "Leave it out" if name == "oi" else "Add method='oi'"
        kind = "optimal interpolation" if name == "oi" else "an ensemble filter"
        raise ValueError(f"{foreign[0]}= does not apply to {kind}. {remedy}.")
    if "model" in given:
        given["model"] = xda.load_model(given["model"])
    if "inputs" in given:
        given["inputs"] = read(Path(given["inputs"]).expanduser(), None, "file of inputs")
    if "static" in given:
        if (files := member_files(given["static"])) is None:
            given["static"] = read(Path(given["static"]).expanduser(), None, "static ensemble")
        else:  # states of many dates are the usual kind
            given["static"] = open_members(files, grid, None, simultaneous=False)
    if isinstance(given.get("noise"), str):
        given["noise"] = read(Path(given["noise"]).expanduser(), None, "file of noise")
    if isinstance(given.get("radius"), dict):
        given["radius"] = _nested(given["radius"])
    if "obs_correlation" in given:
        given["obs_correlation"] = _correlation(given["obs_correlation"])
    if isinstance(inflation := given.get("inflation"), dict):
        given["inflation"] = {key: _factor(value, key) for key, value in inflation.items()}
    elif inflation is not None:
        given["inflation"] = _factor(inflation, None)
    return given


def member_files(text: str) -> str | list[str] | None:
    """The pattern, or the paths that a ``.txt`` file lists. None for an ensemble in one file."""
    path = Path(text).expanduser()
    if path.suffix.lower() == ".txt" and path.is_file():
        with path.open("rb") as file:
            if file.read(4).startswith((b"CDF", b"\x89HDF")):
                return None
        if not (lines := [line.strip() for line in path.read_text().splitlines() if line.strip()]):
            raise ValueError(f"{path} is empty. List the members' files in it, one on each line.")
        return lines
    return text if is_pattern(text) else None


def _nested(radius: Mapping[str, Any]) -> dict[str, object]:
    """``radius`` with each key ``variable:axis`` inside that of its variable."""
    inner: dict[str, dict[str, object]] = {}
    for key, size in radius.items():
        name, _, axis = key.rpartition(":")
        if name:
            inner.setdefault(name, {"horizontal": radius[name]} if name in radius else {})
            inner[name][axis] = size
    return {**{key: size for key, size in radius.items() if ":" not in key}, **inner}


def _correlation(value: Any) -> object:
    """Lengths as they stand, and the matrix of each file that is named among them."""
    if isinstance(value, dict):
        return _nested({key: _correlation(entry) for key, entry in value.items()})
    if not isinstance(value, str) or (value[:1].isdigit() and not Path(value).exists()):
        return value
    fields = read(Path(value).expanduser(), None, "correlation matrix").compute().data_vars
    if len(matrices := [field for field in fields.values() if field.ndim == 2]) != 1:
        raise ValueError(f"{value} must hold one matrix, and has the fields {listed(fields)}.")
    return matrices[0]


def _factor(value: float | str, name: str | None) -> object:
    """An inflation as it stands, or from a file the field of ``name``, or all its fields."""
    if not isinstance(value, str) or value == "adaptive":
        return value
    if not (path := Path(value).expanduser()).exists():
        raise ValueError(f"inflation= takes a number, 'adaptive' or a file, and {value!r} is none.")
    fields = dict(read(path, None, "inflation").compute().data_vars)
    if name is None:
        return fields["inflation"] if list(fields) == ["inflation"] else fields
    if name not in fields and len(fields) != 1:
        raise ValueError(f"{path} has the fields {listed(fields)}, and none for {name!r}.")
    return fields.get(name, next(iter(fields.values())))


def times_of(text: str, obs: xr.Dataset) -> np.ndarray:
    """The times that ``--times`` stands for: dates if the observations have dates."""
    if (name := find(obs, "time")) is None:
        raise ValueError("times= needs observations that have times.")
    if text == "obs":
        return np.unique(obs[name].values[obs[name].notnull().values])
    dated = obs[name].dtype.kind in "MO"
    try:
        if "/" not in text:
            return np.array(text.split(","), "datetime64[us]" if dated else float)
        first, last, step = text.split("/")
        if dated:
            return xr.date_range(first, last, freq=step).values
        return np.arange(float(first), float(last) + 1e-6 * float(step), float(step))
    except (ValueError, ZeroDivisionError):
        example = "2000-01-01/2009-01-01/YS" if dated else "0/10/0.5"
        raise ValueError(
            f"times= takes times with commas, 'obs', or a range such as {example}, not {text!r}."
        ) from None

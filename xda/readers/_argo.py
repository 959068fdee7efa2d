"""Argo profile files (Argo user's manual, format 3.1): core, biogeochemical and synthetic."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xda._checks import listed
from xda.readers._flags import ARGO_GOOD
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table

_LEVELS = ("N_PROF", "N_LEVELS")
_REQUIRED = ("JULD", "LATITUDE", "LONGITUDE", "PRES")
_LABELS = ("PLATFORM_NUMBER", "CYCLE_NUMBER", "DIRECTION")
_PLACE_FLAGS = {"POSITION_QC": Status.position_flag, "JULD_QC": Status.time_flag}


def recognises(stored: RawFile) -> bool:
    """Whether the file holds Argo profiles."""
    modes = {"DATA_MODE", "PARAMETER_DATA_MODE"} & set(stored.variables)
    return bool(modes) and any(stored.dims(name) == _LEVELS for name in stored.variables)


def read(stored: RawFile, options: ReadOptions) -> Table:
    """One row per measured level, with adjusted values wherever the data mode has them."""
    if absent := [name for name in _REQUIRED if name not in stored.variables]:
        raise ValueError(f"it holds Argo profiles, but not the variable {listed(absent)}.")
    names = [
        name
        for name in stored.variables
        if stored.dims(name) == _LEVELS
        and not stored.is_text(name)
        and not name.endswith(("_ADJUSTED", "_ERROR", "_dPRES", "_QC"))
    ]
    stored = _allowing_surface_drift(stored)
    parameters = {name: _Parameter(stored, name) for name in names}
    used = np.any([parameter.measured for parameter in parameters.values()], axis=0)
    profile = np.nonzero(used)[0]
    table = Table(profile.size, attrs={"format": "Argo profiles"}, names=set(stored.variables))
    pressure = parameters.pop("PRES")
    for name, parameter in parameters.items():
        table.fields[name] = parameter.field(used, options)

    table.reject(pressure.refused(options, place=True)[used], Status.position_flag)
    for name, reason in _PLACE_FLAGS.items():
        if name in stored.variables:
            refused = options.flags.refuse(stored.codes(name), ARGO_GOOD, name, place=True)
            table.reject(refused[profile], reason)
    table.locate("JULD", "time", stored.times("JULD")[profile])
    table.locate("LATITUDE", "lat", stored.numbers("LATITUDE")[profile])
    table.locate("LONGITUDE", "lon", stored.numbers("LONGITUDE")[profile])
    levels = table.checked_levels(pressure.values[used], required=True)
    attrs = {"standard_name": "sea_water_pressure", "units": "decibar"} | stored.described("PRES")
    table.locate("PRES", "pressure", levels, attrs)
    roles = zip(("time", "lat", "lon", "vertical"), _REQUIRED, strict=True)
    table.reasons = dict.fromkeys(roles, "the Argo format")
    for name in _LABELS:
        if name in stored.variables:
            values = stored.text(name) if stored.is_text(name) else stored.variables[name].values
            table.label(name, values[profile])
    return table


def _allowing_surface_drift(stored: RawFile) -> RawFile:
    """Pressures have a ``valid_min`` of 0, but Argo's own range test passes them to -5 dbar."""
    variables = dict(stored.variables)
    for name in {"PRES", "PRES_ADJUSTED"} & set(variables):
        variables[name] = variables[name].copy(deep=False)
        variables[name].attrs["valid_min"] = np.float32(-5)
    return replace(stored, variables=variables)


class _Parameter:
    """One measured quantity by profile and level, raw or adjusted as each profile's mode says."""

    def __init__(self, stored: RawFile, name: str) -> None:
        self._stored, self._name = stored, name
        self._adjusted = np.isin(self._modes(), ["A", "D"])[:, None]
        self._adjusted &= f"{name}_ADJUSTED" in stored.variables
        raw = stored.numbers(name)
        self.values = self._choose(raw, stored.numbers, "")
        # In delayed mode a bad value is blanked and flagged 4: that is rejected, not missing.
        self.measured = ~(np.isnan(raw) & np.isnan(self.values))

    def _modes(self) -> np.ndarray:
        stored = self._stored
        if not {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(stored.variables):
            return np.asarray(stored.variables["DATA_MODE"].values).astype("U1")
        modes = np.asarray(stored.variables["PARAMETER_DATA_MODE"].values).astype("U1")
        mine = stored.text("STATION_PARAMETERS") == self._name
        return np.where(mine.any(axis=1), modes[np.arange(len(modes)), mine.argmax(axis=1)], "R")

    def _choose(
        self, raw: np.ndarray, decode: Callable[[str], np.ndarray], suffix: str
    ) -> np.ndarray:
        name = f"{self._name}_ADJUSTED{suffix}"
        if name not in self._stored.variables or not self._adjusted.any():
            return raw
        return decode(name) if self._adjusted.all() else np.where(self._adjusted, decode(name), raw)

    def refused(self, options: ReadOptions, *, place: bool = False) -> np.ndarray:
        """Where the flag is not accepted."""
        stored, name = self._stored, f"{self._name}_QC"
        if name not in stored.variables:
            return np.zeros(self.values.shape, bool)
        codes = self._choose(stored.codes(name), stored.codes, "_QC")
        names = (f"{self._name}_ADJUSTED_QC", name, self._name)
        return options.flags.refuse(codes, ARGO_GOOD, *names, place=place)

    def field(self, used: np.ndarray, options: ReadOptions) -> Field:
        """The levels ``used``, checked against their flags."""
        observed = Field.of(self.values[used], self._stored.described(self._name))
        observed.status[(self.refused(options) & self.measured)[used]] = Status.quality_flag
        unstated = np.full(used.shape, np.nan, np.float32)
        error = self._choose(unstated, self._stored.numbers, "_ERROR")
        observed.set_error(error[used], name=self._name)
        return observed

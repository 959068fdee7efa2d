"""The observation file of ROMS 4D-Var, as ``Data/ROMS/CDL/s4dvar_obs.cdl`` lays it out."""

from __future__ import annotations

import re

import numpy as np

from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers._options import ReadOptions
from xda.readers._raw import RawFile
from xda.readers._table import Field, Status, Table
from xda.readers.systems._common import add_labels, locate

_REQUIRED = ("obs_type", "obs_value", "obs_error", "obs_time", "obs_depth")
#: By ``obs_type``: the name in the model's own output, the units and the standard name.
_TYPES = {
    1: ("zeta", "m", "sea_surface_height"),
    2: ("ubar", "m s-1", "barotropic_sea_water_x_velocity"),
    3: ("vbar", "m s-1", "barotropic_sea_water_y_velocity"),
    4: ("u", "m s-1", "sea_water_x_velocity"),
    5: ("v", "m s-1", "sea_water_y_velocity"),
    6: ("temp", "degC", "sea_water_potential_temperature"),
    7: ("salt", "1", "sea_water_practical_salinity"),
}
_WITHOUT_LEVELS = (1, 2, 3)


def recognises(stored: RawFile) -> bool:
    """Whether the variables are those of a ROMS observation file."""
    shapes = {stored.dims(name) if name in stored.variables else () for name in _REQUIRED}
    return shapes == {("datum",)}


def read(stored: RawFile, options: ReadOptions) -> Table:
    """One variable for each ``obs_type``, unless the user has given ``obs_value`` one name."""
    values, kinds = stored.numbers("obs_value"), stored.numbers("obs_type")
    error = np.sqrt(np.maximum(stored.numbers("obs_error"), 0))  # it is stored as a variance
    table = Table(values.size, attrs={"format": "ROMS observations"})
    if options.renamed("obs_value", stored.variables) != "obs_value":
        table.fields["obs_value"] = Field.of(values)
    else:
        for kind in np.unique(kinds[np.isfinite(kinds)]).astype(int).tolist():
            name, *described = _TYPES.get(kind, (f"type_{kind}",))
            attrs = dict(zip(("units", "standard_name"), described, strict=False))
            table.fields[name] = Field.of(np.where(kinds == kind, values, np.nan), attrs)
    for name, observed in table.fields.items():
        observed.set_error(np.where(np.isnan(observed.values), np.nan, error), name=name)

    locate(table, "obs_time", "time", stored.times("obs_time"))
    if {"obs_lat", "obs_lon"} <= set(stored.variables):
        for role in ("lat", "lon"):
            locate(table, f"obs_{role}", role, stored.numbers(f"obs_{role}"))
    else:
        warn(
            "This ROMS file has no obs_lon and obs_lat. Interpolate the grid's lon_rho and lat_rho "
            "to obs_Xgrid and obs_Ygrid, and assign them as lon and lat.",
            DataWarning,
        )
    stated = stored.numbers("obs_depth")
    _add_vertical(table, np.where(np.isin(kinds, _WITHOUT_LEVELS), np.nan, stated), stored)
    if options.renamed("obs_depth", stored.variables) not in table.coords:
        attrs = {"long_name": "metres if negative, else the model's level"}
        table.label("obs_depth", stated, attrs)
    used = {"obs_value", "obs_error", "obs_time", "obs_lat", "obs_lon", "obs_depth", "obs_Zgrid"}
    add_labels(table, stored, used, [("datum",)])
    return table


def _add_vertical(table: Table, stated: np.ndarray, stored: RawFile) -> None:
    """A negative ``obs_depth`` is in metres. A positive one is a level, from 1 at the bottom."""
    is_level = stated > 0
    top = _level_count(stored, stated[is_level].max()) if is_level.any() else np.inf
    if is_level.any() and not (stated < 0).any():
        # Level k of N lies at s = (k - 1/2) / N - 1, the coordinate that ROMS writes.
        levels = np.where(stated == 0, top, stated)
        locate(table, "s_rho", "axis", (levels - 0.5) / top - 1)
        return
    lost = is_level & (stated < top)
    locate(table, "depth", "depth", np.where(lost, np.nan, np.maximum(0 - stated, 0)), units="m")
    if lost.any():
        table.reject(lost, Status.no_position)
        warn(
            f"{lost.sum():,} observations lie on model levels under the top one, and are rejected, "
            "as others are in metres. Open each kind by itself, as in "
            "open_obs(ds.isel(datum=ds.obs_depth > 0)) with ds = xarray.open_dataset(path).",
            DataWarning,
        )


def _level_count(stored: RawFile, highest: float) -> int:
    """The model's number of levels, N."""
    if sizes := re.findall(r"\d+", str(stored.attrs.get("grid_Lm_Mm_N", ""))):
        return int(sizes[-1])
    count = int(np.ceil(highest))
    warn(
        f"A positive obs_depth is a level of ROMS, and the highest, {count}, is taken for the top. "
        "To state the number of levels N, open the file with xarray, set the attribute "
        "grid_Lm_Mm_N to [Lm, Mm, N], and pass that Dataset.",
        AssumptionWarning,
    )
    return count

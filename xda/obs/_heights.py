"""The altitudes of stations and of the model's ground, and which variables feel the gap.

A model's ground is smooth, so a station in a valley lies below it and one on a summit above. The
*gap* is the station's altitude minus the ground's. Pressure is carried across it here, by the
observation operator. The rate for temperature depends on the weather, so each analysis applies it
(``filters/_lapse_rate.py``).
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda._checks import number
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.backend._arrays import Array, like, namespace, to_host
from xda.obs._labels import NEW_DIMS
from xda.obs._locate import SCREEN, SITES
from xda.obs._observed import Heights, Observed
from xda.obs._quantities import PREDICTED
from xda.state._coords import VERTICAL, degrees, find, is_numeric, meaning, unit_vectors
from xda.state._diagnostics import LAPSE_RATE
from xda.state._fields import Fields
from xda.state._levels import level_dim
from xda.state._stated import is_stated
from xda.state._units import convert, is_difference, measures, standard_spelling
from xda.state._variables import at_the_surface, quantity
from xda.state._vertical import Vertical, bare_name

#: ``"auto"``, the fall of temperature with height in K/m, or None to ignore heights.
LapseRate: TypeAlias = float | Literal["auto"] | None

STANDARD_RATE = 0.0065  # K/m, of the standard atmosphere
#: In m. A judgement: across it, a rate that is wrong by 3 K/km costs 3 K.
WIDEST_GAP = 1000.0
TOO_FAR = "too far above or below the model's ground"
_GRAVITY, _GAS_CONSTANT, _SEA_LEVEL = 9.80665, 287.05, 288.15  # m/s2, J/kg/K of dry air, and K
_ON_LAND = -450.0, 8900.0  # m. Any other altitude is a fill value.
_SLIGHT_GAP = 100.0  # m, across which air that is 15 K off the standard costs about 0.6 hPa
#: In m, the gaps from which it matters to ignore them: they cost 0.65 K and 1.2 hPa.
_FELT_GAP = {"temperature": 100.0, "pressure": 10.0}

# For variables without a standard name, by their name or long name.
_TEMPERATURE = re.compile(
    r"(2t|t_?2m?|tas|t|ta|t_?air|trefht|temp(erature)?|tmp)_?(min|max|mean|avg)?"
    r"|(near_surface_|surface_)?air_temp(erature)?(_2m)?|2_?m(etre|eter)?_(air_)?temperature"
    r"|(temp(erature)?|tmp)_?2_?m(_?above_?ground)?"
)
_PRESSURE = re.compile(r"ps|sp|psfc|(surface|station)_(air_)?pressure")
_ELSEWHERE = re.compile(
    r"(?<![\d.])\d{3}(?!\d)|hpa|tropopause|cloud|sea.(level|surface|water)|msl|slp|psl|reduced|qnh"
    r"|soil|skin|dew|\bwater"
)
_STATION_ALTITUDE = re.compile(
    r"(station|stn|site)_?(elev(ation)?|alt(itude)?|height)(_m)?|(elev(ation)?|alt(itude)?)_m"
)


def checked_rate(given: object) -> LapseRate:
    """The argument ``lapse_rate``."""
    if given is None or isinstance(given, str):
        if given not in (None, "auto"):
            raise ValueError(f"lapse_rate must be 'auto', a number in K/m or None, not {given!r}.")
        return None if given is None else "auto"
    if abs(rate := number(given, "lapse_rate")) > 0.1:
        raise ValueError(f"lapse_rate is in K/m, so {rate:g} is too steep. 6.5 K/km is 0.0065.")
    return rate


def _may_measure(units: str | None, like: str) -> bool:
    return standard_spelling(units) is None or measures(units, like)


def near_surface(grid: xr.DataArray, standard_name: str | None = None) -> str | None:
    """``"temperature"`` or ``"pressure"``, if ``grid`` is that of the air at the ground.

    ``standard_name`` is that of its observations, if they have one.
    """
    names = [bare_name(text) for text in (grid.name, grid.attrs.get("long_name", ""))]
    stated, units = {quantity(grid), standard_name} - {None}, grid.attrs.get("units")
    if stated:
        kinds = {"air_temperature": "temperature", "surface_air_pressure": "pressure"}
        if any(map(_PRESSURE.fullmatch, names)) or "surface_air_pressure" in stated:
            kinds["air_pressure"] = "pressure"
        kind = kinds.get(str(min(stated, key=str))) if stated <= kinds.keys() else None
    else:
        patterns = {"temperature": _TEMPERATURE, "pressure": _PRESSURE}
        kind = next((k for k, own in patterns.items() if any(map(own.fullmatch, names))), None)
    if kind is None or not _may_measure(units, "K" if kind == "temperature" else "Pa"):
        return None
    grid = grid.drop_vars([n for n, c in grid.coords.items() if quantity(c) == "surface_altitude"])
    if grid.sizes.get(level_dim(grid), 1) > 1 or _ELSEWHERE.search(" ".join(names)):
        return None
    # A scalar level belongs to the whole Dataset, and may be that of another variable.
    for name, level in grid.coords.items() if not at_the_surface(grid.name, grid) else ():
        if level.size == 1 and (meant := meaning(name, level.attrs)) in VERTICAL:
            low = meant == "height" and is_numeric(level) and 0 <= level.item() <= SCREEN
            if not low:
                return None
    if grid.encoding.get(PREDICTED) and (grid.encoding.get(NEW_DIMS) or grid.ndim < 2):
        return None  # an operator that predicts each station may have seen to its altitude
    return None if is_difference(grid.attrs) else kind


def terrain(cf: xr.Dataset, grid: xr.DataArray) -> xr.DataArray | None:
    """The altitude in m of the ground under ``grid``, if the translated Dataset ``cf`` has it."""
    for name, variable in sorted(cf.variables.items(), key=lambda item: not is_stated(item[1])):
        named = name == "orog" or quantity(variable) in ("surface_altitude", "surface_geopotential")
        if named and (land := _as_ground(name, variable, grid)) is not None:
            return land
    return None


def _as_ground(name: Hashable, variable: xr.Variable, grid: xr.DataArray) -> xr.DataArray | None:
    """``variable`` in m, if it is a length or a geopotential and lies under ``grid``."""
    own = {dim: size for dim, size in variable.sizes.items() if dim in grid.dims}
    placed = {d for c in ("lat", "lon") if (n := find(grid, c)) for d in grid[n].dims}
    fits = own.items() <= grid.sizes.items() and placed <= own.keys()
    if not fits or (grid.size > 1 and not own):
        return None  # of another grid
    units = variable.attrs.get("units")
    potential = quantity(variable) == "surface_geopotential" or measures(units, "m2 s-2")
    if not (potential or _may_measure(units, "m")):
        return None
    first = variable.isel(dict.fromkeys(set(variable.dims) - set(own), 0))
    values = to_host(first.data).astype(float)
    metres = values / _GRAVITY if potential else convert(values, units, "m", name=str(name))
    return xr.DataArray(metres, dims=first.dims, name=name)


def _under(observed: Observed, land: xr.DataArray) -> np.ndarray:
    """The altitude of ``land`` at each row, and NaN where it has none."""
    cells, weights = observed.stencil
    corners = land.variable.set_dims(observed.grid.sizes).values.flat[cells]
    weights = np.where(np.isnan(corners), 0.0, weights)
    total = weights.sum(axis=1)
    return (np.nan_to_num(corners) * weights).sum(axis=1) / np.where(total > 0, total, np.nan)


def _suggest_ground(cf: xr.Dataset, observed: Observed, altitude: np.ndarray, kind: str) -> None:
    """Warn if some variable follows the stations' ``altitude``, and is not said to be the ground.

    The limits are judgements: snow depth and the height of a pressure level must not pass.
    """
    for name, variable in cf.variables.items():
        units = variable.attrs.get("units")
        possible = measures(units, "m") or measures(units, "m2 s-2")
        if not possible or (land := _as_ground(name, variable, observed.grid)) is None:
            continue
        both = np.array([altitude, _under(observed, land)])
        both = both[:, np.isfinite(both).all(axis=0)]
        if both.shape[1] < 5 or not np.ptp(both, axis=1).all() or np.corrcoef(both)[0, 1] < 0.7:
            continue
        if _FELT_GAP[kind] < (gap := np.abs(both[0] - both[1]).mean()) < both[0].mean() / 2:
            warn(
                f"{name!r} looks like the model's ground, and the stations of {observed.name!r} "
                f"lie {gap:,.0f} m from it on average. To compare them at their own altitudes, use "
                f"ds.da.declare(surface_altitude={name!r}). To ignore that, pass lapse_rate=None.",
                AssumptionWarning,
            )
            return


def altitude_variables(obs: xr.Dataset, dims: Sequence[Hashable]) -> list[tuple[Hashable, bool]]:
    """What may be the altitude of stations on ``dims``, best first, and whether it surely is."""
    found = {}
    for name, variable in obs.variables.items():
        stated = quantity(variable) == "surface_altitude"
        named = bool(_STATION_ALTITUDE.fullmatch(bare_name(name)))
        if not (stated or named or meaning(name, variable.attrs) == "height"):
            continue
        vertical, units = Vertical(obs[name]), variable.attrs.get("units")
        fits = is_numeric(variable) and set(variable.dims) <= set(dims) and _may_measure(units, "m")
        if fits and not vertical.above_ground:
            found[name] = stated, named, vertical.above_sea
    return [(name, any(found[name])) for name in sorted(found, key=found.__getitem__, reverse=True)]


def _altitudes(obs: xr.Dataset, observed: Observed) -> list[tuple[Hashable, np.ndarray, bool]]:
    """The :func:`altitude_variables`, with their values at the rows in m between name and flag."""
    found = []
    for name, sure in altitude_variables(obs, obs[observed.name].dims):
        variable = obs.variables[name]
        values = to_host(variable.data)[tuple(observed.origins[d][1] for d in variable.dims)]
        values = np.broadcast_to(values, observed.value.shape)
        metres = convert(values, variable.attrs.get("units"), "m", name=str(name))
        metres = np.where((metres > _ON_LAND[0]) & (metres < _ON_LAND[1]), metres, np.nan)
        found.append((name, metres.astype(float), sure))
    return found


def _heights(obs: xr.Dataset, observed: Observed, state: Fields) -> Heights | None:
    """Those of the rows of one variable, if it feels the gap and both altitudes are known."""
    grid = observed.grid
    if observed.converted or not (kind := near_surface(grid, observed.standard_name)):
        return None
    low = kind == "pressure" or at_the_surface(grid.name, grid) or find(grid, "height")
    if not low and find(observed.rows, "pressure"):
        return None  # a sounding, beside a level that was cut out of the model
    if not (altitudes := _altitudes(obs, observed)):
        return None
    if (land := terrain(state.cf, grid)) is None:
        _suggest_ground(state.cf, observed, altitudes[0][1], kind)
        return None
    ground = _under(observed, land)
    for name, altitude, sure in altitudes:
        if grid.encoding.get(PREDICTED) and obs[name].ndim > 1:
            continue  # as may one for observations on a grid
        known = np.isfinite(altitude - ground)
        # A bare "height" is the station's altitude as often as it is the length of its mast.
        if known.any() and (sure or abs(altitude - ground)[known].sum() < altitude[known].sum()):
            uniform = grid.encoding.get(SITES) == "uniform"  # the same at any altitude too
            return Heights(kind, altitude, altitude if uniform else ground, (name, land.name))
    return None


def add_heights(
    table: Sequence[Observed], obs: xr.Dataset, seen: xr.Dataset, state: Fields, rate: LapseRate
) -> None:
    """Give ``table`` its heights, and leave out the rows whose gap is too wide to bridge.

    ``seen`` is the grid that the rows were placed on: that of ``state``, or an operator's.
    """
    if rate is None:
        return
    for observed in table:
        if (heights := _heights(obs, observed, state)) is None:
            continue
        observed.heights, usable = heights, observed.reason == 0
        far = usable & (np.abs(heights.gap) > WIDEST_GAP)
        observed.leave_out(far, TOO_FAR)
        if far.sum() > usable.sum() / 4:
            warn(
                f"{far.sum():,} of {usable.sum():,} observations of {observed.name!r} are left "
                f"out, as their {heights.names[0]!r} is more than {WIDEST_GAP:,.0f} m from the "
                f"state's {heights.names[1]!r}. Check the units of both, or pass lapse_rate=None.",
                DataWarning,
            )
        _check_unknown(observed, heights)
        if heights.kind == "pressure":
            _carry_pressure(observed, heights, seen, STANDARD_RATE if rate == "auto" else rate)


def _check_unknown(observed: Observed, heights: Heights) -> None:
    """Warn of stations without an altitude, if the others show that it matters."""
    gaps = np.abs(heights.altitude - heights.ground)[observed.reason == 0]
    if not 0 < (unknown := np.isnan(gaps).sum()) < gaps.size:
        return
    if (usual := np.nanmedian(gaps)) > _FELT_GAP[heights.kind]:
        warn(
            f"{unknown:,} of {gaps.size:,} observations of {observed.name!r} are compared at the "
            f"model's ground, for want of their {heights.names[0]!r} or its {heights.names[1]!r}. "
            f"The others lie about {usual:,.0f} m from it. Fill in the altitudes, or drop these.",
            AssumptionWarning,
        )


def _carry_pressure(observed: Observed, heights: Heights, seen: xr.Dataset, rate: float) -> None:
    """Make the operator of ``observed`` cross the gap, in the state's own air if it has any."""
    grid, forward = observed.grid, observed.forward
    known = {"gap": heights.gap, "air": _SEA_LEVEL - STANDARD_RATE * np.nan_to_num(heights.ground)}
    airs = (v for v in seen.values() if v.sizes == grid.sizes and v.dims == grid.dims)
    airs = (v for v in airs if v.attrs.get("units") and near_surface(v) == "temperature")
    probes, kelvin = forward.probes, (0.0, 1.0)
    if (air := min(airs, key=lambda v: len(str(v.name)), default=None)) is not None:
        probes = [*probes, probes[0]._replace(name=air.name)]
        zero, one = convert([0.0, 1.0], air.attrs["units"], "K", name=str(air.name))
        kelvin = zero, one - zero
    elif (np.abs(heights.gap[observed.reason == 0]) > _SLIGHT_GAP).any():
        warn(
            f"{grid.name!r} is carried to the stations' altitudes through the standard atmosphere, "
            "which may be off by 1 hPa in 100 m. To be exact, add the air temperature near the "
            "surface, with its units, to the variables that are analysed.",
            AssumptionWarning,
        )
    function = partial(_hypsometric, rate, kelvin)
    observed.forward = replace(forward, probes=probes, function=function, known=known)


def _hypsometric(
    rate: float,
    kelvin: tuple[float, float],
    pressure: Array,
    temperature: Array | None = None,
    *,
    gap: np.ndarray,
    air: np.ndarray,
) -> Array:
    """``p exp(-g gap / (R T))``, with the temperature ``T`` of the air half way up the ``gap``.

    At the ground that is ``kelvin[0] + kelvin[1] * temperature``, or where that is unknown ``air``.
    """
    xp, ground, rise = namespace(pressure), like(air, pressure), like(gap, pressure)
    if temperature is not None:
        ground = xp.where(xp.isnan(temperature), ground, kelvin[0] + kelvin[1] * temperature)
    return pressure * xp.exp(-_GRAVITY * rise / (_GAS_CONSTANT * (ground - rate * rise / 2)))


def pressure_ratio(observed: Observed) -> np.ndarray:
    """For each row, about how much it changes with the state's variable: 1, but for pressure."""
    ones = np.ones(observed.value.size)
    if observed.heights is None or observed.heights.kind != "pressure":
        return ones
    return _hypsometric(STANDARD_RATE, (0.0, 1.0), ones, **observed.forward.known)


class StationHeights(NamedTuple):
    """What it takes to carry temperatures to the altitudes of ``p`` observations.

    Attributes
    ----------
    rate : float or "auto"
        The lapse rate in K/m.
    variables : dict
        By the index of each observed temperature: the name of its diagnostic, and a kelvin in its
        units.
    table : (p, 5) array
        The gap and the ground in m, which are NaN if unknown, and a place in three coordinates.
    """

    rate: float | Literal["auto"]
    variables: Mapping[int, tuple[str, float]]
    table: np.ndarray

    def rows(self, index: np.ndarray | slice) -> StationHeights:
        """Those of some observations."""
        return self._replace(table=self.table[index])


def station_table(observed: Observed) -> np.ndarray:
    """The ``table`` of :class:`StationHeights` for the rows of one variable."""
    table, rows = np.zeros((observed.value.size, 5)), observed.rows
    if (heights := observed.heights) is None:
        return table
    table[:, 0], table[:, 1] = heights.altitude - heights.ground, heights.ground
    if (lat := find(rows, "lat")) and (lon := find(rows, "lon")):
        table[:, 2:] = unit_vectors(*np.broadcast_arrays(degrees(rows[lat]), degrees(rows[lon])))
    else:  # the numbers of their cells tell well enough which are neighbours
        shape = (1, 1, 1, *(size for size in observed.grid.shape if size > 1))
        table[:, 2:] = np.transpose(np.unravel_index(observed.stencil.cells[:, 0], shape)[-3:])
    return table


def temperatures(table: Sequence[Observed]) -> dict[int, tuple[str, float]]:
    """The ``variables`` of :class:`StationHeights`."""
    found = {}
    for i, observed in enumerate(table):
        if observed.heights is not None and observed.heights.kind == "temperature":
            units = observed.grid.attrs.get("units")
            kelvin = convert(1.0, "K", units, name=str(observed.name), difference=True)
            found[i] = f"{observed.name}{LAPSE_RATE}", float(kelvin)
    return found

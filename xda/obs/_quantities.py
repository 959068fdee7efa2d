"""Which variables of the state give an observed quantity, and by what conversion."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, collected, warn
from xda.backend._arrays import Array, like, to_host
from xda.obs._locate import Locator, Probe
from xda.state._coords import degrees, find, values_as
from xda.state._levels import COLUMNS, bare, level_dim, varying
from xda.state._positions import x_direction
from xda.state._staggering import onto
from xda.state._stated import is_stated
from xda.state._units import convert, is_difference, standard_spelling
from xda.state._variables import full_turn, quantity
from xda.state._vertical import Vertical
from xda.state.conventions._builder import ANGLE, OFFSET

#: In the encoding of an operator's output: it is what is observed, whatever its attributes say.
PREDICTED = "predicted"

_SEA_TEMPERATURES = {
    "sea_water_temperature": "t",
    "sea_water_potential_temperature": "pt",
    "sea_water_conservative_temperature": "CT",
}
_SALINITIES = ("sea_water_practical_salinity", "sea_water_absolute_salinity")
_SLIGHT_TURN = 3.0  # degrees, which change a component by 5% of the speed
_AIR, _THETA = "air_temperature", "air_potential_temperature"


def _component(standard_name: str | None) -> tuple[str, str] | None:
    """The vector and the direction of a standard name such as ``eastward_wind``."""
    words = str(standard_name).split("_")
    directions = [word for word in words if word in ("eastward", "northward", "x", "y")]
    if len(directions) != 1:
        return None
    return "_".join(sorted(word for word in words if word != directions[0])), directions[0]


def along_the_grid(standard_name: str | None) -> str | None:
    """The grid's counterpart of a geographic component, as ``x_wind`` is of ``eastward_wind``."""
    direction = (_component(standard_name) or ("", ""))[1]
    if direction not in ("eastward", "northward"):
        return None
    along = str(standard_name).replace(direction, "x" if direction == "eastward" else "y")
    return re.sub("^([xy])_sea_water", r"sea_water_\1", along)


def _converts(held: str | None, wanted: str | None) -> bool:
    """Whether a state's quantity gives another one that is observed."""
    if held is None or wanted is None or held == wanted:
        return False
    if (ours := _component(held)) and (theirs := _component(wanted)):
        return ours[0] == theirs[0] and {ours[1], theirs[1]} in (
            {"x", "eastward"},
            {"y", "northward"},
        )
    pair = {held, wanted}
    if len({name.replace("from_direction", "to_direction") for name in pair}) == 1:
        return "_of_" not in held.partition("_direction")[0]  # no derivative of a direction
    return pair <= _SEA_TEMPERATURES.keys() or pair == set(_SALINITIES) or pair == {_AIR, _THETA}


def candidates(source: xr.DataArray, grid: xr.Dataset) -> list[Hashable]:
    """The variables that the observations ``source`` could be of, by their standard name."""
    if (wanted := quantity(source)) is None:
        return []
    held = {name: quantity(grid[name]) for name in grid.data_vars}
    same = [n for n in held if (_component(held[n]) or held[n]) == (_component(wanted) or wanted)]
    names = [n for n in held if n in same or _converts(held[n], wanted)]
    # A radiosonde is not of the temperature at 2 m, and a station is not of a level aloft.
    layered = {n: grid[n].sizes.get(level_dim(grid[n]), 1) > 1 for n in names}
    level = find(source, "depth", "pressure", "level", "height")
    aloft = level is not None and not re.search("elev|station", str(level).lower())
    names = [n for n in names if layered[n] == aloft] or names
    return _stated_first([n for n in names if n in same] or names, grid)


def _stated_first(names: list[Hashable], grid: xr.Dataset) -> list[Hashable]:
    """Those of ``names`` whose quantity the user stated, or else all."""
    return [name for name in names if is_stated(grid.variables[name])] or names


def by_standard_name(
    obs: xr.Dataset, grid: xr.Dataset, names: list[Hashable]
) -> dict[Hashable, Hashable]:
    """The state's variable for those of ``obs`` that are not among the shared ``names``."""
    described = [
        n for n, v in obs.variables.items() if "standard_name" in v.attrs and n not in names
    ]
    others = [
        n for n in described if n in obs.data_vars and not str(n).endswith(("_error", "_spread"))
    ]
    found = {name: candidates(obs[name], grid) for name in others}
    found = {n: own for n, own in found.items() if own and not set(own) & set(names)}
    paired = {}
    for name, own in found.items():
        rivals = [n for n in found if found[n] == own]
        if len(own) == len(rivals) == 1:
            paired[name] = own[0]
        elif name == rivals[0]:
            message = (
                f"By standard name, the observations {listed(rivals)} fit the state's "
                f"{listed(own)}, which is not one to one. Choose with obs.rename(...)."
            )
            if not names:
                raise ValueError(message)
            warn(f"{message} They are not used.", DataWarning)
    return paired


@dataclass(frozen=True)
class ForwardOperator:
    """How one observed variable follows from the state: interpolate, and then convert.

    An eastward wind on a rotated grid, for one, has probes on ``u`` and ``v``, and the function
    ``u cos(a) - v sin(a)``, with the grid's angle ``a`` known at each row.

    Attributes
    ----------
    probes : list of Probe
        The state's variables to interpolate, and where. The first is the one that is observed.
    function : callable or None
        Takes the ``(members, rows)`` of each of ``probes``, and each of ``known`` by name. With
        None, the first probe is the result.
    known : mapping
        Arrays ``(rows,)`` that do not depend on the state, such as that angle's cosine.
    """

    probes: list[Probe]
    function: Callable[..., Array] | None = None
    known: Mapping[str, np.ndarray] = field(default_factory=dict)


class Pairing(NamedTuple):
    """Observations, the state's variable that they are of, and how to find them on any other."""

    source: xr.DataArray
    held: xr.DataArray
    grid: xr.Dataset
    locator: Locator

    def probe(self, name: Hashable) -> Probe:
        """The same rows on another variable."""
        return self.locator.on(self.grid[name]).probe()

    def companion(self, fits: Callable[[str | None], bool]) -> Hashable | None:
        """The one other variable with a standard name that ``fits``, and as many dimensions."""
        names = [n for n in self.grid.data_vars if fits(quantity(self.grid[n]))]
        names = _stated_first([n for n in names if self.grid[n].ndim == self.held.ndim], self.grid)
        if len(names) > 1:  # of the winds at 10 m and 100 m, v10 goes with u10
            twin = str(self.held.name).translate(str.maketrans("uvUV", "vuVU"))
            names = [name for name in names if name == twin]
        return names[0] if len(names) == 1 else None

    def unconverted(self, why: str, statement: str) -> None:
        """Say that two quantities differ, and which ``statement`` would let them be converted."""
        message = (
            f"The observations of {self.source.name!r} are {quantity(self.source)}, but the "
            f"state's {self.held.name!r} is {quantity(self.held)}, and converting needs {why}."
        )
        remedy = f"Either pass an operator, or add that and name it with {statement}."
        if self.source.name != self.held.name:
            raise ValueError(f"{message} {remedy}")
        warn(f"{message} They are compared as they are. {remedy}", AssumptionWarning)


def forward_operator(pairing: Pairing, probe: Probe) -> tuple[ForwardOperator, dict[str, str]]:
    """The operator of some observations, and the attributes of the variable that it changes.

    Standard names decide the conversion: between grid and geographic components of a vector,
    between the directions from and to, between air temperature and potential temperature, or
    among TEOS-10's temperatures and salinities.
    """
    source, held = pairing.source, pairing.held
    ours, wanted = quantity(held), quantity(source)
    plain: tuple[ForwardOperator, dict[str, str]] = ForwardOperator([probe]), {}
    anomaly = is_difference(source.attrs, held.attrs)  # of all conversions, only a turn is linear
    if held.encoding.get(PREDICTED) or (anomaly and not _component(ours)):
        return plain
    if offset := held.encoding.get(OFFSET, 0.0):
        if wanted == ours:
            return ForwardOperator([probe], partial(_shifted, offset)), {}
        celsius = standard_spelling(source.attrs.get("units")) in ("degC", "degF")
        if not _converts(ours, wanted) and (celsius or float(source.min()) > offset / 2):
            warn(
                f"The state's {held.name!r} is potential temperature less {offset:g} K, and the "
                "observations do not look like it. Set their standard_name to "
                f"{_THETA!r}, or obs.da.declare(quantities={{{source.name!r}: {_AIR!r}}}).",
                DataWarning,
            )
    if not _converts(ours, wanted):
        _check_unnamed(pairing, probe)
        return plain
    assert wanted is not None
    if turn := full_turn(held, source):  # whence for whither
        return ForwardOperator([probe], partial(_shifted, turn / 2)), {"standard_name": wanted}
    convert_from = _rotated if _component(ours) else _air if ours in (_AIR, _THETA) else _sea
    found = convert_from(pairing, probe)
    return plain if found is None else (found, {"standard_name": wanted})


def _shifted(offset: float, values: Array) -> Array:
    return values + offset


def _air(pairing: Pairing, probe: Probe) -> ForwardOperator | None:
    """Temperature and potential temperature convert on the model's levels, as models do it."""
    held = pairing.held
    columns, pressure = held.encoding[COLUMNS], bare("pressure", {"units": "Pa"})
    levels = columns.matching(pressure, held)
    if (fixed := find(held, "pressure")) is None and (levels is None or levels.problem):
        pairing.unconverted(
            "the pressure of its levels" + (f": {levels.problem}" if levels else ""),
            "ds.da.declare(pressure=...)",
        )
        return None
    hectopascals = fixed and not Vertical(held[fixed]).units and held[fixed].max() <= 1100
    if hectopascals and varying(held, pressure) is None:
        pairing.unconverted(f"the units of {fixed!r}", f"ds.da.declare(units={{{fixed!r}: 'hPa'}})")
        return None
    return ForwardOperator([probe._replace(exner=1 if quantity(held) == _THETA else -1)])


def _turned(first: Array, second: Array, along: np.ndarray, across: np.ndarray) -> Array:
    return first * like(along, first) + second * like(across, first)


def _angles(pairing: Pairing, probe: Probe) -> np.ndarray | None:
    """At each row, the angle from east to the grid's x axis: the model's own if it has one."""
    held, columns = pairing.held, pairing.held.encoding[COLUMNS]
    lat, lon, turn = find(held, "lat"), find(held, "lon"), None
    for variable in columns.ds.variables.values():
        if variable.attrs.get("standard_name") == ANGLE:
            first = variable.isel({columns.member: 0, columns.time: 0}, missing_dims="ignore")
            unit = np.pi / 180 if str(variable.attrs.get("units")).startswith("deg") else 1.0
            turn = xr.Variable(first.dims, np.exp(1j * unit * to_host(first.data)))
            turn = onto(turn, columns.ds, held.name, ())
    if turn is None and lat is not None and lon is not None:
        angle = x_direction(held[lat], held[lon])
        turn = None if angle is None else xr.Variable(angle.dims, np.exp(1j * angle.values))
    if turn is None:
        return None
    cells, weights = probe.stencil
    return np.angle(np.nansum(turn.set_dims(held.sizes).values.flat[cells] * weights, axis=1))


def _check_unnamed(pairing: Pairing, probe: Probe) -> None:
    """Warn if a geographic component meets one that may as well follow a grid that is turned."""
    source, held = pairing.source, pairing.held
    wanted = str(quantity(source))
    if quantity(held) is not None or (along := along_the_grid(wanted)) is None:
        return
    with collected():  # nothing is turned here, so the sense of the turn does not matter
        angle = _angles(pairing, probe)
    if angle is None or (turn := np.degrees(np.abs(angle).max(initial=0))) < _SLIGHT_TURN:
        return
    warn(
        f"The observations of {source.name!r} are {wanted}, but the state does not say which way "
        f"{held.name!r} points, and its grid is turned by up to {turn:.0f} degrees. They are "
        "compared as they are. Say for both components whether they are geographic too, or follow "
        f"the grid, as in ds.da.declare(quantities={{{held.name!r}: {along!r}, ...}}).",
        DataWarning,
    )


def _rotated(pairing: Pairing, probe: Probe) -> ForwardOperator | None:
    vector, direction = _component(quantity(pairing.held)) or ("", "")
    other = {"x": "y", "y": "x", "eastward": "northward", "northward": "eastward"}[direction]
    if (angle := _angles(pairing, probe)) is None:
        pairing.unconverted(
            "the latitude and longitude of a grid of rows and columns, or its angle",
            "ds.da.declare(angle=...)",
        )
        return None
    if np.abs(angle).max(initial=0) < 1e-4:  # as far as single precision can tell, no turn
        return ForwardOperator([probe])
    if (name := pairing.companion(lambda stated: _component(stated) == (vector, other))) is None:
        wanted = "_".join(
            other if w == direction else w for w in str(quantity(pairing.held)).split("_")
        )
        pairing.unconverted(
            f"the {other} component too", f"ds.da.declare(quantities={{name: {wanted!r}}})"
        )
        return None
    sign = -1.0 if direction in ("x", "northward") else 1.0
    units = (pairing.grid[n].attrs.get("units") for n in (name, pairing.held.name))
    across = sign * np.sin(angle) * convert(1.0, *units, name=str(name))
    return ForwardOperator(
        [probe, pairing.probe(name)], _turned, {"along": np.cos(angle), "across": across}
    )


def _sea(pairing: Pairing, probe: Probe) -> ForwardOperator | None:
    held, rows, count = pairing.held, pairing.locator.rows, pairing.locator.count
    dbar = bare("sea_water_pressure", {"standard_name": "sea_water_pressure", "units": "dbar"})
    level = find(rows, "depth", "pressure", "height")
    pressure = None if level is None else values_as(rows, dbar)
    if pressure is None and level_dim(held) is not None:
        pairing.unconverted("the depth of each observation", "obs.da.declare(depth=...)")
        return None
    known = {"dbar": np.broadcast_to(0.0 if pressure is None else pressure.values, count)}
    for meant in ("lat", "lon"):  # without a place, sea water has its reference composition
        name = find(rows, meant)
        known[meant] = np.broadcast_to(np.nan if name is None else degrees(rows[name]), count)
    if quantity(held) in _SALINITIES:
        return ForwardOperator([probe], partial(_salinity, quantity(held) == _SALINITIES[0]), known)
    kinds = [_SEA_TEMPERATURES[str(quantity(v))] for v in (held, pairing.source)]
    zero = float(convert(0.0, "degC", held.attrs.get("units"), name=str(held.name)))
    salt = pairing.companion(lambda stated: stated in _SALINITIES)
    if salt is None and (pressure is not None or "CT" in kinds):
        warn(
            f"The state has no salinity, so its {held.name!r} is converted to "
            f"{quantity(pairing.source)} with a salinity of 35. To be exact, add it and name it "
            f"with ds.da.declare(quantities={{name: {_SALINITIES[0]!r}}}).",
            AssumptionWarning,
        )
    practical = salt is None or quantity(pairing.grid[salt]) == _SALINITIES[0]
    probes = [probe] if salt is None else [probe, pairing.probe(salt)]
    return ForwardOperator(
        probes, partial(_sea_temperature, kinds[0], kinds[1], zero, practical), known
    )


def _salinity(
    practical: bool, values: Array, dbar: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> Array:
    """Absolute salinity from ``practical`` salinity, or the other way."""
    import gsw

    salt = np.maximum(to_host(values), 0)
    there = (gsw.SA_from_SP if practical else gsw.SP_from_SA)(salt, dbar, lon, lat)
    anywhere = (gsw.SR_from_SP if practical else gsw.SP_from_SR)(salt)
    return like(np.where(np.isnan(there), anywhere, there), values)


def _sea_temperature(
    held: str,
    wanted: str,
    zero: float,
    practical: bool,
    values: Array,
    salinity: Array | None = None,
    **place: np.ndarray,
) -> Array:
    """One of TEOS-10's temperatures from another, on a scale on which 0 degC is ``zero``."""
    import gsw

    t, p = to_host(values) - zero, place["dbar"]
    salt = np.full(t.shape, 35.0) if salinity is None else to_host(salinity)
    salt = _salinity(True, salt, **place) if practical else np.maximum(salt, 0)
    if held != "CT":
        t = gsw.CT_from_t(salt, t, p) if held == "t" else gsw.CT_from_pt(salt, t)
    if wanted != "CT":
        t = gsw.t_from_CT(salt, t, p) if wanted == "t" else gsw.pt_from_CT(salt, t)
    return like(t + zero, values)

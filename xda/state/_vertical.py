"""What a vertical coordinate means: its quantity, medium, direction and surface."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.state._stated import is_stated
from xda.state._units import Attrs, convert, measures, standard_spelling
from xda.state._variables import in_the_ground

#: ``level`` is a model level with no physical unit.
Kind: TypeAlias = Literal["depth", "height", "pressure", "level"]
VERTICAL: tuple[Kind, ...] = ("depth", "height", "pressure", "level")

LAYER = 10.0  # metres from its depth for which a single layer of the sea stands
AIR_LAYER = 0.02  # the same for the air, as a share of its pressure
_SHARE = 0.05  # of its depth or height, by which a single level reaches further than a layer

_NAMES: dict[Kind, str] = {
    "depth": r"depth[tuvw]?(_m)?|deph|z_[tl]|st_ocean|olevel",
    "height": r"height(aboveground|abovesea)?|alt(itude)?|elev(ation)?",
    "pressure": r"pres(s|sure)?(_level|_adjusted)?|air_pressure|plev\d*|isobaric(inh?pa|\d*)",
    "level": r"lev(el)?|z(_(rho|[uvw]))?",
}
STANDARD_KINDS: dict[str, Kind] = {
    "depth": "depth",
    "height": "height",
    "altitude": "height",
    "geopotential_height": "height",
    "height_above_mean_sea_level": "height",
    "model_level_number": "level",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "sea_water_pressure_due_to_sea_water": "pressure",
}


def bare_name(name: Hashable) -> str:
    """``name`` in lower case, without a trailing "(unit)" or "[unit]"."""
    return re.sub(r"\s*[(\[].*", "", str(name)).strip().lower().replace(" ", "_")


def vertical_kind(name: Hashable, attrs: Attrs) -> Kind | None:
    """Which of ``VERTICAL`` a coordinate is: by standard name, then name, then units."""
    word, units = bare_name(name), str(attrs.get("units", "")).lower()
    named = next((kind for kind, names in _NAMES.items() if re.fullmatch(names, word)), None)
    kind = STANDARD_KINDS.get(str(attrs.get("standard_name")), named)
    direction = str(attrs.get("positive", "")).lower()
    if kind != "level" and (kind or not (direction or attrs.get("axis") == "Z")):
        return kind
    if re.fullmatch(r"[hk]?pa|mb|(m|milli|d|deci)?bars?", units):
        return "pressure"
    if re.fullmatch(r"[ck]?m|(centi|kilo)?met(er|re)s?", units):
        return "depth" if direction == "down" else "height"
    return "level"


@dataclass(frozen=True, eq=False)
class Vertical:
    """The meaning of the vertical coordinate ``coord``. None stands for "not stated".

    Only ``upward``, ``surface`` and what uses them read the values, which may have any shape.
    """

    coord: xr.DataArray

    def __str__(self) -> str:
        return f"{self.coord.name!r} ({self.units or 'no units'})"

    def _says(self, pattern: str) -> bool:
        words = f"{self.coord.name} {self.coord.attrs.get('standard_name', '')}"
        return re.search(pattern, words.lower()) is not None

    @property
    def name(self) -> Hashable:
        """The name of the coordinate."""
        return self.coord.name

    @property
    def above_ground(self) -> bool:
        """Whether it is a height from the ground, as CF's ``height`` is, and not from sea level."""
        if is_stated(self.coord):
            return self.coord.attrs.get("standard_name") == "height"
        words = f"{self.name} {self.coord.attrs.get('long_name')}".lower()
        stated = re.search(r"above[ _]?(the )?(ground|surface)|(\b|_)agl\b", words) is not None
        return stated or self.coord.attrs.get("standard_name") == "height"

    @property
    def above_sea(self) -> bool:
        """Whether its name says that it is a height from sea level."""
        return not self.above_ground and self._says("alt|elev|above_?(mean_)?sea|geopotential")

    @property
    def kind(self) -> Kind | None:
        """What the coordinate is matched by."""
        return vertical_kind(self.coord.name, self.coord.attrs)

    @property
    def units(self) -> str | None:
        """As UDUNITS spells them."""
        return standard_spelling(self.coord.attrs.get("units"))

    @property
    def quantity(self) -> Literal["length", "pressure", "level"] | None:
        """What the values measure. Units say more than names."""
        if (units := self.units) is not None:
            if measures(units, "m"):
                return "length"
            return "pressure" if measures(units, "Pa") else "level"
        if self._says("pres|plev|isobaric"):
            return "pressure"
        return "length" if self._says("depth|height|alt|elev") else None

    @property
    def medium(self) -> Literal["sea", "air"] | None:
        """What the names or units say that the levels lie in."""
        if self._says("depth|sea_water") or re.search("d(eci)?bar", str(self.units).lower()):
            return "sea"
        return "air" if self._says("air_|plev|isobaric") else None

    @property
    def in_the_sea(self) -> bool:
        """Whether the sea's tolerances apply: also to any depth, and a height from sea level."""
        if in_the_ground(self.name, self.coord):
            return False
        return self.medium == "sea" or self.kind == "depth" or self._says("sea_")

    @property
    def upward(self) -> bool | None:
        """Whether a length grows upwards."""
        upward = {"up": True, "down": False}.get(str(self.coord.attrs.get("positive")).lower())
        if upward is None and self._says("depth|height|alt|elev"):
            upward = not self._says("depth")
        if not upward and self.quantity == "length":
            values = np.asarray(self.coord)
            if (values < 0).any() and not (values > 0).any():
                return True  # ocean models often store depths as negative heights
        return upward

    @property
    def drawn_downward(self) -> bool:
        """Whether an axis of it has its greatest value at the bottom."""
        return self.kind in ("depth", "pressure")

    @property
    def surface(self) -> float:
        """Where a field with no levels lies, or NaN if the coordinate cannot say."""
        if self.kind == "pressure" and not self.in_the_sea:
            return float(self.coord.max())
        standard_name = str(self.coord.attrs.get("standard_name"))
        if re.match("ocean_.*coordinate", standard_name):
            return 0.0
        if re.match("atmosphere_(hybrid_)?sigma", standard_name):
            return float(self.coord.max())
        if re.match("atmosphere_.*coordinate", standard_name):
            return float(self.coord.min())
        return math.nan if self.kind in (None, "level") else 0.0

    @property
    def layer(self) -> float:
        """``LAYER`` in these units. A metre of the sea weighs about a decibar."""
        for unit in ("m", "dbar"):
            if measures(self.units, unit):
                return float(convert(LAYER, unit, self.units, name=str(self.name)))
        return LAYER

    def reach(self, level: np.ndarray | float) -> np.ndarray:
        """How far up and down a single ``level`` stands for its surroundings."""
        return self.layer + _SHARE * np.abs(level)

    @property
    def _submerged(self) -> bool:
        """Whether a single level lies in the sea, as one at a negative height does."""
        return bool((self.coord < 0).all()) if self.kind == "height" else self.in_the_sea

    def margins(self, levels: np.ndarray) -> tuple[float, float]:
        """How far sorted ``levels`` reach past each end: only to a surface that is near.

        A single level of the sea reaches as far as :meth:`tolerance` says.
        """
        if levels.size == 1 and self._submerged:
            return (reach := float(self.reach(levels[0]))), reach
        first, last = np.diff(levels)[[0, -1]] if levels.size > 1 else (0.0, 0.0)
        # The top level is the middle of its layer, and so within one spacing of the surface. Some
        # models put it a little deeper, which is allowed for if it is shallow in any case.
        spacing = first if levels[0] > 0 else last
        near = max(spacing, self.layer, 2 * min(spacing, self.layer))
        if self.in_the_sea and 0 < levels[0] <= near:
            return levels[0], 0.0
        if self._submerged and -near <= levels[-1] < 0:
            return 0.0, -levels[-1]
        if self.kind == "depth" and 0 < levels[0] <= first:
            return levels[0], 0.0
        return 0.0, -levels[-1] if -last <= levels[-1] < 0 else 0.0

    def tolerance(self, other: Vertical) -> tuple[float, float] | None:
        """How near, relatively and absolutely, ``other`` must lie to be on this single level.

        None if the level says nothing of ``other``.
        """
        if self.kind == "depth" and other.kind == "depth" and not self.in_the_sea:
            return _SHARE, 1e-8
        if (self.kind == "depth" or self._submerged) and other.in_the_sea:
            return _SHARE, self.layer
        if self.kind in ("pressure", "level") and other.kind in (self.kind, "level"):
            return 1e-6, 1e-8
        return None


def declaring(coord: xr.DataArray, value: str = "...") -> str:
    """The call that states levels of the kind of ``coord``, for messages."""
    own = Vertical(coord)
    keyword = "depth" if own.kind == "depth" or own.medium == "sea" else "altitude"
    keyword = "pressure" if own.quantity == "pressure" and not own.in_the_sea else keyword
    return f"ds.da.declare({keyword}={value})"


def convert_vertical(
    values: ArrayLike, source: xr.DataArray, target: xr.DataArray, latitude: np.ndarray | None
) -> np.ndarray:
    """Express ``values`` of the vertical coordinate ``source`` as values of ``target``.

    Handles units, the direction that is positive, and sea pressure against depth
    (TEOS-10). ``latitude``, in degrees, sets gravity for the last; without it 45 is used,
    which is right within 0.3%.
    """
    old, new = Vertical(source), Vertical(target)
    values = np.asarray(values, dtype=np.float64)
    quantities = {old.quantity, new.quantity} - {None}
    if len(quantities) < 2:
        if quantities != {"level"}:
            values = convert(values, old.units, new.units, name=str(source.name))
        opposed = quantities == {"length"} and {old.upward, new.upward} == {True, False}
        return -values if opposed else values
    if quantities != {"pressure", "length"} or {old.medium, new.medium} - {None} != {"sea"}:
        raise ValueError(
            f"Cannot convert the vertical coordinate {old} to {new}: only sea pressure and depth "
            f"convert without knowing the state. Give the observations a coordinate like "
            f"{target.name!r}, select one level of the state, or give the {old.kind} of each "
            f"cell with {declaring(source)}."
        )
    return _across_sea_pressure(values, old, new, 45.0 if latitude is None else latitude)


def _across_sea_pressure(
    values: np.ndarray, old: Vertical, new: Vertical, latitude: np.ndarray | float
) -> np.ndarray:
    import gsw

    source, target = str(old.coord.name), str(new.coord.name)
    if old.quantity == "pressure":
        height = gsw.z_from_p(convert(values, old.units, "dbar", name=source), latitude)
        return convert(height if new.upward else -height, "m", new.units, name=target)
    metres = convert(values, old.units, "m", name=source)
    height = metres if old.upward else -metres
    # gsw refuses points above the sea; mirrored, they fall outside the state's levels.
    pressure = -np.sign(height) * gsw.p_from_z(-np.abs(height), latitude)
    return convert(pressure, "dbar", new.units, name=target)

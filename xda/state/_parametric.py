"""The parametric vertical coordinates of CF Appendix D, on terms in metres and pascals."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.state._units import convert, measures

GRAVITY = 9.81  # m s-2, as WRF has it

Term: TypeAlias = xr.Variable
Terms: TypeAlias = Mapping[str, Term]


class Parametric(NamedTuple):
    """How terms give the levels, and the ground or sea floor under them if they tell it."""

    gives: Literal["air_pressure", "altitude"]
    levels: Callable[[Terms], Term]
    ground: Callable[[Terms], Term | None]


def with_pressure_units(terms: Terms, batch: Collection[Hashable]) -> dict[str, Term]:
    """``terms``, in which a pressure without units is in hPa if its size shows that."""
    settled, in_hpa = dict(terms), False
    for name in ("ps", "p0", "ap", "ptop") if "base" not in terms else ():
        if (term := terms.get(name)) is None:
            continue
        if measures(units := term.attrs.get("units"), "Pa"):
            in_hpa |= name == "ps" and float(convert(1.0, units, "Pa", name=name)) == 100
            continue
        largest = float(term.isel(dict.fromkeys(batch, 0), missing_dims="ignore").max())
        # The parts of a pressure can be small in Pa too, so they follow the surface pressure.
        if 400 < largest < 1200 if name in ("ps", "p0") else in_hpa and largest < 700:
            settled[name] = xr.Variable(term.dims, term.data, {"units": "hPa"})
            in_hpa |= name == "ps"
    return settled


def _where(condition: Term, first: Term, second: Term) -> Term:
    return xr.where(condition, first, second)


def _index(term: Term) -> Term:
    """The number of each level, from 1."""
    return xr.Variable(term.dims[-1], np.arange(1, term.shape[-1] + 1))


def _s(t: Terms) -> Term:
    s, a, b = t["s"], t["a"], t["b"]
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    stretching = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom
    return t["eta"] * (1 + s) + (t["depth_c"] * s + (t["depth"] - t["depth_c"]) * stretching)


def _s_g1(t: Terms) -> Term:
    resting = t["depth_c"] * t["s"] + t["c"] * (t["depth"] - t["depth_c"])
    return resting + t["eta"] * (1 + resting / t["depth"])


def _s_g2(t: Terms) -> Term:
    share = (t["depth_c"] * t["s"] + t["c"] * t["depth"]) / (t["depth_c"] + t["depth"])
    return t["eta"] + (t["eta"] + t["depth"]) * share


def _sigma_z(t: Terms) -> Term:
    upper = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    # Before CF 1.9 no level was left undefined, and nsigma counted the upper ones.
    is_upper = t["zlev"].isnull() | (t["sigma"].notnull() & (_index(t["sigma"]) <= t["nsigma"]))
    return _where(is_upper, upper, t["zlev"])


def _double_sigma(t: Terms) -> Term:
    sigma, z1, z2, depth = t["sigma"], t["z1"], t["z2"], t["depth"]
    f = 0.5 * (z1 + z2) + 0.5 * (z1 - z2) * np.tanh(2 * t["a"] / (z1 - z2) * (depth - t["href"]))
    # CF calls the result a height, but with a positive depth its formula gives depths.
    return -abs(_where(_index(sigma) <= t["k_c"], sigma * f, f + (sigma - 1) * (depth - f)))


def _floor(t: Terms) -> Term:
    return -t["depth"]


FORMULAS = {
    "atmosphere_ln_pressure_coordinate": Parametric(
        "air_pressure", lambda t: t["p0"] * np.exp(-t["lev"]), lambda t: None
    ),
    "atmosphere_sigma_coordinate": Parametric(
        "air_pressure", lambda t: t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"]), lambda t: t["ps"]
    ),
    "atmosphere_hybrid_sigma_pressure_coordinate": Parametric(
        "air_pressure", lambda t: t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"], lambda t: t["ps"]
    ),
    "atmosphere_hybrid_height_coordinate": Parametric(
        "altitude", lambda t: t["a"] + t["b"] * t["orog"], lambda t: t["orog"]
    ),
    "atmosphere_sleve_coordinate": Parametric(
        "altitude",
        lambda t: t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"],
        lambda t: t["zsurf1"] + t["zsurf2"],
    ),
    "ocean_sigma_coordinate": Parametric(
        "altitude", lambda t: t["eta"] + t["sigma"] * (t["depth"] + t["eta"]), _floor
    ),
    "ocean_s_coordinate": Parametric("altitude", _s, _floor),
    "ocean_s_coordinate_g1": Parametric("altitude", _s_g1, _floor),
    "ocean_s_coordinate_g2": Parametric("altitude", _s_g2, _floor),
    "ocean_sigma_z_coordinate": Parametric("altitude", _sigma_z, _floor),
    "ocean_double_sigma_coordinate": Parametric("altitude", _double_sigma, _floor),
    # Beyond CF: models that keep a base state and the departure from it.
    "split_pressure": Parametric(
        "air_pressure", lambda t: t["base"] + t["departure"], lambda t: t.get("ps")
    ),
    "split_geopotential": Parametric(
        "altitude", lambda t: (t["base"] + t["departure"]) / GRAVITY, lambda t: t.get("orog")
    ),
}

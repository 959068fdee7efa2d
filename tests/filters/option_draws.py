"""Random calls of the filters: a small ocean, a way to call, and two to four options.

A drawn call is described by words: those of its row in `CALLS`, the labels of its rows in
`OPTIONS`, and its keywords. A row applies if the call has one of the words in `only` and none of
those in `unless`. To cover a new option, add a row.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from textbook import letkf_weights

import xda

GRID = {"depth": [0.0, 50.0, 120.0], "lat": [-30.3, 0.1, 30.7], "lon": 10.1 + 60 * np.arange(6)}
NAMES = ["temp", "ice", "rate"]  # on levels, at the surface, and a parameter


class Row(NamedTuple):
    function: Callable
    only: str = ""
    unless: str = ""

    def applies(self, words):
        wanted = not self.only or not words.isdisjoint(self.only.split())
        return wanted and words.isdisjoint(self.unless.split())


@dataclass(frozen=True)
class Call:
    name: str
    ds: xr.Dataset
    obs: xr.Dataset
    options: dict
    words: frozenset

    def run(self):
        return getattr(self.ds.da, self.name)(self.obs, **self.options).compute()

    def but(self, **changes):
        """The call with other fields or options. None leaves an option out."""
        own = {key: changes.pop(key) for key in ("ds", "obs") if key in changes}
        options = {k: v for k, v in (self.options | changes).items() if v is not None}
        return replace(self, options=options, **own)


def ocean(rng, **sizes):
    """Random states along `sizes`, with an island and a sea mount."""

    def field(values, dims, units):
        shape = [*sizes.values(), *(len(GRID[d]) for d in dims)]
        return [*sizes, *dims], values(size=shape), {"units": units}

    ds = xr.Dataset(
        {
            "temp": field(lambda size: rng.normal(10, 1, size), list(GRID), "degC"),
            "ice": field(lambda size: rng.uniform(0.05, 0.95, size), ["lat", "lon"], "1"),
            "rate": field(rng.normal, [], "1"),
        },
        GRID | {d: np.arange(n, dtype=float if d == "time" else int) for d, n in sizes.items()},
    )
    ds.temp.values[..., 1, 2] = ds.ice.values[..., 1, 2] = ds.temp.values[..., 2, 0, 4] = np.nan
    ds.depth.attrs.update(units="m", positive="down")
    return ds


def observations(rng, times, jitter):
    """Six rows at each time: between cells, on land, gross errors, and one time with none."""
    time = np.repeat(times, 6)
    n, row = time.size, np.arange(time.size) % 6
    depth = np.where(row < 3, 0.0, rng.uniform(0, 120, n))
    lat = np.where(row == 5, GRID["lat"][1], rng.uniform(-30, 30, n))
    lon = np.where(row == 5, GRID["lon"][2], rng.uniform(0, 360, n))
    seen = time != (rng.choice(times) if len(times) > 1 else None)
    temp = np.where(seen & (row > 0), rng.normal(10, 1.5, n), np.nan)
    ice = np.where(seen & (row < 2), rng.uniform(0.05, 0.95, n), np.nan)
    return xr.Dataset(
        {
            "temp": ("obs", temp, {"units": "degC"}),
            "temp_error": ("obs", rng.uniform(0.3, 1, n)),
            "ice": ("obs", ice),
            "ice_error": ("obs", rng.uniform(0.05, 0.2, n)),
        },
        {
            "time": ("obs", np.clip(time + rng.uniform(-jitter, jitter, n), 0, times[-1])),
            "depth": ("obs", depth, {"units": "m"}),
            "lat": ("obs", lat),
            "lon": ("obs", lon),
        },
    )


def drift(ds, dt):
    """A model that acts on each column alone, so that it knows no order of the cells."""
    temp, ice, rate = (ds.variables[name].copy() for name in NAMES)
    temp += dt * (ice - 0.5 + rate / 5)
    ice += dt * (0.5 - ice) / 5
    return ds.assign(temp=temp, ice=ice)


def bent(ds):
    return ds.assign(ice=ds.ice * (1 + ds.ice**2) / 2)


def field(rng, *dims):
    values = rng.uniform(1, 1.6, [len(GRID[d]) for d in dims])
    return xr.DataArray(values, {d: GRID[d] for d in dims}, dims)


def given(**options):
    return lambda rng: options


# "once" has no time; "series" is a prior with times; "joint" updates all of them at once.
# Each has its weight in the draw.
CALLS = {
    "enkf once members": 4, "enkf series members": 4, "enkf times members": 3,
    "enkf cycle members": 4, "enks joint members": 3, "enks cycle members": 3,
    "oi once gaussian": 2, "oi series gaussian": 1, "oi times gaussian": 1, "oi cycle gaussian": 1,
    "oi once enoi": 1, "oi series enoi": 1, "oi times enoi": 1, "oi cycle enoi": 1,
}  # fmt: skip
NOT_STATIC = "transform iterations adaptive own-method"
OPTIONS = {
    "denkf": Row(given(method="denkf"), "members"),
    "stochastic": Row(given(method="stochastic"), "members"),
    "own-method": Row(given(method=letkf_weights), "members"),
    "radius-number": Row(given(radius=9000)),
    "radius-depth": Row(given(radius={"horizontal": 9000, "depth": 100})),
    "radius-by-variable": Row(
        given(radius={"ice": 7000, "temp": {"horizontal": 11000, "depth": 150}})
    ),
    "inflation-number": Row(given(inflation=1.4)),
    "inflation-dict": Row(lambda rng: {"inflation": {"ice": 1.5, "temp": field(rng, *GRID)}}),
    "inflation-field": Row(lambda rng: {"inflation": field(rng, "lat", "lon")}),
    "adaptive": Row(given(inflation="adaptive"), "members"),
    "relaxation": Row(given(relaxation=0.7), "members"),
    "rotate": Row(given(rotate=True), "members"),
    "bounds": Row(given(bounds={"ice": (0, 1)})),
    "noise-number": Row(given(noise=0.01), "members"),
    "noise-dict": Row(given(noise={"ice": 0.01, "rate": 0.3}), "members"),
    "noise-field": Row(lambda rng: {"noise": field(rng, "lat", "lon") / 200}, "members"),
    "noise-samples": Row(lambda rng: {"noise": ocean(rng, member=9) / 50}, "members"),
    "iau": Row(given(iau=2.0), "cycle", "rotate iterations"),
    "operator": Row(given(operator=bent), unless="gaussian"),
    "log": Row(given(transform={"ice": "log"}), "members"),
    "logit": Row(given(transform={"ice": "logit"}), "members"),
    "ranks": Row(given(transform={"ice": "ranks"}), "members"),
    "static-members": Row(lambda rng: {"static": ocean(rng, member=9)}, "members", NOT_STATIC),
    "static-times": Row(
        lambda rng: {"static": ocean(rng, time=5), "static_weight": 0.3}, "members", NOT_STATIC
    ),
    "variables-observed": Row(given(variables=["temp", "ice"]), unless="noise-dict"),
    "variables-some": Row(given(variables=["ice", "rate"]), unless="gaussian"),
    "variables-dict": Row(given(variables={"ice": ["ice", "rate"]}), unless="gaussian"),
    "background_check": Row(given(background_check=1.2)),
    "iterations": Row(given(iterations=3), "members", "relaxation adaptive variables-dict"),
    "window-narrow": Row(given(window=0.5), unless="once"),
    "window-wide": Row(given(window=2.0), unless="once"),
    "exact": Row(given(obs_time="exact"), unless="once"),
    "summary": Row(given(keep="summary"), "members"),
    "obs_error": Row(given(obs_error={"temp": 0.6, "ice": 0.1})),
    "obs_correlation": Row(given(obs_correlation={"temp": {"horizontal": 8000, "depth": 200}})),
    "std-field": Row(
        lambda rng: {"std": {"temp": field(rng, *GRID), "ice": field(rng, "lon") / 5}}, "gaussian"
    ),
    "length-depth": Row(given(length_scale={"horizontal": 4000, "depth": 60}), "gaussian"),
    "length-by-variable": Row(
        given(length_scale={"ice": 3000, "temp": {"horizontal": 5000, "depth": 60}}), "gaussian"
    ),
}
REFUSED = [{"cycle", "iterations", "variables"}]  # beyond the pairs that the rows name


def plain_call(rng, words):
    """The call of a row of `CALLS`, with no more options than it needs."""
    times = np.arange(float(rng.choice([1, 3, 3]) if words & {"series", "joint"} else 3))
    members = {"member": 7} if "members" in words else {}
    ds, options = ocean(rng, **members), {"seed": 1}
    obs = observations(rng, times[:1] if "once" in words else times, 0.4 * ("times" not in words))
    if "once" in words:
        obs = obs.drop_vars("time")
    if words & {"series", "joint"}:
        ds = ocean(rng, **members, time=times.size).assign(rate=ds.rate)
    if "times" in words:
        options["times"] = times
    if "cycle" in words:
        ds, options["model"] = ds.assign_coords(time=0.0), xda.Model.from_function(drift, dt=1.0)
    if {"enks", "cycle"} <= words:
        options["lag"] = int(rng.integers(1, 3))
    if "gaussian" in words:
        options |= {"std": {"temp": 1.2, "ice": 0.3}, "length_scale": 4000}
    if "enoi" in words:
        options["static"] = ocean(rng, member=9)
    (name,) = words & {"enkf", "enks", "oi"}
    return Call(name, ds, obs, options, frozenset(words))


def draw(rng):
    """A call with two to four options, and the labels that say which."""
    kind = str(rng.choice(np.repeat(list(CALLS), list(CALLS.values()))))
    call, count = plain_call(rng, set(kind.split())), rng.integers(2, 5)
    labels, options = [], {}
    for label in rng.permutation(list(OPTIONS)).tolist():
        new = OPTIONS[label].function(rng)
        words = call.words | {label, *labels, *options, *new}
        fits = all(OPTIONS[each].applies(words) for each in [*labels, label])
        if fits and options.keys().isdisjoint(new) and not any(r <= words for r in REFUSED):
            labels, options = [*labels, label], options | new
        if len(labels) == count:
            break
    call = replace(call.but(**options), words=call.words | {*labels, *options})
    return call, f"{kind}: {', '.join(labels)}"

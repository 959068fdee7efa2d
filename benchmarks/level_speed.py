"""Placing 100,000 observations on levels that vary, against the same on fixed levels."""

import time

import numpy as np
import xarray as xr

import xda  # noqa: F401

MEMBERS, LEVELS, ROWS, COLUMNS, COUNT = 40, 30, 100, 120, 100_000


def states(kind, curvilinear, rng):
    """One ensemble on fixed levels, and on levels that differ by column and member."""
    flat, s = ("y", "x"), (np.arange(LEVELS) + 0.5) / LEVELS
    lat, lon = np.linspace(40, 50, ROWS), np.linspace(0, 12, COLUMNS)
    coords = {"lat": ("y", lat), "lon": ("x", lon)}
    if curvilinear:
        coords = {
            "lat": (flat, lat[:, None] + 0.01 * lon),
            "lon": (flat, lon - 0.01 * lat[:, None]),
        }
    values = rng.standard_normal((MEMBERS, LEVELS, ROWS, COLUMNS), np.float32)
    ds = xr.Dataset({"q": (("member", "k", *flat), values)}, coords)
    surface = ("member", *flat), rng.standard_normal((MEMBERS, ROWS, COLUMNS), np.float32)
    relief = rng.uniform(0, 1, (ROWS, COLUMNS))
    if kind == "depth":
        terms = "s: k C: C eta: zeta depth: h depth_c: hc"
        attrs = {"standard_name": "ocean_s_coordinate_g2", "formula_terms": terms}
        varying = ds.assign(zeta=surface, h=(flat, 1000 + 500 * relief), C=("k", -(s**2)), hc=20.0)
        fixed = ds.assign_coords(depth=("k", 1000 * s, {"units": "m"}))
        return fixed, varying.assign_coords(k=("k", -s, attrs))
    ps = surface[0], 100 * surface[1] + 1e5 - 5e3 * relief, {"units": "Pa"}
    varying = ds.assign(PS=ps, hyam=("k", 0.1 * (1 - s)), hybm=("k", s))
    return ds.assign_coords(pressure=("k", 1e5 * s, {"units": "Pa"})), varying


def seconds(state, obs):
    start = time.process_time()
    assert state.da.departures(obs).used.all()
    return time.process_time() - start


def main():
    rng = np.random.default_rng(0)
    for kind, span, units in (("depth", (20, 900), "m"), ("pressure", (2e4, 9e4), "Pa")):
        spans = {"lat": (41, 49), "lon": (1, 11), kind: span}
        coords = {name: ("obs", rng.uniform(*ends, COUNT)) for name, ends in spans.items()}
        obs = xr.Dataset({"q": ("obs", rng.standard_normal(COUNT))}, coords)
        obs[kind].attrs["units"] = units
        for curvilinear in (False, True):
            pair = states(kind, curvilinear, rng)
            fixed, varying = np.min([[seconds(ds, obs) for ds in pair] for _ in range(4)], axis=0)
            print(
                f"{kind:8} {'curvilinear' if curvilinear else 'rectilinear'}  fixed {fixed:.2f} s  "
                f"varying {varying:.2f} s  ratio {varying / fixed:.1f}"
            )


if __name__ == "__main__":
    main()

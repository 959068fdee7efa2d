"""One localized analysis of the globe: against NEDAS, on two cores, and at ten times the size."""

import json
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import xarray as xr
from _common import best_time, in_process

import xda  # noqa: F401
from xda.filters._departures import compare
from xda.filters._options import Options
from xda.state._space import Space

RADIUS, ERROR = 1000.0, 0.5


def global_case(scale=1, members=40):
    """``scale`` times 90 x 180 points and 10,000 observations, always 60 or so per point."""
    rows, count, shrink = round(90 * scale**0.5), 10_000 * scale, scale**-0.5
    lat, lon = (np.arange(rows) + 0.5) * 180 / rows - 90, np.arange(2 * rows) * 180 / rows
    zero = xr.Dataset({"t": (("lat", "lon"), np.zeros((rows, 2 * rows)))}, {"lat": lat, "lon": lon})
    fields = zero.da.perturb(members + 1, 1.0, length_scale=500 * shrink, seed=0)
    rng = np.random.default_rng(1)
    at = {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(0, 360, count),
    }
    obs = fields.isel(member=-1, drop=True).da.observe(at, error=ERROR, seed=2)
    return fields.isel(member=slice(members)).copy(deep=True), obs, RADIUS * shrink


def measure(scale):
    prior, obs, radius = global_case(scale)
    prior.da.enkf(obs, radius=radius)  # loads the compiled kernels
    seconds = best_time(lambda: prior.da.enkf(obs, radius=radius), 7 if scale == 1 else 3)
    tracemalloc.start()
    prior.da.enkf(obs, radius=radius)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def nedas():
    """Its seconds, and its largest difference from our analysis."""
    from xda.state._neighbours import Index

    prior, obs, radius = global_case()
    grid = prior.isel(member=0)
    space, (found,) = Space.of(grid, radius, "radius"), compare(prior, obs, Options())
    index = Index(found.observed.points(space), space.metric)
    case = index.query(space.places(grid.t).points)._asdict() | {
        "x": prior.t.values.reshape(40, -1),
        "expected": prior.da.enkf(obs, radius=radius).t.values.reshape(40, -1),
        "predicted": found.ensemble,
        "value": found.observed.value,
        "error": found.observed.error,
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/case.npz", **case)
        return in_process(
            Path(__file__).parent / "peers/nedas_loop.py", f"{folder}/case.npz", peer=True
        )


def main():
    peer, difference = nedas()
    (one, memory), (two, _) = (in_process(__file__, 1, threads=n) for n in (1, 2))
    large, large_memory = in_process(__file__, 10)
    print(f"NEDAS loop, 1 core    {peer:6.3f} s  (analyses differ by at most {difference:.0e})")
    print(
        f"xda call, 1 core      {one:6.3f} s  {peer / one:.1f} times as fast; peak {memory:.0f} MB"
    )
    print(f"xda call, 2 cores     {two:6.3f} s  {one / two:.2f} times one core")
    growth = f"time x{large / one:.1f}, memory x{large_memory / memory:.1f}"
    print(f"ten times the points  {large:6.3f} s  {growth}")


if __name__ == "__main__":
    print(json.dumps(measure(int(sys.argv[1])))) if sys.argv[1:] else main()

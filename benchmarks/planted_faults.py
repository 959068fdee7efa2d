"""Do the checks on the numbers find a fault that was planted, and keep quiet where there is none?

Each real ensemble loses its attributes and the names of its variables. One state that is not among
its members is the truth, and is observed at random places. The seed also chooses the call: a
single ``enkf``, ``oi``, or cycling with a persistence forecast.

    python benchmarks/planted_faults.py [develop | cost]

``develop`` runs the seeds and the ensembles on which the limits were chosen. ``cost`` gives the
checks' own share of the CPU time of two cases of step_speed.py.
"""

import re
import sys
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import xarray as xr
from _common import DATA, scored_seeds

import xda

RECORDS, OUTPUT = DATA.parent / "records", DATA.parent / "model-output"
COUNT = 300  # observations of each variable

#: For each fault, what the first cause that a warning names must say to point the right way.
POINTS = {
    "units": "units",
    "offset": "bias",
    "wrong level": "level",
    "mirrored longitudes": "longitudes|positions",
    "swapped components": "swapped",
    "unturned components": "along the grid",
    "fill in the state": "fill",
    "fill in the observations": "fill",
}


class Case(NamedTuple):
    prior: xr.Dataset
    truth: xr.Dataset
    error: float
    units: tuple[float, float]  # the factor and the offset of a likely mistake
    climate: xr.Dataset | None = None


def bare(ds, *names):
    ds = ds[list(names)].rename(dict(zip(names, "abc", strict=False)))
    return ds.drop_vars([n for n in ds.coords if n not in ("lat", "lon", "depth", "pressure")])


def lagged(path, name, reach, error, units):
    """The states around a time as its forecast ensemble, and those of any time as a climate."""
    record = bare(xr.load_dataset(path), name).drop_attrs().rename(time="member")

    def case(rng):
        count = record.sizes["member"]
        now = rng.integers(reach, count - reach)
        near = now + np.delete(np.arange(-reach, reach + 1), reach)
        far = rng.choice(np.delete(np.arange(count), now), 30, replace=False)
        prior, truth, climate = (record.isel(member=each) for each in (near, now, far))
        return Case(prior, truth, error, units, climate)

    return case


def one_left_out(members, error, units):
    def case(rng):
        ds = members.isel(time=rng.integers(members.sizes.get("time", 1)), missing_dims="ignore")
        i = rng.integers(ds.sizes["member"])
        return Case(ds.drop_isel(member=i), ds.isel(member=i), error, units)

    return case


def ensembles():
    places = {"latitude": "lat", "longitude": "lon"}
    era5 = xr.load_dataset(DATA / "era5_eda_members.nc")
    era5 = bare(era5.rename(**places, number="member", isobaricInhPa="pressure"), "t").drop_attrs()
    arctic = xr.load_dataset(OUTPUT / "polar_stereographic_arctic20.nc").isel(depth=[0, 5, 8, 10])
    arctic = bare(arctic.rename(**places, time="member"), "u", "v", "temperature").drop_attrs()
    return {
        "ERA5 members": one_left_out(era5, 0.5, (1, -273.15)),
        "Arctic Ocean": one_left_out(arctic, 0.02, (100, 0)),
        "Atlantic pressure": lagged(RECORDS / "ncep_pressure_daily.nc", "slp", 3, 1.0, (100, 0)),
        "UK temperature": lagged(RECORDS / "era5_uk_hourly.nc", "t2m", 3, 0.3, (1, -273.15)),
        "Altimetry": lagged(RECORDS / "altimetry_daily.nc", "adt", 5, 0.02, (100, 0)),
    }


def level_of(ds):
    return next((dim for dim in ("depth", "pressure") if dim in ds.dims), None)


def east_of(ds):
    """The angle from east to the grid's x axis, from the positions alone."""
    north, east = np.gradient(ds.lat, axis=1), np.gradient(ds.lon, axis=1)
    return xr.DataArray(
        np.arctan2(north, east * np.cos(np.radians(ds.lat.values))), dims=("Y", "X")
    )


def observed(truth, error, rng, count=COUNT):
    """``truth`` with noise, in random cells that have a value."""
    cells = rng.choice(np.flatnonzero(truth.a.notnull()), count)
    index = zip(truth.a.dims, np.unravel_index(cells, truth.a.shape), strict=True)
    obs = truth.isel({dim: xr.DataArray(i, dims="obs") for dim, i in index})
    errors = {name: 0.2 if name == "c" else error for name in obs}  # the third is a temperature
    obs = obs.map(lambda v: v + rng.normal(0, errors[v.name], count))
    return obs.assign({f"{name}_error": size for name, size in errors.items()})


def planted(fault, case, rng):
    """The prior and the observations with that fault, or None if this ensemble cannot have it."""
    prior, truth, level = case.prior, case.truth, level_of(case.prior)
    if (fault == "wrong level" and not level) or ("components" in fault and "b" not in prior):
        return None
    if fault == "wrong level":
        truth = truth.roll({level: truth.sizes[level] // 2})
    elif fault == "mirrored longitudes":  # the fields are stored from east to west
        dim = truth.lon.dims[-1]
        truth = truth.map(lambda v: v.copy(data=v.isel({dim: slice(None, None, -1)}).values))
    elif fault == "swapped components":
        truth = truth.rename(a="b", b="a")
    elif fault == "unturned components":
        flow = (truth.a + 1j * truth.b) * np.exp(1j * east_of(truth))
        truth = truth.assign(a=flow.real, b=flow.imag)
    obs = observed(truth, case.error, rng)
    if fault == "units":
        factor, offset = case.units
        obs = obs.assign(a=factor * obs.a + offset, a_error=factor * case.error)
    elif fault == "offset":
        deviation = float(np.sqrt(prior.a.var("member", ddof=1).mean() + case.error**2))
        obs["a"] = obs.a + rng.choice([-1, 1]) * rng.uniform(4, 8) * deviation
    elif fault == "fill in the observations":
        obs["a"] = obs.a.where(rng.random(COUNT) > 0.05, rng.choice([-999, -99.9, 9999, 1e20]))
    elif fault == "fill in the state":  # the land that it has, and a fifth of its columns
        dim = truth.lon.dims[-1]
        sea = xr.DataArray(np.arange(truth.sizes[dim]) > truth.sizes[dim] // 5, dims=dim)
        prior = prior.assign(a=prior.a.where(sea).fillna(rng.choice([0, -999, 1e20])))
    return prior, obs


def faultless(case, rng):
    prior, obs = case.prior, observed(case.truth, case.error, rng)
    mean = prior.mean("member")
    yield "as it is", prior, obs
    yield "five observations", prior, obs.head(obs=5)
    yield "thirty observations", prior, obs.head(obs=30)
    yield "a third of the spread", mean + (prior - mean) / 3, obs
    if case.climate is not None:
        yield "climatological", case.climate, obs


def said(prior, obs, seed):
    """The DataWarnings of the call that ``seed`` chooses."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if seed % 3 == 0:
            prior.da.enkf(obs)
        elif seed % 3 == 1:
            prior.mean("member").da.oi(obs, static=prior)
        else:
            obs = obs.assign_coords(time=("obs", np.arange(obs.sizes["obs"]) % 3.0))
            prior.assign_coords(time=0.0).da.enkf(obs, model=lambda ds, dt: ds, inflation=1.1)
    return [str(each.message) for each in caught if each.category is xda.DataWarning]


def first_cause(text):
    return re.split(r", or |\. ", text.partition("Likely cause: ")[2])[0]


def twins(seed):
    """Cycling on Lorenz-96, also from a climate and with filters that diverge."""
    model = xda.Lorenz96()
    truth = model.simulate(100, seed=seed)
    obs = truth.da.observe(error=1.0, seed=seed)
    near = truth.isel(time=0).da.perturb(20, 1.0, seed=seed)
    climate = model.simulate(1000, seed=seed + 1000).isel(time=slice(50, None, 40))
    climate = climate.drop_vars("time").rename(time="member").assign_coords(time=near.time)
    tuned = {"radius": 15, "inflation": 1.04}
    for name, first, seen, options in (
        ("twin", near, obs, tuned),
        ("twin from a climate", climate, obs, tuned),
        ("twin with four sites", near, obs.thin(site=10), tuned),
        ("twin that diverges", near.head(member=5), obs, {}),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            first.da.enkf(seen, model=model, **options)
        yield name, [str(each.message) for each in caught if each.category is xda.DataWarning]


def main(develop):
    cases = list(ensembles().items())[: 3 if develop else None]
    found, alarms = defaultdict(list), defaultdict(list)
    for seed in range(3) if develop else scored_seeds(6):
        quiet = [("Lorenz-96", *each) for each in twins(seed)]
        for name, draw in cases:
            case = draw(rng := np.random.default_rng(seed))
            quiet += [(name, kind, said(*call, seed)) for kind, *call in faultless(case, rng)]
            for fault, pattern in POINTS.items():
                if (call := planted(fault, case, rng)) is not None:
                    texts = said(*call, seed)
                    right = any(re.search(pattern, first_cause(text)) for text in texts)
                    named = any(re.search(pattern, text) for text in texts)
                    found[fault].append((bool(texts), named, right))
                    if not right:
                        print(f"missed: {name}, {fault}, seed {seed}: {texts}")
        for name, kind, texts in quiet:
            alarms[kind].append(bool(texts))
            if texts:
                print(f"false alarm: {name}, {kind}, seed {seed}: {texts}")
    print(f"{'fault':26} runs  warned  named  named first")
    for fault, rows in (found | {"all": [r for each in found.values() for r in each]}).items():
        print(f"{fault:26} {len(rows):4}", *(f"{n:7}" for n in np.sum(rows, axis=0)))
    for kind, rows in alarms.items():
        print(f"faultless, {kind:22} {len(rows):4} runs, {sum(rows)} warned")


def cost():
    from step_speed import jobs

    from xda.filters.checks import _review
    from xda.filters.cycling import _run as cycling
    from xda.filters.offline import _run as offline

    spent, depth = [0.0], [0]

    def timed(function):
        def wrapper(*args, **kwargs):
            start, depth[0] = time.process_time(), depth[0] + 1
            result = function(*args, **kwargs)
            depth[0] -= 1
            spent[0] += (time.process_time() - start) * (depth[0] == 0)
            return result

        return wrapper

    for owner, names in (
        (_review.Review, ["of", "opening", "findings", "findings_of_run"]),
        (cycling, ["fills_now", "warn_of"]),
        (offline, ["fills_now", "warn_of"]),
    ):
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))
    every = jobs()
    for name in ("globe, 1 level", "Lorenz-96, ETKF", "Lorenz-96, LETKF"):
        every[name]()  # compiles
        spent[0], start = 0.0, time.process_time()
        for _ in range(5):
            every[name]()
        total = time.process_time() - start
        print(f"{name:18} {total / 5:.3f} s, of which the checks {spent[0] / total:.1%}")


if __name__ == "__main__":
    cost() if sys.argv[1:] == ["cost"] else main(develop=sys.argv[1:] == ["develop"])

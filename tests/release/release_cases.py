"""What each release offered, and what the first computed, in terms that later ones must understand.

``python tests/release/release_cases.py N`` records release N's interface in ``tests/fixtures``.
The results beside it are those of ``CASES`` at commit 3a971d1. No record is ever written again.
"""

import argparse
import inspect
import json
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import xarray as xr

import xda
from xda.cli._main import _parser

FIXTURES = Path(__file__).parents[1] / "fixtures"
INTERFACES = sorted(FIXTURES.glob("release_*_interface.json"))
RESULTS = FIXTURES / "release_1_results.npz"


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def _members(owner, obj):
    found = {}
    for name in (name for name in dir(obj) if not name.startswith("_")):
        value = inspect.getattr_static(obj, name)
        value = getattr(value, "__func__", value)
        found[f"{owner}.{name}"] = _parameters(value) if inspect.isfunction(value) else None
    return found


def signatures():
    """Each public name with its parameters as `[name, kind, default]`; None for an attribute."""
    ds, found = xr.Dataset(), {}
    for name in xda.__all__:
        value = getattr(xda, name)
        learned = getattr(value, "__module__", "").startswith("xda.learn")  # no public constructor
        learned |= name.endswith("Warning")  # nor have these a signature
        found[f"xda.{name}"] = _parameters(value) if callable(value) and not learned else None
    for name in ("fetch", "open_dataset"):
        found[f"xda.tutorial.{name}"] = _parameters(getattr(xda.tutorial, name))
    for owner, obj in {"ds.da": ds.da, "ds.rfm": ds.rfm, "ds.da.plot": ds.da.plot}.items():
        found |= _members(owner, obj)
    for kind in STARTS:
        found |= _members(kind, stored(kind))
    return found


def flags(parser):
    """Each command's flags and positional arguments, with their count of values and choices."""
    found = {}
    for position, action in enumerate(parser._actions):
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                found |= {f"{command} {flag}": about for flag, about in flags(inner).items()}
            continue
        place = sum(not earlier.option_strings for earlier in parser._actions[:position])
        for flag in action.option_strings or [f"argument {place}"]:
            choices = action.choices and sorted(action.choices)
            found[flag] = {"nargs": action.nargs, "choices": choices, "required": action.required}
    return found


def _waves(*shape):
    """Numbers that look random, and that no library's random generator can change."""
    index = np.arange(np.prod(shape), dtype=float)
    return (np.sin(index**2 / 7) + np.cos(index * 1.3)).reshape(shape)


def _ring(size, times=None):
    if times is None:
        return xr.Dataset({"u": ("site", 2 * _waves(size))})
    return xr.Dataset({"u": (("time", "site"), 2 * _waves(times, size))})


def _lorenz63():
    return xr.Dataset({"x": 5.0, "y": 8.0, "z": 18.0})


STARTS = {
    "closure": lambda: _ring(8),
    "diffusion": lambda: xr.Dataset({"x": ("time", [0.5, 1.0])}, {"time": [0, 0.2]}),
    "driven_lorenz96": lambda: _ring(40).assign(theta=1.1, a1=4.0, a2=5.0, a3=20.0),
    "hybrid": lambda: _lorenz63().da.forecast(xda.Lorenz63(), 30),
    "kuramoto_sivashinsky": lambda: _blank("kuramoto_sivashinsky"),
    "linear": lambda: _ring(3, times=2),
    "lorenz63": _lorenz63,
    "lorenz96": lambda: _blank("lorenz96"),
    "rafda": _lorenz63,
    "random_feature_map": lambda: _ring(7, times=2).assign_coords(time=[0, 0.01]),
    "semiparametric": lambda: _ring(40).assign(theta=1.1, theta_history=("delay", [1.05])),
    "two_scale_lorenz96": lambda: _ring(4).assign(v=(("site", "subsite"), np.eye(4, 2))),
}


def stored(kind):
    return xda.load_model(FIXTURES / f"model_v1_{kind}.nc")


@cache
def _spun_up(kind):
    return stored(kind).simulate(0, seed=0)


def _blank(kind):
    return _spun_up(kind).map(lambda v: v.copy(data=_waves(*v.shape)))


def _forecast(kind, members):
    start = STARTS[kind]()
    if members:
        start = start.da.perturb(members, 0.01, seed=1)
    return start.da.forecast(stored(kind), 4, seed=2)


def _filtered(kind):
    """Three cycles with a stored model."""
    start, model = STARTS[kind](), stored(kind)
    grid = [dim for dim in start.dims if dim not in ("time", "delay")]
    start = start.assign_coords({dim: start[dim].variable for dim in grid})
    obs = start.da.forecast(model, 3, seed=0).isel(time=slice(1, None))
    first = start.da.perturb(5, 0.05, seed=1)
    return first.da.enkf(obs[list(start)[:1]], model=model, obs_error=0.3, seed=2)


def _ocean():
    grid = {"depth": [0.0, 50, 200], "lat": np.linspace(-60, 60, 4), "lon": np.arange(6) * 60.0}
    t = 280 + _waves(6, 3, 4, 6)
    t[..., 1, 2] = np.nan
    prior = xr.Dataset({"t": (("member", *grid), t), "forcing": ("member", _waves(6))}, grid)
    prior["ssh"] = (prior.t.isel(depth=1, drop=True) - 280) ** 2
    values = _waves(5, 25)
    place = {"lat": 30 * values[0], "lon": 90 * values[1], "depth": 100 + 49 * values[2]}
    obs = xr.Dataset(
        {"t": ("obs", 280 + values[3]), "t_error": ("obs", 0.7 + values[4] / 5)},
        {name: ("obs", at) for name, at in place.items()},
    )
    return prior, obs


def _analysis(times=False, **options):
    prior, obs = _ocean()
    if times:
        prior = xr.concat([prior, prior + 0.5], "time").assign_coords(time=[0, 1])
        obs = obs.assign_coords(time=("obs", np.arange(25) % 2))
    return prior.da.enkf(obs, seed=3, **options)


def _cycles(model=None, lag=0, **options):
    first = xr.Dataset({"u": (("member", "site"), 2 + _waves(6, 10))}, {"site": np.arange(10)})
    first.site.attrs["period"] = 10
    times = {"time": [0.1, 0.15, 0.25, 0.3], "site": [0, 2, 3, 7]}
    obs = xr.Dataset({"u": (("time", "site"), 2 + _waves(4, 4))}, times)
    model = model or xda.Lorenz96(size=10)
    first = first.assign_coords(time=0.0)
    return first.da.enks(obs, model=model, lag=lag, obs_error=0.8, seed=4, **options)


def _drift(ds, dt, rate, rng):
    return ds.assign(u=ds.u.roll(site=1) * rate + ds.kick, kick=ds.kick / 2 + rng.normal())


def _departures():
    prior, obs = _ocean()
    return prior.da.departures(obs, background_check=1.5).drop_vars("reason")


def _scores():
    prior, obs = _ocean()
    return prior.da.verify(obs)


def _cases():
    own = xda.Model.from_function(_drift, dt=0.05, parameters={"rate": 0.9}, memory={"kick": 0.0})
    extras = {
        "rotated": {"rotate": True, "noise": 0.2, "inflation": 1.1},
        "adaptive": {"inflation": "adaptive", "relaxation": 0.5, "background_check": 2},
        "operator": {"operator": lambda ds: ds + ds**2 / 1e5, "inflation": 1.05},
        "summary": {"keep": "summary"},
    }
    cases = {"departures": _departures, "verify": _scores}
    for method in ("etkf", "denkf", "stochastic"):
        for label, radius in {"global": None, "local": 6000}.items():
            cases[f"{method}-{label}"] = partial(_analysis, method=method, radius=radius)
        for label, radius in {"global": None, "local": 4}.items():
            cycles = partial(_cycles, method=method, radius=radius)
            cases[f"{method}-{label}-cycled"] = cycles
            cases[f"{method}-{label}-smoothed"] = partial(cycles, lag=2, estimate={"forcing": 1})
    for label, options in extras.items():
        cases[label] = partial(_analysis, radius={"horizontal": 6000, "depth": 120}, **options)
        cases[f"{label}-cycled"] = partial(_cycles, radius=4, **options)
    cases["bounds"] = partial(_analysis, radius=6000, bounds={"t": (279.5, 280.5)})
    cases["times"] = partial(_analysis, times=True, method="stochastic", radius=6000, noise=0.1)
    cases["window"] = partial(_cycles, window=0.1, bounds={"u": (0, None)})
    cases["function"] = partial(_cycles, own, rotate=True, estimate={"rate": 0.05}, lag=1)
    cases["plain-function"] = partial(_cycles, lambda ds, dt: ds * (1 - dt), radius=4)
    for kind in STARTS:
        cases[f"{kind}-forecast"] = partial(_forecast, kind, 0)
        cases[f"{kind}-members"] = partial(_forecast, kind, 3)
        cases[f"{kind}-filter"] = partial(_filtered, kind)
    return cases


CASES = _cases()


def results(case):
    """The numbers of one case, by `case/variable`."""
    ds = CASES[case]()
    return {
        f"{case}/{name}": variable.values
        for name, variable in ds.variables.items()
        if variable.dtype.kind in "biuf"
    }


if __name__ == "__main__":
    about = {"signatures": signatures(), "flags": flags(_parser())}
    lines = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for part, rows in about.items()
    ]
    with (FIXTURES / f"release_{int(sys.argv[1])}_interface.json").open("x") as file:
        file.write("{" + ",\n".join(lines) + "}\n")

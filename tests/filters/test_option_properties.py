"""Options that are each right must be right together.

Each seed draws a call (see `option_draws`). Its result is compared with the textbook's, where there
is one, and with those of some other calls that must give the same. To run other seeds, or to check
every property that applies to each:

    XDA_DRAWS=0:3000 XDA_PROPERTIES=99 pytest tests/filters/test_option_properties.py
"""

import itertools
import os
import warnings
from tempfile import TemporaryDirectory

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from option_draws import NAMES, Row, draw, ocean
from option_reference import expected, summary

SEEDS = range(*map(int, os.environ.get("XDA_DRAWS", "0:30").split(":")))
PER_DRAW = int(os.environ.get("XDA_PROPERTIES", "2"))
DIAGNOSTICS = ["obs_used", "chi_squared", "spread_ratio"]
RANDOM = "stochastic noise rotate"  # their draws go by position, so no order may change


def assert_same(got, right, tolerance=1e-6):
    """Equal in the variables of `right`, whatever the order of dimensions and labels."""
    order = {dim: np.argsort(i % 360 if dim == "lon" else i) for dim, i in got.indexes.items()}
    for name in [*right.data_vars, *(n for n in DIAGNOSTICS if n in right.coords)]:
        ours, theirs = got.variables[name], right.variables[name]
        assert set(ours.dims) == set(theirs.dims), f"{name} has {ours.dims}, not {theirs.dims}"
        values = ours.transpose(*theirs.dims).values[np.ix_(*(order[d] for d in theirs.dims))]
        assert_allclose(values, theirs.values, tolerance, tolerance, err_msg=name, verbose=False)


def same(change, tolerance=1e-6):
    """The property that `change(call, rng)` leaves the result as it is."""
    return lambda call, result, rng: assert_same(change(call, rng).run(), result, tolerance)


def same_with(tolerance=1e-6, **options):
    return same(lambda call, rng: call.but(**options), tolerance)


def on_fields(change, *keys):
    """Applies `change(x, rng)` to the labelled arrays among `keys`, also within a dict."""

    def changed(call, rng):
        def one(x):
            if isinstance(x, dict):
                return {name: one(value) for name, value in x.items()}
            return change(x, rng) if isinstance(x, xr.Dataset | xr.DataArray) else x

        every = call.options | {"ds": call.ds, "obs": call.obs}
        return call.but(**{key: one(every[key]) for key in keys if key in every})

    return changed


def shuffled(*dims):
    return lambda x, rng: x.isel({d: rng.permutation(x.sizes[d]) for d in dims if d in x.dims})


def flipped(x, rng):
    return x.isel({d: slice(None, None, -1) for d in ("depth", "lat", "lon") if d in x.dims})


def transposed(x, rng):
    return x.transpose(*rng.permutation(list(x.dims)).tolist())


def backwards(ds, rng):
    return ds[list(ds)[::-1]]


def from_180(x, rng):
    x = x.assign_coords(lon=(x.lon + 180) % 360 - 180)
    return x.sortby("lon") if "lon" in x.dims else x


def float32_coordinates(x, rng):
    return x.assign_coords({d: x[d].astype("f4") for d in ("lat", "lon") if d in x.coords})


def chunked(x, rng):
    return x.chunk({dim: int(rng.integers(-(-n // 2), n + 1)) for dim, n in x.sizes.items()})


def in_fahrenheit(ds, rng):
    ds = ds.assign(temp=(1.8 * ds.temp + 32).assign_attrs(units="degF"))
    if "obs" not in ds.dims:
        return ds
    depth = (100 * ds.depth.variable).copy()
    depth.attrs["units"] = "cm"
    return ds.assign(temp_error=1.8 * ds.temp_error).assign_coords(depth=depth)


def state_in_kelvin(call, result, rng):
    got = call.but(ds=call.ds.assign(temp=(call.ds.temp + 273.15).assign_attrs(units="K"))).run()
    assert_same(got.assign(temp=got.temp - 273.15), result)


def inflation_by_variable(call, rng):
    names = ["temp", "ice"] if "gaussian" in call.words else NAMES
    return call.but(inflation=dict.fromkeys(names, call.options["inflation"]))


def static_of_no_weight(call, rng):
    return call.but(static=ocean(rng, member=4), static_weight=0.0)


def textbook(call, result, rng):
    right = expected(call)
    if "summary" in call.words:
        right = summary(right)
    elif "rotate" in call.words:  # which keeps the mean and the spread
        result, right = summary(result), summary(right)
    if call.words & {"series", "times"}:  # what is the same at all times need have none
        fixed = [name for name in right if "time" not in result.variables[name].dims]
        result = result.assign({name: result[name].broadcast_like(right.time) for name in fixed})
    assert_same(result, right)


def summary_of_the_members(call, result, rng):
    assert_same(result, summary(call.but(keep=None).run()).reset_coords(drop=True))


def first_cycle(call, result, rng):
    obs = call.obs.isel(obs=(call.obs.time < 0.5).values)
    if obs.temp.notnull().any():
        assert_same(call.but(obs=obs, model=None).run(), result.isel(time=0))


def separate_calls(call, result, rng):
    for i, time in enumerate(result.time.values):
        obs = call.obs.isel(obs=(call.obs.time.round() == time).values)
        ds = call.ds.isel(time=i) if "series" in call.words else call.ds.assign_coords(time=time)
        assert_same(call.but(ds=ds, obs=obs, times=None).run(), result.isel(time=i))


def resumed(call, result, rng):
    end = 1.0 if "window-wide" in call.words else rng.choice([0.5, 1.5])
    with TemporaryDirectory() as folder:
        call = call.but(store=f"{folder}/run.zarr")
        call.but(obs=call.obs.isel(obs=(call.obs.time <= end).values)).run()
        assert_same(call.run(), result)


def one_reading(call, result, rng):
    """A lazy prior that differs each time it is computed is analysed as one of its versions."""
    temp, readings = call.ds.temp, itertools.count()

    def version(number):
        return np.roll(temp.values, number, temp.get_axis_num("member"))

    def with_temp(data):
        return call.but(ds=call.ds.assign(temp=temp.copy(data=data)))

    task = dask.delayed(lambda: version(next(readings)))()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xda.backend._reread._HELD", 0)  # as if the prior were large
        got = with_temp(dask.array.from_delayed(task, temp.shape, float)).run()
    versions = [result, *(with_temp(version(i)).run() for i in range(1, min(next(readings), 7)))]
    assert_same(got, min(versions, key=lambda right: float(abs(right.temp - got.temp).max())))


FIELDS = "inflation", "static", "std"
WITH_FIELDS = "inflation-dict inflation-field static enoi std-field"
TEXTBOOK = Row(textbook, unless="stochastic noise adaptive ranks iterations iau exact window-wide")
NO_TEXTBOOK = [{"rotate", "bounds"}, {"rotate", "transform"}, {"gaussian", "radius"}]
NO_TEXTBOOK += [{"rotate", "cycle", "operator"}, {"obs_correlation"}]
PROPERTIES = {
    "on Dask": Row(same(on_fields(chunked, "ds", *FIELDS))),
    "one reading of a lazy prior": Row(one_reading, "members"),
    "order of observations": Row(same(on_fields(shuffled("obs"), "obs")), unless="stochastic"),
    "order of members": Row(same(on_fields(shuffled("member"), "ds", "static")), unless=RANDOM),
    "order of variables": Row(same(on_fields(backwards, "ds", "obs", "static")), unless=RANDOM),
    "order of dimensions": Row(same(on_fields(transposed, "ds", *FIELDS)), unless="noise"),
    "order of labels": Row(same(on_fields(flipped, "ds")), unless="noise"),
    "order of the fields' labels": Row(
        same(on_fields(shuffled("lat", "lon"), *FIELDS)), WITH_FIELDS
    ),
    "state from -180": Row(same(on_fields(from_180, "ds")), unless="noise"),
    "observations from -180": Row(same(on_fields(from_180, "obs"))),
    "fields from -180": Row(same(on_fields(from_180, *FIELDS)), WITH_FIELDS),
    "fields on float32": Row(same(on_fields(float32_coordinates, *FIELDS)), WITH_FIELDS),
    "state on float32": Row(same(on_fields(float32_coordinates, "ds"), 1e-3), unless="ranks"),
    "state in kelvin": Row(state_in_kelvin),
    "the rest in other units": Row(
        same(on_fields(in_fahrenheit, "obs", "static")), "", "obs_error"
    ),
    "inflation by variable": Row(same(inflation_by_variable), "inflation-number"),
    "radius with units": Row(same_with(radius={"horizontal": "9e6 m"}), "radius-number"),
    "radius by variable": Row(same_with(radius={"temp": 9000, "ice": 9000}), "radius-number"),
    "all variables": Row(same_with(variables=NAMES), unless="variables gaussian"),
    # With an operator, observations on land get random draws too, so the others get other ones.
    "an idle operator": Row(
        same_with(operator=lambda ds: ds), unless="operator gaussian bounds stochastic"
    ),
    "an idle static": Row(
        same(static_of_no_weight, 1e-4),
        "members",
        "static transform iterations adaptive own-method",
    ),
    "an idle check": Row(same_with(background_check=1e6), unless="background_check"),
    "idle bounds": Row(same_with(bounds={"ice": (-1e6, 1e6)}), unless="bounds logit"),
    "summary of the members": Row(summary_of_the_members, "summary"),
    "first cycle": Row(first_cycle, "cycle", f"enks exact window-wide iau {RANDOM}"),
    "separate calls": Row(separate_calls, "series times", f"exact window-wide adaptive {RANDOM}"),
    "resumed": Row(resumed, "cycle"),
}


@pytest.mark.parametrize("seed", SEEDS)
def test_options_drawn_together(seed):
    rng = np.random.default_rng(seed)
    call, description = draw(rng)
    names = [name for name, row in PROPERTIES.items() if row.applies(call.words)]
    checks = {name: PROPERTIES[name] for name in rng.permutation(names).tolist()[:PER_DRAW]}
    if TEXTBOOK.applies(call.words) and not any(words <= call.words for words in NO_TEXTBOOK):
        checks["textbook"] = TEXTBOOK
    failures, name = {}, "the call itself"
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # so few members are rightly warned of
        try:
            result = call.run()
        except Exception as error:
            failures[name], checks = error, {}
        for name, row in checks.items():
            try:
                row.function(call, result, np.random.default_rng(seed))
            except Exception as error:
                failures[name] = error
    if failures:
        lines = [f"  {name}: {' '.join(repr(e).split())}" for name, e in failures.items()]
        heading = f"XDA_DRAWS={seed}:{seed + 1} ({description})"
        raise AssertionError("\n".join([heading, *lines])) from next(iter(failures.values()))

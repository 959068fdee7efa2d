"""What the manual says that a call of `option_draws` gives, worked out without xda."""

import numpy as np
import xarray as xr
from option_draws import NAMES, drift
from scipy.special import expit, logit
from textbook import gaspari_cohn, haversine, hybrid_update, kalman

OBSERVED = ["temp", "ice"]
TRANSFORMS = {  # forward, inverse, slope
    None: (lambda x: x, lambda z: z, np.ones_like),
    "log": (np.log, np.exp, lambda x: 1 / x),
    "logit": (logit, expit, lambda x: 1 / (x * (1 - x))),
}


def expected(call):
    """The result of `call`, without its diagnostics."""
    ds, obs, options = call.ds, call.obs, call.options
    analyse = next(f for word, f in ANALYSES.items() if word in call.words)
    if "once" in call.words:
        return analyse(ds, obs, options)
    times = np.unique(obs.time.round())
    near = (abs(obs.time - obs.time.round()) <= options.get("window", 1) / 2).values
    obs = obs.assign_coords(time=obs.time.round()).isel(obs=near)
    if "joint" in call.words:
        return analyse(ds, obs, options)
    results = []
    for i, time in enumerate(times):
        now = obs.isel(obs=(obs.time == time).values)
        if "cycle" in call.words and i:
            ds = drift(results[-1][NAMES], 1.0)
        prior = ds.isel(time=i) if "time" in ds.dims else ds.assign_coords(time=time)
        first = max(0, i - options.get("lag", 0))
        results[first:] = [analyse(prior, now, options, past) for past in results[first:]]
        results.append(analyse(prior, now, options))
    return xr.concat(results, "time", data_vars="all")


def summary(ds):
    spreads = ds.std("member", ddof=1, skipna=False).rename({n: f"{n}_spread" for n in ds})
    return ds.mean("member", skipna=False).assign(spreads.data_vars)


def cells(x):
    """The coordinates of the cells of `x`, as columns. A field without levels is at the surface."""
    dims = [dim for dim in x.dims if dim != "member"]
    columns = np.meshgrid(*(x[dim].values for dim in dims), indexing="ij")
    return {"depth": np.zeros(1)} | {
        d: c.reshape(-1, 1) for d, c in zip(dims, columns, strict=True)
    }


def matrix(x):
    return x.transpose("member", ...).values.reshape(x.sizes["member"], -1)


def interpolation(x, obs):
    """`(observations, cells)`: linear along each axis, from the cells that are sea; NaN on land."""
    h = np.isfinite(x.isel(member=0, missing_dims="ignore").values).reshape(-1, 1) * 1.0
    for dim, column in cells(x).items():
        if dim in x.dims:
            axis, period = x[dim].values, 360 if dim == "lon" else None
            hats = [np.interp(obs[dim], axis, row, period=period) for row in np.eye(axis.size)]
            h = h * np.array(hats)[np.searchsorted(axis, column[:, 0])]
    return (h / np.where(h.sum(0) >= 0.01, h.sum(0), np.nan)).T


def predicted(ds, obs, options):
    """`(members, observations)`, with those of one variable after those of the other."""
    ds = options.get("operator", lambda ds: ds)(ds)
    return np.hstack([np.nan_to_num(matrix(ds[n])) @ interpolation(ds[n], obs).T for n in OBSERVED])


def measured(obs, name, options):
    error = options.get("obs_error", {}).get(name, obs[f"{name}_error"].values)
    return obs[name].values, np.broadcast_to(error, obs[name].shape)


def lengths(size, name):
    """A radius or a length scale as a dict by axis, for the observations of `name`."""
    size = size.get(name, size) if isinstance(size, dict) else size
    return size if isinstance(size, dict) else {"horizontal": size}


def taper(x, obs, name, options):
    """`(cells, observations)`: how much those of the variable `name` count for `x`."""
    at, rules = cells(x), options.get("variables")
    allowed = not isinstance(rules, dict) or x.name in rules.get(name, NAMES)
    result = np.full((matrix(x).shape[1], obs.sizes["obs"]), float(allowed))
    if "radius" not in options or "lat" not in at:
        return result
    distances = {
        "horizontal": haversine(at["lat"], at["lon"], obs.lat.values, obs.lon.values),
        "depth": at["depth"] - obs.depth.values,
    }
    for axis, radius in lengths(options["radius"], name).items():
        result = result * gaspari_cohn(distances[axis], radius).clip(0)
    return result


def factor(name, options):
    inflation = options.get("inflation", 1.0)
    if isinstance(inflation, dict):
        return inflation.get(name, 1.0)
    return 1.0 if name == "rate" and np.ndim(inflation) else inflation


def analysed(options):
    return options["variables"] if isinstance(options.get("variables"), list) else NAMES


def transform(name, options):
    return TRANSFORMS[options.get("transform", {}).get(name)]


def scaled(x, by):
    return x.copy(data=(x + (by - 1) * (x - x.mean("member"))).transpose(*x.dims).values)


def inflated(ds, names, options):
    def one(name):
        forward, inverse, _ = transform(name, options)
        return inverse(scaled(forward(ds[name]), factor(name, options)))

    return ds.assign({name: one(name) for name in names})


def clipped(ds, options):
    return ds.assign({n: ds[n].clip(*ends) for n, ends in options.get("bounds", {}).items()})


def around(mean, static):
    """The anomalies of `static`, whose samples may be times, added to `mean`."""
    static = static if "member" in static.dims else static.rename(time="member")
    return (static - static.mean("member") + mean).drop_vars("member")


def passes(value, error, mean, variance, options):
    limit = options.get("background_check", np.inf)
    return abs(value - mean) <= limit * np.sqrt(variance + error**2)  # False for NaN


def ensemble_filter(ds, obs, options, past=None):
    """The analysis of `ds`, or what that makes of a smoother's `past` ensemble."""
    ds, names = ds.transpose("member", ...), analysed(options)
    value, error = np.hstack([measured(obs, name, options) for name in OBSERVED])
    y = predicted(ds, obs, options)
    used = passes(value, error, y.mean(0), y.var(0, ddof=1), options)
    if not np.isfinite(value + y[0]).any():
        return clipped(ds if past is None else past, options)
    prior = inflated(ds, NAMES, options)
    if "operator" in options and "inflation" in options:  # which must not leave its domain
        prior = clipped(prior, options)
    y = predicted(prior, obs, options)
    mean, prior = prior.mean("member"), ds.assign({name: prior[name] for name in names})
    for name, own in zip(OBSERVED, np.split(np.arange(value.size), 2), strict=True):
        forward, _, slope = transform(name, options)
        error[own] *= slope(value[own])
        y[:, own], value[own] = forward(y[:, own]), forward(value[own])
    weight, static, static_y = 0, None, y
    if "static" in options:
        weight = options.get("static_weight", 0.5)
        static = around(mean, options["static"])
        static_y = predicted(static, obs, options)
    result = (prior if past is None else past).copy()
    for name in names:
        forward, inverse, _ = transform(name, options)
        x = forward(result[name])
        static_x = matrix(x if static is None else static[name].transpose(*x.dims))
        tapers = np.hstack([taper(x, obs, observed, options) for observed in OBSERVED])
        new = hybrid_update(
            *(matrix(x), y[:, used], static_x * (past is None), static_y[:, used], weight),
            *(value[used], error[used], tapers[:, used], options.get("method")),
        )
        new = x.copy(data=new.reshape(x.shape))
        if past is None:  # relaxation to the prior spread (Whitaker and Hamill 2012)
            lost = x.std("member") / new.std("member") - 1
            new = scaled(new, 1 + options.get("relaxation", 0) * lost)
        result[name] = inverse(new)
    return clipped(result, options)


def ensemble_oi(ds, obs, options):
    """Here the inflation sizes the covariance, with or without observations."""
    members = inflated(around(ds, options["static"]), NAMES, options)
    rest = {k: v for k, v in options.items() if k not in ("static", "bounds", "inflation")}
    result = clipped(summary(ensemble_filter(members, obs, rest)), options)
    return result.drop_vars(f"{name}_spread" for name in NAMES if name not in analysed(options))


def gaussian_oi(ds, obs, options):
    result = ds.copy()
    for name in OBSERVED:
        x, at, scale = ds[name], cells(ds[name]), lengths(options["length_scale"], name)
        arc = haversine(at["lat"], at["lon"], at["lat"].T, at["lon"].T)
        chord, dz = 2 * 6371.0 * np.sin(arc / (2 * 6371.0)), at["depth"] - at["depth"].T
        squares = (chord / scale["horizontal"]) ** 2 + (dz / scale.get("depth", 1e-9)) ** 2
        std = (xr.ones_like(x) * options["std"][name] * factor(name, options)).values.ravel()
        b = np.outer(std, std) * np.exp(-squares / 2)
        h, background = interpolation(x, obs), np.nan_to_num(x.values.ravel())
        value, error = measured(obs, name, options)
        used = passes(value, error, h @ background, np.diag(h @ b @ h.T), options)
        mean, a, _ = kalman(background, b, h[used], value[used], error[used])
        result[name] = 0 * x + mean.reshape(x.shape)
        result[f"{name}_spread"] = 0 * x + np.sqrt(np.diag(a)).reshape(x.shape)
    return clipped(result, options)


ANALYSES = {"members": ensemble_filter, "enoi": ensemble_oi, "gaussian": gaussian_oi}

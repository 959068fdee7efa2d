"""Veros 1.7.0 as a model for xda: ``acc_basic``, a basin and a channel of 30 x 42 x 15 cells."""

from __future__ import annotations

import numpy as np
import xarray as xr
from _common import cached
from veros import logger, runtime_settings

import xda

runtime_settings.update(diskless_mode=True)  # before Veros loads its core
logger.disable("veros")

from veros.core.numerics import calc_initial_conditions  # noqa: E402
from veros.setups.acc_basic import ACCBasicSetup  # noqa: E402

_INNER = np.s_[2:-2, 2:-2]  # Veros pads its arrays with two cells on each side


class Ocean:
    """One Veros that steps each member in turn. xda analyses temperature, and keeps the rest."""

    def __init__(self) -> None:
        self._veros = ACCBasicSetup()
        self._veros.setup()
        self._state, self._fields = self._veros.state, self._veros.state.variables
        self._state.diagnostics.clear()
        self._names = [
            n for n, v in self._state.var_meta.items() if v.write_to_restart and v.active
        ]
        self._wet = np.asarray(self._fields.maskT[_INNER], bool)

    def read(self) -> xr.Dataset:
        """Veros's temperature, and all its restart arrays end to end."""
        vs = self._fields
        temp = np.where(self._wet, vs.temp[*_INNER, :, vs.tau], np.nan)
        restart = np.concatenate([np.ravel(getattr(vs, name)) for name in self._names])
        return xr.Dataset(
            {
                "temp": (("lon", "lat", "depth"), temp, {"units": "degC"}),
                "restart": ("entry", restart),
            },
            coords={
                "lon": vs.xt[2:-2],
                "lat": vs.yt[2:-2],
                "depth": ("depth", -vs.zt, {"units": "m", "positive": "down"}),
            },
        )

    def write(self, ds: xr.Dataset) -> None:
        """Restart Veros from ``ds``, with the change of temperature at all its time levels."""
        vs, restart = self._fields, ds["restart"].values
        with vs.unlock():
            for name in self._names:
                old = np.asarray(getattr(vs, name))
                new, restart = np.split(restart, [old.size])
                setattr(vs, name, new.reshape(old.shape).astype(old.dtype))
            temp = np.array(vs.temp)
            increment = ds["temp"].values - temp[*_INNER, :, vs.tau]
            temp[_INNER] += np.where(self._wet, increment, 0.0)[..., None]
            vs.temp = temp
        calc_initial_conditions(self._state)  # density must follow

    def advance(self, days: float) -> xr.Dataset:
        """The state so many ``days`` on."""
        for _ in range(round(86400 * days / self._state.settings.dt_tracer)):
            self._veros.step(self._state)
        return self.read()

    def __call__(self, ds: xr.Dataset, dt: np.timedelta64) -> xr.Dataset:
        if "member" in ds.dims:
            members = [self(ds.isel(member=i), dt) for i in range(ds.sizes["member"])]
            return xr.concat(members, "member")
        self.write(ds)
        return self.advance(dt / np.timedelta64(1, "D"))


def twin(seed: int, days: int = 10) -> tuple[xda.Model, xr.Dataset, xr.Dataset, xr.Dataset]:
    """The model, 12 members, daily observations and the truth.

    The truth and the members are a state of day 60, each with smooth errors of 0.5 K. Each day
    brings 100 surface temperatures and 20 profiles of 6 depths, at new places, good to 0.2 K.
    """
    ocean, rng = Ocean(), np.random.default_rng(seed)
    spun_up = cached("ocean/start", lambda: ocean.advance(60))
    model = xda.Model.from_function(ocean, dt="1D", memory={"restart": spun_up["restart"]})
    start = spun_up[["temp"]].assign_coords(time=np.datetime64("2000-01-01", "ns"))
    states = start.da.perturb(13, 0.5, length_scale={"horizontal": 600, "depth": 300}, seed=rng)
    truth = cached(f"ocean/nature-{seed}", lambda: states.isel(member=0).da.forecast(model, days))

    depths = np.r_[np.full(100, float(start["depth"].min())), [50, 150, 300, 600, 1000, 1500] * 20]
    place = np.r_[np.arange(100), np.repeat(np.arange(100, 120), 6)]
    at = {
        "time": np.repeat(truth["time"].values[1:], place.size),
        "lon": rng.uniform(4, 56, (days, 120))[:, place].ravel(),
        "lat": rng.uniform(-40, 40, (days, 120))[:, place].ravel(),
        "depth": np.tile(depths, days),
    }
    obs = truth.da.observe(at, error=0.2, seed=rng)
    return model, states.isel(member=slice(1, None)), obs, truth

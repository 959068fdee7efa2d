"""SPEEDY, from ``jcm`` 3.0.0, as a model for xda: a moist atmosphere with land, at T31."""

from __future__ import annotations

from importlib.resources import files

import jax
import jax_datetime
import numpy as np
import xarray as xr
from _atmosphere import soundings
from _common import cached
from jcm import Model
from jcm.forcing import ForcingData
from jcm.physics.speedy.speedy_coords import get_speedy_coords
from jcm.physics_interface import PhysicsState
from jcm.terrain import TerrainData

import xda

#: For each variable: jcm's name, the standard name, the units, and jcm's unit in them.
_FIELDS = {
    "u": ("u_wind", "eastward_wind", "m s-1", 1.0),
    "v": ("v_wind", "northward_wind", "m s-1", 1.0),
    "t": ("temperature", "air_temperature", "K", 1.0),
    "q": ("specific_humidity", "specific_humidity", "1", 1.0),
    "ps": ("normalized_surface_pressure", "surface_air_pressure", "Pa", 1e5),
}
_DAYS, _MEMBERS = 4, 12


class Speedy:
    """Six hours of SPEEDY. Its physics starts afresh in each step, in the truth too."""

    def __init__(self) -> None:
        self._coords, folder = get_speedy_coords(), files("jcm.data.bc.t30.clim")
        terrain = TerrainData.from_file(folder / "terrain.nc", coords=self._coords)
        forcing = ForcingData.from_file(
            folder / "forcing.nc", coords=self._coords, align_mode="wrap_year"
        )
        model = self._model = Model(coords=self._coords, terrain=terrain)
        physics = model.initial_physics_carry()

        def advance(state: PhysicsState, time: jax_datetime.Datetime) -> PhysicsState:
            later, _ = model.run_from_state_with_carry(
                model.initial_state(state),
                forcing,
                save_interval=0.25,
                total_time=0.25,
                initial_physics_state=physics,
                initial_time=time,
                initial_step=jax.numpy.int32(0),
            )
            return model.dycore.to_physics_state(later.dynamics)

        self._advance = jax.jit(advance)

    def _labelled(self, state: PhysicsState) -> xr.Dataset:
        grid, fields = self._coords.horizontal, {}
        for name, (own, quantity, units, unit) in _FIELDS.items():
            values = unit * np.asarray(getattr(state, own))
            attrs = {"standard_name": quantity, "units": units}
            fields[name] = ("lev", "lon", "lat")[-values.ndim :], values, attrs
        sigma = {
            "standard_name": "atmosphere_sigma_coordinate",
            "formula_terms": "sigma: lev ps: ps ptop: ptop",
            "positive": "down",
        }
        coords = {
            "lev": ("lev", np.asarray(self._coords.vertical.centers), sigma),
            "ptop": ((), 0.0, {"units": "Pa"}),
            "lon": np.rad2deg(grid.longitudes),
            "lat": np.rad2deg(grid.latitudes),
        }
        return xr.Dataset(fields, coords)

    def at_rest(self) -> xr.Dataset:
        """jcm's own first state."""
        state = jax.jit(lambda: self._model.dycore.to_physics_state(self._model.initial_state()))()
        return self._labelled(state).assign_coords(time=np.datetime64("2000-01-01", "ns"))

    def __call__(self, ds: xr.Dataset, dt: np.timedelta64) -> xr.Dataset:
        if "member" in ds.dims:
            members = [self(ds.isel(member=i), dt) for i in range(ds.sizes["member"])]
            return xr.concat(members, "member")
        own = {
            own: ds[name].values.astype("f4") / unit for name, (own, *_, unit) in _FIELDS.items()
        }
        state = PhysicsState(**own, geopotential=0 * own["temperature"])  # jcm works that out
        time = jax_datetime.to_datetime(ds["time"].values.astype("M8[s]")[()])
        return self._labelled(self._advance(state, time))


def twin(seed: int) -> tuple[xda.Model, xr.Dataset, xr.Dataset, xr.Dataset]:
    """The model, 12 members, 400 sondes every 6 hours for 4 days, and the truth.

    After 30 days of spin-up from rest, the members are states 2 days apart. The truth of ``seed``
    begins ``4 * (seed + 1)`` days after the last of them.
    """
    speedy = Speedy()
    model = xda.Model.from_function(speedy, dt="6h")

    def spin_up() -> xr.Dataset:
        run = speedy.at_rest().da.forecast(model, steps=4 * (30 + 2 * (_MEMBERS - 1)))
        return run.isel(time=slice(4 * 30, None, 4 * 2))

    def nature(stretch: int) -> xr.Dataset:
        before = nature(stretch - 1) if stretch else climate
        return cached(f"speedy/nature-{stretch}", lambda: before.da.forecast(model, 4 * _DAYS))

    climate = cached("speedy/climate", spin_up)
    truth = nature(seed + 1)
    first = climate.drop_vars("time").rename_dims(time="member")
    obs = soundings(truth.isel(time=slice(1, None)), 400, (850, 700, 500, 300, 200), seed)
    return model, first.assign_coords(time=truth["time"].values[0]), obs, truth

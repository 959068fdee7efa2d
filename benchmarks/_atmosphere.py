"""A dry global atmosphere as a model for xda, and a twin experiment with radiosondes.

The dynamical core is that of ``dinosaur`` 1.5.1, at T21 (64 x 32 points) on 8 sigma levels. It is
driven as in Held and Suarez (1994): temperature relaxes towards a fixed contrast from equator to
pole, and drag slows the lowest winds. That gives jets and travelling storms, and needs no data.

    first, obs, truth = twin(sondes=150, every=12, days=20)
    radius = {"horizontal": 2500, "pressure": "500 hPa"}
    run = first.da.enkf(obs, model=Atmosphere(), radius=radius, relaxation=0.5)
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from _common import CACHE, cached
from dinosaur import (
    coordinate_systems,
    held_suarez,
    primitive_equations,
    scales,
    sigma_coordinates,
    spherical_harmonic,
    time_integration,
)

import xda  # noqa: F401

jax.config.update("jax_compilation_cache_dir", str(CACHE / "jax"))

UNITS = scales.units
GRID = spherical_harmonic.Grid.T21()
SIGMA = sigma_coordinates.SigmaCoordinates.equidistant(8)
#: The variables of the state, with their dimensions in the order that dinosaur uses.
DIMS = dict.fromkeys(["u", "v", "t"], ("lev", "lon", "lat")) | {"ps": ("lon", "lat")}
#: The errors of a sounding, in m/s, K and Pa.
ERRORS = {"u": 1.5, "v": 1.5, "t": 1.0, "ps": 100.0}
#: Constants for a wrong model: a third of the drag, half the contrast, and faster cooling.
IMPERFECT = {"kf": 1 / (3 * UNITS.day), "dTy": 30 * UNITS.degK, "ka": 1 / (15 * UNITS.day)}

_REFERENCE = 288.0  # K. dinosaur steps the departure of temperature from this.
_STRETCH = 20  # days of the nature run in one file

# dinosaur computes without units. These are an hour, 1 m/s and 1 Pa in its numbers.
_PHYSICS = primitive_equations.PrimitiveEquationsSpecs.from_si()
_HOUR = _PHYSICS.nondimensionalize(1 * UNITS.hour)
_SPEED = _PHYSICS.nondimensionalize(1 * UNITS.m / UNITS.s)
_PASCAL = _PHYSICS.nondimensionalize(1 * UNITS.Pa)

Fields = dict[str, jax.Array]


def _to_spectral(fields: Fields) -> primitive_equations.State:
    """One member's fields on the grid, as the spherical harmonics that dinosaur steps."""
    vorticity, divergence = spherical_harmonic.uv_nodal_to_vor_div_modal(
        GRID, fields["u"] * _SPEED, fields["v"] * _SPEED
    )
    temperature = GRID.to_modal(fields["t"] - _REFERENCE)
    log_pressure = GRID.to_modal(jnp.log(fields["ps"] * _PASCAL)[None])
    return primitive_equations.State(
        vorticity, divergence, *GRID.clip_wavenumbers((temperature, log_pressure))
    )


def _to_grid(state: primitive_equations.State) -> Fields:
    u, v = spherical_harmonic.vor_div_to_uv_nodal(
        GRID, state.vorticity, state.divergence, clip=False
    )
    return {
        "u": u / _SPEED,
        "v": v / _SPEED,
        "t": GRID.to_nodal(state.temperature_variation) + _REFERENCE,
        "ps": jnp.exp(GRID.to_nodal(state.log_surface_pressure)[0]) / _PASCAL,
    }


class Atmosphere:
    """The model, called as ``model(ds, dt)`` on one state or an ensemble, for whole hours.

    ``constants`` override those of Held and Suarez, as in ``Atmosphere(**IMPERFECT)``.
    """

    def __init__(self, **constants: Any) -> None:
        coords = coordinate_systems.CoordinateSystem(GRID, SIGMA)
        reference, flat = np.full(SIGMA.layers, _REFERENCE), np.zeros(GRID.modal_shape)
        dynamics = primitive_equations.PrimitiveEquationsSigma(reference, flat, coords, _PHYSICS)
        forcing = held_suarez.HeldSuarezForcingSigma(coords, _PHYSICS, reference, **constants)
        equations = time_integration.compose_equations([dynamics, forcing])
        # The shortest waves are damped, in place of the turbulence that the grid cannot hold.
        damp = time_integration.exponential_step_filter(
            GRID, _HOUR, tau=0.0875, order=1.5, cutoff=0.8
        )
        one_hour = time_integration.step_with_filters(
            time_integration.imex_rk_sil3(equations, _HOUR), [damp]
        )

        def advance(member: Fields, hours: int) -> Fields:
            start = _to_spectral(member)
            return _to_grid(jax.lax.fori_loop(0, hours, lambda _, state: one_hour(state), start))

        self._advance = jax.jit(advance)

    def __call__(self, ds: xr.Dataset, dt: np.timedelta64) -> xr.Dataset:
        hours, rest = divmod(dt, np.timedelta64(1, "h"))
        if rest:
            raise ValueError(f"The atmosphere steps by whole hours, not by {dt}.")

        def one_member(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
            fields = {name: np.asarray(a, "f4") for name, a in zip(DIMS, arrays, strict=True)}
            later = self._advance(fields, int(hours))
            return tuple(np.asarray(later[name]) for name in DIMS)

        # A loop over members is as fast on a CPU as vmap, and compiles once for any number.
        dims = list(DIMS.values())
        later = xr.apply_ufunc(
            one_member,
            *(ds[name] for name in DIMS),
            input_core_dims=dims,
            output_core_dims=dims,
            vectorize=True,
            keep_attrs=True,
        )
        return ds.assign(dict(zip(DIMS, later, strict=True)))


def at_rest() -> xr.Dataset:
    """Still air of 270 K, with a little noise from which storms can grow."""
    still = np.zeros((SIGMA.layers, *GRID.nodal_shape), "f4")
    noise = np.random.default_rng(0).standard_normal(still.shape, "f4")
    fields = {
        "u": (still, "eastward_wind", "m s-1"),
        "v": (still, "northward_wind", "m s-1"),
        "t": (270 + noise, "air_temperature", "K"),
        "ps": (still[0] + 1e5, "surface_air_pressure", "Pa"),
    }
    # From these CF attributes xda works out the pressure of every cell.
    sigma = {
        "standard_name": "atmosphere_sigma_coordinate",
        "formula_terms": "sigma: lev ps: ps ptop: ptop",
        "positive": "down",
    }
    return xr.Dataset(
        {
            name: (DIMS[name], values, {"standard_name": quantity, "units": units})
            for name, (values, quantity, units) in fields.items()
        },
        coords={
            "lev": ("lev", SIGMA.centers, sigma),
            "ptop": ((), 0.0, {"units": "Pa"}),
            "lon": np.rad2deg(GRID.longitudes),
            "lat": np.rad2deg(GRID.latitudes),
            "time": np.datetime64("2000-01-01", "ns"),
        },
    )


def climate() -> xr.Dataset:
    """Twenty-one states of the atmosphere, 8 days apart, after 100 days of spin-up."""

    def make() -> xr.Dataset:
        model = Atmosphere()
        spun_up = at_rest().da.forecast(model, steps=1, dt="100D")
        return spun_up.da.forecast(model, steps=20, dt="8D")

    return cached("atmosphere/climate", make)


def nature(stretch: int) -> xr.Dataset:
    """Stretch 0, 1, ... of one long run that follows ``climate``: 20 days, every 6 hours."""

    def make() -> xr.Dataset:
        before = nature(stretch - 1) if stretch else climate()
        return before.da.forecast(Atmosphere(), steps=4 * _STRETCH, dt="6h")

    return cached(f"atmosphere/nature-{stretch}", make)


def soundings(
    truth: xr.Dataset, sondes: int, pressures: Sequence[float], seed: int = 0
) -> xr.Dataset:
    """Noisy soundings of ``truth`` at random stations, two thirds of them north of 6°N."""
    rng = np.random.default_rng(seed)
    north = np.arange(sondes) < 2 * sondes // 3
    # Stations are even in area if the sine of their latitude is uniform.
    sine = rng.uniform(np.where(north, 0.1, -0.97), np.where(north, 0.97, 0.1))
    network = xr.Dataset(
        coords={
            "lat": ("station", np.rad2deg(np.arcsin(sine))),
            "lon": ("station", rng.uniform(0, 360, sondes)),
            "pressure": ("pressure", np.array(pressures, float), {"units": "hPa"}),
        }
    )
    obs = truth.da.observe(network, error=ERRORS, seed=seed + 1)
    # A station has one surface pressure, however many levels its sonde reports.
    return obs.assign(ps=obs["ps"].isel(pressure=0, drop=True, missing_dims="ignore"))


def twin(
    sondes: int = 150,
    every: int = 12,
    days: int = 20,
    *,
    members: int = 20,
    pressures: Sequence[float] = (850, 700, 500, 300, 200),
    seed: int = 0,
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """A twin experiment: the first ensemble, the observations, and the truth every 6 hours.

    So many ``sondes`` report at ``pressures`` (hPa) ``every`` so many hours, a multiple of 6.
    The ``members``, at most 20, are states of the climate that know nothing of the truth.
    ``seed`` (0, 1, 2, ...) chooses the stations, their errors and the stretch of the nature run.
    """
    stretches = [nature(seed + k) for k in range(-(-days // _STRETCH))]
    truth = xr.concat(stretches, "time").drop_duplicates("time").head(time=4 * days + 1)
    # The climate's last state begins the nature run, so it is no member.
    first = climate().isel(time=slice(-1)).isel(time=range(members)).drop_vars("time")
    first = first.rename_dims(time="member").assign_coords(time=truth["time"].values[0])
    observed = truth.isel(time=slice(every // 6, None, every // 6))
    return first, soundings(observed, sondes, pressures, seed), truth

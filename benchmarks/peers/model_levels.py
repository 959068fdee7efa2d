"""What xroms, xwrf, MetPy, GeoCAT, gsw and SciPy make of real model files at given places.

Prints, for each case, the observations' coordinates and the value there.
"""

import json
import sys
import warnings
from pathlib import Path

import geocat.comp
import gsw
import metpy.calc
import metpy.interpolate
import numpy as np
import xarray as xr
import xroms
import xwrf  # noqa: F401
from scipy.interpolate import RegularGridInterpolator

warnings.simplefilter("ignore")
FOLDER = Path(sys.argv[1])


def case(file, name, standard_name, values, lat, lon, **level):
    numbers = {"values": values, "lat": lat, "lon": lon, **level}
    lists = {key: np.asarray(value, float).tolist() for key, value in numbers.items()}
    return {"file": file, "name": name, "standard_name": standard_name, **lists}


def roms():
    raw = xr.load_dataset(FOLDER / "roms_nordic.nc").isel(ocean_time=[0])
    # The file has as many u and v points as rho points, and xroms needs one fewer.
    ds = raw.isel(xi_u=slice(-1), eta_v=slice(-1), xi_psi=slice(-1), eta_psi=slice(-1))
    ds = xroms.roms_dataset(ds, include_3D_metrics=True)[0].isel(ocean_time=0)
    depths, (j, i) = np.array([3.0, 20, 50, 120, 200]), (15, 12)
    for name, point, zeta in (("temp", "rho", ds.zeta[j, i]), ("u", "u", ds.zeta[j, i : i + 2])):
        z = ds["z_rho" if point == "rho" else "z_rho_u"].transpose("s_rho", ...)[:, j, i]
        values = np.interp(float(zeta.mean()) - depths, z, ds[name][:, j, i])
        # The file's lat_u and lon_u are all zero.
        cells = raw.isel(eta_rho=j, xi_rho=slice(i, i + (1 if point == "rho" else 2)))
        at = cells.lat_rho.mean(), cells.lon_rho.mean()
        yield case("roms_nordic", name, "", values, *at, depth=depths)


def wrf():
    raw = xr.load_dataset(FOLDER / "wrf_mercator.nc").isel(Time=[0])
    ds = raw.xwrf.postprocess().xwrf.destagger().metpy.quantify().isel(Time=0, y=20, x=25)
    hpa, at = np.array([950.0, 850, 700, 550]), (raw.XLAT[0, 20, 25], raw.XLONG[0, 20, 25])
    p = ds.air_pressure.data.to("hPa")
    t = metpy.calc.temperature_from_potential_temperature(p, ds.air_potential_temperature.data)
    for name, column in (("air_temperature", t.m), ("eastward_wind", ds.U.data.m)):
        values = metpy.interpolate.log_interpolate_1d(hpa, p.m, column)
        yield case("wrf_mercator", name, name, values, *at, pressure=hpa)
    metres = np.array([300.0, 1500, 4000])
    values = np.interp(metres, ds.geopotential_height.data.m, ds.QVAPOR.data.m)
    yield case("wrf_mercator", "QVAPOR", "", values, *at, altitude=metres)


def ccm():
    ds = xr.load_dataset(FOLDER / "ccm_hybrid_pressure.nc", decode_times=False).isel(time=[0])
    hpa = np.array([500.0, 400, 250, 50])
    t = geocat.comp.interp_hybrid_to_pressure(
        ds["T"], ds.PS, ds.hyam, ds.hybm, new_levels=100 * hpa, lev_dim="lev", method="log"
    )
    values = t.interp(lat=35.0, lon=101.0).squeeze()
    yield case("ccm_hybrid_pressure", "T", "", values, 35, 101, pressure=hpa)


def arctic():
    ds = xr.load_dataset(FOLDER / "polar_stereographic_arctic20.nc").isel(time=0, Y=25, X=30)
    depths, at = np.array([10.0, 500, 2000]), (float(ds.latitude), float(ds.longitude))
    ds, dbar = ds.sel(depth=depths), gsw.p_from_z(-depths, at[0])
    salt = gsw.SA_from_SP(ds.salinity.values, dbar, *at[::-1])
    t = gsw.t_from_CT(salt, gsw.CT_from_pt(salt, ds.temperature.values), dbar)
    turn = np.radians(at[1] - 58)  # from the projection's central meridian
    north = ds.v * np.cos(turn) - ds.u * np.sin(turn)
    for name, values in (("sea_water_temperature", t), ("northward_sea_water_velocity", north)):
        yield case("polar_stereographic_arctic20", name, name, values, *at, depth=depths)


def others():
    ds = xr.load_dataset(FOLDER / "cordex_rotated.nc").squeeze()
    lat, east, tilt = np.radians([50.0, 10 - 18, 90 - 39.25])
    rlat = np.arcsin(np.sin(lat) * np.cos(tilt) - np.cos(lat) * np.cos(east) * np.sin(tilt))
    rlon = np.arcsin(np.cos(lat) * np.sin(east) / np.cos(rlat))
    value = ds.tas.interp(rlat=np.degrees(rlat), rlon=np.degrees(rlon))
    yield case("cordex_rotated", "tas", "", [value], 50, 10)
    ds = xr.load_dataset(FOLDER / "mpas.nc").isel(Time=0, nCells=777)
    at = np.degrees([ds.latCell, ds.lonCell])
    yield case("mpas", "surface_pressure", "", [ds.surface_pressure], *at)
    ds = xr.load_dataset(FOLDER / "cmip6_o3.nc").isel(time=0, lat=1)
    value = RegularGridInterpolator((ds.plev.values, ds.lon.values), ds.o3.values)((45e3, 200))
    yield case("cmip6_o3", "o3", "", [value], ds.lat, 200, pressure=[450])
    ds = xr.load_dataset(FOLDER / "nemo_gyre_U.nc").isel(time_counter=0, y=10, x=10)
    values = np.interp([8, 27], ds.depthu[:3], ds.uoce[:3])  # the fourth level is land
    yield case("nemo_gyre", "uoce", "", values, ds.nav_lat, ds.nav_lon, depth=[8, 27])


print(json.dumps([each for model in (roms, wrf, ccm, arctic, others) for each in model()]))

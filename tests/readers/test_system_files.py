"""The files of ROMS, NEMO, GSI and JEDI, laid out as those programs write them."""

import numpy as np
import pytest
import xarray as xr
from model_output import roms
from numpy.testing import assert_allclose, assert_array_equal
from obs_files import opened, reasons

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAN = np.nan


def roms_obs(depths, levels=30, lat=35.0, lon=-130.0):
    columns = {"obs_type": [1, 6, 6], "obs_lon": [lon] * 3, "obs_lat": [lat] * 3}
    columns |= {"obs_depth": depths, "obs_error": [4e-4, 0.16, 0.01], "obs_value": [0.1, 15, 3]}
    ds = xr.Dataset({name: ("datum", values) for name, values in columns.items()})
    ds["obs_time"] = ("datum", [1.5] * 3, {"units": "days since 1968-05-23 00:00:00 GMT"})
    return ds.assign_attrs(grid_Lm_Mm_N=[54, 53, levels]) if levels else ds


def test_roms_types_variances_and_metres():
    obs = xda.open_obs(roms_obs([0, 30, -200.0]))
    assert_allclose([obs.zeta, obs.temp], [[0.1, NAN, NAN], [NAN, 15, 3]])
    assert_allclose(obs.temp_error, [NAN, 0.4, 0.1])
    assert_array_equal(obs.depth[1:], [0, 200])
    assert obs.time[0] == np.datetime64("1968-05-24T12")
    obs = xda.open_obs(roms_obs([0, 0, -1.0]), rename={"obs_value": "v", "obs_error": "v_error"})
    assert_allclose(obs.v_error, [0.02, 0.4, 0.1])
    assert xda.open_obs(roms_obs([0, 0, -1.0]), rename={"obs_depth": "depth"}).depth[2] == 1


def test_roms_levels_meet_the_levels_of_the_model():
    state = roms()
    column = state.temp.isel(eta_rho=2, xi_rho=2).squeeze()
    count, place = state.sizes["s_rho"], (column.lat_rho.item(), column.lon_rho.item())
    obs = xda.open_obs(roms_obs([count, count, 2.5], count, *place)).drop_vars("time")
    found = state.da.departures(obs[["temp"]], obs_error=1.0)
    assert_allclose(found["mean"], [column[-1], column[1:3].mean()])


def test_roms_levels_that_are_not_sure():
    with pytest.warns(xda.AssumptionWarning, match="the highest, 30, is taken for the top"):
        obs = xda.open_obs(roms_obs([30, 30, 1.5], levels=None))
    assert_allclose(obs.s_rho[1:], [-1 / 60, -29 / 30])
    ds = roms_obs([0, 12.5, -200])
    with pytest.warns(xda.DataWarning, match="1 observations lie on model levels"):
        assert reasons(xda.open_obs(ds), "temp")[1:] == ["no_position", "accepted"]
    assert xda.open_obs(ds.isel(datum=ds.obs_depth > 0)).s_rho == pytest.approx(-0.6)


def test_nemo_feedback(tmp_path):
    report, level, fill = "N_OBS", ("N_OBS", "N_LEVELS"), {"_Fillvalue": np.float32(99999)}
    xr.Dataset(
        {
            "LONGITUDE": (report, [5.0, 6, 7]),
            "LATITUDE": (report, [40.0, 41, 42]),
            "POSITION_QC": (report, [1, 4, -99999]),
            "DEPTH": (level, [[5.0, 10], [5, 99999], [5, 10]], fill),
            "JULD": (report, [25201.5] * 3, {"units": "days since JULD_REFERENCE"}),
            "JULD_REFERENCE": ((), np.bytes_("19500101000000")),
            "POTM_OBS": (level, [[15.0, 44], [9, 99999], [99999, 8]], {"units": "degC"} | fill),
            "POTM_Hx": (level, [[15.1, 14], [9, 99999], [9, 7]], fill),
            "POTM_LEVEL_QC": (level, [[1, 4], [1, 0], [0, 2]]),
            "POTM_LEVEL_QC_FLAGS": ((*level, "N_QCF"), np.ones((3, 2, 2), int)),
        }
    ).to_netcdf(path := tmp_path / "fdbk.nc")
    obs = xda.open_obs(path)
    expected = ["accepted", "quality_flag", "position_flag", "missing", "accepted"]
    assert reasons(obs, "POTM_OBS") == expected
    assert list(obs.data_vars) == ["POTM_OBS", "POTM_OBS_status"]
    assert_array_equal([obs.DEPTH, obs.POTM_Hx], [[5, 10, 5, 5, 10], [15.1, 14, 9, 9, 7]])
    assert_array_equal(obs.time, np.datetime64("2018-12-31T12"))
    assert xda.open_obs(path, flags={"POTM_OBS": [1, 4]}).POTM_OBS[1] == 44


def gsi(tmp_path, kind, channels=None, **columns):
    columns |= {"Latitude": [40, 41, 42], "Longitude": [255, 256, 257]}
    ds = xr.Dataset({name: ("nobs", values) for name, values in columns.items()})
    ds["Observation_Class"] = ("nobs", np.array([f"{kind:>7}"] * 3, "S7"))
    if channels:
        ds["use_flag"] = ("nchans", channels)
    ds.assign_attrs(date_time=np.int32(2020092000)).to_netcdf(tmp_path / "diag.nc")
    return xda.open_obs(tmp_path / "diag.nc")


CONVENTIONAL = {
    "Time": [-1.5, 0.5, 0],
    "Pressure": [850.0, 500, 300],
    "Height": [1500, 5600, 1e11],
    "Analysis_Use_Flag": [1.0, -1, 1],
    "Errinv_Final": [1.25, 0, 0.5],
}


def test_gsi_temperatures_may_be_virtual(tmp_path):
    values = {"Observation": [280.0, 399, 230], "Obs_Minus_Forecast_adjusted": [0.3, 140, 1]}
    obs = gsi(tmp_path, "t", **CONVENTIONAL, **values, Setup_QC_Mark=[0.0, 1, 1])
    assert_array_equal(
        [obs.virtual_temperature, obs.Observation], [[280, NAN, NAN], [NAN, NAN, 230]]
    )
    assert (obs.virtual_temperature_error[0], obs.Observation_error[2]) == (0.8, 2)
    assert (obs.Observation.units, obs.Pressure.units) == ("K", "hPa")
    assert obs.time[0] == np.datetime64("2020-09-19T22:30")
    assert "Obs_Minus_Forecast_adjusted" in obs.coords


def test_gsi_winds_and_surface_pressure(tmp_path):
    obs = gsi(tmp_path, "uv", **CONVENTIONAL, u_Observation=[1.0, 2, 3], v_Observation=[4.0, 5, 6])
    assert_array_equal([obs.u_Observation, obs.v_Observation], [[1, NAN, 3], [4, NAN, 6]])
    assert obs.v_Observation.standard_name == "northward_wind"
    obs = gsi(tmp_path, "ps", **CONVENTIONAL, Observation=CONVENTIONAL["Pressure"])
    assert obs.Observation.units == "hPa"
    assert "Pressure" not in obs.coords


def test_gsi_radiances_of_a_monitored_channel_are_rejected(tmp_path):
    columns = {"Obs_Time": [0.0] * 3, "QC_Flag": [0.0, 0, 3], "Channel_Index": [1, 2, 1]}
    obs = gsi(tmp_path, "rad", [1, -1], **columns, Observation=[250.0, 251, 252])
    assert_array_equal(obs.Observation, [250, NAN, NAN])


def test_ioda_derived_values_replace_the_observed(tmp_path):
    columns = {"MetaData/latitude": [1, 2], "MetaData/longitude": [1, 2], "ObsValue/t": [280, 281]}
    columns |= {"DerivedObsValue/t": [279, NAN], "DerivedObsValue/u": [3, 4]}
    columns |= {"ObsError/t": [1, 1], "DerivedObsError/t": [2, 2], "PreQC/u": [0, 9]}
    obs = opened(tmp_path, {name: ("Location", np.float32(v)) for name, v in columns.items()})
    assert_array_equal([obs.t, obs.t_error, obs.u], [[279, NAN], [2, 2], [3, NAN]])

"""Real files open with no other argument, with the counts that their providers' flags give."""

import numpy as np
import pytest
import xarray as xr
from obs_files import reasons

import xda


@pytest.mark.parametrize(
    ("name", "rows", "accepted"),
    [
        ("argo_5900446_prof.nc", 11_759, {"TEMP": 11_758, "PSAL": 11_690}),
        ("imos_PH100_timeseries.nc", 727, {"TEMP": 304}),
        ("spotter_ragged.nc", 65, {"significantWaveHeight": 65}),
        ("drifters_barents.nc", 3314, {"lat": 3314, "time": 3314}),
        ("sao_95031812.cdf", 2021, {"lat": 1410, "lon": 1409, "SST": 0}),
        ("ioda_sfc_tv.nc4", 39, {"virtual_temperature": 36, "virtual_temperature_error": 39}),
        ("psl_nina34.anom.data", 77 * 12, {"psl_nina34": 74 * 12 + 8}),
        ("psl_nao.data", 77 * 12, {"psl_nao": 74 * 12 + 9}),
        ("nino34_wide.csv", 153 * 12, {"nino34_wide": 153 * 12}),
        ("XRO_indices_oras5.nc", 552, {"Nino34": 552, "SASD": 552}),
        ("era5_eda_members.nc", 585_600, {"t": 585_600, "z": 585_600}),
        ("kaplan_pacific_ssta.nc", 1906 * (12 * 22 - 12), {"sst": 1906 * (12 * 22 - 12)}),
    ],
)
def test_counts(real_file, name, rows, accepted):
    obs = xda.open_obs(real_file(name))
    assert dict(obs.sizes) == {"obs": rows}
    assert {name: int(obs[name].count()) for name in accepted} == accepted
    assert obs.time.dtype.kind == "M"


def test_argo_equals_xarray(real_file):
    obs = xda.open_obs(real_file("argo_5900446_prof.nc")).dropna("obs", subset=["TEMP"])
    with xr.open_dataset(real_file("argo_5900446_prof.nc")) as ds:
        good = (ds.TEMP_ADJUSTED_QC == b"1").values
        np.testing.assert_array_equal(obs.TEMP, ds.TEMP_ADJUSTED.values[good])
        np.testing.assert_array_equal(obs.PRES, ds.PRES_ADJUSTED.values[good])
        lag = obs.time.values - ds.JULD.values[good.nonzero()[0]]
    assert abs(lag).max() < np.timedelta64(1, "ms")


def test_flagged_mooring_values_can_be_accepted(real_file):
    path = real_file("imos_PH100_timeseries.nc")
    assert reasons(xda.open_obs(path), "TEMP").count("quality_flag") == 423
    assert xda.open_obs(path, flags=[1, 4]).TEMP.count() == 727


def test_buoys_keep_their_own_rows(real_file):
    buoys = xda.open_obs(real_file("spotter_ragged.nc")).trajectory.values
    assert [np.sum(buoys == name) for name in dict.fromkeys(buoys)] == [20, 45]


def test_dart(real_file):
    obs = xda.open_obs(real_file("dart_obs_seq.final.1000"))
    names = [name.removesuffix("_status") for name in obs if name.endswith("_status")]
    assert (obs.sizes["obs"], sum(int(obs[name].count()) for name in names)) == (1000, 729)
    first = obs.isel(obs=0)
    np.testing.assert_allclose(
        [first.lat, first.lon, first.ACARS_TEMPERATURE], [40.01, 274.46, 230.16]
    )
    assert first.time == np.datetime64("2019-12-01T21:00:03")

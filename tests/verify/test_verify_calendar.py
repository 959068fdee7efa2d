"""Anomalies in every form of climatology, and scores by a part of the date."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def record(start, periods, freq="D", calendar="standard", seed=0, skill=0.6):
    """A forecast, its truth, their normals, and the correlation of their anomalies."""
    dates = xr.date_range(start, periods=periods, freq=freq, calendar=calendar)
    time = xr.DataArray(dates, {"time": dates})
    phase = 2 * np.pi * time.dt.dayofyear / time.dt.days_in_year
    daily = (60 + 30 * np.cos(phase)) * np.cos(2 * np.pi * time.dt.hour / 24)
    x = xr.DataArray(np.arange(8.0), {"x": np.arange(8.0)})
    normal = 5500 + 150 * np.cos(phase) + 40 * np.sin(2 * phase) + daily + 60 * x
    a, b = 50 * np.random.default_rng(seed).normal(size=(2, *normal.shape))
    b = skill * a + np.sqrt(1 - skill**2) * b
    fields = [(normal + anomaly).to_dataset(name="z") for anomaly in (b, a, 0)]
    return *fields, np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize(
    ("periods", "freq", "calendar", "skill"),
    [
        (1100, "D", "standard", 0.0),
        (366, "D", "noleap", 0.6),
        (1500, "6h", "360_day", 0.0),
        (480, "MS", "julian", 0.6),
    ],
)
def test_the_cycles_of_the_truth_are_no_skill(periods, freq, calendar, skill):
    forecast, truth, _, right = record("2001", periods, freq, calendar, skill=skill)
    assert forecast.da.verify(truth).z_correlation == pytest.approx(right, abs=0.015)


def test_monthly_anomalies_are_those_of_groupby():
    xs = pytest.importorskip("xskillscore")
    forecast, truth, _, _ = record("2001", 60, "MS")
    for chosen in (truth, truth.sel(time=truth.time.dt.season == "JJA")):
        normals = chosen.z.groupby("time.month").mean()
        a, b = (
            ds.z.sel(time=chosen.time).groupby("time.month") - normals for ds in (forecast, truth)
        )
        assert forecast.da.verify(chosen).z_correlation == pytest.approx(xs.pearson_r(a, b).item())


def test_gaps_and_land_in_a_lazy_truth():
    forecast, truth, _, right = record("2001", 1100)
    winter = truth.time.dt.month.isin([12, 1, 2, 3])
    truth = truth.where((truth.x > 0) & ~(winter & (truth.x < 4)))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = forecast.chunk(time=600).da.verify(truth.chunk(time=400, x=5), by="season")
    scores = forecast.da.verify(truth, by="season")
    xr.testing.assert_allclose(lazy.compute(), scores)
    np.testing.assert_allclose(scores.z_correlation, right, atol=0.05)


@pytest.mark.parametrize(("periods", "freq", "cycle"), [(120, "D", "annual"), (96, "h", "daily")])
def test_a_truth_that_is_too_short_for_its_cycle_warns(periods, freq, cycle):
    forecast, truth, normal, _ = record("2001-02", periods, freq, skill=0)
    with pytest.warns(xda.SkillWarning, match=f"count the {cycle} cycle as skill"):
        counted = forecast.da.verify(truth).z_correlation
    assert forecast.da.verify(truth, climatology=truth.mean("time")).z_correlation == counted
    forecast, truth, normal, _ = record("2001-02", periods, freq)
    (forecast - normal).da.verify(truth - normal)


def by_day(normal):
    return normal.groupby("time.dayofyear").mean()


def by_day_and_hour(normal):
    parts = {key: getattr(normal.time.dt, key) for key in ("dayofyear", "hour")}
    return normal.assign_coords(parts).set_index(time=list(parts)).unstack()


@pytest.mark.parametrize(
    ("normals", "form"),
    [
        (("1996", 366), by_day),
        (("1997", 365), by_day),
        (("1997", 365), lambda c: by_day(c).drop_vars("dayofyear").rename(dayofyear="day")),
        (("1997", 360, "D", "360_day"), by_day),
        (("1996", 1464, "6h"), by_day_and_hour),
        (("1996", 1464, "6h"), lambda c: c),
        (("0001", 365, "D", "noleap"), lambda c: c),
        (("1990", 1000), lambda c: c.chunk(time=300)),
        (("1990", 220, "5D"), lambda c: c),
    ],
)
def test_daily_normals_in_any_form(normals, form):
    forecast, truth, _, right = (
        record("2020", 732, "12h") if "6h" in normals else record("2020", 366)
    )
    scores = forecast.da.verify(truth, climatology=form(record(*normals)[2]))
    assert float(scores.z_correlation) == pytest.approx(right, abs=0.003)


def by_month(normal):
    return normal.groupby("time.month").mean()


@pytest.mark.parametrize(
    "form",
    [
        by_month,
        lambda c: by_month(c).drop_vars("month"),
        lambda c: by_month(c).assign_coords(month=c.time.dt.strftime("%B").values).sortby("month"),
        lambda c: c.rename(time="month"),
        lambda c: c.assign_coords(time=c.time + pd.Timedelta("14D")),
        lambda c: c.convert_calendar("noleap"),
    ],
)
def test_monthly_normals_in_any_form(form):
    forecast, truth, _, right = record("2021", 24, "MS")
    scores = forecast.da.verify(truth, climatology=form(record("1997", 12, "MS")[2]))
    assert scores.z_correlation == pytest.approx(right)


def test_normals_by_season_and_against_points():
    forecast, truth, normal, _ = record("2021", 24, "MS")
    seasons = normal.groupby("time.season").mean()
    a, b = (ds.z - seasons.z.sel(season=truth.time.dt.season) for ds in (forecast, truth))
    points = truth.stack(obs=["time", "x"]).reset_index("obs")
    for each in (truth, points):
        scores = forecast.da.verify(each, climatology=seasons)
        assert scores.z_correlation == pytest.approx(xr.corr(a, b).item())


@pytest.mark.parametrize(
    ("form", "kind", "words"),
    [
        (lambda c: 9.81 * c, xda.SkillWarning, "larger or smaller"),
        (lambda c: c / 9.81, xda.SkillWarning, "larger or smaller"),
        (lambda c: by_month(c).sel(month=[6, 7, 8]), xda.AssumptionWarning, "lacks the month 1"),
        (lambda c: c.drop_vars("time"), xda.AssumptionWarning, "rename 'time' to 'month'"),
    ],
)
def test_normals_that_do_not_fit_warn(form, kind, words):
    forecast, truth, normal, _ = record("2021", 12, "MS")
    with pytest.warns(kind, match=words):
        forecast.da.verify(truth, climatology=form(normal))


def hindcast_of(truth):
    start, lead = np.arange(truth.sizes["time"] - 3), np.arange(1, 4)
    values = truth.z.values[start, None] + 10.0 * lead[:, None]
    coords = {"init": truth.time.values[start], "lead": ("lead", lead, {"units": "months"})}
    return xr.Dataset({"z": (("init", "lead", "x"), values)}, coords).assign_coords(x=truth.x)


def test_a_hindcast_by_the_month_of_its_valid_time_and_of_its_start():
    _, truth, _, _ = record("2001", 27, "MS", "360_day")
    hindcast, z = hindcast_of(truth), truth.z.values
    scores = hindcast.da.verify(truth, by=["lead", "month"])
    assert scores.z_bias.dims == ("lead", "month")
    assert scores.lead.attrs == hindcast.lead.attrs
    right = [(z[[11 - lead, 23 - lead]] + 10 * lead - z[[11, 23]]).mean() for lead in (1, 2, 3)]
    np.testing.assert_allclose(scores.z_bias.sel(month=12), right)
    xr.testing.assert_allclose(hindcast.da.verify(truth, by=["lead", "time.month"]), scores)
    starts = hindcast.da.verify(truth, by=["lead", "init.month"])
    assert starts.z_bias.sel(lead=2, init_month=10) == pytest.approx(right[1])


def test_normals_may_depend_on_the_lead():
    _, truth, normal, _ = record("2001", 27, "MS")
    hindcast, table = hindcast_of(truth), by_month(normal)
    drifting = hindcast.da.verify(truth, climatology=table + 0 * hindcast.lead)
    xr.testing.assert_allclose(drifting, hindcast.da.verify(truth, climatology=table))


@pytest.mark.parametrize("by", ["season", "hour"])
def test_groups_equal_xskillscore(by):
    xs = pytest.importorskip("xskillscore")
    forecast, truth, _, _ = record("2001-10", 200, "30h")
    run = forecast.da.perturb(3, 20.0, seed=0).assign_coords(east=forecast.x > 4)
    options = {"by": [by, "east"], "climatology": truth.mean("time")}
    scores = run.da.verify(truth, **options)
    points = run.da.verify(
        truth.assign_coords(east=run.east).stack(obs=["time", "x"]).reset_index("obs"), **options
    )
    xr.testing.assert_allclose(points, scores)
    for label, part in run.sel(x=run.east).groupby(f"time.{by}"):
        own, observed = scores.sel({by: label, "east": True}), truth.z.sel(time=part.time, x=part.x)
        assert own.z_rmse == pytest.approx(xs.rmse(part.z.mean("member"), observed).item())
        assert own.z_crps == pytest.approx(xs.crps_ensemble(observed, part.z).item())


def test_a_month_needs_dates():
    ds = xr.Dataset({"u": ("time", [1.0, 2.0])}, {"time": [0, 1]})
    with pytest.raises(ValueError, match="needs times that are dates"):
        ds.da.verify(ds, by="month")


def test_records_along_the_dimension_that_is_the_time_of_the_state():
    prior = xr.Dataset({"t": (("member", "x"), [[0.0, 1, 2], [2, 2, 0]])}, {"x": [0.0, 1, 2]})
    values, coords = np.arange(6.0).reshape(3, 2), {"year": [1, 2, 3], "x": ("site", [0.0, 2])}
    records = xr.Dataset({"t": (("year", "site"), values)}, coords)
    options = {"obs_error": 1.0, "times": records.year, "keep": "summary"}
    maps, withheld = prior.da.enkf(records.isel(site=[0]), **options), records.isel(site=[1])
    right = maps.t.sel(x=2).values - values[:, 1]
    np.testing.assert_allclose(maps.da.verify(withheld, by="year", **options).t_bias, right)
    np.testing.assert_allclose(maps.da.departures(withheld).departure, -right)
    before = prior.da.verify(withheld, by="year", **options)
    np.testing.assert_allclose(before.t_bias, 1 - values[:, 1])


def test_a_time_that_is_named_like_a_part_of_the_date():
    forecast, truth, _, _ = record("2001", 36, "MS")
    renamed = forecast.rename(time="month").da.verify(truth.rename(time="month"))
    xr.testing.assert_allclose(renamed, forecast.da.verify(truth))

"""``member_dim=`` works everywhere, and an ignored argument warns."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli._main import main

GRID = {"time": [0.0, 1.0, 2.0], "lat": np.arange(4.0), "lon": np.arange(5.0)}
TRUTH = xr.Dataset({"t": (list(GRID), np.random.default_rng(0).normal(size=(3, 4, 5)))}, GRID)
OBS = TRUTH.da.observe(error=1.0, seed=1)
PRIOR = TRUTH.da.perturb(6, 1.0, seed=2)
PLOTS = {
    "series": lambda ds, **k: ds.da.plot.series(at={"lat": 0, "lon": 0}, **k),
    "map": lambda ds, **k: ds.isel(time=0).da.plot.map(spread=True, **k),
    "increment": lambda ds, **k: ds.isel(time=0).da.plot.increment(2 * ds.isel(time=0), **k),
    "spacetime": lambda ds, **k: ds.isel(lat=0).da.plot.spacetime(**k),
    "ranks": lambda ds, **k: ds.da.plot.ranks(TRUTH, **k),
    "skill": lambda ds, **k: ds.da.plot.skill(TRUTH, **k),
    "health": lambda ds, **k: ds.da.plot.health(**k),
}


def pixels(drawn):
    drawn.figure.canvas.draw()
    image = np.array(drawn.figure.canvas.buffer_rgba())
    plt.close("all")
    return image


@pytest.mark.parametrize("name", PLOTS)
def test_plots_take_member_dim(name):
    run = PRIOR.da.enkf(OBS)
    renamed = PLOTS[name](run.rename(member="draw"), member_dim="draw")
    np.testing.assert_array_equal(pixels(renamed), pixels(PLOTS[name](run)))


def test_the_other_calls_take_member_dim(tmp_path):
    prior, named = TRUTH.da.perturb(6, 1.0, seed=2, member_dim="draw"), {"member_dim": "draw"}
    xr.testing.assert_identical(prior, PRIOR.rename(member="draw"))
    with pytest.raises(ValueError, match="members already"):
        prior.da.perturb(6, 1.0, **named)
    run, usual = prior.da.enkf(OBS, **named), PRIOR.da.enkf(OBS)
    xr.testing.assert_allclose(run.da.verify(TRUTH, **named), usual.da.verify(TRUTH))
    assert run.da.advice(**named) == usual.da.advice()
    with pytest.raises(ValueError, match="not a dimension"):
        usual.da.advice(**named)
    search = {"inflation": [1.0, 1.1], "seed": 0}
    xr.testing.assert_allclose(prior.da.tune(OBS, **search, **named), PRIOR.da.tune(OBS, **search))

    prior.isel(time=0, drop=True).to_netcdf(tmp_path / "prior.nc")
    (tmp_path / "obs.csv").write_text("lat,lon,t,t_error\n1,1,0.5,1\n")
    files = [str(tmp_path / name) for name in ("prior.nc", "obs.csv", "out.nc")]
    assert main(["analyse", *files[:2], "-o", files[2], "--member-dim", "draw"]) == 0
    assert xr.load_dataset(files[2]).sizes["draw"] == 6


@pytest.mark.parametrize("given", [{"scale": 1.0}, {"window": 1.0}, {"probability": 0.5}])
def test_verify_warns_of_what_it_ignores(given):
    with pytest.warns(UserWarning, match=f"{next(iter(given))}= is ignored"):
        TRUTH.da.verify(TRUTH, **given)


def test_tune_warns_of_keep():
    with pytest.warns(UserWarning, match="keep= is ignored"):
        PRIOR.da.tune(OBS, inflation=[1.0, 1.1], keep="summary", seed=0)


@pytest.mark.parametrize("given", [{"decimal": ","}, {"encoding": "cp1251"}])
def test_options_for_text_warn_without_a_text_file(given, tmp_path):
    OBS.isel(time=0, drop=True).to_netcdf(tmp_path / "obs.nc")
    with pytest.warns(UserWarning, match=f"{next(iter(given))}= is ignored"):
        xda.open_obs(tmp_path / "obs.nc", **given)

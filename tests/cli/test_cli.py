"""The command line, as a batch job uses it."""

import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli._main import main

OBS = "lat,lon,T (degC),T_error\n10,20,12,0.5\n30,40,9,0.5\n30,40,9,0.5\n95,0,1,0.5\n"
ANALYSE = "analyse prior.nc obs.csv --rename T=t -o out.nc"


@pytest.fixture
def prior(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = 283 + np.random.default_rng(0).normal(size=(6, 5, 7))
    ds = xr.Dataset(
        {"t": (("member", "lat", "lon"), values, {"units": "K"})},
        {"lat": np.arange(5) * 10.0, "lon": np.arange(7) * 10.0},
    )
    ds.to_netcdf("prior.nc")
    Path("obs.csv").write_text(OBS)
    return ds


@pytest.fixture
def run(prior, capsys):
    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


def expected(prior, **options):
    return prior.da.enkf(xda.open_obs("obs.csv", rename={"T": "t"}), **options)


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("", {}),
        ("--radius 2000 --inflation 1.1", {"radius": 2000, "inflation": 1.1}),
        ("--method stochastic --seed 3", {"method": "stochastic", "seed": 3}),
        ("--obs-error t=2 --bounds t=:283", {"obs_error": 2, "bounds": {"t": (None, 283)}}),
    ],
)
def test_analyse_equals_the_library(run, prior, line, options):
    status, said = run(f"{ANALYSE} {line}")
    assert (status, said) == (0, "Wrote out.nc: 2 observations used, 2 left out.\n")
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected(prior, **options))


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning", "ignore:Variable time")
@pytest.mark.parametrize("source", ["prior.nc", "prior.zarr"])
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("chunks", ["--chunks lat=2,lon=3", ""])
def test_chunked_netcdf_and_zarr(run, prior, monkeypatch, source, output, chunks):
    pytest.importorskip("zarr")
    monkeypatch.setattr("xda.state.members._open.IN_MEMORY", 0)
    time = xr.date_range("2000-02-30", periods=1, calendar="360_day")
    prior = prior.expand_dims(time=time).assign(name=("member", np.array(list("abcdef"), object)))
    prior["time_bnds"] = (("time", "ends"), [[time[0]] * 2])
    prior.to_netcdf("prior.nc")
    prior.chunk(member=1, lat=3).to_zarr("prior.zarr", zarr_format=2)
    status, said = run(f"analyse {source} obs.csv -o {output} --rename T=t --radius 2000 {chunks}")
    assert (status, said.count("\n")) == (0, 1), said
    xr.testing.assert_allclose(xr.load_dataset(output), expected(prior, radius=2000))


def test_a_packed_prior_is_written_unpacked(run, prior):
    packing = {"dtype": "int8", "scale_factor": 0.025, "add_offset": 283, "_FillValue": -128}
    prior.to_netcdf("prior.nc", encoding={"t": packing})
    Path("obs.csv").write_text("lat,lon,T\n10,20,300\n")
    assert run(f"{ANALYSE} --obs-error 0.01")[0] == 0
    np.testing.assert_allclose(xr.load_dataset("out.nc").t.sel(lat=10, lon=20), 300, atol=0.1)


def test_cycling_with_a_saved_model(run):
    model = xda.Lorenz96(size=8)
    truth = model.simulate(steps=5, seed=0)
    obs = truth.da.observe(error=1.0, seed=1)
    first = truth.isel(time=0).da.perturb(members=5, std=1.0, seed=2)
    model.save("model.nc"), obs.to_netcdf("obs.nc"), first.to_netcdf("first.nc")
    assert run("analyse first.nc obs.nc -o run.nc --model model.nc --radius 4")[0] == 0
    xr.testing.assert_allclose(xr.load_dataset("run.nc"), first.da.enkf(obs, model=model, radius=4))


def test_nothing_is_overwritten_unless_asked(run):
    Path("out.nc").write_text("precious")
    assert run(ANALYSE) == (1, "xda: error: out.nc exists. Pass --overwrite to replace it.\n")
    assert run(f"{ANALYSE} --overwrite --radius -1")[0] == 1
    assert Path("out.nc").read_text() == "precious"
    assert run(f"{ANALYSE} --overwrite")[0] == 0
    assert "t" in xr.load_dataset("out.nc")


def test_a_folder_that_is_no_store_is_never_replaced(run):
    pytest.importorskip("zarr")
    Path("work.zarr").mkdir()
    assert "not a Zarr store" in run(f"{ANALYSE} -o work.zarr --overwrite")[1]


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("", 2, "COMMAND"),
        ("analyse prior.nc obs.csv", 2, "--output"),
        (f"{ANALYSE} --radius far", 2, "expected KM"),
        (f"{ANALYSE} --rename t", 2, "expected OLD=NEW"),
        (f"{ANALYSE} --chunks level=2", 1, "'level'"),
        (f"{ANALYSE} --model obs.csv", 1, "obs.csv"),
        (f"{ANALYSE} -o nowhere/out.nc", 1, "create the folder"),
        ("analyse prior.nc obs.csv -o out.nc", 1, "--rename"),
        ("analyse none.nc obs.csv -o out.nc", 1, "none.nc"),
        ("analyse obs.csv prior.nc -o out.nc", 1, "PRIOR come before OBS"),
        ("inspect none.csv", 1, "none.csv"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(run, line, status, cause):
    code, said = run(line)
    assert code == status
    assert cause in said
    assert sorted(os.listdir()) == ["obs.csv", "prior.nc"]


@pytest.mark.parametrize("status", [1, 130])
def test_a_full_disk_or_a_kill_leaves_nothing(run, monkeypatch, status):
    def write_half(self, path, **_):
        path.write_text("half")
        if status == 130:
            signal.raise_signal(signal.SIGTERM)
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", write_half)
    assert run(ANALYSE)[0] == status
    assert sorted(os.listdir()) == ["obs.csv", "prior.nc"]


def test_inspect_accounts_for_every_value(run):
    status, said = run("inspect obs.csv")
    assert status == 0
    for part in ("CSV, 4 rows", "2 accepted: 9 to 12 degC", "1 rejected: impossible position"):
        assert part in said
    assert "1 rejected: duplicate" in said


def test_inspect_says_which_variable_got_each_role_and_why(run):
    Path("a.csv").write_text("lat,lon,DEPTH,CTDPRS,t,t_qc\n1,2,158,1,5,1\n1,2,158,50,4,4\n")
    said = " ".join(run("inspect a.csv")[1].split())
    assert "time none lat lat its name" in said
    assert (
        "vertical CTDPRS it varies among rows of one time and place; preferred to 'DEPTH'" in said
    )
    assert "flag t_qc of 't'" in said


def test_the_advice_on_fill_values_can_be_typed(run):
    Path("a.csv").write_text("lat,lon,gust,t\n1,2,99.0,99\n1,3,99.0,120\n")
    assert "--missing gust=99" in run("inspect a.csv")[1]
    said = " ".join(run("inspect a.csv --missing gust=99")[1].split())
    assert "gust 0 accepted" in said
    assert "t 2 accepted" in said


def test_messages_name_options_and_pass_on_no_control_codes(run):
    Path("a.csv").write_text("date,t\x1b[31m\n01/02/2024,1\n")
    assert "Pass --dayfirst or --no-dayfirst." in run("inspect a.csv")[1]
    said = run("inspect a.csv --dayfirst")[1]
    assert "2024-02-01" in said
    assert "\x1b" not in said


def test_help_lists_every_argument_of_the_library(prior):
    command = [sys.executable, "-m", "xda", "analyse", "--help"]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for function in (prior.da.enkf, prior.da.oi, xda.open_obs):
        for name in set(inspect.signature(function).parameters) - {"obs", "path", "operator"}:
            assert f"--{name.replace('_', '-')}" in said

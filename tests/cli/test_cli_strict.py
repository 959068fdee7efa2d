"""--strict turns xda's warnings into errors that leave no file."""

import json
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli import _analyse
from xda.cli._ensemble_files import read
from xda.cli._flags import SHORT_FORMS
from xda.cli._main import _parser, main

STATE = xr.Dataset(
    {"t": (("lat", "lon"), np.full((4, 5), 5.0))}, {"lat": range(4), "lon": range(5)}
)
PRIOR = STATE.da.perturb(5, 0.5, seed=0)
LINE = "-o out.nc --obs-error 0.5"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRIOR.to_netcdf("prior.nc")
    Path("obs.csv").write_text("lat,lon,t\n1,1,5.2\n2,3,4.9\n")
    Path("guess.csv").write_text("year,month,day,lat,lon,t\n24,1,2,1,1,5.2\n24,1,2,2,3,4.9\n")


def ends(line):
    """The exit status, and the new files."""
    before = set(Path().rglob("*"))
    return main(line.split()), sorted(map(str, set(Path().rglob("*")) - before))


@pytest.mark.parametrize(
    ("flags", "stops"),
    [
        ("", False),
        ("--strict", True),
        ("--strict-on filter,data", False),
        ("--strict-on assumption --strict-on skill", True),
    ],
)
def test_a_guess_stops_a_job_that_is_strict_about_guesses(flags, stops, capsys):
    filters = list(warnings.filters)
    result = ends(f"analyse {flags} prior.nc guess.csv {LINE}")
    assert result == ((1, []) if stops else (0, ["out.nc"]))
    assert f"xda: {'error' if stops else 'warning'}: The years" in capsys.readouterr().err
    assert ends(f"inspect {flags} guess.csv") == (int(stops), [])
    assert warnings.filters == filters


def test_a_sound_job_passes_whatever_other_libraries_say(monkeypatch):
    monkeypatch.setattr(_analyse, "_estimates", lambda _: warnings.warn("?", stacklevel=1) or [])
    assert ends(f"analyse --strict prior.nc obs.csv {LINE}") == (0, ["out.nc"])


def _doubted(block):
    if block.size:  # not in Dask's look at the types
        warnings.warn("Seen in a task.", xda.DataWarning, stacklevel=1)
    return block


@pytest.mark.parametrize("scheduler", ["sync", "threads", "processes"])
def test_a_warning_in_a_task_stops_it_too(scheduler, monkeypatch, capsys):
    def write(ds, *args, real=_analyse.one_file.write, **options):
        data = ds.t.data.map_blocks(_doubted, meta=ds.t.data._meta)
        real(ds.assign(t=ds.t.copy(data=data)), *args, **options)

    monkeypatch.setattr(_analyse.one_file, "write", write)
    with dask.config.set(scheduler=scheduler):
        assert ends(f"analyse prior.nc obs.csv {LINE} --chunks lat=2 --strict") == (1, [])
    assert "xda: error: Seen in a task." in capsys.readouterr().err


def test_a_warning_about_written_members_leaves_none(capsys):
    for i in range(5):
        member = PRIOR.isel(member=i, drop=True)
        member.t.attrs["valid_max"] = float(PRIOR.t.max())
        member.to_netcdf(f"mem{i}.nc")
    Path("high.csv").write_text(f"lat,lon,t\n1,1,{float(PRIOR.t.max()) + 0.3}\n")
    assert ends("analyse mem*.nc high.csv -o out --obs-error 0.05 --strict") == (1, [])
    assert "valid" in capsys.readouterr().err


def test_an_unknown_kind_is_wrong_usage(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["inspect", "--strict-on", "obs.csv"])
    assert "Choose from assumption, data, filter, skill" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["analyse", "inspect"])
def test_every_released_abbreviation_keeps_its_meaning(command):
    now = _parser()._subparsers._group_actions[0].choices[command]._option_string_actions
    releases = list((Path(__file__).parents[1] / "fixtures").glob("release_*_interface.json"))
    assert releases
    for path in releases:
        recorded = json.loads(path.read_text())["flags"]
        flags = [key.split()[1] for key in recorded if key.startswith(f"{command} --")]
        for flag in flags:
            for short in (flag[:end] for end in range(3, len(flag))):
                if sum(other.startswith(short) for other in flags) == 1:
                    meant = [other for other in now if other.startswith(short)]
                    assert SHORT_FORMS.get(short) == flag or meant == [flag], short


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("sizes", "lat"), [({"lat": 3}, (3, 1)), ({"lon": 2}, (2, 2))])
def test_stored_chunks_are_cut_without_a_warning(sizes, lat):
    prior = PRIOR.transpose("member", "lat", "lon")
    prior.to_netcdf("tiles.nc", encoding={"t": {"chunksizes": (5, 2, 5)}})
    with read(Path("tiles.nc"), sizes) as lazy:
        assert lazy.t.chunksizes["lat"] == lat
        xr.testing.assert_equal(lazy, prior)

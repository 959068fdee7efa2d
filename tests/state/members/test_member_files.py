"""One file for each member, in and out. Outputs are compared with inputs through netCDF4."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli._main import main
from xda.state.members._packing import Packing
from xda.state.members._paths import labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LAT, LON = np.meshgrid(np.arange(4.0) + 50, np.arange(5.0) + 10, indexing="ij")
OBS = xr.Dataset({"t": ("obs", [11.0])}, {"lat": ("obs", [51.0]), "lon": ("obs", [12.0])})


def write(path, seed, form="NETCDF3_CLASSIC", lat=LAT, hours=(6.0,), located=True):
    """A restart with land, a packed variable, text, whole numbers and constants."""
    rng = np.random.default_rng(seed)
    Path(path).parent.mkdir(exist_ok=True)
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts({"title": f"member {seed}", "dt": np.float32(60)})
        for name, size in {"time": None, "y": len(lat), "x": 5, "letters": 3}.items():
            file.createDimension(name, size)

        def add(name, kind, dims, values, fill=None, **attrs):
            variable = file.createVariable(name, kind, dims, fill_value=fill, zlib="4" in form[:7])
            variable.setncatts(attrs)
            variable[:] = values

        add("time", "f4", ("time",), hours, units="hours since 2020-01-01")
        shape, dims = (len(hours), *lat.shape), ("time", "y", "x")
        noise = np.ma.array(rng.normal(size=shape), mask=np.broadcast_to(LON[0] == 14, shape))
        add("t", "f4", dims, 10 + noise, 1e20, units="degC", coordinates="lon lat")
        packing = {"scale_factor": np.float32(-0.001), "add_offset": np.float32(35)}
        add("s", "i2", dims, 35 + noise, -32767, coordinates="lon lat", **packing)
        add("label", "S1", ("letters",), np.array(list("run"), "S1"))
        add("step", "i4", ("time",), seed)
        if located:
            add("depth_of_sea", "f8", dims[1:], 100 + lat)
            add("lat", "f4", dims[1:], lat, units="degrees_north")
            add("lon", "f4", dims[1:], LON[: len(lat)], units="degrees_east")


def write_all(**options):
    for n in (8, 9, 10, 11):
        write(f"mem{n}/restart.nc", n, **options)


@pytest.fixture(autouse=True)
def _members(tmp_path, monkeypatch):
    (tmp_path / "run[1]").mkdir()
    monkeypatch.chdir(tmp_path / "run[1]")
    write_all()


def analysis(**options):
    prior = xda.open_ensemble("mem*/restart.nc", **options)
    return prior.da.enkf(OBS, obs_error=0.5, radius=150)


def changed(before, after):
    """The variables whose stored numbers differ. Nothing else may."""
    with netCDF4.Dataset(before) as a, netCDF4.Dataset(after) as b:
        for file in (a, b):
            file.set_auto_maskandscale(False)
        assert repr((a, vars(a), a.dimensions, a.variables)) == repr(
            (b, vars(b), b.dimensions, b.variables)
        )
        assert all(a[name].filters() == b[name].filters() for name in a.variables)
        return {n: d for n in a.variables if (d := a[n][...] != b[n][...]).any()}


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_members_are_numbered_and_the_grid_is_taken_once():
    prior = xda.open_ensemble("mem*/restart.nc")
    assert prior.member.values.tolist() == [8, 9, 10, 11]
    assert {name for name in prior if "member" in prior[name].dims} == {"t", "s", "step"}
    assert prior.lat.dims == ("y", "x")
    np.testing.assert_array_equal(prior.s.sel(member=10), xr.load_dataset("mem10/restart.nc").s)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["m001/wrf_d01", "m002/wrf_d01"], [1, 2]),
        (["m01/restart_1.nc", "m02/restart_2.nc"], [1, 2]),
        (["a/cold.nc", "a/warm.nc"], ["cold", "warm"]),
        (["a/control.nc", "a/p_1.nc"], ["control", "p_1"]),
        (["r1i1p1.nc", "r1i1p2.nc", "r2i1p1.nc"], ["1_1", "1_2", "2_1"]),
    ],
)
def test_labels_come_from_the_names(names, expected):
    assert labels([Path(name) for name in names]) == expected


@pytest.mark.parametrize(
    ("form", "chunks", "in_memory"),
    [
        ("NETCDF3_CLASSIC", None, 1e9),
        ("NETCDF3_64BIT_DATA", None, 1e9),
        ("NETCDF4_CLASSIC", {"y": 2}, 1e9),
        ("NETCDF4", None, 0),
    ],
)
def test_an_output_is_its_input_but_for_the_analysed_values(monkeypatch, form, chunks, in_memory):
    write_all(form=form)
    expected = analysis()
    for module in ("_open", "_write"):
        monkeypatch.setattr(f"xda.state.members.{module}.IN_MEMORY", in_memory)
    result = analysis(chunks=chunks)
    assert bool(result.t.chunks) == bool(chunks or not in_memory)
    files = result.da.write_members("out", diagnostics="out/report.nc")
    assert files[2] == Path("out/mem10/restart.nc").absolute()
    for n, file in zip(result.member.values, files, strict=True):
        cells = changed(f"mem{n}/restart.nc", file)
        assert set(cells) == {"t", "s"}
        assert not cells["t"][0, 3].any()  # beyond the radius
        assert not cells["s"][..., 4].any()  # land
        with netCDF4.Dataset(file) as f:
            for name, atol in (("t", 1e-6), ("s", 5.1e-4)):
                stored = f[name][:].filled(np.nan)
                np.testing.assert_allclose(stored, expected[name].sel(member=n), 0, atol)
    assert xr.load_dataset("out/report.nc").obs_used == 1


def test_a_lazy_analysis_is_computed_once(monkeypatch):
    monkeypatch.setattr("xda.state.members._write.IN_MEMORY", 0)
    calls, prior = [], xda.open_ensemble("mem*/restart.nc").chunk()
    counted = prior.t.data.map_blocks(lambda x: calls.append(1) or x + 1, meta=prior.t.data._meta)
    prior.assign(t=prior.t.copy(data=counted)).da.write_members("out")
    assert len(calls) == 1


def test_a_selection_goes_back_to_its_place():
    write_all(hours=(0.0, 6.0, 12.0))
    part = xda.open_ensemble("mem*/restart.nc").isel(time=1, member=[3, 0])[["t"]]
    (part + 1).transpose("x", "member", "y").da.write_members("a_{member:03d}.nc")
    cells = changed("mem11/restart.nc", "a_011.nc")
    assert list(cells) == ["t"]
    assert cells["t"].any(axis=(1, 2)).tolist() == [False, True, False]


def test_a_first_ensemble_from_one_file_and_an_update_in_place():
    state = xr.load_dataset("mem8/restart.nc")
    first = state.da.perturb(3, {"t": 1.0}, seed=0)
    first.da.write_members("new/m{member}.nc", like="mem8/restart.nc")
    prior = xda.open_ensemble("new/*.nc")
    np.testing.assert_allclose(prior.t.transpose(*first.t.dims), first.t)
    result = prior.da.enkf(OBS, obs_error=0.5)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.da.write_members("new")
    result.da.write_members("new", overwrite=True, diagnostics="new/diagnostics.nc")
    np.testing.assert_array_equal(xda.open_ensemble("new/*.nc").t, result.t)


def test_a_separate_grid_file():
    expected = analysis()
    xr.load_dataset("mem8/restart.nc")[["depth_of_sea"]].drop_encoding().to_netcdf("grid.nc")
    write_all(located=False)
    np.testing.assert_array_equal(analysis(grid="grid.nc").t, expected.t)
    xr.load_dataset("grid.nc").isel(x=[0, 1]).to_netcdf("small.nc")
    with pytest.raises(ValueError, match=r"small\.nc is not the members' grid: 'x' has 2"):
        analysis(grid="small.nc")


def write_nemo():
    shifts = {"t": (0, 0), "u": (0, 0.5), "v": (0.5, 0)}
    mesh, rng = xr.Dataset(coords={"nav_lev": [5.0, 15.0]}), np.random.default_rng(0)
    for point, (north, east) in shifts.items():
        mask = np.broadcast_to(LON + east < 14, (1, 2, 4, 5))
        mesh[f"{point}mask"] = ("time_counter", "nav_lev", "y", "x"), mask.astype("i1")
        mesh[f"gphi{point}"] = ("time_counter", "y", "x"), LAT[None] + north
        mesh[f"glam{point}"] = ("time_counter", "y", "x"), LON[None] + east
        coords = {
            "nav_lat": (("y", "x"), LAT + north),
            "nav_lon": (("y", "x"), LON + east),
            f"depth{point}": [5.0, 15.0],
            "time_counter": [np.datetime64("2020-01-01", "ns")],
        }
        for n in range(3):
            values = ("time_counter", f"depth{point}", "y", "x"), rng.normal(size=mask.shape) * mask
            xr.Dataset({f"{point}oce": values}, coords).to_netcdf(f"E{n}_grid_{point.upper()}.nc")
    mesh.to_netcdf("E_mesh_mask.nc")


def test_a_file_for_each_staggered_grid():
    write_nemo()
    prior = xda.open_ensemble("E*.nc", grid="E_mesh_mask.nc")
    assert prior.uoce.dims == ("member", "time_counter", "depthu", "y_u", "x_u")
    assert prior.umask.dims == prior.uoce.dims[2:]
    at = {"lat": ("obs", [51.0]), "lon": ("obs", [11.5]), "depth": ("obs", [15.0])}
    obs = xr.Dataset({"uoce": ("obs", [1.0])}, at)
    mean = prior.da.departures(obs)["mean"].item()
    assert mean == pytest.approx(prior.uoce[:, 0, 1, 1, 1].mean().item())
    result = prior.da.enkf(obs, obs_error=0.1)
    assert len(result.da.write_members("out")) == 9
    assert list(changed("E1_grid_V.nc", "out/E1_grid_V.nc")) == ["voce"]
    np.testing.assert_array_equal(xr.load_dataset("out/E1_grid_V.nc").voce, result.voce[1])
    os.remove("E2_grid_U.nc")
    with pytest.raises(FileNotFoundError, match=r"grid_U\.nc is missing for the member 2"):
        xda.open_ensemble("E?_grid_?.nc")


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda p: write(p, 0, lat=LAT + 0.01), ValueError, "another grid.*'lat' differs"),
        (lambda p: write(p, 0, lat=LAT[:3]), ValueError, "another grid.*'y': 3"),
        (lambda p: os.remove(p), FileNotFoundError, "mem9 has no file like restart"),
        (lambda p: os.renames(p, "other/x"), FileNotFoundError, "member 9 is missing"),
        (lambda p: os.truncate(p, os.path.getsize(p) - 50), ValueError, "mem9.*cut off"),
        (lambda p: Path(p).write_text("failed"), ValueError, "mem9.*not NetCDF"),
        (lambda p: write(p, 0, hours=(0.0,)), UserWarning, "mem9.*another time"),
        (lambda p: write(p, 0, located=False), UserWarning, "mem9.*lacks 'depth_of_sea'"),
    ],
)
def test_a_bad_member_is_named(spoil, error, words):
    spoil("mem9/restart.nc")
    with pytest.raises(error, match=words):
        xda.open_ensemble("mem*/restart.nc")


def test_a_listed_file_must_exist_and_a_list_may_have_gaps():
    with pytest.raises(FileNotFoundError, match=r"mem12/restart\.nc does not exist"):
        xda.open_ensemble([f"mem{n}/restart.nc" for n in (8, 12)])
    listed = xda.open_ensemble([f"mem{n}/restart.nc" for n in (11, 8)])
    assert listed.member.values.tolist() == [11, 8]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda a: a.assign(s=a.s + 40 * (a.member == 11)),
            r"int16.*bounds=\{'s': \(2.233, 67.766",
        ),
        (lambda a: a.assign(t=a.t.where(a.member < 11)), "NaN or infinite in some members"),
        (lambda a: a.assign(t=a.t.assign_attrs(units="K")), "Convert it back"),
        (lambda a: a.isel(y=slice(None, None, -1)), "'lat' differs"),
        (lambda a: a.isel(y=[0, 1]), "2 of the 4 points along 'y'"),
        (lambda a: a.assign_coords(time=a.time + np.timedelta64(1, "D")), "no time = 2020-01-02"),
        (lambda a: a.drop_vars("member_file"), "like="),
        (lambda a: a.isel(member=0), "no member dimension"),
    ],
)
def test_what_cannot_be_written_leaves_everything_whole(change, words):
    result = analysis()
    result.da.write_members("earlier")
    before = everything()
    for folder in ("earlier", "new/deep", "."):
        with pytest.raises(ValueError, match=words):
            change(result).da.write_members(folder, overwrite=True)
        assert everything() == before


@pytest.mark.parametrize("links", [True, False])
def test_an_interruption_while_files_take_their_names_is_undone(monkeypatch, links):
    result, before, replace = analysis(), everything(), Path.replace

    def interrupted(self, target):
        if "mem10" in str(target):
            raise KeyboardInterrupt
        return replace(self, target)

    def no_links(*_, **__):
        raise OSError("Operation not supported")

    monkeypatch.setattr(Path, "replace", interrupted)
    monkeypatch.setattr(os, "link", os.link if links else no_links)
    for folder in (".", "new"):
        with pytest.raises(KeyboardInterrupt):
            result.da.write_members(folder, overwrite=True)
        assert everything() == before


def test_what_is_lost_on_the_way_is_said():
    prior = xda.open_ensemble("mem*/restart.nc")
    with pytest.warns(UserWarning, match="No change of 's' reached the files"):
        prior.assign(s=prior.s + 3e-4).da.write_members("a")
    with pytest.warns(UserWarning, match="'speed' is not written"):
        prior.assign(speed=prior.t).da.write_members("b")
    with pytest.warns(UserWarning, match="stay missing"):
        prior.assign(t=prior.t.fillna(0)).da.write_members("c")
    assert not changed("mem8/restart.nc", "c/mem8/restart.nc")


@pytest.mark.parametrize(
    ("dtype", "attrs", "limits"),
    [
        ("i2", {"scale_factor": 0.5, "_FillValue": np.int16(-32767)}, (-16383, 16383.5)),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "add_offset": 1.0}, (1, 255)),
        ("i1", {"scale_factor": -1.0, "missing_value": np.int8(0)}, (-127, 128)),
    ],
)
def test_packing_stays_within_a_step_and_off_the_fill_value(dtype, attrs, limits):
    packing = Packing.of(np.dtype(dtype), attrs)
    assert packing.limits == limits
    values = np.random.default_rng(0).uniform(*limits, 5000)
    stored = xr.Dataset({"v": ("n", packing.packed(values).view(dtype), attrs)})
    assert np.abs(xr.decode_cf(stored).v.values - values).max() <= packing.step
    assert not packing.holds(np.array([limits[1] + packing.step]))


@pytest.mark.parametrize("prior", ["mem*/restart.nc", "members.txt"])
def test_the_command_goes_from_members_to_members(capsys, prior):
    OBS.to_netcdf("obs.nc")
    Path("members.txt").write_text("".join(f"mem{n}/restart.nc\n" for n in range(8, 12)))
    line = ["analyse", prior, "obs.nc", "-o", "out", "--obs-error", "0.5", "--radius", "150"]
    assert main(line) == 0
    assert "4 files to out, and out/diagnostics.nc: 1 observations used" in capsys.readouterr().out
    np.testing.assert_array_equal(xda.open_ensemble("out/*/restart.nc").t, analysis().t)
    assert main(line) == 1
    assert "Pass --overwrite" in capsys.readouterr().err
    assert main([*line[:1], "mem8/restart.nc", "mem9/restart.nc", "obs.nc", "-o", "x"]) == 1
    assert "pattern in quotes" in capsys.readouterr().err
    (OBS + 45).to_netcdf("obs.nc")  # takes the packed variable out of its range
    line += ["--inflation", "3"]
    assert main([*line, "--overwrite"]) == 1
    assert "--bounds s=2.233:67.766" in capsys.readouterr().err
    assert main([*line, "--overwrite", "--bounds", "s=2.233:67.766"]) == 0


def test_the_command_keeps_the_form_of_an_ensemble_in_one_file():
    OBS.to_netcdf("obs.nc")
    prior = xda.open_ensemble("mem*/restart.nc").drop_vars(["member_file", "s"])
    prior[["depth_of_sea"]].to_netcdf("grid.nc")
    prior.time.encoding["_FillValue"] = None
    prior.drop_vars(["lat", "lon", "depth_of_sea"]).to_netcdf("prior.nc", format="NETCDF3_64BIT")
    line = "analyse prior.nc obs.nc -o out.nc --obs-error 1 --grid grid.nc --diagnostics d.nc"
    assert main(line.split()) == 0
    with netCDF4.Dataset("prior.nc") as a, netCDF4.Dataset("out.nc") as b:
        assert a.data_model == b.data_model
        assert "depth_of_sea" not in b.variables
        for name in ("time", "label", "t"):
            assert (a[name].dtype, a[name].dimensions) == (b[name].dtype, b[name].dimensions)
            assert set(a[name].ncattrs()) == set(b[name].ncattrs())
    assert xr.load_dataset("d.nc").obs_used == 1


@pytest.mark.parametrize("chunks", [None, {}])
def test_cells_that_were_never_written_are_missing_and_stay_so(tmp_path, chunks):
    for n in (1, 2, 3):
        with netCDF4.Dataset(tmp_path / f"m{n}.nc", "w") as file:
            file.createDimension("x", 3)
            file.createVariable("x", "f8", ("x",))[:] = [0, 1, 2]
            file.createVariable("t", "f4", ("x",))[:2] = n
    with xda.open_ensemble(tmp_path / "m?.nc", chunks=chunks) as prior:
        assert np.isnan(prior.t[:, 2]).all()
        analysis = prior.da.enkf(xr.Dataset({"t": 4.0}, {"x": 1.2}), obs_error=1)
        paths = analysis.da.write_members(tmp_path / "out")
    with netCDF4.Dataset(paths[1]) as file:
        assert file["t"][:].tolist() == [pytest.approx(3), pytest.approx(3), None]
        assert not file["t"].ncattrs()


@pytest.mark.parametrize("target", ["out", "analysis.nc"])
def test_a_single_state_is_written_without_its_spread(tmp_path, target):
    state = xr.Dataset({"t": ("x", [1.0, 1.0])}, {"x": [0.0, 1e3]})
    state.to_netcdf(tmp_path / "s.nc")
    analysis = state.da.oi(xr.Dataset({"t": 3.0}, {"x": 0.0}), std=1, length_scale=1, obs_error=1)
    (path,) = analysis.da.write_members(tmp_path / target, like=tmp_path / "s.nc")
    assert path == tmp_path / ("out/s.nc" if target == "out" else target)
    xr.testing.assert_allclose(xr.load_dataset(path), state.assign(t=("x", [2.0, 1.0])))

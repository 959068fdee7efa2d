"""Choosing the reader from what a file holds, whatever it is called."""

from __future__ import annotations

import dis
import re
import traceback
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import xarray as xr

from xda import _integrity
from xda._checks import optional
from xda.readers import _argo, _cf, _dart, _frames, _ioda
from xda.readers._archives import ZIP, check_size, first_bytes, is_workbook, unpacked
from xda.readers._options import ReadOptions
from xda.readers._projection import with_projected_places
from xda.readers._raw import RawFile
from xda.readers._table import Table
from xda.readers.formats import _bufr, _excel, _grib, _json, _parquet
from xda.readers.systems import _gsi, _nemo, _roms
from xda.readers.text import _csv, _monthly
from xda.readers.text._encoding import as_utf8
from xda.readers.text._sheet import Sheet

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZARR_MARKERS = ("zarr.json", ".zgroup")
# Named one by one, because open_groups ignores decode_cf=False.
_UNDECODED = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords"),
    False,
)
#: The start of a message, with its edition. A WMO bulletin's header may stand before it.
_GRIB, _BUFR = (re.compile(name + rb"...[\x01-\x04]", re.DOTALL) for name in (b"GRIB", b"BUFR"))
_LONGEST_HEADER = 1024  # bytes
_BY_PANDAS = "Read it with {}, and pass the DataFrame to open_obs"
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. " + _BY_PANDAS.format("pandas.read_excel"),
    b"\xff\xffODA": "ODB-2. " + _BY_PANDAS.format("pyodc.read_odb"),
    b"ARROW1": "Arrow. " + _BY_PANDAS.format("pandas.read_feather"),
    b"SQLite format": "an SQLite database. " + _BY_PANDAS.format("pandas.read_sql"),
    b"<?xml": "XML. " + _BY_PANDAS.format("pandas.read_xml"),
    b"MATLAB ": "a MATLAB file. " + _BY_PANDAS.format("scipy.io.loadmat"),
    (b"\x80\x04\x95", b"\x80\x05\x95"): "a pickle, which could run code. Save it as Parquet or CSV",
    (b"BZh91AY", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): (
        "compressed with bzip2, xz, 7-Zip or Zstandard. Unpack it"
    ),
    b"\x0e\x03\x13\x01": "HDF4. Convert it to NetCDF",
    (b"\x1f\x8b", ZIP): "compressed twice. Unpack it",
    b"<!DOCTYPE": "a web page, perhaps from a failed download. Download it again",
    b"<!doctype": "a web page, perhaps from a failed download. Download it again",
    b"<html": "a web page, perhaps from a failed download. Download it again",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the data with git lfs pull",
}


def read(path: Path, options: ReadOptions) -> Table:
    """The observations of one file. Every error names it."""
    with enough_memory(path), naming(path), unpacked(path) as plain:
        engine = array_engine(plain)
        if engine is not None:
            return _read_arrays(plain, engine, options)
        start = first_bytes(plain, _LONGEST_HEADER)
        if start.startswith(b"PAR1") and b"\0" in start:
            return _called("Parquet", _frames.read(_parquet.frame(plain), options))
        if is_workbook(plain):
            return _called("Excel", _read_text(_excel.as_csv(plain), path.name, options))
        _refuse_other_formats(start)
        if _GRIB.search(start):
            return _grib.read(plain)
        if _BUFR.search(start):
            return _bufr.read(plain)
        return _read_text(plain.read_bytes(), path.name, options)


def _called(name: str, table: Table) -> Table:
    table.attrs["format"] = name
    return table


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the file's name on the errors of reading it."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        if isinstance(error, ValueError) and _is_ours(error):
            raise ValueError(f"Cannot read {path}: {error}") from error
        raise ValueError(
            f"Cannot read {path}: it is laid out in a way that xda does not know. Load it with "
            "xarray or pandas, and give the filter a Dataset with the coordinates time, lat and "
            f"lon. The step that failed said: {type(error).__name__}: {error}"
        ) from error
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, RuntimeError, EOFError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"Cannot read {path}: it is cut off or damaged ({cause}). Download it again."
        ) from error


def _is_ours(error: Exception) -> bool:
    """Whether a ``raise`` in xda made the error, and so wrote it for the user."""
    frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
    raised = dis.opname[frame.f_code.co_code[frame.f_lasti]] in ("RAISE_VARARGS", "RERAISE")
    return raised and frame.f_globals["__name__"].startswith("xda.")


@contextmanager
def enough_memory(path: object) -> Iterator[None]:
    """Say which files did not fit into memory, and what to do."""
    try:
        yield
    except MemoryError as error:
        if str(error).startswith("Cannot read"):
            raise
        raise MemoryError(
            f"Cannot read {path}: there is not enough memory for its rows. Open fewer files at a "
            "time, or select the times and variables that you need with xarray.open_dataset, "
            "save them, and open that."
        ) from error


def is_zarr(path: Path) -> bool:
    """Whether ``path`` is the folder of a Zarr group."""
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def array_engine(path: Path) -> str | None:
    """xarray's engine for a NetCDF file, if it is whole, or a Zarr store. None for others."""
    if is_zarr(path):
        optional("zarr", "zarr")
        return "zarr"
    if not path.is_file():
        raise ValueError(f"it is not a file or a Zarr store. For a folder, pass {path / '*'}.")
    start = first_bytes(path)
    if not start:
        raise ValueError("it is empty (0 bytes). Download it again.")
    if start.startswith(_HDF5):
        _integrity.check_hdf5(path)
    elif start.startswith(_CLASSIC):
        _integrity.check_classic(path)
    else:
        return None
    return "netcdf4"


def _open_groups(path: Path, engine: str, without: Sequence[str] = ()) -> dict[str, xr.Dataset]:
    extra = _UNDECODED | ({"consolidated": False} if engine == "zarr" else {})
    return xr.open_groups(
        path.resolve(),
        engine=engine,
        create_default_indexes=False,  # an index would be read before its size is checked
        cache=False,
        drop_variables=without,
        **extra,  # type: ignore[arg-type]
    )


def _read_arrays(path: Path, engine: str, options: ReadOptions) -> Table:
    try:
        groups = _open_groups(path, engine)
    except ValueError:
        if engine == "zarr" or not (counts := _counts(path)):
            raise
        groups = _open_groups(path, engine, counts)
    with ExitStack() as stack:
        for group in groups.values():
            stack.enter_context(group)
        sizes = {n: v.nbytes for group in groups.values() for n, v in group.variables.items()}
        largest = max(sizes, key=sizes.__getitem__, default=None)
        check_size(sum(sizes.values()), path, f"its header claims, most for {largest!r},")
        return read_groups(groups, options)


def read_groups(groups: dict[str, xr.Dataset], options: ReadOptions) -> Table:
    """The observations in the groups of a file, or in a Dataset, which may be decoded already."""
    if (stored := _ioda.gather(groups, options)) is not None:
        return _ioda.read(stored, options)
    stored = RawFile.of(_flattened(groups), options.missing_in)
    for reader in (_argo, _roms, _nemo, _gsi):
        if reader.recognises(stored):
            return reader.read(stored, options)
    return _cf.read(with_projected_places(stored), options)


def _counts(path: Path) -> list[str]:
    """Scalars that bear the name of a dimension and give its length, which xarray cannot hold."""
    import netCDF4

    with netCDF4.Dataset(path.resolve()) as file:
        return [
            n
            for n, variable in file.variables.items()
            if n in file.dimensions and not variable.ndim
        ]


def _flattened(groups: dict[str, xr.Dataset]) -> xr.Dataset:
    """All groups as one, as swath products keep positions in one group and values in another."""
    if len(groups) == 1:
        return groups["/"]
    variables: dict[str, xr.Variable] = {}
    for path, group in groups.items():
        for name, variable in group.variables.items():
            if name in variables:
                raise ValueError(
                    f"{name!r} is in {path!r} and in another group. Save each group as a file."
                )
            variables[str(name)] = variable
    coords = xr.Coordinates({n: v for n, v in variables.items() if v.dims == (n,)}, indexes={})
    others = {name: variable for name, variable in variables.items() if name not in coords}
    return xr.Dataset(others, coords, groups["/"].attrs)


def _refuse_other_formats(start: bytes) -> None:
    """Name a format that is not read, by the first bytes of the file."""
    for mark, advice in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise ValueError(f"its first bytes show that it is {advice}.")
    if start[257:262] == b"ustar" and b"\0" in start[:257]:
        raise ValueError("it is a tar archive. Unpack it.")
    if start[4:16] == b"obs_sequence" and b"\0" in start[:4]:
        raise ValueError("it is a binary obs_seq. Write it as text with obs_sequence_tool.")


def _read_text(data: bytes, name: str, options: ReadOptions) -> Table:
    data = as_utf8(data, options.encoding, name)
    if not data or data.isspace():
        raise ValueError("it is empty apart from white space.")
    if _json.recognises(data):
        return _called("JSON", _frames.read(_json.frame(data), options))
    if _dart.recognises(data):
        return _dart.read(data, options)
    sheet = Sheet.of(data)
    return _monthly.read(sheet, name, options) or _csv.read(sheet, options)

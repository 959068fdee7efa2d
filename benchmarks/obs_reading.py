"""Time and memory of reading and checking observations, against loading them unchecked.

Rows are in no order, with a time, a position, a depth, a value, its error and its flag. In every
hundred, one is flagged bad, one is a duplicate and one has an impossible position.
Both sides decode times.
"""

from __future__ import annotations

import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _common import best_time

import xda

SIZES = (100_000, 1_000_000)
LEVELS = 100


def table(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "time": np.datetime64("2024", "s") + rng.integers(0, 3e7, size),
            "lat": rng.uniform(-90, 90, size).round(4),
            "lon": rng.uniform(-180, 180, size).round(4),
            "depth": rng.uniform(0, 2000, size).round(1),
            "temp": rng.normal(10, 5, size).round(3),
            "temp_error": 0.5,
            "temp_qc": np.ones(size, np.int8),
        }
    )
    frame.loc[::100, "temp_qc"] = 4
    frame.loc[1::100, "lat"] = 95.0
    frame.iloc[3::100] = frame.iloc[2::100].set_axis(frame.index[3::100])
    return frame


def points(frame: pd.DataFrame) -> xr.Dataset:
    return xr.Dataset({name: ("obs", column.to_numpy()) for name, column in frame.items()})


def profiles(frame: pd.DataFrame) -> xr.Dataset:
    ds = points(frame)
    for name in ("time", "lat", "lon"):
        ds[name] = ("profile", ds[name].values[::LEVELS])
    counts = np.full(ds.sizes["profile"], LEVELS)
    return ds.assign(count=("profile", counts, {"sample_dimension": "obs"}))


def compressed(frame: pd.DataFrame, path: Path) -> None:
    encoding = {name: {"zlib": True, "complevel": 1} for name in frame}
    points(frame).to_netcdf(path, encoding=encoding)


def load_csv(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, parse_dates=["time"])


CASES: dict[str, tuple[Callable, Callable]] = {
    "NetCDF points": (lambda frame, path: points(frame).to_netcdf(path), xr.load_dataset),
    "NetCDF points, deflated": (compressed, xr.load_dataset),
    "NetCDF ragged profiles": (lambda f, path: profiles(f).to_netcdf(path), xr.load_dataset),
    "CSV": (lambda frame, path: frame.to_csv(path, index=False), load_csv),
}


def peak_megabytes(source: Path | pd.DataFrame) -> float:
    tracemalloc.start()
    xda.open_obs(source)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(write: Callable, load: Callable, path: Path, size: int) -> tuple[float, float, float]:
    write(table(size), path)
    return (
        best_time(lambda: load(path)),
        best_time(lambda: xda.open_obs(path)),
        peak_megabytes(path),
    )


def in_memory(path: Path, size: int) -> None:
    """What a DataFrame costs, against the same table as CSV."""
    frame = table(size)
    stations = np.array([f"S{number:04d}" for number in range(1000)])[np.arange(size) % 1000]
    as_text = frame.assign(time=frame.time.astype(str), station=stations)
    for name, given in (("DataFrame", frame), ("DataFrame with times and names as text", as_text)):
        given.to_csv(path, index=False)
        seconds, from_csv = (best_time(partial(xda.open_obs, source)) for source in (given, path))
        megabytes = peak_megabytes(given) / peak_megabytes(path)
        print(
            f"{name}: {seconds:.3f} s, {seconds / from_csv:.2f} of the time of its CSV, and "
            f"{megabytes:.2f} of the memory"
        )


def shapes(path: Path) -> None:
    """How the time grows with the columns of a table, and what spelled dates cost."""

    def seconds(rows: int, columns: int, **options: str) -> float:
        values = np.random.default_rng(0).normal(size=(rows, columns)).round(2)
        times = pd.date_range("2020-01-13", periods=rows, freq="min")
        pd.DataFrame(values, times).add_prefix("S").to_csv(path, index_label="time", **options)
        return best_time(lambda: xda.open_obs(path))

    for columns in (300, 3000):
        print(f"{columns:,} columns of 50 rows: {seconds(50, columns):.2f} s")
    for rows in (5_000, 200_000):
        iso = seconds(rows, 1, date_format="%Y-%m-%d %H:%M")
        for form in ("%d-%b-%Y %H:%M", "%m/%d/%Y %I:%M %p"):
            ratio = seconds(rows, 1, date_format=form) / iso
            print(f"{rows:,} dates as {form}: {ratio:.1f} times ISO")


def main() -> None:
    small, large = (10 * size for size in SIZES) if "--large" in sys.argv else SIZES
    print(f"{large:,} observations; growth is from {small:,}")
    print(f"{'':26}  plain s   xda s  ratio    MB  time growth  MB growth")
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, load) in CASES.items():
            _, time_before, memory_before = measure(write, load, Path(folder, "small"), small)
            plain, time, memory = measure(write, load, Path(folder, "large"), large)
            print(
                f"{name:26}{plain:9.3f}{time:8.3f}{time / plain:7.1f}{memory:6.0f}"
                f"{time / time_before:13.1f}{memory / memory_before:11.1f}"
            )
        in_memory(Path(folder, "table"), large)
        shapes(Path(folder, "table"))


if __name__ == "__main__":
    main()

"""Example data, downloaded once and checked against a pinned hash."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xda._checks import choice, optional
from xda._files import atomic

__all__ = ["fetch", "open_dataset"]

_HOST = "https://raw.githubusercontent.com"
_PATIENCE = 30.0  # seconds of silence before a download is given up


@dataclass(frozen=True)
class _Source:
    """An example file. Without an address, it comes with the package iris-sample-data."""

    file: str
    credit: str
    address: str | None = None
    sha256: str | None = None
    observations: bool = False


_SOURCES = {
    "ostia": _Source(
        "ostia_monthly.nc",
        "Met Office OSTIA, from the package iris-sample-data (Open Government Licence)",
    ),
    "north_america": _Source(
        "E1_north_america.nc",
        "Met Office, from the package iris-sample-data (Open Government Licence)",
    ),
    "climate_indices": _Source(
        "XRO_indices_oras5.nc",
        "Zhao et al. (2024), doi:10.1038/s41586-024-07534-6, from ORAS5 (CC-BY-4.0)",
        "senclimate/XRO/d8527a893ead86c656547617050514cf864a1ad2/data/XRO_indices_oras5.nc",
        "3d0fc489a3286aea6c2c411a800bf3f684939c1cc455cddf0b65b652a7a589e9",
    ),
    "argo": _Source(
        "argo_5900446_prof.nc",
        "International Argo Program, from euroargodev/argopy-data (EUPL-1.2)",
        "euroargodev/argopy-data/cf7732329c444929f5ff38db6d012ed5233b7874"
        "/ftp/dac/aoml/5900446/5900446_prof.nc",
        "1165a791a9406fe9c7875315766e2d90b555c7af7f0ec4919db1ac4d0a325ec4",
        observations=True,
    ),
    "stations": _Source(
        "sao_95031812.cdf",
        "NCAR, from NCAR/geocat-datafiles (Apache-2.0)",
        "NCAR/geocat-datafiles/c06ec3ec6d1c38711c6d4ac6c327c680a0a8aced"
        "/netcdf_files/95031812_sao.cdf",
        "3e3b637c2c2e7096648f0d0e3f7c1c1ddc8012ae03062295b5820214c1bb390b",
        observations=True,
    ),
    "nino34": _Source(
        "psl_nina34.anom.data",
        "NOAA CPC and PSL",
        "heraclixus/Climate_GraphODE/3e189810770e0d206e89cca02a1430c5292e97ab"
        "/data/nina34.anom.data",
        "6c5490f4dadc27f6c2b1fd4718a9ae52cefbe7205785c99cef9c5a3de4b4d742",
        observations=True,
    ),
    "aircraft": _Source(
        "dart_obs_seq.final.1000",
        "NCAR, from NCAR/pyDARTdiags (Apache-2.0)",
        "NCAR/pyDARTdiags/4f97859e0e97314c1deac6dba5e273f60656b5f3/data/obs_seq.final.1000",
        "4c41d36a07287909e4957fb75f75f15d894617f9c340b4e90ff1a5d02ad2d815",
        observations=True,
    ),
}


def fetch(name: str) -> Path:
    """The path of an example file, which is downloaded if it is not in the cache.

    The cache is the folder named by the environment variable ``XDA_CACHE``, or else ``xda`` in
    your system's usual cache folder. A cached file that is damaged is downloaded again.

    Parameters
    ----------
    name : str
        One of the names that :func:`open_dataset` lists.

    Returns
    -------
    pathlib.Path

    Examples
    --------
    >>> import xda
    >>> xda.tutorial.fetch("ostia").name
    'ostia_monthly.nc'
    """
    source = _SOURCES[choice(name, "name", _SOURCES)]
    if source.address is None:
        return Path(optional("iris_sample_data", "tutorial").path) / source.file
    return _download(source)


def _download(source: _Source) -> Path:
    """The file in the cache, which is downloaded unless it is there with the pinned hash."""
    import platformdirs
    import requests

    folder = Path(os.environ.get("XDA_CACHE") or platformdirs.user_cache_dir("xda")).expanduser()
    url, path = f"{_HOST}/{source.address}", folder.resolve() / source.file
    if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == source.sha256:
        return path
    try:
        folder.mkdir(parents=True, exist_ok=True)
        response = requests.get(url, timeout=_PATIENCE)
        response.raise_for_status()
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Check the connection, or get the file another "
            f"way and save it as {folder / source.file}. XDA_CACHE chooses another folder."
        ) from error
    if hashlib.sha256(response.content).hexdigest() != source.sha256:
        raise ValueError(
            f"The download of {url} does not have the pinned hash {source.sha256}, and was "
            "discarded. Try again: a proxy or a login page may have answered in its place."
        )
    with atomic(path) as scratch:
        scratch.write_bytes(response.content)
    return path


def open_dataset(name: str, **options: Any) -> xr.Dataset:
    """Open an example data set. Its attribute ``credit`` says whom to cite.

    Parameters
    ----------
    name : str
        - ``"ostia"``: monthly satellite sea surface temperature along the equator, 2006-2010.
          It comes with the package ``iris-sample-data``, and needs no download.
        - ``"north_america"``: annual mean air temperature from a climate model, 1860-2099. It
          comes with the same package.
        - ``"climate_indices"``: ten monthly indices such as Nino 3.4, from 1979 to 2024.
        - ``"argo"``: observations, 215 profiles of one float in the South Pacific.
        - ``"stations"``: observations, surface weather reports of 18 March 1995.
        - ``"nino34"``: observations, the monthly Nino 3.4 anomaly.
        - ``"aircraft"``: observations, 1,000 aircraft reports in DART's format.
    **options
        Passed to :func:`xda.open_obs` for observations, else to :func:`xarray.open_dataset`.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import xda
    >>> xda.tutorial.open_dataset("ostia").surface_temperature.shape
    (54, 18, 432)
    """
    path = fetch(name)
    if _SOURCES[name].observations:
        from xda.readers._open import open_obs

        ds = open_obs(path, **options)
    else:
        ds = xr.open_dataset(path, **{"decode_timedelta": False} | options)
        ds.encoding.pop("unlimited_dims", None)  # which xarray warns of once time is gone
    ds.attrs["credit"] = _SOURCES[name].credit
    return ds


def __dir__() -> list[str]:
    return __all__

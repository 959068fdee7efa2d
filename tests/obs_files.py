"""Small observation files, written from each format's specification."""

import netCDF4
import numpy as np

import xda

DAYS = {"standard_name": "time", "units": "days since 2020-01-01"}
LAT = {"standard_name": "latitude", "units": "degrees_north"}
LON = {"standard_name": "longitude", "units": "degrees_east"}
DEPTH = {"units": "m", "positive": "down", "axis": "Z"}


def netcdf(path, variables, form="NETCDF4", unlimited=None, **attrs):
    """Write ``{name: (dims, values, attrs)}`` exactly as given. A name may be ``Group/name``."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(attrs)
        for name, (dims, values, *rest) in variables.items():
            dims, values, own = dims.split(), np.asarray(values), dict(*rest)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim == unlimited else size)
            kind = str if values.dtype.kind == "U" else values.dtype
            variable = file.createVariable(name, kind, dims, fill_value=own.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values.astype(object) if kind is str else values
    return path


def points(path, form="NETCDF4", unlimited=None, **variables):
    """Four points with the further ``variables``, each as ``(values, attrs)``."""
    place = {"time": ([0.0, 1, 2, 3], DAYS), "lat": ([10.0, 20, 30, 40], LAT)}
    place["lon"] = ([1.0, 2, 3, 4], LON)
    columns = {name: ("obs", *column) for name, column in (place | variables).items()}
    return netcdf(path, columns, form, unlimited, featureType="point")


def chars(words):
    """Strings as an array of characters, with one more dimension."""
    words = np.array(words, "S")
    return words[..., None].view("S1")


def reasons(obs, name):
    """The meaning of each value's status."""
    status = obs[f"{name}_status"]
    words = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    return [words[code] for code in status.values]


def dart(records, copies=("observation",), checks=("Data QC",)):
    """An obs_seq from records of (numbers, location, kind, extra lines, time, variance)."""
    lines = [" obs_sequence", "obs_type_definitions", "  3"]
    lines += ["  5 RADIOSONDE_TEMPERATURE", "  4 GPSRO_REFRACTIVITY", " 16 FLOAT_TEMPERATURE"]
    lines += [f" num_copies: {len(copies)} num_qc: {len(checks)}"]
    lines += [f" num_obs: {len(records)} max_num_obs: {len(records)}", *copies, *checks]
    lines += [f" first: 1 last: {len(records)}"]
    for number, (values, location, kind, extra, time, variance) in enumerate(records, start=1):
        form = "loc3d" if len(location) == 4 else "loc1d"
        lines += [f" OBS {number:12}", *values, " -1 -1 -1", "obdef", form]
        lines += ["  ".join(map(str, location)), "kind", kind, *extra, time, variance]
    return "".join(f"{line}\n" for line in lines)


def opened(folder, content, **options):
    """``open_obs`` of text, or of NetCDF variables as :func:`netcdf` takes them."""
    path = folder / "obs"
    if isinstance(content, str):
        path.write_bytes(content.encode())
    else:
        netcdf(path, content, **options.pop("attrs", {}))
    return xda.open_obs(path, **options)


def vertical(obs):
    """The name of the vertical coordinate, or None."""
    return next((name for name, c in obs.coords.items() if c.attrs.get("axis") == "Z"), None)

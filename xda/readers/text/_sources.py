"""What a provider's manual says and its files do not: scales, fill values and signs.

Each source is known by its headings, and turns that into what any table could have stated.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from xda.readers.text._cells import is_number
from xda.readers.text._header import split_units


@dataclass
class TextColumn:
    """Cells as pandas read them: numbers, dates, or text that needs a closer look."""

    cells: np.ndarray
    heading: str = ""
    attrs: dict[str, object] = field(default_factory=dict)
    encoding: dict[str, object] = field(default_factory=dict)


@dataclass
class Preamble:
    """The lines above a table, and the facts that they state."""

    rows: list[list[str]]
    facts: dict[str, str]


Columns = dict[str, TextColumn]

_NDBC_FILLS = {
    99: ("WSPD", "GST", "WVHT", "DPD", "APD", "VIS", "TIDE", "PTDY"),
    999: ("WDIR", "WD", "MWD", "GDR", "ATMP", "WTMP", "DEWP"),
    9999: ("PRES", "BAR", "GTIME", "HEIGHT"),
}
_USGS_GAPS = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Mnt", "Rat", "Dry", "Fld", "Pr", "ZFl", "Tst")
#: For each packed column, its values as (name, place, place of the flag, divisor, fill, units).
_ISD_PARTS = {
    "TMP": [("TMP", 0, 1, 10, 9999, "degC")],
    "DEW": [("DEW", 0, 1, 10, 9999, "degC")],
    "SLP": [("SLP", 0, 1, 10, 99999, "hPa")],
    "VIS": [("VIS", 0, 1, 1, 999999, "m")],
    "CIG": [("CIG", 0, 1, 1, 99999, "m")],
    "WND": [("WND_direction", 0, 1, 1, 999, "degree"), ("WND_speed", 3, 4, 10, 9999, "m/s")],
}


def _ndbc(columns: Columns, above: Preamble) -> Columns:
    """Each quantity has as many nines as its width, so 99 is a direction and 999 a pressure."""
    for fill, names in _NDBC_FILLS.items():
        for column in (columns[name] for name in names if name in columns):
            column.attrs["missing_value"] = fill
    if "HEIGHT" in columns:
        columns["HEIGHT"].attrs["long_name"] = "height of the water column"
    return columns


def _isd(columns: Columns, above: Preamble) -> Columns:
    """A cell holds whole tenths, their flag and further codes, with commas between them."""
    unpacked: Columns = {}
    for name, column in columns.items():
        cells = pd.Series(column.cells, dtype=object)
        if not cells.astype(str).str.contains(",").any() or name == "NAME":
            unpacked[name] = column
        elif name not in _ISD_PARTS:
            unpacked[name] = TextColumn(column.cells, column.heading, encoding={"text": True})
        else:
            pieces = cells.str.split(",", expand=True)
            for new, place, flag, divisor, fill, units in _ISD_PARTS[name]:
                values = pd.to_numeric(pieces[place]).to_numpy(float)
                values = np.where(values == fill, np.nan, values / divisor)
                unpacked[new] = TextColumn(values, new, {"units": units})
                flags = pieces[flag].to_numpy(object)
                unpacked[f"{new}_qc"] = TextColumn(
                    flags, "", {"conventions": "NOAA ISD"}, {"text": True}
                )
    for name in {"SOURCE", "CALL_SIGN", "QUALITY_CONTROL"} & set(unpacked):
        unpacked[name].cells = unpacked[name].cells.astype(str).astype(object)
        unpacked[name].encoding["text"] = True
    if "QUALITY_CONTROL" in unpacked:
        unpacked["QUALITY_CONTROL"].attrs["long_name"] = "version of the checks"
    return unpacked


def _odv(columns: Columns, above: Preamble) -> Columns:
    """A station's own columns are filled in its first row only."""
    starts = ~pd.isna(columns["Cruise"].cells)
    first = np.maximum.accumulate(np.where(starts, np.arange(starts.size), 0))
    levels = [name for name in columns if f"{name}_qc" in columns]
    for name, column in columns.items():
        if name in levels[:1]:
            break
        if pd.isna(column.cells[~starts]).all():
            column.cells = column.cells[first]
    short = {name: split_units(f"{name.partition('[')[0]}[m]")[0] for name in levels}
    short |= {f"{name}_qc": f"{short[name]}_qc" for name in levels}
    for column in columns.values():
        if column.heading == "QF":
            column.attrs["conventions"] = "QV:ODV"
    clash = len({short.get(name, name) for name in columns}) < len(columns)
    return columns if clash else {short.get(name, name): c for name, c in columns.items()}


def _usgs(columns: Columns, above: Preamble) -> Columns:
    """``<name>_cd`` says whether a value is approved, provisional, or spoilt by ice and such."""
    flags = [name for name in columns if name.endswith("_cd") and name[:-3] in columns]
    for name in flags:
        columns[name].attrs["conventions"] = "USGS"
        values = columns[name[:-3]]
        if values.cells.dtype == object:
            values.cells = np.where(pd.Index(values.cells).isin(_USGS_GAPS), "", values.cells)
    return {f"{n[:-3]}_qc" if n in flags else n: column for n, column in columns.items()}


def _fluxnet(columns: Columns, above: Preamble) -> Columns:
    """Flags grade the filling of gaps, and the clock shows the site's standard time."""
    for name in (name for name in columns if name.endswith("_QC")):
        columns[name].attrs["conventions"] = "FLUXNET"
    above.facts["time zone"] = "FLUXNET's local standard time"
    return columns


def _meds(columns: Columns, above: Preamble) -> Columns:
    """Canada's tide gauges count longitude westwards."""
    if "lon" in above.facts:
        above.facts["lon"] = f"-{above.facts['lon'].lstrip('-')}"
    return columns


def _tmy3(columns: Columns, above: Preamble) -> Columns:
    """The first line has the station's number, name, state, time zone and position, unlabelled."""
    if above.rows and len(above.rows[0]) >= 6:
        above.facts |= dict(zip(("time zone", "lat", "lon"), above.rows[0][3:], strict=False))
    above.facts["missing"] = "-9900"
    return columns


def _ames(columns: Columns, above: Preamble) -> Columns:
    """NASA Ames and ICARTT 1001: the date, scale factors and fill values are on lines 7 to 12."""
    lines = [" ".join(row).replace(",", " ").split() for row in above.rows]
    first, *others = columns.values()
    stated = [float(word) for line in lines[10:] for word in itertools.takewhile(is_number, line)]
    for column, scale, fill in zip(others, stated, stated[len(others) :], strict=False):
        column.attrs |= {"missing_value": fill} | ({} if scale == 1 else {"scale_factor": scale})
    if match := re.search(r"\b(second|minute|hour)s?", " ".join(lines[8]), re.IGNORECASE):
        first.attrs["units"] = f"{match[1].lower()}s since {'-'.join(lines[6][:3])}"
        first.attrs["standard_name"] = "time"
    return columns


#: Matched against the names of the columns, with spaces between them.
_SOURCES: dict[str, Callable[[Columns, Preamble], Columns]] = {
    r"^(YY|YYYY) MM DD hh": _ndbc,
    r"^STATION .*\bDATE\b.* (TMP|DEW|SLP|WND)\b": _isd,
    r"^Cruise Station Type ": _odv,
    r"^agency_cd site_no ": _usgs,
    r"^TIMESTAMP_START TIMESTAMP_END ": _fluxnet,
    r"^Obs_date SLEV": _meds,
    r"^Date .MM/DD/YYYY. Time .HH:MM. ETR ": _tmy3,
}


def with_provider_rules(columns: Columns, above: Preamble) -> Columns:
    """``columns`` as any table would have them. The facts ``above`` may change too."""
    if len(above.rows) > 12 and re.fullmatch(r"\d+\W+1001\b.*", " ".join(above.rows[0])):
        return _ames(columns, above)
    names = " ".join(columns)
    mend = next((mend for key, mend in _SOURCES.items() if re.search(key, names)), None)
    return columns if mend is None else mend(columns, above)

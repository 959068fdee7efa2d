"""Fill values that a file uses without declaring them."""

from __future__ import annotations

import re

import numpy as np

from xda._checks import listed
from xda._warnings import DataWarning, warn
from xda.readers._table import Field, Status, Table
from xda.state._coords import meaning

_NINES = re.compile(r"99+(\.9+)?")
_ROUND_FILLS = re.compile(r"-(9+0{2,}|(\d)\2{3,})(\.\d+)?")
_EXTREMES = (32767, 32768, 65535, 1e20, 1e30, 1e35)


def without_sentinels(values: np.ndarray, sign: int = -1) -> np.ndarray:
    """``values`` with NaN for an extreme like -999 or -99.99 that no other value comes near."""
    while values.size:
        extreme = sign * (np.fmin if sign < 0 else np.fmax).reduce(values, axis=None)
        if not _is_nines(extreme):
            break
        rest = np.where(values == sign * extreme, np.nan, values)
        near = np.unique(sign * rest[sign * rest > 0.7 * extreme])
        if not all(map(_is_nines, near[:4])):
            break
        if extreme < 999 and np.isnan(rest).all():
            break
        values = rest
    return values


def undeclared(raw: np.ndarray) -> list[float]:
    """A fill value like -9999, if it is the least of ``raw`` and far from all the rest."""
    if not raw.size or raw.dtype.kind not in "if" or not (low := np.fmin.reduce(raw, None)) <= -999:
        return []
    alone = _is_nines(-low) and not ((raw < 0.7 * low) & (raw != low)).any()
    return [low.item()] if alone else []


def _is_nines(value: np.floating) -> bool:
    return _NINES.fullmatch(f"{value:.{7 if value.itemsize < 8 else 10}g}") is not None


def _likely_fill(observed: Field) -> float | None:
    """An accepted extreme like 999, -32768 or 1e20 that may be a fill value.

    Where the file declares another, a positive one must make up the whole variable.
    """
    if not observed.values.size:
        return None
    for sign, reduce in ((-1, np.fmin.reduce), (1, np.fmax.reduce)):
        extreme = reduce(observed.values)
        usual = np.isclose(abs(extreme), _EXTREMES, rtol=1e-7).any()
        rounded = _ROUND_FILLS.fullmatch(f"{extreme:.7g}")
        if not (usual or rounded or _is_nines(sign * extreme)):
            continue
        found = observed.values == extreme
        alone = not (sign * observed.values[~found] > 0.7 * abs(extreme)).any()
        # One row of 99 may be a humidity. A whole column of it is not.
        whole = (found | (observed.status == Status.missing)).all()
        if observed.declares_fill and sign > 0 and not whole:
            continue
        repeated = found.sum() > 1 or abs(extreme) >= 999 or not whole
        if (usual or (alone and repeated)) and (observed.status[found] == 0).any():
            return float(f"{extreme:.7g}" if extreme.itemsize < 8 else extreme)
    return None


def _lone_minima(columns: dict[str, Field]) -> dict[str, float]:
    """By column, a negative whole number of any digits that repeats far below all other values.

    Far is twice the range of ten or more other values, which is a judgement. One such column
    speaks for all others in which no value comes near that number.
    """
    found, sure = {}, set()
    for name, observed in columns.items():
        low = np.fmin.reduce(observed.values, initial=0)
        if not -np.inf < low < 0 or low % 1:
            continue
        at = observed.values == low
        rest = observed.values[~at & np.isfinite(observed.values)]
        if not rest.size or rest.min() < 0.7 * low or not (observed.status[at] == 0).any():
            continue
        found[name] = float(low)
        if at.sum() > 2 and rest.min() - low > 2 * np.ptp(rest) and np.unique(rest).size >= 10:
            sure.add(float(low))
    return {name: low for name, low in found.items() if low in sure}


def _levels(table: Table) -> dict[str, Field]:
    """The vertical coordinates, accepted in the rows in which any value is."""
    if not (names := table.verticals) or not table.fields:
        return {}
    status = np.all([observed.status != 0 for observed in table.fields.values()], axis=0)
    levels = {name: table.coords[name] for name in names}
    return {
        name: Field(coord.values, status * np.int8(Status.no_position), coord.attrs, None, False)
        for name, coord in levels.items()
    }


def warn_of_fills(table: Table) -> None:
    """Tell of the values that are kept although they look like fill values."""
    levels = _levels(table)
    columns = table.fields | table.stated_errors | levels
    found = {name: _likely_fill(observed) for name, observed in columns.items()}
    fills = {name: fill for name, fill in found.items() if fill is not None}
    fills = _lone_minima(table.fields) | fills
    for name in fills.keys() & levels.keys():  # 99 m and 999 hPa are ordinary levels
        if abs(fills[name]) < (999 if meaning(name, levels[name].attrs) == "depth" else 9999):
            del fills[name]
    if not fills:
        return
    distinct = sorted(set(fills.values()))
    # One column's fill value may be another's measurement: a pressure of 999, a direction of 99.
    shared = any(
        (observed.values == fill).any()
        for name, observed in columns.items()
        for fill in distinct
        if fills.get(name) != fill
    )
    spelled = [f"{fill:.10g}" for fill in distinct]
    remedy = spelled[0]
    if shared or len(spelled) > 1:
        remedy = "{" + ", ".join(f"{name!r}: {fill:.10g}" for name, fill in fills.items()) + "}"
    warn(
        f"{' or '.join(spelled)} stands in {listed(list(fills)[:8])}, and is kept. If that means "
        f"no value, pass missing={remedy}.",
        DataWarning,
    )

"""The time zone that the user states, and local times in it as UTC."""

from __future__ import annotations

import datetime
import numbers
import re
import zoneinfo
from contextlib import suppress

import numpy as np
import pandas as pd

_OFFSET = re.compile(
    r"(?:UTC|GMT)? ?([-+]?) ?(\d\d?)(?::?([0-5]\d)(?::00)?|(\.\d+))?", re.IGNORECASE
)
_LARGEST_OFFSET = 14  # hours, on Kiritimati


def offset_hours(text: str) -> float:
    """How far a zone like ``+05:30`` or ``UTC-3`` is ahead of UTC. NaN for other text."""
    match = _OFFSET.fullmatch(text)
    if match is None or int(match[2]) > _LARGEST_OFFSET:
        return np.nan
    hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
    return -hours if match[1] == "-" else hours


def checked_zone(timezone: object) -> datetime.tzinfo | None:
    """The argument ``timezone``: a name in the IANA database, or an offset as text or in hours."""
    if timezone is None or isinstance(timezone, datetime.tzinfo):
        return timezone
    if isinstance(timezone, bool) or not isinstance(timezone, str | numbers.Real):
        raise TypeError(f"timezone must be like 'Europe/Berlin' or '+01:00', not {timezone!r:.60}.")
    text = str(timezone).strip()
    hours = 0.0 if text.upper() in ("UTC", "GMT", "Z") else offset_hours(text)
    if not np.isnan(hours):
        return datetime.timezone(datetime.timedelta(hours=hours))
    # CET has summer time in the database and none on a data logger, and CST is on three continents.
    abbreviated = re.fullmatch("[A-Za-z]{3}|[A-Z]{4}", text)
    with suppress(LookupError, ValueError, OSError):
        if not abbreviated:
            return zoneinfo.ZoneInfo(text)
    cause = "an abbreviation, which can mean several zones" if abbreviated else "not a known zone"
    raise ValueError(
        f"timezone={text!r} is {cause}. Give a name like 'Europe/Berlin' for a clock that follows "
        "daylight saving, or an offset from UTC like '+01:00' for one that does not."
    )


def offsets_in(zone: datetime.tzinfo, local: np.ndarray) -> np.ndarray:
    """How far each of the ``local`` times is ahead of UTC. NaT if it occurs twice or never."""
    index = pd.DatetimeIndex(local).tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return local - index.tz_convert(None).to_numpy()


def sure_offsets(zone: datetime.tzinfo, local: np.ndarray) -> np.ndarray:
    """As :func:`offsets_in`, with the hour that autumn repeats settled by the order of the rows."""
    offsets = offsets_in(zone, local)
    unsure = np.flatnonzero(np.isnat(offsets) & ~np.isnat(local))
    if not unsure.size:
        return offsets
    either = np.ones(unsure.size, bool)
    skipped = pd.DatetimeIndex(local[unsure]).tz_localize(zone, either, nonexistent="NaT").isna()
    if skipped.any():
        raise ValueError(
            f"the local time {pd.Timestamp(local[unsure[skipped][0]])} does not exist in {zone}, "
            "as the clocks went forward. If this clock ignores daylight saving, pass its offset, "
            "as in timezone='+01:00'. Otherwise correct or drop the row."
        )
    with suppress(Exception):  # pandas 2 raises an error of pytz
        utc = pd.DatetimeIndex(local).tz_localize(zone, "infer").tz_convert(None).to_numpy()
        # pandas would also take two stations' reports of one moment for two moments.
        steps = np.clip(unsure[:, None] + np.arange(-2, 2), 0, local.size - 2)
        if (np.diff(utc)[steps] > np.timedelta64(0, "s")).all() and local.size > 2:
            return local - utc
    raise ValueError(
        f"the local time {pd.Timestamp(local[unsure[0]])} occurs twice in {zone}, as the clocks "
        "went back, and the order of the rows does not show which is meant. Read the table with "
        f"pandas, use its times' .dt.tz_localize({str(zone)!r}, ambiguous='NaT') to leave that "
        "hour out, and pass the DataFrame."
    )

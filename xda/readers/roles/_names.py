"""What a variable's name suggests. Names only nominate: declarations and data decide."""

from __future__ import annotations

import re
from functools import lru_cache

PLANE = ("x", "y")

#: A column that holds units, and the variable that it is named for.
UNITS_COLUMN = re.compile(
    r"((?P<owner>.+?)[_ .])??(units?([_ ]of[_ ]measure(ment)?)?|uom)", re.IGNORECASE
)
_IDENTIFIER = re.compile(
    r"(station|stn|platform|buoy|float|wmo|sensor|profile|trajectory|cast|cycle|cruise|btl|bottle)"
    r"[_ ]?(id|no|nr|nbr|num|number|code|name|index)?|id|index|.+[_ ]id"
    r"|site[_ ]?(no|nr|num|number|code|name)|sampno|expocode|wmostanum",
    re.IGNORECASE,
)


@lru_cache(maxsize=2**14)
def words(name: str) -> tuple[str, ...]:
    """The lower-case words of ``"timeObs"``, ``"Site_Latitude"`` or ``"Bot. Depth"``."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", name)
    return tuple(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))


def says(name: str, pattern: str) -> bool:
    """Whether whole words of ``name``, with spaces between them, match ``pattern``."""
    return _whole_words(pattern).search(" ".join(words(name))) is not None


@lru_cache
def _whole_words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"\b({pattern})\b")


def names_an_identifier(name: str) -> bool:
    """Whether ``name`` is a usual name for something that only tells stations or rows apart."""
    return _IDENTIFIER.fullmatch(name) is not None


def describes_values(name: str) -> bool:
    """Whether a column holds variables or units, among which "Na", "m" and "mm" are no blanks."""
    return name == "variable" or UNITS_COLUMN.fullmatch(name) is not None

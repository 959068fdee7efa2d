"""Units of values, converted with UDUNITS."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Attrs: TypeAlias = Mapping[Any, Any]  # as xarray types them

# Spellings found in real files that UDUNITS rejects or, worse, reads as something else
# ("C" is the coulomb, "mb" the millibarn, "ppt" parts per trillion). Matched without
# regard to case, spaces and underscores.
_DEGREES = r"(?:deg(?:rees?)?\.?|[°º˚])?"
_SPELLINGS = {
    _DEGREES + r"(?:c|cel[sc]ius|centigrade)": "degC",
    _DEGREES + r"(?:f|fahrenheit)": "degF",
    _DEGREES + r"(?:k|kelvins?)": "K",
    r"mb|mbars?|hpa": "hPa",
    r"pa": "Pa",
    r"db|dbars?": "dbar",
    r"m|gpm": "m",
    r"km": "km",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"deg|degs|°": "degree",
    r"psu|p\.s\.u\.?|pss-?(?:78)?|practicalsalinityunits?|ppt|‰|1\.?0?e-0?3|0?\.001": "1e-3",
    r"1|unitless|dimensionless|nondimensional|fraction|\(0-1\)": "1",
}
_UNSTATED = {"", "-", "?", "unknown", "none", "n/a", "no_unit"}


def standard_spelling(units: str | None) -> str | None:
    """Return ``units`` as UDUNITS spells them, or None if they state nothing."""
    text = "" if units is None else str(units).strip()
    if text.lower() in _UNSTATED:
        return None
    if text in {"dB", "K m"}:  # not the decibar and the kilometre
        return text
    squeezed = re.sub(r"[\s_]", "", text).lower()
    return next((to for usual, to in _SPELLINGS.items() if re.fullmatch(usual, squeezed)), text)


def _parse(units: str) -> Any:
    """Return the ``cf_units.Unit``, or None if UDUNITS does not know it."""
    import cf_units

    with cf_units.suppress_errors():
        for text in (units, units.lower()):
            try:
                return cf_units.Unit(text)
            except ValueError:
                continue
    return None


def is_unit(text: str) -> bool:
    """Tell whether ``text`` names a unit."""
    spelled = standard_spelling(text)
    return spelled is not None and _parse(spelled) is not None


def measures(units: str | None, like: str) -> bool:
    """Tell whether ``units`` can be converted to the units ``like``."""
    spelled = standard_spelling(units)
    if spelled is None or spelled == like:
        return spelled is not None
    unit = _parse(spelled)
    return unit is not None and unit.is_convertible(like)


def is_difference(*described: Attrs) -> bool:
    """Tell whether any of these attributes call a variable an anomaly, which has no offset."""
    keys = ("standard_name", "long_name", "units_metadata")
    words = " ".join(str(attrs.get(key, "")) for attrs in described for key in keys)
    return re.search(r"anomal|temperature: *difference", words, re.IGNORECASE) is not None


def convert(
    values: ArrayLike,
    source: str | None,
    target: str | None,
    *,
    name: str,
    difference: bool = False,
) -> np.ndarray:
    """Convert ``values`` of the variable ``name`` from the units ``source`` to ``target``.

    Nothing changes if either is missing. With ``difference=True`` the values are errors
    or anomalies, and convert without the offset. The input is never modified.
    """
    values = np.asarray(values)
    old, new = standard_spelling(source), standard_spelling(target)
    # Practical salinity is labelled "1", "1e-3" or "psu" with the same numbers.
    if old is None or new is None or old == new or {old, new} == {"1", "1e-3"}:
        return values
    old_unit, new_unit = _parse(old), _parse(new)
    remedy = f"Correct the attribute, as in ds[{name!r}].attrs['units'] = {target!r}"
    for text, unit in ((source, old_unit), (target, new_unit)):
        if unit is None:
            raise ValueError(
                f"Cannot convert {name!r} from {source!r} to {target!r}: {text!r} is not a unit "
                f"that UDUNITS knows. {remedy}, if the two mean the same."
            )
    if not old_unit.is_convertible(new_unit):
        raise ValueError(
            f"Cannot convert {name!r} from {source!r} to {target!r}: the units are incompatible. "
            f"Check that the right variables are paired. {remedy}, if it is only mislabelled."
        )
    converted = np.asarray(old_unit.convert(values.astype(np.float64), new_unit))
    return converted - old_unit.convert(0.0, new_unit) if difference else converted

"""Units of values, converted with UDUNITS."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from xda._warnings import AssumptionWarning, warn

Attrs: TypeAlias = Mapping[Any, Any]  # as xarray types them

# Spellings found in real files that UDUNITS rejects or, worse, reads as something else
# ("C" is the coulomb, "mb" the millibarn, "nmi" the nanomile). Matched without
# regard to case, spaces and underscores.
_DEGREES = r"(?:deg(?:rees?)?\.?|[°º˚])?"
_SPELLINGS = {
    _DEGREES + r"(?:c|cel[sc]ius|centigrade)": "degC",
    _DEGREES + r"(?:f|fahrenheit)": "degF",
    _DEGREES + r"(?:k|kelvins?)": "K",
    r"mb|mbars?|hpa": "hPa",
    r"pa": "Pa",
    r"db|dbars?": "dbar",
    r"m|gpm|m(et(er|re)s?)?(a\.?m?\.?s\.?l\.?|msl|above(mean)?sealevel)": "m",
    r"km": "km",
    r"nmi|nmiles?|nauticalmiles?": "nautical_mile",
    r"kts?|kn": "knot",
    r"ms-1|m/s(ec)?": "m/s",
    r"ml/l": "mL/L",
    r"mg/l": "mg/L",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"(deg(ree)?s?|°)(t|true)?": "degree",
    r"psu|p\.s\.u\.?|pss-?(?:78)?|practicalsalinityunits?|ppt|‰|1\.?0?e-0?3|0?\.001": "1e-3",
    r"1|unitless|dimensionless|nondimensional|fraction|\(0-1\)": "1",
}
_DEGREE_IN_KELVIN = {"degC": (1.0, 273.15), "degF": (5 / 9, 459.67 * 5 / 9)}  # size and zero
_UNSTATED = {"", "-", "?", "unknown", "none", "n/a", "no_unit"}

# Ratios, which UDUNITS takes for plain numbers whatever they are ratios of.
_PRACTICAL = re.compile(r"psu|p\.s\.u|pss|practical", re.IGNORECASE)
_SALINITY = re.compile(
    r"salin|\b(p?sal\w*|salt|saln?ty|ctdsal|sss\w*|so|sos|s|sp|s an|vosaline|sosaline)\b"
)
_NOT_SALINITY = re.compile(r"humid|mixing|fraction|vapou?r|\b(q|q2|qv|hus|huss|sh|spfh)\b")
_BY_MOLE = re.compile(r"pp[mbt]v|\w*mol(es?)?[ ./]+\w*mol(es?)?(\W*1)?", re.IGNORECASE)
_BY_MASS = re.compile(r"pp[mbt][wm]|[kmunpµ]?g[ ./]+k?g(\W*1)?", re.IGNORECASE)
_PARTS_PER = re.compile(r"pp[mbt]", re.IGNORECASE)
_DRY_AIR = 28.9647  # g/mol
_MOLAR_MASSES = {  # g/mol. Water is left out: its ratios depend on whether the air counts as dry.
    "ozone|g?o3": 47.998,
    "carbon dioxide|x?co2": 44.009,
    "carbon monoxide|x?co": 28.010,
    "methane|x?ch4": 16.043,
    "nitrogen dioxide|no2": 46.005,
    "nitrogen monoxide|nitric oxide": 30.006,
    "nitrous oxide|n2o": 44.013,
    "sul(f|ph)ur dioxide|so2": 64.064,
    "ammonia|nh3": 17.031,
    "formaldehyde|hcho|ch2o": 30.026,
}


def standard_spelling(units: str | None) -> str | None:
    """Return ``units`` as UDUNITS spells them, or None if they state nothing."""
    text = "" if units is None else str(units).strip()
    if text.lower() in _UNSTATED:
        return None
    return _respelled(text)


@lru_cache(maxsize=1024)
def _respelled(text: str) -> str:
    if text in {"dB", "K m", "kN", "mS-1"}:  # not the decibar, the kilometre, the knot and m/s
        return text
    text = re.sub(r"(?<=\w) \([a-z]+[ ,.][a-z ,.]+\)$", "", text)  # a remark after the unit
    text = re.sub(r"\bsq(?:uare|\.)? (k?m|mi|ft)\b", r"\g<1>2", text)
    if (scaled := re.fullmatch(r"(0?\.0*[1-9]|1e-0?[1-9])[ *]+(\D.*)", text)) and (
        degree := _DEGREE_IN_KELVIN.get(_respelled(scaled[2]))
    ):
        step = float(scaled[1]) * degree[0]  # UDUNITS would read "0.1 degC" as 0.1 K, from 0 K
        return f"({step!r} K) @ {degree[1] / step!r}"
    squeezed = re.sub(r"[\s_]", "", text).lower()
    return next((to for usual, to in _SPELLINGS.items() if re.fullmatch(usual, squeezed)), text)


@lru_cache(maxsize=1024)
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
    described: Sequence[Attrs] = ({}, {}),
    typical: ArrayLike | None = None,
) -> np.ndarray:
    """Convert ``values`` of the variable ``name`` from the units ``source`` to ``target``.

    Nothing changes if either is missing. With ``difference=True`` the values are errors
    or anomalies, and convert without the offset. The input is never modified.

    Ratios are settled by the quantity. ``described`` holds the attributes of the source and the
    target, and ``typical`` the measurements where ``values`` are their errors.
    """
    values = np.asarray(values)
    old, new = standard_spelling(source), standard_spelling(target)
    if old is None or new is None:
        return values
    factor = 1.0
    if measures(old, "1") and measures(new, "1"):
        ratio = _Ratio(name, str(source).strip(), str(target).strip(), described)
        old, new = ratio.scales(np.asarray(values if typical is None else typical))
        factor = ratio.change_of_basis()
    if old == new:
        return values if factor == 1 else values * factor
    old_unit, new_unit = _parse(old), _parse(new)
    cannot = f"Cannot convert {name!r} from {source!r} to {target!r}"
    for text, unit in ((source, old_unit), (target, new_unit)):
        if unit is None:
            raise ValueError(
                f"{cannot}: {text!r} is not a unit that UDUNITS knows. Write the same unit in its "
                "spelling, such as 'm s-1' or 'degC', with "
                f"{'obs' if text == source else 'ds'}.da.declare(units={{{name!r}: ...}})."
            )
    if not old_unit.is_convertible(new_unit):
        raise ValueError(
            f"{cannot}: the units are incompatible. Check that the right variables are paired. "
            f"If so, convert the values and their errors to {target!r} and then set the attribute "
            "'units': a new label alone changes no number. If the state's label is wrong, mend "
            f"it with ds.da.declare(units={{{name!r}: ...}})."
        )
    converted = np.asarray(old_unit.convert(values.astype(np.float64), new_unit))
    converted = converted - old_unit.convert(0.0, new_unit) if difference else converted
    return converted if factor == 1 else converted * factor


class _Ratio:
    """A conversion between two ratios, whose units alone do not say what they mean."""

    def __init__(self, name: str, source: str, target: str, described: Sequence[Attrs]) -> None:
        self._units = (source, target)
        self._cannot = f"Cannot convert {name!r} from {source!r} to {target!r}"
        self._name = name
        self._words = [
            re.sub(r"[\W_]+", " ", f"{a.get('standard_name', '')} {a.get('long_name', '')}").lower()
            for a in described
        ]
        self._all_words = " ".join([re.sub(r"[\W_]+", " ", name).lower(), *self._words])

    def scales(self, typical: np.ndarray) -> tuple[str, str]:
        """The two units, spelled so that UDUNITS gives the factor that is meant."""
        old, new = (str(standard_spelling(units)) for units in self._units)
        lowered = [units.lower() for units in self._units]
        if "ppt" in lowered and self._is_trace_gas():
            old, new = (
                "1e-12" if units == "ppt" else spelled
                for units, spelled in zip(lowered, (old, new), strict=True)
            )
        rivals = "1" in (old, new) and {old, new} & {"1e-3", "g/kg", "g kg-1"}
        if rivals and self._is_salinity(
            typical, literal="1e-3" not in (old, new), plain=old == "1"
        ):
            return old, old  # practical salinity has the same numbers under all these labels
        return old, new

    def _is_trace_gas(self) -> bool:
        """Whether ppt means parts per trillion. To oceanographers it is parts per thousand."""
        if self._named_salinity():
            return False
        others = [units for units in self._units if units.lower() != "ppt"]
        stated = any(_BY_MOLE.fullmatch(u) or u.lower() in ("ppb", "ppm") for u in others)
        return stated or bool(self._molar_mass()) or "in air" in self._all_words

    def _named_salinity(self) -> bool:
        if any(map(_PRACTICAL.search, self._units)):
            return True
        return bool(_SALINITY.search(self._all_words) and not _NOT_SALINITY.search(self._all_words))

    def _is_salinity(self, typical: np.ndarray, *, literal: bool, plain: bool) -> bool:
        """Whether "1" stands for thousandths: by the names, else by the size of the values.

        ``literal`` says that the other unit is g/kg, and ``plain`` that the values are in "1".
        """
        if self._named_salinity():
            return True
        known = np.abs(typical[np.isfinite(typical)])
        if _NOT_SALINITY.search(self._all_words) or not known.size:
            return False
        size = np.median(known)
        if plain and size > 1:  # no fraction is above one
            return True
        if not plain and 28 < size < 42:
            return True
        if not literal:
            warn(
                f"{self._name!r} is converted from {self._units[0]!r} to {self._units[1]!r} as a "
                "fraction, by a factor of 1,000. Give it a standard_name that says what it is: "
                "'sea_water_practical_salinity' has the same numbers in both. Use "
                f"ds.da.declare(quantities={{{self._name!r}: ...}}).",
                AssumptionWarning,
            )
        return False

    def _molar_mass(self) -> float | None:
        masses = [
            m for gas, m in _MOLAR_MASSES.items() if re.search(rf"\b({gas})\b", self._all_words)
        ]
        other = re.search("expressed as|sea water|soil|sediment", self._all_words)
        return masses[0] if len(masses) == 1 and not other else None

    def _basis(self, side: int) -> str | None:
        """Whether a ratio counts moles or mass. A bare ppm of a gas counts moles."""
        units, words = self._units[side], self._words[side]
        if _BY_MOLE.fullmatch(units) or _BY_MASS.fullmatch(units):
            return "mole" if _BY_MOLE.fullmatch(units) else "mass"
        if re.search("mole fraction|volume mixing", words):
            return "mole"
        if re.search("mass fraction|mass mixing|specific humidity", words):
            return "mass"
        other = re.sub(r"[ ./*^1-]", "", self._units[1 - side].lower())
        gas = self._molar_mass() or "in air" in self._all_words or other == "kgkg"
        return (
            "mole" if _PARTS_PER.fullmatch(units) and gas and not self._named_salinity() else None
        )

    def change_of_basis(self) -> float:
        """The factor from a mole fraction in air to a mass fraction, or back. Else 1."""
        bases = self._basis(0), self._basis(1)
        if set(bases) != {"mole", "mass"}:
            return 1.0
        if (mass := self._molar_mass()) is None:
            raise ValueError(
                f"{self._cannot}: one is a mole fraction and the other a mass fraction, and the "
                "molar mass is not known. Convert the values and their errors yourself (mass "
                f"fraction = mole fraction * molar mass / {_DRY_AIR} in dry air), and then set "
                "'units' and 'standard_name' to match."
            )
        return mass / _DRY_AIR if bases[0] == "mole" else _DRY_AIR / mass

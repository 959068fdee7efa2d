"""Standard deviations from errors as files state them: also as variances, or as shares."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from xda._warnings import AssumptionWarning, DataWarning, XdaWarning, warn
from xda.readers._table import Field
from xda.readers.roles._names import says
from xda.state._units import Attrs, convert, is_unit, measures, standard_spelling

_PERCENT = ("%", "percent")
_RELATIVE = "(relative|rel|fractional|percent(age)?) (standard )?(uncertainty|unc|error|err)"


def could_be_error(units: str | None, of: str | None) -> bool:
    """Whether values in ``units`` could be the errors of values in the units ``of``."""
    given, own = standard_spelling(units), standard_spelling(of)
    if given is None or own is None or given in (*_PERCENT, "1"):
        return True
    return given == own or (is_unit(own) and measures(given, own)) or _is_square(given, own)


def attach_errors(fields: dict[str, Field], variances: Collection[str]) -> None:
    """Make each field ``<name>_error``, and each of ``variances``, the error of ``<name>``."""
    for name in [name for name in fields if f"{name}_error" in fields]:
        error = fields.pop(f"{name}_error")
        set_stated_error(fields[name], error.values, f"{name}_error", error.attrs)
    for name in [name for name in fields if name in variances]:
        if (owner := name.removesuffix("_variance")) in fields:
            error = fields.pop(name)
            set_stated_error(fields[owner], error.values, name, error.attrs, variance=True)
        else:
            warn(f"{name!r} stays a variable, as there is no {owner!r} to be of.", XdaWarning)


def set_stated_error(
    observed: Field, error: np.ndarray, name: str, attrs: Attrs, *, variance: bool = False
) -> None:
    """Give ``observed`` the errors that the variable ``name`` with ``attrs`` holds.

    ``variance`` says that they are variances, whatever their name and units. Errors whose units
    do not fit the values are left out with a warning, so that the rest of the file still opens.
    """
    try:
        _set_error(observed, error, name, attrs, variance)
    except ValueError:
        warn(
            f"The error {name!r} is not used, as its units {attrs.get('units')!r} do not convert "
            f"to those of its values, {observed.attrs.get('units')!r}. Correct either in units=.",
            DataWarning,
        )


def _set_error(observed: Field, error: np.ndarray, name: str, attrs: Attrs, stated: bool) -> None:
    units, title = attrs.get("units"), f"{name} {attrs.get('long_name', '')}"
    given, own = standard_spelling(units), standard_spelling(observed.attrs.get("units"))
    named = stated or says(name, "err(or)? ?var(iance)?")
    described = says(title, "variance") and not says(title, "root|sqrt|deviation")
    if _is_square(given, own):
        variance = convert(error, given, f"({own})^2", name=name)
        observed.set_error(np.sqrt(np.maximum(variance, 0)), name=name)
    elif named or described:
        if not named and own and given == own and not measures(own, "1"):
            warn(
                f"{name!r} is taken as a variance, as it is described, though its units {units!r} "
                "are not squared. If it is a standard deviation, square the errors that were read.",
                AssumptionWarning,
            )
        root = np.sqrt(np.maximum(error, 0))
        # Squared ratios pass for plain numbers above, and a variance may bear unsquared units.
        squared = re.fullmatch(r"\(?(.+?)\)?(\^|\*\*)?[2²]", str(units))
        observed.set_error(root, (squared[1] if squared else units) if stated else None, name=name)
    elif given is not None and given == own and not measures(given, "1"):
        observed.set_error(error, name=name)  # also in units that UDUNITS does not know, like dB
    elif given in _PERCENT and (says(title, _RELATIVE) or own not in (None, "1", *_PERCENT)):
        observed.set_error(np.abs(observed.values) * error / 100, name=name)
    elif says(title, _RELATIVE) and given == "1":
        observed.set_error(np.abs(observed.values) * error, name=name)
    elif says(title, _RELATIVE) and given is None:
        warn(
            f"The relative error {name!r} is not used, as no units say whether it is in percent. "
            "Give it 'percent' or '1' in units=, or pass obs_error= to the analysis.",
            DataWarning,
        )
    else:
        if given in _PERCENT and own is None:
            warn(
                f"The error {name!r} is in percent, and its values have no units, so they are "
                "taken to be in percent too. If the error is relative, give the values their "
                "units in units=.",
                AssumptionWarning,
            )
        observed.set_error(error, units, name=name)


def _is_square(given: str | None, own: str | None) -> bool:
    """Whether the units show a variance, which those of a ratio cannot."""
    if given is None or own is None or given == own or not is_unit(own) or measures(given, "1"):
        return False
    return is_unit(f"({own})^2") and measures(given, f"({own})^2")  # decibels have no square

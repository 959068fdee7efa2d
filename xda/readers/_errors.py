"""Standard deviations from errors as files state them: also as variances, or as shares."""

from __future__ import annotations

import numpy as np

from xda._warnings import AssumptionWarning, DataWarning, warn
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


def set_stated_error(observed: Field, error: np.ndarray, name: str, attrs: Attrs) -> None:
    """Give ``observed`` the errors that the variable ``name`` with ``attrs`` holds."""
    units, title = attrs.get("units"), f"{name} {attrs.get('long_name', '')}"
    given, own = standard_spelling(units), standard_spelling(observed.attrs.get("units"))
    named = says(name, "err(or)? ?var(iance)?")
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
        observed.set_error(np.sqrt(np.maximum(error, 0)), name=name)
    elif given in _PERCENT and (says(title, _RELATIVE) or own not in (None, "1", *_PERCENT)):
        observed.set_error(np.abs(observed.values) * error / 100, name=name)
    elif says(title, _RELATIVE) and given == "1":
        observed.set_error(np.abs(observed.values) * error, name=name)
    elif says(title, _RELATIVE) and given is None:
        warn(
            f"The relative error {name!r} is not used, as no units say whether it is in percent. "
            "Give it the units 'percent' or '1', or pass obs_error= to the analysis.",
            DataWarning,
        )
    else:
        if given in _PERCENT and own is None:
            warn(
                f"The error {name!r} is in percent, and its values have no units, so they are "
                "taken to be in percent too. If the error is relative, give the values their "
                "units.",
                AssumptionWarning,
            )
        observed.set_error(error, units, name=name)


def _is_square(given: str | None, own: str | None) -> bool:
    """Whether the units show a variance, which those of a ratio cannot."""
    if given is None or own is None or not is_unit(own) or measures(given, "1"):
        return False
    return measures(given, f"({own})^2")

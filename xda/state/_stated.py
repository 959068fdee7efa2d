"""The record of what a user stated with ``declare``, which no rule of xda may overrule.

``declare`` writes ordinary CF attributes. Beside them, the attribute ``xda_declared`` of a variable
lists the facts that were stated, so that they can be told from those that came with the file:

``standard_name``, ``units``
    That attribute was stated.
``member``, ``thickness``, ``mask``
    The variable labels the members, holds the thickness of layers, or masks all that it fits.
``lat:NAME``, ``lon:NAME``, ``valid:NAME``
    The variable's own latitude, longitude or mask is the variable ``NAME``, quoted as in a URL.
"""

from __future__ import annotations

from urllib.parse import quote, unquote

import xarray as xr

DECLARED = "xda_declared"

Described = xr.Variable | xr.DataArray


def facts(variable: Described | xr.Dataset) -> dict[str, str]:
    """Each fact that was stated of ``variable``, with the name that it refers to, if any."""
    words = (word.partition(":") for word in str(variable.attrs.get(DECLARED, "")).split())
    return {fact: unquote(name) for fact, _, name in words}


def is_stated(variable: Described, fact: str = "standard_name") -> bool:
    """Whether the user stated ``fact``; by default, what ``variable`` is."""
    return DECLARED in variable.attrs and fact in facts(variable)


def record(variable: Described, fact: str, name: str | None = "") -> None:
    """Note in place that ``fact`` was stated, or with None that it no longer is."""
    known = {key: own for key, own in (facts(variable) | {fact: name}).items() if own is not None}
    variable.attrs[DECLARED] = " ".join(
        f"{key}:{quote(own)}" if own else key for key, own in known.items()
    )
    if not known:
        del variable.attrs[DECLARED]

"""Columns that say what a value is: its units, and in a long table its variable.

A long table has one value to a row, as in ``2024-01-01, ozone, 31, ppb``. Each of its variables
becomes a field that is missing in the rows of the others.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda._checks import listed
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.readers._errors import attach_errors
from xda.readers._options import ReadOptions
from xda.readers._table import Field, Status, Table
from xda.readers.roles._names import UNITS_COLUMN, says
from xda.state._units import is_unit, measures, standard_spelling

_MOST_VARIABLES = 1000  # a judgement: more suggest the wrong column, and each is as long as all


def split_by_variable(table: Table, options: ReadOptions) -> None:
    """If ``rename`` names a column ``variable``, make a field of each name in that column."""
    names = {options.renamed(n, table.names): n for n in (*table.coords, *table.fields)}
    if "variable" not in options.rename.values() or "variable" not in names:
        return
    if names.get("value") not in table.fields:
        raise ValueError(
            "a long table needs a column of numbers with the role 'value'. Add it to rename=, "
            f"choosing from {listed(list(table.fields)[:20])}."
        )
    family: list[str] = [new for new in ("value", "value_error", "value_variance") if new in names]
    fields = {new: table.fields.pop(names[new]) for new in family if names[new] in table.fields}
    attach_errors(fields, variances=["value_variance"])
    unit_column = next((old for new, old in names.items() if _unit_owner(new) in ("", "value")), "")
    units = _popped_text(table, unit_column) if unit_column else np.full(table.size, "", object)
    codes, variables = pd.factorize(_popped_text(table, names["variable"]))
    if variables.size > _MOST_VARIABLES:
        raise ValueError(
            f"{names['variable']!r} holds {variables.size:,} different names, too many for "
            "variables. Check rename=, or select the rows that you need with pandas."
        )
    if errors := [name for name in variables if name[:-6] in variables and name.endswith("_error")]:
        warn(
            f"The errors {listed(errors[:4])} stand in rows of their own, and belong to no value. "
            "Put them beside their values with DataFrame.pivot, and pass that.",
            DataWarning,
        )
    for code, name in enumerate(variables):
        observed = _only(fields["value"], codes == code)
        if not name and (count := np.count_nonzero(observed.status != Status.missing)):
            warn(f"{count:,} values name no variable, and are kept as 'value'.", DataWarning)
        elif not name:
            continue
        name = name or "value"
        if name in table.fields or name in table.coords:
            name = f"{name}_value"
        stated = options.units_of(name) is not None
        parts = {"": observed} if stated else _by_units(observed, units, name)
        if len(parts) > 1:
            warn(
                f"{name!r} comes in the units {listed(parts)}, which do not convert into each "
                f"other. Each is a variable of its own, such as '{name} ({next(iter(parts))})'.",
                DataWarning,
            )
        table.fields |= {f"{name} ({u})" if len(parts) > 1 else name: f for u, f in parts.items()}
    table.reasons["variable", names["variable"]] = "named in rename="
    if unit_column:
        table.reasons["units", unit_column] = "of each row's value"


def apply_unit_columns(table: Table, order: Sequence[str], options: ReadOptions) -> None:
    """Give fields the units that a column states. ``order`` lists all columns as they stand."""
    for column, coord in list(table.coords.items()):
        stem = _unit_owner(options.renamed(column, order))
        if stem is None or coord.dtype != object or column not in order:
            continue
        found = [units for units in pd.unique(coord.values) if standard_spelling(units)]
        # In the singular, it may name an instrument or an area: "A" is then no ampere.
        if not found or (says(column, "unit$") and ("A" in found or not any(map(is_unit, found)))):
            continue
        named = [
            n
            for n in table.fields
            if stem.lower() in (n.lower(), options.renamed(n, order).lower())
        ]
        before = [n for n in order[: order.index(column)][-1:] if n in table.fields]
        owners = named if stem else _plain_values(table, options) or before
        if not stem and not owners:
            _warn_of_unused(table, options, f"in {column!r}", found[0])
        for owner in (name for name in owners[:1] if _lacks_units(table, name, options)):
            parts = _by_units(table.fields[owner], coord.values, owner)
            if len(parts) > 1:
                warn(
                    f"{owner!r} is left without units, as those in {column!r} do not convert into "
                    f"each other: {listed(list(parts)[:6])}. If a column names each row's "
                    f"variable, pass rename={{'<column>': 'variable', {owner!r}: 'value'}}.",
                    DataWarning,
                )
            elif is_unit(units := next(iter(parts))):
                table.fields[owner] = parts[units]
                table.reasons["units", column] = f"of {owner!r}: its name"
                if len(found) > 1:  # the values have been converted
                    table.label(column, np.full(table.size, units, object), coord.attrs)
            elif units:
                warn(
                    f"{owner!r} is left without units, as UDUNITS does not know {units!r} in "
                    f"{column!r}. Spell them in units=, as in units={{{owner!r}: 'ug m-3'}}.",
                    AssumptionWarning,
                )


def apply_table_units(table: Table, units: str, options: ReadOptions) -> None:
    """Give the ``units`` that are stated above a table to its one variable."""
    if not (owners := _plain_values(table, options)) or not is_unit(units):
        _warn_of_unused(table, options, "above the table", units)
    elif _lacks_units(table, owners[0], options):
        table.fields[owners[0]].attrs["units"] = units


def _unit_owner(column: str) -> str | None:
    """The variable that a column of units is named for: "" for none, None if it is no such."""
    match = UNITS_COLUMN.fullmatch(column)
    return match and (match["owner"] or "")


def _plain_values(table: Table, options: ReadOptions) -> list[str]:
    """The only field, or else the one that is just called a value."""
    if len(table.fields) == 1:
        return list(table.fields)
    return [n for n in table.fields if re.fullmatch("(?i)value|result", options.renamed(n, ()))]


def _lacks_units(table: Table, name: str, options: ReadOptions) -> bool:
    return "units" not in table.fields[name].attrs and options.units_of(name) is None


def _warn_of_unused(table: Table, options: ReadOptions, where: str, units: str) -> None:
    bare = [name for name in table.fields if _lacks_units(table, name, options)]
    if bare and not options.units:
        cause, example = f"nothing shows which of {listed(bare[:8])} they are of", units
        if not is_unit(units):
            cause, example = "UDUNITS does not know them", "m s-1"
        warn(
            f"The units {units!r} {where} are not used, as {cause}. State each variable's, as in "
            f"units={{{bare[0]!r}: {example!r}}}.",
            AssumptionWarning,
        )


def _popped_text(table: Table, name: str) -> np.ndarray:
    """Take a column out of ``table``, as text. Variables may go by numbers."""
    cells = table.coords.pop(name).values if name in table.coords else table.fields.pop(name).values
    table.axes = [axis for axis in table.axes if axis != name]
    codes, distinct = pd.factorize(cells)
    words = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in distinct]
    return np.array([*words, ""], object)[codes]


def _only(observed: Field, rows: np.ndarray) -> Field:
    """A copy of ``observed`` that is missing outside ``rows``."""
    error = None if observed.error is None else np.where(rows, observed.error, np.nan)
    return Field(
        np.where(rows, observed.values, np.nan),
        np.where(rows, observed.status, np.int8(Status.missing)),
        dict(observed.attrs),
        None if error is None or np.isnan(error).all() else error,
        observed.declares_fill,
    )


def _by_units(observed: Field, units: np.ndarray, name: str) -> dict[str, Field]:
    """One field for each kind of quantity in the rows' ``units``, in the first of its units."""
    present = np.flatnonzero(observed.status != Status.missing)
    codes, distinct = pd.factorize(units[present])
    if distinct.size > _MOST_VARIABLES or not distinct.size:
        return {"": observed}
    if len(stated := [own for own in distinct if standard_spelling(own)]) == 1:
        codes, distinct = np.zeros_like(codes), np.array(stated, object)  # blanks mean the same
    parts: dict[str, Field] = {}
    for code, own in enumerate(distinct):
        rows = np.zeros(units.size, bool)
        rows[present[codes == code]] = True
        part = _only(observed, rows)
        part.attrs |= {"units": own} if own else {}
        like = (u for u in parts if is_unit(u) and measures(own, str(standard_spelling(u))))
        try:
            whole = parts[next(like)]
            part = part.in_units_of(whole.attrs, name)
        except (StopIteration, ValueError):  # ratios by mole and by mass may not convert either
            parts[own] = part
            continue
        whole.values[rows], whole.status[rows] = part.values[rows], part.status[rows]
        if part.error is not None:
            whole.error = np.where(rows, part.error, np.nan if whole.error is None else whole.error)
    return parts

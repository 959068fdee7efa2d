"""JSON that holds one table: a list of records, columns of one length, or GeoJSON's points."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from xda._checks import listed
from xda.readers._table import PLACE
from xda.state._coords import meaning

_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\]])')
_ADVICE = (
    "Read it with json.load, make a DataFrame of the observations, as with "
    "pandas.json_normalize, and pass that to open_obs."
)


def recognises(data: bytes) -> bool:
    """Whether UTF-8 text begins like JSON, and not like a heading such as ``[m]``."""
    return bool(_START.match(data))


def frame(data: bytes) -> pd.DataFrame:
    """The one table in the text, with what the objects around it say of all its rows."""
    document = _parsed(data)
    if isinstance(document, dict) and document.get("type") in ("FeatureCollection", "Feature"):
        return _points(document)
    tables = dict(_tables(document, ()))
    if len(tables) != 1:
        found = f"several tables: {listed('.'.join(key) for key in list(tables)[:8])}"
        raise ValueError(f"it is JSON, and holds {found if tables else 'no table'}. {_ADVICE}")
    [content] = tables.values()
    table = _records(content) if isinstance(content, list) else pd.DataFrame(content)
    units: dict[str, str] = {}
    roles = {meaning(name) for name in table.columns} - {None}
    for (*parents, name), value in _scalars(document, ()):
        role = meaning(name)
        if name in table.columns:
            if parents and "unit" in parents[-1].lower() and role != "time":
                units[name] = str(value)
        # Other numbers describe the request, such as its count, and are no measurements.
        elif role not in roles and (role in PLACE or isinstance(value, str)):
            table[name] = value
    if units:
        table.columns = pd.MultiIndex.from_tuples([(n, units.get(n, "")) for n in table.columns])
    return table


def _parsed(data: bytes) -> Any:
    """The document, or a list of the documents on its lines."""
    try:
        try:
            return json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in data.splitlines() if line.strip()]
    except json.JSONDecodeError as error:
        raise ValueError(
            f"it is JSON, but cut off or damaged ({error}). Download it again."
        ) from None


def _tables(node: Any, where: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each list of objects, and each object's lists of one length, with the keys to them."""
    if isinstance(node, list) and node and all(isinstance(entry, dict) for entry in node):
        yield where, node
    elif isinstance(node, dict):
        columns = {
            key: value
            for key, value in node.items()
            if isinstance(value, list) and value and not isinstance(value[0], dict | list)
        }
        if len(columns) > 1 and len({len(column) for column in columns.values()}) == 1:
            yield where, columns
        for key, value in node.items():
            yield from _tables(value, (*where, key))


def _scalars(node: Any, where: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The numbers and words outside all lists, with their keys. The outermost come first."""
    items = node.items() if isinstance(node, dict) else ()
    yield from (((*where, k), v) for k, v in items if isinstance(v, str | int | float))
    for key, value in items:
        yield from _scalars(value, (*where, key))


def _records(records: list[dict[str, Any]]) -> pd.DataFrame:
    """Nested keys are joined, as in ``wind_speed``, but a position or a time keeps its own."""
    table = pd.json_normalize(records, sep="\0")
    for name, column in table.items():
        nested = (isinstance(cell, list) and cell and isinstance(cell[0], dict) for cell in column)
        if len(table) and column.dtype == object and all(nested):
            key = str(name).replace("\0", ".")
            raise ValueError(f"it is JSON, and each record holds a table, in {key!r}. {_ADVICE}")
    last = [name.rpartition("\0")[2] for name in table.columns]
    table.columns = [
        own if meaning(own) in PLACE and last.count(own) == 1 else name.replace("\0", "_")
        for name, own in zip(table.columns, last, strict=True)
    ]
    return table


def _points(document: dict[str, Any]) -> pd.DataFrame:
    """RFC 7946: a position is longitude, latitude and perhaps elevation in metres, on WGS 84."""
    crs = json.dumps(document.get("crs") or "CRS84")
    if not re.search("CRS84|4326|4258|4269", crs):  # the last two differ from it by about a metre
        raise ValueError(
            f"it is GeoJSON in another system than longitude and latitude ({crs:.90}). Convert "
            "it, as with geopandas.read_file(path).to_crs(4326).to_file(new)."
        )
    features = document.get("features", [document])
    shapes = [feature.get("geometry") or {"type": "Point"} for feature in features]
    if others := {shape["type"] for shape in shapes} - {"Point"}:
        raise ValueError(f"it is GeoJSON of {listed(sorted(others))}, and not points. {_ADVICE}")
    table = _records([feature.get("properties") or {} for feature in features])
    axes = ("lon", "lat", "elevation (m)")
    points = [dict(zip(axes, shape.get("coordinates") or (), strict=False)) for shape in shapes]
    places = pd.DataFrame(points, dtype=float)
    repeated = [n for n in table.columns if meaning(n) in ("lat", "lon") and not places.empty]
    return pd.concat([places, table.drop(columns=repeated)], axis=1)

"""The settings that ``tune`` tries: every list among the arguments of ``enkf`` is a dimension."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda._warnings import SkillWarning, warn

_ALWAYS = ("radius", "inflation")  # are dimensions of the result, even with one value
_LISTS = ("variables", "times", "bounds", "member_dim")  # of which one value may be a sequence
_END_AT_ONE = ("inflation", "iterations", "relaxation", "static_weight")

#: An argument's name, followed by the keys that lead into it if it is a dict.
Path = tuple[Hashable, ...]


def _is_dict(value: Any) -> bool:
    return isinstance(value, Mapping) and not isinstance(value, xr.Dataset)


def _name(path: Path) -> str:
    return "_".join(map(str, path))


def _listed(value: Any, path: Path) -> list[Any] | None:
    """The values to try, or None if ``value`` is one value, as a field or a matrix is."""
    if len(path) == 1 and path[0] in _ALWAYS:
        several = np.iterable(value) and not isinstance(value, str | Mapping)
        return list(getattr(value, "values", value)) if several else None
    if isinstance(value, xr.DataArray):  # such as a coordinate of an earlier search
        return list(value.values) if value.dims == (_name(path),) else None
    if not isinstance(value, list | tuple | range | np.ndarray) or not np.iterable(value):
        return None
    rows = [isinstance(v, list | tuple) or (type(v) is np.ndarray and v.ndim == 1) for v in value]
    return None if any(rows) else list(value)


def _lists(value: Any, path: Path) -> Iterator[tuple[Path, list[Any]]]:
    """Each list in ``value``, at any depth of its dicts."""
    if _is_dict(value):
        for key, part in value.items():
            yield from _lists(part, (*path, key))
    elif (values := _listed(value, path)) is not None:
        if not values:
            raise ValueError(f"{_name(path)} is an empty list. Give the values to try.")
        yield path, values


def _filled(value: Any, path: Path, chosen: Mapping[Path, Any]) -> Any:
    """``value`` with the ``chosen`` values in place of its lists."""
    if path in chosen:
        return chosen[path]
    if _is_dict(value):
        return {key: _filled(part, (*path, key), chosen) for key, part in value.items()}
    return value


def _plain(value: Any) -> Any:
    """``value`` itself, or what it holds if it is a scalar array, as the best of a search is."""
    return value.item() if getattr(value, "ndim", None) == 0 and value.dtype.kind != "m" else value


def _labels(path: Path, values: Sequence[Any]) -> np.ndarray:
    """Numbers where all are numbers. Else the values as given, which may be None or dicts."""
    if all(isinstance(_plain(value), int | float) for value in values):
        return np.array(values, dtype=float if path[0] in _ALWAYS else None)
    return np.fromiter(values, dtype=object)


def _sizes(labels: np.ndarray) -> np.ndarray | None:
    """``labels`` as numbers, if they are numbers or all have one unit, as "200 hPa" has."""
    if labels.dtype.kind in "iuf":
        return labels
    found = [re.fullmatch(r"\s*(\d+\.?\d*)\s*([^\d.]+)", str(label)) for label in labels]
    if None in found or len({match[2] for match in found if match}) > 1:
        return None
    return np.array([float(match[1]) for match in found if match])


class Candidates:
    """All combinations of the values that ``options``, the arguments of ``enkf``, list.

    Attributes
    ----------
    dims, shape : tuple
        A name and a length for each list. That of ``radius={"depth": [...]}`` is ``radius_depth``.
    """

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = {name: _plain(value) for name, value in options.items()}
        self._lists: dict[Path, list[Any]] = {}
        for name, value in self._options.items():
            found = {} if name in _LISTS else dict(_lists(value, (name,)))
            self._lists |= found or ({(name,): [value]} if name in _ALWAYS else {})
        self.dims = tuple(map(_name, self._lists))
        self.shape = tuple(map(len, self._lists.values()))

    def __getitem__(self, index: Sequence[int]) -> dict[str, Any]:
        """The arguments of ``enkf`` for one index along each of ``dims``."""
        pairs = zip(self._lists.items(), index, strict=True)
        return _filled(self._options, (), {path: _plain(values[i]) for (path, values), i in pairs})

    @property
    def middle(self) -> dict[str, Any]:
        """The arguments with the middle value of each list."""
        return self[[(size - 1) // 2 for size in self.shape]]

    def table(self, best: Sequence[int]) -> xr.Dataset:
        """The coordinates, and ``best_<name>`` for each. Warns of a ``best`` at an end."""
        table = xr.Dataset()
        for (path, values), index in zip(self._lists.items(), best, strict=True):
            name, labels = _name(path), _labels(path, values)
            table.coords[name] = labels
            table[f"best_{name}"] = (), labels[index, ...]
            if len(path) > 1:  # the whole dict too, ready to be passed on
                whole = np.fromiter([self[best][str(path[0])]], dtype=object)
                table[f"best_{path[0]}"] = (), whole[0, ...]
            if (sizes := _sizes(labels)) is not None and sizes.size > 2:
                ends = (0, np.inf, 1) if path[0] in _END_AT_ONE else (0, np.inf)
                if sizes[index] in (sizes.min(), sizes.max()) and sizes[index] not in ends:
                    label = labels[index] if labels.dtype == object else f"{labels[index]:g}"
                    warn(
                        f"The best {name}, {label}, is at the edge of those tried. Try beyond it.",
                        SkillWarning,
                    )
        return table

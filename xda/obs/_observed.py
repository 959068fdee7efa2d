"""Observations as rows: value, error, time, place on the grid, and why one is left out."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xda._checks import listed, positive
from xda._warnings import AssumptionWarning, DataWarning, warn
from xda.backend._arrays import to_host
from xda.obs._locate import ROW, Locator, projected
from xda.obs._points import points
from xda.obs._quantities import ForwardOperator, Pairing, by_standard_name, forward_operator
from xda.obs._stencil import LEAST_WET, Stencil
from xda.state._coords import MEMBER_NAMES, VERTICAL, counterpart, find, meaning
from xda.state._diagnostics import without_diagnostics, without_memory
from xda.state._grids import onto_grid
from xda.state._levels import COLUMNS
from xda.state._space import Space
from xda.state._units import convert, is_difference
from xda.state._variables import full_turn, quantity
from xda.state.conventions._builder import CAVEAT, WET
from xda.state.conventions._forecasts import with_valid_time

LAND = "on land or where the state is missing"

ObsError: TypeAlias = float | Mapping[str, Any] | xr.Dataset | xr.DataArray | None


class Heights(NamedTuple):
    """Where the rows of a near-surface ``"temperature"`` or ``"pressure"`` lie, by its ``kind``.

    ``altitude`` is that of each station and ``ground`` that of the model there, in m and NaN if
    unknown. ``names`` are those of the two in their Datasets.
    """

    kind: str
    altitude: np.ndarray
    ground: np.ndarray
    names: tuple[Hashable, Hashable]

    @property
    def gap(self) -> np.ndarray:
        """How far each station lies above the model's ground; 0 if that is unknown."""
        return np.nan_to_num(self.altitude - self.ground)


@dataclass
class Observed:
    """The observations of one variable, in the state's units.

    Attributes
    ----------
    value, error : numpy.ndarray (rows,)
        What was measured, and the standard deviation of its error.
    rows : xarray.Dataset
        Their coordinates, on the dimension ``ROW`` or scalar.
    grid : xarray.DataArray
        The state variable that they observe, without members or times. Its name differs from
        theirs if the two were matched by standard name.
    stencil : Stencil
        Their weights on its cells; on those of the first level, if the levels vary.
    forward : ForwardOperator
        How they are predicted from the state.
    reason : numpy.ndarray
        For each row, an index into ``reasons``; 0 is a usable row.
    slot : numpy.ndarray
        For each row, the analysis that it belongs to, or is nearest to if left out.
    timing : sparse array (rows, moments) or None
        The weight of each time of the ensemble in each row. With None, rows are compared with
        the ensemble at the time of their analysis.
    heights : Heights or None
        Set if the state is carried from its ground to the altitudes of the stations.
    turn : float
        For a direction, the full circle in the state's units; else 0.
    units, standard_name : str or None
        Those with which they were given.
    origins : dict
        For each dimension that they were given on: its size, and each row's index along it.
    """

    name: Hashable
    rows: xr.Dataset
    grid: xr.DataArray
    value: np.ndarray
    error: np.ndarray
    stencil: Stencil
    reason: np.ndarray
    reasons: list[str]
    slot: np.ndarray
    forward: ForwardOperator
    timing: sparse.csr_array | None = None
    heights: Heights | None = None
    turn: float = 0.0
    units: str | None = None
    standard_name: str | None = None
    origins: Mapping[Hashable, tuple[int, np.ndarray]] = field(default_factory=dict)

    @property
    def direct(self) -> bool:
        """Whether they are plain interpolations of the stored variable of the same name."""
        plain = not self.converted and self.level is None and not self.turn
        return plain and self.name == self.grid.name and WET not in self.grid.encoding

    @property
    def converted(self) -> bool:
        """Whether the state holds another quantity than the one observed."""
        return self.forward.function is not None or bool(self.forward.probes[0].exner)

    @property
    def level(self) -> np.ndarray | None:
        """The depth, height or pressure of each row, if it is placed on levels that vary."""
        return self.forward.probes[0].level

    def leave_out(self, which: np.ndarray, why: str) -> None:
        """Give the reason ``why`` to the rows ``which``, a mask or indices, that have none yet."""
        if why not in self.reasons:
            self.reasons.append(why)
        self.reason[which] = np.where(
            self.reason[which], self.reason[which], self.reasons.index(why)
        )

    def leave_out_land(self, missing: np.ndarray) -> None:
        """Leave out the rows that lie among the flat cells that are ``missing``."""
        wet = np.where(missing[self.stencil.cells], 0.0, self.stencil.weights).sum(axis=1)
        self.leave_out(wet < LEAST_WET, LAND)

    @property
    def times(self) -> np.ndarray | None:
        """The time of each row, if they have one."""
        name = find(self.rows, "time")
        return None if name is None else np.broadcast_to(self.rows[name].values, self.value.shape)

    def points(self, space: Space) -> np.ndarray:
        """The place of each row in ``space``. What a row does not say, its cell does."""
        return points(space, self.rows, self.grid, self.forward.probes[0], self.slot)


def as_dataset(obs: Any) -> xr.Dataset:
    """``obs``, if it is a Dataset or a named DataArray. A DataFrame is read like a file."""
    if isinstance(obs, pd.DataFrame):
        from xda.readers._open import open_obs

        return open_obs(obs)
    if isinstance(obs, xr.DataArray) and obs.name is not None:
        return obs.to_dataset()
    if not isinstance(obs, xr.Dataset):
        raise TypeError(
            f"obs must be an xarray.Dataset or a DataFrame, not {type(obs).__name__}. "
            "For a file, use xda.open_obs(path)."
        )
    return obs


def with_coordinates(obs: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """``obs`` with the data variables that say where and when made coordinates."""
    obs = with_valid_time(obs, grid)
    others = [name for name in obs.data_vars if name not in grid.data_vars]
    candidates = obs.set_coords(others).drop_vars(list(obs.coords))
    names = [
        counterpart(candidates, c) for c in grid.coords.values() if counterpart(obs, c) is None
    ]
    names += [find(candidates, m) for m in ("time", "lat", "lon") if find(obs, m) is None]
    columns = (v.encoding[COLUMNS] for v in grid.values() if COLUMNS in v.encoding)
    if find(obs, *VERTICAL[:3]) is None and getattr(next(columns, None), "known", None):
        names += [find(candidates, meant) for meant in VERTICAL[:3]]
    obs = obs.set_coords([name for name in names if name is not None])
    return without_memory(without_diagnostics(obs))


def tabulate(
    obs: xr.Dataset, grid: xr.Dataset, obs_error: ObsError, *, need_error: bool = True
) -> list[Observed]:
    """The rows of each variable of ``obs`` that ``grid`` has too, by name or by standard name."""
    names = sorted((name for name in obs.data_vars if name in grid.data_vars), key=str)
    paired = by_standard_name(obs, grid, names)
    if not names and not paired:
        offered = [name for name in obs.data_vars if not str(name).endswith(("_status", "_error"))]
        standard = (quantity(obs[name]) for name in offered)
        raise ValueError(
            f"The observations ({listed(offered)}) have no variable in common with the "
            f"state ({listed(grid.data_vars)}). Name them alike with obs.rename(...), pass an "
            "operator that computes them from the state, or give both a standard_name, as in "
            f"ds.da.declare(quantities={{name: {next(map(repr, filter(None, standard)), '...')}}})."
        )
    lower = {str(name).lower() for name in grid.data_vars if name not in [*names, *paired.values()]}
    if alike := [
        n for n in obs.data_vars if n not in [*names, *paired] and str(n).lower() in lower
    ]:
        warn(
            f"{listed(alike)} is not used, as the state spells it in another case. Rename it.",
            DataWarning,
        )
    if isinstance(obs_error, dict):  # an error may go by the state's name
        obs_error = {
            str(n): obs_error[own] for n, own in paired.items() if own in obs_error
        } | obs_error
    check_error_names(obs_error, [*names, *paired], [*obs.data_vars, *grid.data_vars])
    table = [_observed(obs, name, grid, name, obs_error, need_error) for name in names]
    for name, own in paired.items():
        try:
            table.append(_observed(obs, name, grid, own, obs_error, need_error))
        except ValueError as error:
            if not names:
                raise
            warn(
                f"{name!r} has the standard name of the state's {own!r}, but is not used. {error}",
                DataWarning,
            )
    return sorted(table, key=lambda observed: str(observed.name))


def _observed(
    obs: xr.Dataset,
    name: Hashable,
    state: xr.Dataset,
    own: Hashable,
    obs_error: ObsError,
    need_error: bool,
) -> Observed:
    """The rows of ``obs[name]``, in the units and placed on the grid of ``state[own]``."""
    source, grid = obs[name], state[own]
    if members := [dim for dim in source.dims if dim in MEMBER_NAMES]:
        raise ValueError(
            f"The observations of {name!r} have members. Select one of {members[0]!r}."
        )
    values = to_host(source.data)
    if values.dtype.kind not in "iuf" or np.isinf(values).any():
        raise ValueError(f"The observations of {name!r} must be finite numbers, or NaN if missing.")
    status, reasons = _status(obs, name)
    index = np.nonzero(np.atleast_1d(~np.isnan(values) | (status > 1)))

    def picked(variable: xr.Variable) -> np.ndarray:
        host = xr.Variable(variable.dims, to_host(variable.data)).set_dims(source.sizes)
        return np.atleast_1d(host.values)[index]

    coords = {
        key: xr.Variable([ROW], picked(c), c.attrs)
        if c.ndim
        else xr.Variable((), c.values, c.attrs)
        for key, c in source.coords.variables.items()
        if not isinstance(source.indexes.get(key), pd.MultiIndex) or key not in source.dims
    }
    rows = projected(xr.Dataset(coords=coords), grid)
    units, target = source.attrs.get("units"), grid.attrs.get("units")
    if units is None and target is not None and "units_in_file" in source.attrs:
        warn(
            f"{name!r} is taken to be in the state's {target!r}, as UDUNITS does not know its "
            f"file's {source.attrs['units_in_file']!r}. State them with units= in open_obs.",
            AssumptionWarning,
        )
    value, anomaly = (
        np.atleast_1d(values)[index].astype(float),
        is_difference(source.attrs, grid.attrs),
    )
    described = source.attrs, grid.attrs
    to_state = partial(convert, target=target, name=str(name), described=described, typical=value)
    value = to_state(value, units, difference=anomaly)
    origins = {dim: (size, i) for (dim, size), i in zip(source.sizes.items(), index, strict=False)}
    locator = Locator(grid, rows, value.size, origins)
    forward, changed = forward_operator(Pairing(source, grid, state, locator), locator.probe())
    grid, stencil = grid.assign_attrs(changed) if changed else grid, forward.probes[0].stencil
    if caveat := grid.encoding.get(CAVEAT):
        warn(caveat, AssumptionWarning)
    reason = np.where(np.isnan(value), np.atleast_1d(status)[index], 0).astype(np.int16)
    error, slot = np.full(value.size, np.nan), np.zeros(value.size, dtype=np.intp)
    observed = Observed(name, rows, grid, value, error, stencil, reason, reasons, slot, forward)
    observed.turn, observed.origins = full_turn(grid, source), origins
    observed.units, observed.standard_name = units, quantity(source)
    observed.leave_out(locator.unplaced, "missing or impossible position")
    observed.leave_out(locator.off_level, "away from the state's only level")
    outside = [probe.stencil.weights.sum(axis=1) == 0 for probe in forward.probes]
    observed.leave_out(np.any(outside, axis=0), "outside the domain")
    if (given := error_of(obs, name, obs_error)) is not None:
        units = given.attrs.get("units", units)
        observed.error = to_state(picked(given).astype(float), units, difference=True)
    if need_error:
        _check_error(name, observed.error[observed.reason == 0], given is not None)
    observed.leave_out(_repeats(observed, map(picked, _particulars(obs, name, state))), "duplicate")
    return observed


def _status(obs: xr.Dataset, name: Hashable) -> tuple[np.ndarray, list[str]]:
    """The codes that ``open_obs`` gave the values of ``name``, and their meanings."""
    status = obs.variables.get(f"{name}_status")
    if status is None or not str(status.attrs.get("flag_meanings")).startswith("accepted missing"):
        return np.zeros(obs[name].shape, dtype=np.int16), [""]
    words = [word.replace("_", " ") for word in status.attrs["flag_meanings"].split()]
    codes = np.nan_to_num(to_host(status.set_dims(obs[name].sizes).data))
    return codes.astype(np.int16), ["", *words[1:]]


def check_error_names(obs_error: ObsError, names: list[Hashable], known: list[Hashable]) -> None:
    """Refuse an ``obs_error`` for variables other than the observed ``names`` and the ``known``."""
    if isinstance(obs_error, xr.Dataset):
        fits = any(name in obs_error or f"{name}_error" in obs_error for name in names)
        unknown = [] if fits else list(obs_error)
    else:
        unknown = (
            [name for name in obs_error if name not in known] if isinstance(obs_error, dict) else []
        )
    if unknown:
        raise ValueError(f"obs_error names {listed(unknown)}. Use the names {listed(names)}.")


def error_of(obs: xr.Dataset, name: Hashable, obs_error: ObsError) -> xr.Variable | None:
    """The error of ``obs[name]``: from ``obs_error`` if that has one, or else from ``obs``."""
    given: Any = obs_error
    if isinstance(obs_error, Mapping):
        given = obs_error.get(f"{name}_error", obs_error.get(name))  # type: ignore[call-overload]
    if given is None:
        if (given := obs.get(f"{name}_error")) is None:
            return None
        if set(given.dims) <= set(obs[name].dims):  # of the same Dataset, so its labels agree
            return given.variable
    elif not isinstance(given, xr.DataArray):
        return xr.Variable((), positive(given, f"obs_error (the standard deviation of {name!r})"))
    source = obs[name]
    if (
        given.ndim == 2
        and len(given) == given.shape[1] > 1
        and len({*given.dims} - {*source.dims}) == 1
    ):
        raise ValueError(
            f"obs_error of {name!r} is a matrix along {listed(given.dims)}, but takes standard "
            "deviations. Pass those, and the matrix of correlations as obs_correlation=."
        )

    def observed() -> xr.Variable:
        return xr.Variable(source.dims, ~np.isnan(to_host(source.data)))

    return onto_grid(given, source, "The observation error", needed=observed)


def errors_of(obs: xr.Dataset, names: Iterable[Hashable], obs_error: ObsError) -> xr.Dataset:
    """The checked standard deviations of the variables ``names``, shaped like them."""
    errors, names = {}, list(names)
    check_error_names(obs_error, names, list(obs.data_vars))
    for name in names:
        source, given = obs.variables[name], error_of(obs, name, obs_error)
        error = xr.Variable((), np.nan) if given is None else given
        units = error.attrs.get("units"), source.attrs.get("units")
        values = convert(error.values, *units, name=str(name), difference=True)
        errors[name] = xr.Variable(error.dims, values).set_dims(source.sizes)
        _check_error(name, errors[name].values[~np.isnan(source.values)], given is not None)
    return xr.Dataset(errors).astype(float)


def _check_error(name: Hashable, error: np.ndarray, given: bool) -> None:
    if not given and error.size:
        raise ValueError(
            f"The observations of {name!r} have no error. Pass its standard deviation as "
            f"obs_error=, or add the variable '{name}_error'."
        )
    if (bad := ~((error > 0) & np.isfinite(error))).any():
        raise ValueError(
            f"The error of {name!r} is missing, zero or negative for {bad.sum()} of {bad.size} "
            f"observations (the first is {error[bad][0]}). Make each a positive standard "
            "deviation, or pass one as obs_error=."
        )


def _particulars(obs: xr.Dataset, name: Hashable, state: xr.Dataset) -> Iterator[xr.Variable]:
    """What else is said of each value of ``name``, such as a wavelength, but no running number."""
    for other in obs.data_vars:
        variable = obs.variables[other]
        described = str(other).endswith(("_error", "_status")) or "standard_name" in variable.attrs
        if other == name or other in state.data_vars or described:
            continue
        counts = variable.dtype.kind in "iu" and (np.diff(variable.values.ravel()) > 0).all()
        if variable.ndim and set(variable.dims) <= set(obs[name].dims) and not counts:
            yield variable


def _repeats(observed: Observed, particulars: Iterable[np.ndarray]) -> np.ndarray:
    """Which rows repeat an earlier one in place, time, value, error and all ``particulars``.

    Only rows with a latitude and a longitude are checked, as a station may send a report twice.
    """
    rows, repeated = observed.rows, np.zeros(observed.value.size, dtype=bool)
    if find(rows, "lat") is None or find(rows, "lon") is None:
        return repeated
    suspects = np.flatnonzero(
        pd.Index(observed.value).duplicated(keep=False) & (observed.reason == 0)
    )
    stencil = observed.stencil.rows(suspects)
    columns = [
        observed.value[suspects],
        observed.error[suspects],
        (stencil.cells * stencil.weights).sum(1),
    ]
    for name, coord in rows.coords.items():  # a running number does not tell two reports apart
        telling = coord.dtype.kind in "OUSM" or name in ("time_start", "time_end")
        if coord.ndim and (telling or meaning(name, coord.attrs)):
            columns.append(coord.values[suspects])
    columns += [values[suspects] for values in particulars] if suspects.size else []
    repeated[suspects] = pd.DataFrame(dict(enumerate(columns))).duplicated().to_numpy()
    return repeated

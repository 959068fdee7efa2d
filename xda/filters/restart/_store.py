"""A cycling run in a Zarr store, from which it can resume.

The root is the result, an ordinary Dataset. The group ``restart`` holds a digest of each
analysis's observations, the first ensemble, two snapshots of the filter that are overwritten in
turn, and its attributes, which say how many analyses are done and so which snapshot is whole.
Replacing their file is the one step that commits a cycle: whatever came before it is simply
written again. Zarr is never asked to list the folder, since it warns of any entry but its own.
"""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Hashable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import dask.array
import numpy as np
import xarray as xr

from xda._checks import Seed, generator, listed, optional
from xda._files import (
    PathLike,
    atomic,
    filling,
    finish_filling,
    is_filling,
    is_scratch,
    remove_scratch,
)
from xda._warnings import AssumptionWarning, XdaWarning, warn
from xda.backend._arrays import Array, host_dtype, is_lazy, like, to_host
from xda.backend._digest import digest
from xda.filters._diagnostics import ObsIndex, as_coordinates
from xda.filters._keep import as_priors
from xda.filters.cycling._cycler import Cycler, CycleResult
from xda.filters.cycling._failures import ModelFailure
from xda.filters.cycling._output import Output
from xda.filters.cycling._problem import StoredRun
from xda.filters.cycling._vector import frame
from xda.filters.restart._arrays import RootArrays, time_encoding
from xda.filters.restart._changes import adapted, changeable
from xda.filters.restart._functions import Marks, check_marks, marks_of, without_workspace
from xda.filters.restart._identity import (
    AUTO_SETTINGS,
    entry_marks,
    equal_to_rounding,
    observation_digests,
    plain,
    settings,
)
from xda.models._base import Model
from xda.models._start import Record
from xda.obs.timing._intervals import statistic
from xda.state._diagnostics import PRIOR_OF, ROWS, done_part, is_count, without_diagnostics
from xda.state._layout import arranged

zarr = optional("zarr", "zarr")
filelock = optional("filelock", "zarr")

FORMAT = "run"
VERSION = 3
_SERIES_CHUNK = 1024  # analyses in one chunk of a diagnostic
_ROWS_CHUNK = 4096  # departures in one chunk, which every cycle that touches it writes anew
_INNER_LOCK = ".lock"


class Store(Output):
    """The store at ``path``, locked against other runs while it is used as a context."""

    def __init__(self, path: PathLike, seed: Seed) -> None:
        if "://" in str(path):
            raise ValueError(
                f"store={path!r} is not a local path. Use a folder that workers share."
            )
        self._path, self._seed = Path(path).expanduser().resolve(), seed
        self._continued = False
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"Cannot write {path}: create the folder {self._path.parent}.")
        self._lock = filelock.FileLock(_lock_file(self._path), timeout=0)

    def __enter__(self) -> Self:
        if not is_filling(self._path):
            self._read_state()  # refuse a stranger's path before anything is put beside it
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise RuntimeError(
                f"Another run is writing {self._path}. Wait for it, or choose another store."
            ) from None
        try:
            finish_filling(self._path)
            self._state = self._read_state()
            # A run with no seed gets one, so that resuming draws the same first numbers.
            self._entropy = self._state.get("entropy", secrets.randbits(63))
            self.rng = generator(self._entropy if self._seed is None else self._seed)
            self._first_draws = plain(self.rng.bit_generator.state)
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None and self._state:  # a store that is refused stays untouched
                remove_scratch(self._path)
                remove_scratch(self._path / "restart")
        finally:
            self._lock.release()

    def _read_state(self) -> dict[str, Any]:
        path = self._path
        if not path.exists() or (path.is_dir() and _is_empty(path)):
            return {}
        try:
            state = json.loads((path / "restart" / ".zattrs").read_text())
        except (OSError, ValueError):
            state = None
        if not isinstance(state, dict) or state.get("format") != FORMAT:
            raise FileExistsError(
                f"{path} exists and is not the store of an xda run. Choose another path for store=."
            )
        if state["version"] not in range(1, VERSION + 1):
            raise ValueError(
                f"{path} has run format version {state['version']}, and this xda reads up to "
                f"{VERSION}. It was written by a newer xda: upgrade to resume it."
            )
        # The first format took a mean over time for an instant, and its runs go on doing so.
        return state | {"version": VERSION} | ({"means": False} if state["version"] == 1 else {})

    def stored_run(self, ds: xr.Dataset, obs: xr.Dataset, model: Model) -> StoredRun:
        """The stored analyses, so that a call needs only the observations after them.

        ``ds`` is the first ensemble, or else may be one of those analyses.
        """
        done, means = self._state.get("done", 0), self._state.get("means", True)
        if not means and any(statistic(obs[name]) for name in obs.data_vars):
            warn(
                f"The run in {self._path} compares means over time with one instant, as the "
                "xda that began it did. To honour their intervals, go on from its last analysis "
                "in a new store.",
                AssumptionWarning,
            )
        if not done:
            return StoredRun(means=means)
        heights = "lapse_rate" in self._state["settings"]
        chosen = dict(self._state["settings"].get(AUTO_SETTINGS, ()))
        stored, record = (
            xr.open_zarr(self._path, consolidated=True, zarr_format=2),
            Record.of(done_part(ds)),
        )
        (dim,) = stored["obs_used"].dims
        self._planned, times = stored[dim].values, stored[dim].values[:done]
        self._continued = record.times is not None and _is_among(
            record, without_diagnostics(stored.head({dim: done})), dim
        )
        if record.times is not None and not self._continued:
            return StoredRun(times, None, means, heights, chosen)
        steps = self._state["values"]["elapsed"]
        origin = times[0] if model._step is None else model._step.times(times[-1], -steps)[()]
        return StoredRun(times, origin, means, heights, chosen)

    def begin(self, cycler: Cycler) -> int:
        """Create the store, or bring ``cycler`` to where it stopped. Returns the cycles done."""
        self._cycler, problem = cycler, cycler.problem
        self._summary = problem.options.keep.summary
        ours = {"seed": self._first_draws} | cycler.settings() | settings(problem, cycler.lag)
        self._marks = entry_marks(problem)
        digests, functions = observation_digests(problem, self._marks), marks_of(problem)
        if not self._state:
            self._create(ours)
        changed = self._changed_settings(ours, functions)
        self._root = zarr.open_group(self._path, mode="r+", use_consolidated=False)
        self._arrays, self._snapshots = RootArrays(self._root, self._path), dict[str, Any]()
        self._began = done = self._state["done"]
        self._check_order()
        self._check_observations(digests, done)
        self._state |= {"functions": functions}
        if changed:
            self._change(ours, changed)
        self._resize(digests)
        self._add_diagnostics(changed)
        if (table := cycler.table) is not None:
            rows = {name: column[table.starts[done] :] for name, column in table.blank.items()}
            self._arrays.extend(ROWS, self._state.get("rows", 0), rows, _ROWS_CHUNK)
        if done:
            self._restore(done, changed)
        return done

    def _changed_settings(self, ours: dict[str, Any], functions: Marks) -> list[str]:
        """The names of those that differ from the store's, which only a failure allows."""
        theirs, changed = self._state["settings"], []
        free = changeable(self._cycler, self._state) if self._state.get("failed") else set()
        for name in ours | theirs:
            if name == "start time" and (
                self._continued or self._cycler.problem.vector.record.times is None
            ):
                continue  # the store has told it
            if name == "first ensemble" and (
                self._continued or ours[name] == theirs[name] or self._began_alike()
            ):
                continue
            if (before := theirs.get(name)) != (value := ours.get(name)) and name in free:
                changed.append(name)
            elif before != value:
                opaque = name in ("seed", "grid", "model") or " " in name  # known by a digest
                change = f"another {name}" if opaque else f"{name}={before!r}, not {value!r}"
                raise ValueError(
                    f"The run in {self._path} was made with {change}. "
                    "Repeat the first call to resume it, or choose another store."
                )
        marks = self._state.get("functions", {})
        for name in sorted(free & marks.keys() & functions.keys() - {*changed}):
            if marks[name][:2] != functions[name][:2]:  # its code, such as a model that is mended
                changed.append(name)
        check_marks({n: own for n, own in marks.items() if n not in changed}, functions, self._path)
        return changed

    def _change(self, ours: dict[str, Any], changed: list[str]) -> None:
        """Go on with the ``changed`` ones of our settings. The next commit records that."""
        theirs, done = self._state["settings"], self._state["done"]
        warn(
            f"The run in {self._path} failed after {done} analyses, and now goes on with another "
            f"{listed(changed)}.",
            XdaWarning,
        )
        kept = {name: value for name, value in theirs.items() if name not in changed}
        self._state["settings"] = kept | {name: ours[name] for name in changed if name in ours}
        before = {"until": done, "settings": {name: theirs.get(name) for name in changed}}
        self._state["earlier"] = [*self._state.get("earlier", []), before]

    def _add_diagnostics(self, changed: list[str]) -> None:
        """Make room for those that new settings bring. Else a store keeps those it began with."""
        problem = self._cycler.problem
        names = self._diagnostics() if changed else []
        names += ["members_replaced"] * (problem.options.failed == "replace")
        count, dim = problem.observations.count, problem.vector.record.dim
        blanks = {name: np.full(count, 0 if is_count(name) else np.nan) for name in names}
        columns = {n: xr.Variable(*own) for n, own in as_coordinates(blanks, dim).items()}
        self._arrays.add(columns, _SERIES_CHUNK)

    def _began_alike(self) -> bool:
        """Whether the first ensemble is the stored one, as another processor would compute it."""
        problem = self._cycler.problem
        stored = zarr.open_group(self._path, mode="r", use_consolidated=False).get("restart/first")
        given, columns = problem.history(unbroken=True), problem.vector.layout.slices.values()
        return stored is not None and equal_to_rounding(given, stored, columns)

    def _check_order(self) -> None:
        """Refuse a transposed grid, since a snapshot holds the cells in the order of the first."""
        for name, grid in self._cycler.problem.vector.layout.template.data_vars.items():
            theirs = [d for d in self._stored_dims(name, grid.dims) if d in grid.dims]
            if theirs != list(grid.dims):
                raise ValueError(
                    f"The run in {self._path} has {name!r} on {listed(theirs)}, in that order. "
                    "Transpose the ensemble to match, or choose another store."
                )

    def _check_observations(self, digests: np.ndarray, done: int) -> None:
        times = self._cycler.problem.schedule.times
        stored = self._root["restart/observations"][: min(done, digests.size)]
        given = self._cycler.problem.schedule.given
        digests[:given] = stored[:given]
        unfinished = done < self._root["restart/observations"].size
        if unfinished and 0 < given == done and self._planned[done] < times[given]:
            raise ValueError(
                f"The run in {self._path} stopped before time {self._planned[done]}, and these "
                "observations are later. Repeat the call that stopped first."
            )
        changed = np.flatnonzero(stored != digests[: stored.size])
        if changed.size or done > digests.size:
            where = f"at time {times[changed[0]]}" if changed.size else f"after time {times[-1]}"
            inputs = ", or the inputs," if self._cycler.problem.inputs else ""
            raise ValueError(
                f"The observations or their errors{inputs} {where} differ from those that the "
                f"run in {self._path} has used. Only later ones can be added; or choose "
                "another store."
            )
        if done and self._waiting(done) != self._state.get("waiting", 0):
            raise ValueError(
                f"Some means over time began before {times[done - 1]}, where the run in "
                f"{self._path} stands, and are not those that it has been adding up. Give a mean "
                "to the call in which its interval begins, or leave it out."
            )

    def _waiting(self, done: int) -> int:
        """A digest of the observations whose sums are pending after ``done`` cycles; 0 for none."""
        entries = self._cycler.window.waiting(done - 1)
        return entries.size and digest(*(column[entries] for column in self._marks))

    def _diagnostics(self) -> list[str]:
        """The names of the diagnostics of this call."""
        problem = self._cycler.problem
        return [*ObsIndex.of(problem.observations).names(residuals=True), *problem.setup.chosen]

    def _template(self) -> xr.Dataset:
        """The whole result with nothing in it yet, and nothing lazy but the analyses."""
        problem, x = self._cycler.problem, self._cycler.x
        count, dim = problem.observations.count, problem.vector.record.dim
        frames = dask.array.empty(
            (count, 2 if self._summary else x.shape[0], x.shape[1]), chunks=-1
        )
        blank = {
            name: np.full(count, -1 if is_count(name) else np.nan) for name in self._diagnostics()
        }
        source = problem.vector.record.ds
        ds = problem.vector.result(frames, problem.schedule.times, self._summary, blank)
        if problem.options.keep.prior:
            ds = ds.assign(as_priors(ds, problem.vector.layout.names, self._summary))
        ds = ds.drop_encoding()
        for name, variable in ds.variables.items():
            if name in ds.indexes:
                continue
            if dim not in variable.dims:
                variable.data = to_host(variable.data)
            elif name in blank:
                variable.encoding["chunks"] = (_SERIES_CHUNK,)
            else:
                own = name if name in source else str(name).removesuffix("_spread")
                own = variable.attrs.get(PRIOR_OF, own)
                sizes = {d: max(c) for d, c in source.variables[own].chunksizes.items()} | {dim: 1}
                chunks = [
                    sizes.get(d, -1 if d == problem.vector.member else "auto")
                    for d in variable.dims
                ]
                variable.data = dask.array.empty(
                    variable.shape, dtype=variable.dtype, chunks=chunks
                )
                variable.encoding["chunks"] = variable.data.chunksize
        ds[dim].encoding = {"chunks": (_SERIES_CHUNK,), "_FillValue": None}
        ds[dim].encoding |= time_encoding(problem.schedule.times)
        return ds

    def _create(self, ours: dict[str, Any]) -> None:
        self._state = {"format": FORMAT, "version": VERSION, "entropy": self._entropy}
        self._state |= {"settings": ours, "done": 0}
        with filling(self._path) as scratch:
            self._template().to_zarr(scratch, compute=False, zarr_format=2, consolidated=True)
            restart = zarr.open_group(scratch / "restart", mode="w", zarr_format=2)
            restart.create_array("observations", shape=(0,), dtype="i8", chunks=(_SERIES_CHUNK,))
            first = self._cycler.problem.history(unbroken=True)
            _put(first, _new_array(restart, "first", first), (slice(None),) * first.ndim)
            (scratch / "restart" / ".zattrs").write_text(json.dumps(self._state))

    def _resize(self, digests: np.ndarray) -> None:
        """Make room for every analysis time. Repeating this after a crash does no harm."""
        problem, done = self._cycler.problem, self._state["done"]
        dim, planned = str(problem.vector.record.dim), self._root["restart/observations"]
        if planned.shape == digests.shape and (planned[:] == digests).all():
            return
        planned.resize((done,))  # marks the job as unfinished
        self._arrays.resize(dim, digests.size)
        self._arrays["obs_used"][done:] = -1  # by which readers know that it is not done
        clock = self._arrays[dim]
        encoding = {key: clock.attrs[key] for key in ("units", "calendar") if key in clock.attrs}
        times = xr.Variable(
            [dim], problem.schedule.times, encoding=encoding | {"dtype": clock.dtype}
        )
        if times.dtype.kind in "MOm":
            times = xr.conventions.encode_cf_variable(times)
        clock[:] = times.values
        self._arrays.publish()
        planned.resize(digests.shape)
        planned[:] = digests

    def _write(self, analysis: int, x: Array, prior: bool = False) -> None:
        self._cycler.forecast.check_failures()
        problem, kept = self._cycler.problem, frame(x, self._summary)
        fields = problem.vector.fields(kept[None, ...], self._summary)
        if prior:
            fields = xr.Dataset(as_priors(fields, problem.vector.layout.names, self._summary))
        at = {problem.vector.record.dim: slice(analysis, analysis + 1)}
        for name, variable in fields.data_vars.variables.items():
            # A later call may hold its members on another axis than the first did.
            target = self._arrays[str(name)]
            dims = self._stored_dims(name, variable.dims)
            _put(arranged(variable, dims), target, tuple(at.get(d, slice(None)) for d in dims))

    def _stored_dims(self, name: Hashable, dims: Sequence[Hashable]) -> list[Hashable]:
        """The dimensions ``dims`` of a variable, in the order that it has in the store."""
        ours = {str(dim): dim for dim in dims}
        member = self._cycler.problem.vector.member  # which may have had another name
        return [ours.get(d, member) for d in self._arrays[str(name)].attrs["_ARRAY_DIMENSIONS"]]

    def _commit(self, analysis: int, cycle: CycleResult) -> None:
        self._cycler.forecast.check_failures()
        index = ObsIndex.of(self._cycler.problem.observations, analysis, done := analysis + 1)
        diagnostics = index.diagnostics([cycle.report], by_variable=True)
        for name in diagnostics.keys() & self._arrays.keys():  # it keeps those that it began with
            self._arrays[name][done - 1 : done] = diagnostics[name]
        state = self._state | {"done": done, "waiting": self._waiting(done)}
        # After two cycles the model has surely run. Reading large weights in each would be slow.
        if done <= self._began + 2 or done == self._cycler.problem.observations.count:
            state["functions"] = without_workspace(state["functions"], self._cycler.problem)
        if (table := self._cycler.table) is not None and cycle.departures is not None:
            start = state.get("rows", 0)
            state["rows"] = start + int(table.starts[done] - table.starts[analysis])
            for name, values in table.measured(analysis, cycle.departures).items():
                self._arrays[name][start : state["rows"]] = values
        arrays, scalars = self._cycler.snapshot()
        for name, array in arrays.items():
            key = f"restart/{done % 2}_{name}"
            old = self._snapshots.get(key)
            if old is None or (old.shape, old.dtype) != (array.shape, host_dtype(array)):
                self._snapshots[key] = _new_array(self._root, key, array)
            _put(array, self._snapshots[key], (slice(None),) * array.ndim)
        state.pop("failed", None)
        self._state = state | {"arrays": list(arrays), "values": plain(scalars)}
        self._save(self._state)
        if is_lazy(self._cycler.x):
            self._restore(done)  # the next cycle's graph then starts here, and none grows

    def _restore(self, done: int, changed: Sequence[str] = ()) -> None:
        current, _ = self._cycler.snapshot()
        arrays = {}
        for name in self._state["arrays"]:
            stored = self._root[f"restart/{done % 2}_{name}"]
            now: Array = current.get(name, self._cycler.x)
            if name in current and is_lazy(now):
                lazy = dask.array.from_array(stored, now.chunks, name=False, meta=np.empty((0, 0)))
                arrays[name] = lazy.map_blocks(_onto, now._meta, meta=now._meta)
            else:
                arrays[name] = like(stored[...], now)
        self._cycler.restore(*adapted(self._cycler, arrays, self._state["values"], changed, done))

    def stopped(self, error: BaseException) -> None:
        state, cycler = self._read_state(), self._cycler
        done, other = state["done"], ""
        if isinstance(error, Exception):  # and no interrupt, after which nothing needs to change
            other = ", even with other settings such as bounds=, inflation= or a mended model"
            with suppress(OSError):  # which must not hide the error, if the disk is full
                self._save(state | {"failed": True})
        if not done:
            return
        time = cycler.problem.schedule.times[done - 1]
        error.add_note(
            f"The analyses up to time {time} are in {self._path}. The same call goes on from "
            f"there{other}."
        )
        if cycler.lag:  # a smoother's latest analyses are so far only in the snapshot
            self._state = state
            with suppress(OSError, ModelFailure):
                self._restore(done)
                for analysis, x in cycler.provisional(done):
                    self._write(analysis, x)

    def _save(self, state: dict[str, Any]) -> None:
        with atomic(self._path / "restart" / ".zattrs") as scratch:
            scratch.write_text(json.dumps(state))

    def _dataset(self, done: int) -> xr.Dataset:
        """The run, read lazily from the store, with its diagnostics loaded."""
        ds = xr.open_zarr(self._path, consolidated=True, zarr_format=2).drop_encoding()
        order = list(self._cycler.problem.vector.record.ds.data_vars)
        for coord in ds.coords.variables.values():
            coord.load()
            if coord.dims == (ROWS,) and coord.dtype.kind == "T":  # which NetCDF does not take
                coord.data = coord.values.astype(object)
        names = [*(n for n in order if n in ds), *(n for n in ds.data_vars if n not in order)]
        return ds[names].assign_coords(ds.coords)


def _lock_file(store: Path) -> Path:
    """Beside the ``store``, or inside one that is a volume: others who mount it see only that."""
    if store.is_dir() and (os.path.ismount(store) or not os.access(store.parent, os.W_OK)):
        return store / _INNER_LOCK
    return store.with_name(f".{store.name}.lock")


def _is_empty(folder: Path) -> bool:
    """Whether ``folder`` has only what a new volume has, or a run that was killed at its start."""
    return all(e.name in ("lost+found", _INNER_LOCK) or is_scratch(e) for e in folder.iterdir())


def _is_among(record: Record, stored: xr.Dataset, dim: Hashable) -> bool:
    """Whether the last time of ``record`` is an analysis of the run ``stored``."""
    assert record.times is not None
    if "obs_used" not in record.ds.coords or record.times[-1] not in stored.indexes[dim]:
        return False
    ours, theirs = record.at(-1), stored.sel({dim: record.times[-1]})
    names = [name for name in stored.data_vars if dim in stored[name].dims]
    return all(
        name in ours and ours[name].variable.broadcast_equals(theirs[name].variable)
        for name in names
    )


def _onto(block: np.ndarray, example: Array) -> Array:
    return like(block, example)


def _new_array(group: Any, key: str, array: Array) -> Any:
    """An empty Zarr array in ``group`` with the shape, dtype and chunks of ``array``."""
    chunks = tuple(max(n, 1) for n in array.chunksize) if is_lazy(array) else "auto"
    dtype = host_dtype(array)
    return group.create_array(
        key, shape=array.shape, dtype=dtype, chunks=chunks, compressors=None, overwrite=True
    )


def _put(values: Array, target: Any, region: tuple[slice, ...]) -> None:
    if not is_lazy(values):
        target[region] = to_host(values)
        return
    host = values.map_blocks(to_host, meta=np.empty((0,) * values.ndim, values.dtype))
    dask.array.store(host.rechunk(target.chunks), target, regions=region, lock=False)

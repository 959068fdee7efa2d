"""Noticing fill: land, water or missing data that a model stores as a number, with no mask.

Fill is one value that many cells hold in every member. So are dry weather and open water, but
those are the end of a range that the other cells run up to, and observations there agree with
them. The limits here are judgements, scored by benchmarks/planted_faults.py.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from xda.backend._arrays import Array, to_host
from xda.backend._blocks import Deferred, is_deferred, later
from xda.obs._observed import Observed
from xda.obs._quantities import PREDICTED
from xda.obs._sampling import Members, interpolate
from xda.obs._stencil import LEAST_WET, Stencil
from xda.state._fields import Fields
from xda.state._variables import never_uniform
from xda.state.conventions._builder import WET

_SAMPLE = 500  # observations, and other cells to compare theirs with, which bound the cost
_EARLY = 100  # further observations from the first analyses, by which a cycling run is judged
_HUGE = 1e15
_CUSTOMARY = np.array([99.9, 99.99, 999, 999.9, 9999, 9999.9, 32767, 32768, 99999, 888888, 999999])


def is_customary_fill(values: np.ndarray) -> np.ndarray:
    """Which ``values`` are numbers that files use for "missing", such as -999 or 1e20."""
    size = np.abs(values)
    return (size >= _HUGE) | (np.abs(size[..., None] / _CUSTOMARY - 1) < 1e-6).any(axis=-1)


class Fill(NamedTuple):
    """Cells of the variable ``name`` that hold ``value`` in all members.

    Attributes
    ----------
    valid : str or None
        As code, the test of the cells that count. It is None for a zero that may as well be a true
        value, of which only the departures can tell.
    rows, share : numpy.ndarray
        A sorted sample of the observations, and the weight that each has on those cells.
    """

    name: Hashable
    value: float
    valid: str | None
    rows: np.ndarray
    share: np.ndarray

    def share_of(self, rows: np.ndarray) -> np.ndarray:
        """The weight of each of ``rows`` on the cells, or NaN if it is not in the sample."""
        index = np.minimum(np.searchsorted(self.rows, rows), self.rows.size - 1)
        return np.where(self.rows[index] == rows, self.share[index], np.nan)


def fill_text(fills: Iterable[Fill | None]) -> str | None:
    """One warning, with one ``declare`` call, for all ``fills`` that the state alone shows."""
    if not (plain := {each.name: each for each in fills if each and each.valid}):
        return None
    first, *others = plain.values()
    shares = {name: f"{(each.share > LEAST_WET).mean():.0%}" for name, each in plain.items()}
    more = (
        f", and {shares[f.name]} of those of {f.name!r} the constant {f.value:.8g}" for f in others
    )
    tests = ", ".join(f"{name!r}: {each.valid}" for name, each in plain.items())
    return (
        f"About {shares[first.name]} of the observations of {first.name!r} touch cells that hold "
        f"the constant {first.value:.8g}{''.join(more)}. Likely cause: a fill value for land or "
        "water, as the state has no wet mask. Say which cells count, as in "
        f"ds.da.declare(valid={{{tests}}})."
    )


class _Sample(NamedTuple):
    """Some ``rows`` that observe the variable ``name``, with a ``stencil`` on a sample of cells.

    ``value`` is NaN if they are of another quantity. ``of_the_sea`` says that the variable is
    never zero over a whole region.
    """

    name: Hashable
    rows: np.ndarray
    stencil: Stencil
    value: np.ndarray
    error: np.ndarray
    of_the_sea: bool


def touched_fill(state: Fields, observed: Observed) -> Deferred[Fill | None]:
    """The cells that ``observed`` touches, and that look like fill at the first time."""
    grid, name = observed.grid, observed.grid.name
    stored = name in state.names and state.grid.variables[name].sizes == grid.sizes
    rows = np.flatnonzero(observed.reason == 0)
    if not (stored and rows.size and grid.size > 2) or {WET, PREDICTED} & grid.encoding.keys():
        return None
    rng = np.random.default_rng(0)  # a stride could fall in step with the grid
    if rows.size > _SAMPLE:
        slots = observed.slot[rows]
        early = rows[slots <= np.partition(slots, _EARLY)[_EARLY]]
        rows = rng.choice(rows, _SAMPLE, replace=False)
        if early.size < slots.size:
            rows = np.append(rows, rng.choice(early, _EARLY, replace=False))
        rows = np.unique(rows)
    touched, weights = observed.stencil.rows(rows)
    others = np.arange(grid.size) if grid.size <= _SAMPLE else rng.integers(grid.size, size=_SAMPLE)
    cells, index = np.unique(np.append(touched, others), return_inverse=True)
    sample = _Sample(
        name,
        rows,
        Stencil(index[: touched.size].reshape(touched.shape), weights),
        observed.value[rows] + (np.nan if observed.converted else 0.0),
        observed.error[rows],
        grid.ndim > 1 and never_uniform(name, grid),
    )
    values: Array
    if isinstance(x := state.array(name, 0), np.ndarray):  # which spares a pass over all cells
        values = np.moveaxis(x, 0, -1)[np.unravel_index(cells, grid.shape)].T
    else:
        each = Stencil(cells[:, None], np.ones((cells.size, 1)))
        values = interpolate(x, each, Members(name, state.members))
    masks = None if is_deferred(values) else partial(_mask_of, state, name, cells)
    return later(partial(_judged, sample, masks), values)


def fills_now(state: Fields, table: list[Observed]) -> list[Fill | None]:
    """:func:`touched_fill` for each variable of ``table``, even if that reads a lazy state."""
    fills = [touched_fill(state, observed) for observed in table]
    if not any(map(is_deferred, fills)):
        return fills  # type: ignore[return-value]
    import dask

    return list(dask.compute(*fills))


def _judged(
    sample: _Sample, mask_of: Callable[[np.ndarray], str | None] | None, values: Array
) -> Fill | None:
    """The fill among ``values (members, cells)``. ``mask_of`` seeks a mask of some cells."""
    x, name = to_host(values), sample.name
    mean, spread = x.mean(axis=0, dtype=float), np.abs(x[0] - x[-1])
    level = np.where(spread == 0, x[0], mean)
    centred = np.abs(mean) <= 1e-4 * spread
    # Zero under added noise, unless the members are anomalies, whose mean is zero everywhere.
    if noisy := np.count_nonzero(np.abs(mean) > spread) > 0.05 * mean.size:
        level[centred] = 0.0
    known = np.isfinite(level)
    steady = level[known & (spread == 0)]
    customary, doubtful = steady[is_customary_fill(steady)], None
    for fill in dict.fromkeys([_commonest(customary), 0.0, 1.0, _commonest(steady)]):
        flat = (level == fill) & ((spread == 0) | (noisy & (fill == 0)))
        if not flat.any() or not (live := known & ~flat).any():
            continue
        share = (sample.stencil.weights * flat[sample.stencil.cells]).sum(axis=1)
        if not (share > LEAST_WET).any():
            continue
        gap, width = np.abs(level[live] - fill).min(), np.ptp(level[live])
        valid: str | None = f"ds[{name!r}] != {fill:.8g}"
        if abs(fill) >= _HUGE and np.median(np.abs(level[live])) < 1e-6 * abs(fill):
            valid = f"abs(ds[{name!r}]) < {abs(fill) / 2:.0e}"
        elif fill in customary and gap > width:
            pass
        elif not known.all() or flat.sum() < 2:  # where there is NaN, that marks the land
            continue
        elif fill == 0 and sample.of_the_sea and 0.01 < flat.mean() < 0.95:
            pass
        elif _confirmed(sample, share > 0.5, fill, width):
            valid = None
        elif not _stands_out(fill, level[live], flat.sum(), (spread[live] > 0).mean()):
            valid = mask_of(flat) if mask_of and fill in (0, 1) else None
        if valid is not None:
            return Fill(name, fill, valid, sample.rows, share)
        if fill == 0:
            doubtful = Fill(name, fill, None, sample.rows, share)
    return doubtful


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()]) if values.size else np.nan


def _confirmed(sample: _Sample, inside: np.ndarray, fill: float, width: float) -> bool:
    """Whether most of the observations ``inside`` the constant cells measure that constant."""
    within = np.fmax(2 * sample.error[inside], 0.02 * width)
    return np.count_nonzero(np.abs(sample.value[inside] - fill) <= within) > 0.7 * inside.sum()


def _stands_out(fill: float, live: np.ndarray, count: int, varying: float) -> bool:
    """Whether ``count`` cells of ``fill`` are no part of the field that has the values ``live``.

    They are not if a gap parts them from it, or if they are exactly zero amid both signs.
    ``varying`` is the share of the live cells in which the members differ.
    """
    repeats = np.unique(live, return_counts=True)[1]
    if varying < 0.9 and (repeats.size < 20 or count < 5 * repeats.max()):
        return False  # a field of steps or layers
    if fill == 0 and 0.05 < (live > 0).mean() < 0.95:
        return count > 0.05 * live.size and repeats.size >= 20
    return bool(np.abs(live - fill).min() > 0.25 * np.ptp(live) and repeats.size > 1)


def _mask_of(state: Fields, name: Hashable, cells: np.ndarray, flat: np.ndarray) -> str | None:
    """As code, the test of a variable of 0 and 1 that marks just the ``flat`` ones of ``cells``."""
    grid = state.grid.variables[name]
    for other, variable in state.ds.variables.items():
        first = variable.isel({state.member: 0, state.time: 0}, missing_dims="ignore")
        fits = first.ndim > 1 and set(first.dims) <= set(grid.dims) and first.dtype.kind in "biuf"
        if other == name or not fits or not isinstance(first.data, np.ndarray):
            continue
        marks = first.set_dims(grid.sizes).values.flat[cells]
        for mark in (0, 1):
            if (marks == np.where(flat, mark, 1 - mark)).all():
                return f"ds[{other!r}] != {mark}"
    return None

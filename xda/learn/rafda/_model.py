"""A random feature map learned from noisy observations."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer, listed, positive
from xda.backend._arrays import Array, like, namespace
from xda.learn._noisy_record import NoisyRecord
from xda.learn.features._expansion import Expansion
from xda.learn.rafda._ensemble import EnsembleFilter
from xda.learn.rafda._modes import Modes
from xda.learn.rafda._smoother import Smoother
from xda.models._base import Model, Run, Stored
from xda.state._layout import Layout
from xda.state._time import Step

_FAR = 100.0  # standard deviations from the mean at which a forecast has diverged
_PAPER_WIDTH = 300


@dataclass(frozen=True, eq=False, repr=False)
class RafdaModel(Model):
    """The model that ``ds.rfm.rafda`` returns."""

    _layout: Layout
    _step: Step
    _map: Expansion  # from the amplitudes of the patterns to their next values
    _mean: np.ndarray
    _scale: np.ndarray
    _projection: np.ndarray  # (size, modes)
    _patterns: np.ndarray  # (modes, size)

    _kind = "rafda"
    _separable = True
    _portable = True

    def __repr__(self) -> str:
        kind = f"width {len(self._map.bias)}" if self._map.outer.any() else "affine"
        names, modes = listed(self._layout.names), len(self._patterns)
        return f"<RAFDA model of {names}: {modes} modes, {kind}, dt={self._step}>"

    def _advance(self, x: Array, run: Run) -> Array:
        mean, projection, patterns = (
            like(array, x) for array in (self._mean, self._projection, self._patterns)
        )
        return mean + self._map((x - mean) @ projection) @ patterns

    def _diverged(self, x: Array) -> Array:
        return ~(namespace(x).abs(x - like(self._mean, x)) < like(_FAR * self._scale, x))

    def _store(self) -> Stored:
        arrays = {name: getattr(self, f"_{name}") for name in _ARRAYS}
        return Stored({}, arrays | self._map._asdict(), self._layout, self._step)

    @classmethod
    def _restore(cls, stored: Stored) -> Self:
        parts: dict[str, Any] = {f"_{name}": stored.arrays[name] for name in _ARRAYS}
        parts |= {"_layout": stored.layout, "_step": stored.step}
        return cls(_map=Expansion(*(stored.arrays[name] for name in Expansion._fields)), **parts)


_ARRAYS = ("mean", "scale", "projection", "patterns")


def _model(record: NoisyRecord, step: Expansion, *matrices: np.ndarray) -> RafdaModel:
    arrays = record.mean, record.scale, *map(np.ascontiguousarray, matrices)
    return RafdaModel(record.layout, record.step, step.contiguous(), *arrays)


def _by_smoother(
    record: NoisyRecord, width: int | None, rng: np.random.Generator, progress: bool | None
) -> RafdaModel:
    modes = Modes.of(record)
    count = len(modes.patterns)
    width = width or int(np.clip(2 * count * (count + 1), 150, 1000))  # 4 per quadratic term
    change = Smoother(modes, width, rng).fit(progress)
    step = change._replace(linear=change.linear + np.eye(count))
    return _model(record, step, modes.projection, modes.patterns)


def _by_ensemble(
    record: NoisyRecord, method: EnsembleFilter, rng: np.random.Generator, progress: bool | None
) -> RafdaModel:
    scale = record.scale * np.sqrt(record.layout.size)
    step = method.fit(record, scale, rng, progress)
    return _model(record, step, np.diag(1 / scale), np.diag(scale))


def rafda(
    ds: xr.Dataset,
    *,
    obs_error: Any,
    width: int | None,
    method: str,
    members: int | None,
    inflation: float,
    localize: bool,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
) -> RafdaModel:
    """See ``ds.rfm.rafda``."""
    choice(method, "method", ["smoother", "ensemble"])
    width, rng = None if width is None else integer(width, "width"), generator(seed)
    members = None if members is None else integer(members, "members", minimum=2)
    inflation = positive(inflation, "inflation")
    if not isinstance(localize, bool | np.bool_):
        raise TypeError(f"localize must be True or False, not {localize!r:.40}.")
    if method == "smoother" and (members or inflation != 1 or localize):
        raise ValueError("members, inflation and localize need method='ensemble'.")
    record = NoisyRecord.of(ds, obs_error, member_dim)
    if method == "smoother":
        return _by_smoother(record, width, rng, progress)
    width = width or _PAPER_WIDTH
    ensemble = EnsembleFilter(width, members or max(width, 2), inflation, bool(localize))
    return _by_ensemble(record, ensemble, rng, progress)

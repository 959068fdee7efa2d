"""``rafda``: from noisy observations to a model, by the smoother or the ensemble filter."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer, listed, positive, warn
from xda.learn._noisy_record import NoisyRecord
from xda.learn.features._expansion import Expansion
from xda.learn.rafda._ensemble import EnsembleFilter
from xda.learn.rafda._model import RafdaModel
from xda.learn.rafda._modes import Modes
from xda.learn.rafda._smoother import Smoother
from xda.obs._observed import ObsError

_PAPER_WIDTH = 300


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
    obs_error: ObsError,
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
    given = {"members": members, "inflation": inflation != 1, "localize": localize}
    if method == "smoother" and (ignored := [name for name in given if given[name]]):
        warn(f"The smoother ignores {listed(ignored)}. Leave that out, or pass method='ensemble'.")
    record = NoisyRecord.of(ds, obs_error, member_dim)
    if method == "smoother":
        return _by_smoother(record, width, rng, progress)
    width = width or _PAPER_WIDTH
    ensemble = EnsembleFilter(width, members or max(width, 2), inflation, bool(localize))
    return _by_ensemble(record, ensemble, rng, progress)

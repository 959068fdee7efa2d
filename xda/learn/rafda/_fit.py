"""``rafda``: its arguments, and the choice between its three ways to a model."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xda._checks import Seed, choice, generator, integer, listed, positive
from xda._warnings import XdaWarning, warn
from xda.learn._noisy_record import NoisyRecord
from xda.learn._prepared_record import Names, PreparedRecord, Season, Switch, input_names_in
from xda.learn.rafda._ensemble import EnsembleFilter
from xda.learn.rafda._global import by_ensemble, by_smoother
from xda.learn.rafda._local import LocalFit
from xda.learn.rafda._model import RafdaModel
from xda.learn.rfm._model import RandomFeatureMap
from xda.models._start import without_padding
from xda.obs._observed import ObsError

_PAPER_WIDTH = 300


def rafda(
    ds: xr.Dataset,
    *,
    obs_error: ObsError,
    width: int | None,
    method: str,
    members: int | None,
    inflation: float,
    localize: bool,
    local: Mapping[Hashable, tuple[int, int]] | None,
    season: Season,
    trend: Switch,
    stochastic: Switch,
    inputs: Names,
    member_dim: Hashable | None,
    seed: Seed,
    progress: bool | None,
) -> RafdaModel | RandomFeatureMap:
    """See ``ds.rfm.rafda``."""
    choice(method, "method", ["smoother", "ensemble"])
    width, rng = None if width is None else integer(width, "width"), generator(seed)
    members = None if members is None else integer(members, "members", minimum=2)
    inflation = positive(inflation, "inflation")
    if not isinstance(localize, bool | np.bool_):
        raise TypeError(f"localize must be True or False, not {localize!r:.40}.")
    if local and method == "ensemble":
        raise ValueError("A local map is learned by the smoother. Leave out method='ensemble'.")
    given = {"members": members, "inflation": inflation != 1, "localize": localize}
    if method == "smoother" and (ignored := [name for name in given if given[name]]):
        warn(
            f"The smoother ignores {listed(ignored)}. Leave that out, or pass method='ensemble'.",
            XdaWarning,
        )
    prepared = PreparedRecord.of(
        ds, season=season, trend=trend, stochastic=stochastic, inputs=inputs, member_dim=member_dim
    )
    if isinstance(obs_error, dict):  # one that was made for all variables also names the inputs
        obs_error = {n: e for n, e in obs_error.items() if n in prepared.adjusted or n not in ds}
    record = NoisyRecord.of(prepared, obs_error, without_padding(ds)[input_names_in(ds, inputs)])
    if local:
        return LocalFit(prepared, record, local, width, rng).fit(progress)
    if method == "smoother":
        return by_smoother(prepared, record, width, rng, progress)
    width = width or _PAPER_WIDTH
    ensemble = EnsembleFilter(width, members or max(width, 2), inflation, bool(localize))
    return by_ensemble(prepared, record, ensemble, rng, progress)

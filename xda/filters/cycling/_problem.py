"""The ensemble, the model and the observations of a cycling run, checked against each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xda.backend._arrays import Array
from xda.backend._blocks import Deferred
from xda.filters._options import Options
from xda.filters._step import as_observed
from xda.filters.cycling._vector import StateVector
from xda.models._base import Model
from xda.obs._operator import Entries, Observations
from xda.obs._sampling import FieldSampler, Members, interpolate
from xda.obs._stencil import Stencil
from xda.obs._windows import Schedule
from xda.state._coords import ensemble_dim
from xda.state._diagnostics import without_diagnostics
from xda.state._fields import Fields
from xda.state._space import Places


@dataclass(frozen=True)
class Problem:
    """All of a cycling run that does not change.

    Attributes
    ----------
    stencil : Stencil or None
        The observations as sums over the vector's columns, if they are that at every time. If
        not, the ensemble gets its labels back whenever it is compared with them.
    """

    model: Model
    options: Options
    vector: StateVector
    observations: Observations
    schedule: Schedule
    places: Places | None
    stencil: Stencil | None
    members: Members

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        obs: xr.Dataset,
        model: Model,
        options: Options,
        estimate: Mapping[str, float] | None,
        rng: np.random.Generator,
    ) -> Problem:
        """Check the inputs, and lay them out."""
        analysed = "obs_used" in ds.coords and bool(ds["obs_used"].values.flat[-1])
        ds = without_diagnostics(ds)
        vector = StateVector.of(ds, ensemble_dim(ds, options.member_dim), model, estimate, rng)
        first, times = Fields.of(vector.record.at(-1), vector.member), vector.record.times
        timeline = partial(
            Schedule.of,
            origin=None if times is None else times[-1],
            step=model._step,
            window=options.window,
            analysed=analysed,
        )
        space, direct = options.space(first.grid), options.operator is None
        observations = Observations.prepare(
            obs,
            as_observed(first, options).grid,
            timeline,
            options.obs_error,
            space=space,
            layout=vector.layout if direct else None,
        )
        places = None if space is None else vector.places(space, first.grid)
        stencil = vector.stencil(observations) if direct else None
        members, schedule = Members("the state", vector.members), observations.schedule
        return cls(model, options, vector, observations, schedule, places, stencil, members)

    def history(self) -> Array:
        """The times that warm the model up, as ``(times, members, size)``."""
        return self.vector.history(self.model._warmup, self.schedule.legs[0][0])

    def sample(self, x: Array, moment: int, entries: Entries) -> Deferred[Array]:
        """With ``x`` bound, the :class:`StateSampler` of that ensemble."""
        if self.stencil is not None:
            return interpolate(x, self.stencil.rows(entries), self.members, whole=True)
        if self.observations.slot[entries].size == 0:  # no call for a user's operator
            nowhere = Stencil(np.zeros((0, 1), np.intp), np.zeros((0, 1)))
            return interpolate(x, nowhere, self.members, whole=True)
        seen = as_observed(self.vector.labelled(x, self.schedule.times[moment]), self.options)
        return FieldSampler(seen, self.observations)(0, entries)

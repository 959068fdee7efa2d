"""The ensemble, the model and the observations of a cycling run, checked against each other."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.backend._arrays import Array, is_lazy, like
from xda.backend._blocks import Deferred, is_deferred
from xda.filters._guards import check_reach
from xda.filters._noise import AdditiveNoise
from xda.filters._observing import as_observed, stacked, with_constants
from xda.filters._options import Options
from xda.filters._setup import Setup
from xda.filters._transforms import clipped
from xda.filters.cycling._vector import StateVector
from xda.models._base import Model
from xda.models._carried import Carried
from xda.models._inputs import Inputs, split_inputs
from xda.models._start import bridges_gaps
from xda.obs._operator import Entries, Observations
from xda.obs._sampling import FieldSampler, Members, interpolate
from xda.obs._stencil import Stencil
from xda.obs.timing._schedule import Schedule
from xda.obs.timing._steps import Start, to_steps
from xda.state._coords import ensemble_dim, find_member_dim
from xda.state._diagnostics import done_part, without_diagnostics, without_memory
from xda.state._fields import Fields
from xda.state._space import Places


class StoredRun(NamedTuple):
    """What a store knows of the run in it.

    Attributes
    ----------
    times : numpy.ndarray or None
        Those of the analyses that are done.
    origin : time or None
        When the run began, if the call does not say so.
    means : bool
        False for the first format, which took a mean over time for a value at one instant.
    heights : bool
        False if it began without the altitudes of stations. By default it then goes on so.
    chosen : dict or None
        Its :attr:`Setup.chosen`, so that ``radius="auto"`` keeps the axes that it began with.
    """

    times: np.ndarray | None = None
    origin: Array = None
    means: bool = True
    heights: bool = True
    chosen: Mapping[str, str | None] | None = None


@dataclass(frozen=True)
class CyclingProblem:
    """All of a cycling run that does not change.

    Attributes
    ----------
    places : Places or None
        Where the columns of the state vector lie, for localization.
    stencil : Stencil or None
        The observations as sums over the vector's columns, if they are that at every time. If
        not, the ensemble gets its labels back whenever it is compared with them.
    analysed : bool
        Whether the first ensemble is the analysis of an earlier call.
    """

    model: Model
    setup: Setup
    vector: StateVector
    observations: Observations
    schedule: Schedule
    places: Places | None
    stencil: Stencil | None
    members: Members
    inputs: Inputs | None
    carried: Carried
    analysed: bool

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        obs: xr.Dataset,
        model: Model,
        options: Options,
        estimate: Mapping[str, float] | None,
        rng: np.random.Generator,
        stored: StoredRun,
        given: xr.Dataset | None = None,
        member: Hashable | None = None,
    ) -> CyclingProblem:
        """Check the inputs, and lay them out. A ``member`` dimension may hold a single state."""
        ds = _with_members(done_part(ds), member or options.member_dim)
        analysed = "obs_used" in ds.coords and bool(ds["obs_used"].values.flat[-1])
        # A store that has begun has the model's memory itself.
        carried = Carried(model, ds if stored.times is None else xr.Dataset())
        ds = without_memory(without_diagnostics(ds))
        ds, inputs = split_inputs(ds, given, model, options.member_dim)
        member = member or ensemble_dim(ds, options.member_dim)
        widened = partial(with_constants, obs=obs, options=options)
        vector = StateVector.of(ds, member, model, estimate, rng, widened)
        first, times = vector.first, vector.record.times
        start = Start(None if times is None else times[-1], analysed, stored.times)
        if stored.origin is not None:
            start = Start(stored.origin, False, stored.times)
        rules = options.time_rules._replace(means=stored.means)
        timeline = partial(to_steps, start=start, step=model._step, rules=rules)
        if not stored.heights and options.lapse_rate == "auto":
            options = replace(options, lapse_rate=None)
        setup = Setup.of(first, obs, options, options.analysed(vector.layout.names), stored.chosen)
        space, direct = setup.space, options.operator is None
        try:
            seen = as_observed(first, options)
        except Exception as error:
            error.add_note(
                "In a cycling run the operator gets the ensemble at one time. Means and totals are "
                "declared by the cell_methods and time bounds of the observations."
            )
            raise
        observations = setup.observations(obs, seen, timeline, vector.layout if direct else None)
        places = space.vector_places(vector.layout, first.grid, setup.names) if space else None
        if not options.estimates_radius:
            check_reach(observations, [places])
        stencil = vector.stencil(observations) if direct else None
        members, schedule = Members("the state", vector.members), observations.schedule
        return cls(
            model,
            setup,
            vector,
            observations,
            schedule,
            places,
            stencil,
            members,
            inputs,
            carried,
            analysed,
        )

    @property
    def options(self) -> Options:
        """The options of the filter."""
        return self.setup.options

    @property
    def first(self) -> Fields:
        """The ensemble that the run starts from."""
        return self.vector.first

    @cached_property
    def noise(self) -> AdditiveNoise:
        """That of ``noise=``."""
        return AdditiveNoise.of(
            self.options.noise, self.first, self.setup.names, self.model.parameters
        )

    def clipped(self, x: Array) -> Array:
        """The ensemble ``x`` within the bounds of its variables."""
        return clipped(x, self._limits) if self.setup.limits else x

    @cached_property
    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.vector.per_column(self.setup.limits, (-np.inf, np.inf)).T
        return low, high

    def __post_init__(self) -> None:
        self.inputs_used()  # refuse inputs that run out now, and not after hours

    def inputs_used(self) -> list[list[np.ndarray]]:
        """For each analysis, the values of the inputs on the way to it."""
        schedule, ends = self.schedule, [0, *(self.schedule.moments + 1).tolist()]
        if self.inputs is None:
            return [[]] * len(schedule.times)
        skipped = ends[schedule.given]  # a store has taken those legs, and needs no inputs for them
        origin = schedule.stops[skipped - 1] if skipped else schedule.origin
        used = [np.empty(0)] * skipped + self.inputs.used(
            self.model, origin, schedule.legs[skipped:]
        )
        return [used[start:end] for start, end in itertools.pairwise(ends)]

    def history(self, *, unbroken: bool = False) -> Array:
        """The times that warm the model up, as ``(times, members, size)``.

        ``unbroken`` keeps only those after the last absent time, by which stores know their run.
        """
        gaps = not unbroken and bridges_gaps(self.model)
        return self.vector.history(self.model._warmup, self.schedule.legs[0][0], gaps)

    def places_of(self, x: Array, analysis: int) -> Places | None:
        """Where the columns of the ensemble ``x`` lie, if its levels move."""
        if (space := self.observations.space) is None or not space.moving:
            return None
        grid = self.vector.labelled(x, self.schedule.times[analysis]).grid
        return space.vector_places(self.vector.layout, grid, self.setup.names)

    def packed(
        self, fields: Mapping[Hashable, xr.Variable], rows: int, rest: float, example: Array = None
    ) -> Array:
        """``fields`` on the dimension ``_row`` as vectors, with ``rest`` for other variables."""
        layout, variables = self.vector.layout, {}
        for name, grid in layout.template.data_vars.items():
            blank = np.array(rest) if example is None else like(rest, example)
            field = fields.get(name, xr.Variable((), blank))
            variables[name] = field.set_dims({"_row": rows, **grid.sizes})
        return layout.pack(xr.Dataset(variables), ["_row"])

    def sample(self, ensembles: list[Array], moment: int, entries: Entries) -> Deferred[Array]:
        """The ``ensembles``, one above the other, at ``entries``.

        If there is a static ensemble, the second of them holds its anomalies.
        """
        stencil = self.stencil and self.stencil.rows(entries)
        if stencil is None and self.observations.slot[entries].size == 0:  # spares an operator
            stencil = Stencil(np.zeros((0, 1), np.intp), np.zeros((0, 1)))
        if stencil is not None:
            return stacked([interpolate(x, stencil, self.members, whole=True) for x in ensembles])
        states: list[Fields] = []
        for i, x in enumerate(ensembles):
            if self.setup.static is not None and i == 1:
                states.append(self.setup.static.around(states[0]))
            else:
                states.append(self.vector.labelled(x, self.schedule.stops[moment]))
        seen = [as_observed(state, self.options) for state in states]
        values = stacked([FieldSampler(each, self.observations)(0, entries) for each in seen])
        # An operator may bring lazy arrays of its own into a run that is in memory.
        return values.compute() if is_deferred(values) and not is_lazy(ensembles[0]) else values


def _with_members(ds: xr.Dataset, member_dim: Hashable | None) -> xr.Dataset:
    """``ds``, unless it is the result of a run that kept no members."""
    summary = "obs_used" in ds.coords and any(f"{name}_spread" in ds for name in ds.data_vars)
    if summary and find_member_dim(ds, member_dim) is None:
        raise ValueError(
            "This is a summary, with no member dimension to go on from. If its run has a store, "
            "pass that as store= with the first ensemble, even with other settings after a "
            "failure. Or make new members with ds.da.perturb(members, std)."
        )
    return ds

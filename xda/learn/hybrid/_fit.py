"""``fit_hybrid``: assimilate, fit a correction to the analyses, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda._checks import Seed, generator, integer, number, positive
from xda.backend._arrays import to_host
from xda.filters._assimilate import assimilate
from xda.learn._calendar import Calendar
from xda.learn._filtering import FilterOptions, check_options, first_ensemble, with_inputs
from xda.learn._held_out import HELD_OUT
from xda.learn._prepared_record import PreparedRecord
from xda.learn.hybrid._model import HybridModel
from xda.learn.hybrid._readout import Analyses, Readout
from xda.learn.hybrid._reservoir import Reservoir
from xda.models._base import Model, ModelLike, as_model
from xda.models._inputs import split_inputs
from xda.models._run import Run
from xda.models._start import Record, parameter_rows, spread_out
from xda.state._coords import field_names, find, promote
from xda.state._layout import Layout
from xda.state._time import Step

_FORGOTTEN = 1e-8  # weight of the states that a warm-up leaves out
_HORIZON, _STARTS = 600, 48  # of the forecasts that validate it
_SPINUP = 1000  # the most analyses left for the filter to settle; else a twentieth of them


@dataclass(frozen=True)
class Design:
    """The settings of the reservoir and its readout. ``ridge`` is None if it is to be chosen."""

    width: int
    ridge: float | None
    spectral_radius: float
    input_scale: float

    @classmethod
    def checked(
        cls, width: int, ridge: float | str, spectral_radius: float, input_scale: float
    ) -> Design:
        """The design for these arguments of ``fit_hybrid``."""
        if isinstance(ridge, str) and ridge != "auto":
            raise ValueError(f"ridge must be a number or 'auto', not {ridge!r}.")
        if positive(spectral_radius, "spectral_radius") >= 1:
            raise ValueError(
                f"spectral_radius must be below 1, not {spectral_radius}, or the reservoir need "
                "not forget how it began."
            )
        return cls(
            integer(width, "width"),
            None if isinstance(ridge, str) else number(ridge, "ridge", minimum=0),
            float(spectral_radius),
            positive(input_scale, "input_scale"),
        )

    @property
    def synchronization(self) -> int:
        """The states after which the reservoir has forgotten how it began."""
        return math.ceil(math.log(_FORGOTTEN) / math.log(self.spectral_radius))

    def spinup(self, times: int) -> int:
        """How many of the first analyses are not fitted."""
        return self.synchronization + min(_SPINUP, times // 20)

    def check(self, times: int, size: int) -> None:
        """Refuse a record of ``times`` analyses, or a state of ``size`` values, that cannot do."""
        if self.width < size:
            raise ValueError(
                f"width={self.width} is less than the {size} values of the state, each of which "
                "must drive a node. Raise width."
            )
        unknowns = self.width + size + 1
        if times * (1 - HELD_OUT) - self.spinup(times) < unknowns:
            needed = math.ceil((unknowns + self.synchronization) / (0.95 - HELD_OUT))
            raise ValueError(
                f"The record is too short: it has {times} observed times, and width={self.width} "
                f"needs {needed}. Give more times, or lower width."
            )

    def uncorrected(
        self,
        base: Model,
        analyses: Analyses,
        layout: Layout,
        calendar: Calendar,
        rng: np.random.Generator,
    ) -> HybridModel:
        """A hybrid that corrects nothing yet."""
        states, size = analyses.states[analyses.spinup :], layout.size
        mean, spread = np.nanmean(states, axis=0), np.nanstd(states, axis=0)
        return HybridModel(
            base,
            layout,
            analyses.run.step,
            Reservoir.draw(self.width, size, self.spectral_radius, self.input_scale, rng),
            self.synchronization,
            mean,
            np.where(spread > 1e-9 * np.abs(mean), spread, 1.0),
            np.zeros((self.width + size + 1 + calendar.size, size)),
            math.inf,
            calendar,
        )


def fit_hybrid(
    obs: xr.Dataset,
    model: ModelLike,
    ensemble: xr.Dataset | int,
    options: FilterOptions,
    design: Design,
    iterations: int,
    prepare: Callable[[xr.Dataset], PreparedRecord],
    seed: Seed,
    progress: bool | None,
) -> HybridModel:
    """See ``ds.da.fit_hybrid``. ``options`` are the filter's."""
    base, iterations, rng = as_model(model), integer(iterations, "iterations"), generator(seed)
    check_options(options)
    obs, options = with_inputs(obs, options)
    first, member = first_ensemble(ensemble, base, options["member_dim"], rng)
    first, inputs = split_inputs(first, options.get("inputs"), base, member)
    start = Record.of(first).at(-1)
    layout = base._layout or _layout_of(start, member, base)
    design.check(_distinct_times(obs), layout.size)
    hybrid = None
    for iteration in range(iterations):
        result = assimilate(
            first,
            obs,
            model=hybrid or base,
            keep="summary",
            seed=rng,
            progress=progress,
            reviewed=False,
            **options,
        )
        analyses = _analyses(result, start, member, base, layout, design, rng)
        analyses.run.inputs = inputs and inputs.first_member()
        prepared = prepare(analyses.labelled(layout))
        if hybrid is None:
            uncorrected = design.uncorrected(
                base, analyses, layout, prepared.adjustment.calendar, rng
            )
            first = _at_first_analysis(first, result, uncorrected)
        readout = analyses.fit(
            uncorrected, design.ridge, progress, final=iteration + 1 == iterations
        )
        hybrid = readout.hybrid
    return _finished(readout, analyses, result, prepared)


def _finished(
    readout: Readout, analyses: Analyses, result: xr.Dataset, prepared: PreparedRecord
) -> HybridModel:
    """The hybrid with its noise and validation. Its state keeps its cycles, for the physics."""
    layout, run = readout.hybrid._layout, analyses.run
    validation = prepared.validate(
        readout.trial, readout.split, horizon=_HORIZON, starts=_STARTS, run=run
    )
    rows = np.flatnonzero(~np.isnan(readout.residuals[:, 0]))
    # Even a perfect model misses each analysis, by less than the analysis is uncertain.
    spreads = xr.Dataset({name: result[f"{name}_spread"] for name in layout.names})
    uncertainty = np.median(to_host(run.layout.pack(spreads, [Record.of(result).dim])) ** 2, axis=0)
    prepared = prepared.unadjusted(
        analyses.labelled(layout), None if run.inputs is None else run.inputs.layout
    )
    noise = prepared.noise_above(
        uncertainty, prepared.drivers(rows - 1).waves, readout.residuals[rows]
    )
    return prepared.finish(
        readout.hybrid, noise=noise, validation=validation, warns=readout.healthy
    )


def _layout_of(start: xr.Dataset, member: Hashable, base: Model) -> Layout:
    names = [name for name in field_names(start, member) if name not in base.parameters]
    return Layout.of(start, [member], sorted(names, key=str))


def _distinct_times(obs: xr.Dataset) -> int:
    obs = promote(obs)
    if (name := find(obs, "time")) is None:
        raise ValueError("The observations have no times. Add them with assign_coords(time=...).")
    return np.unique(obs[name].values).size


def _analyses(
    result: xr.Dataset,
    start: xr.Dataset,
    member: Hashable,
    base: Model,
    layout: Layout,
    design: Design,
    rng: np.random.Generator,
) -> Analyses:
    """The means in ``result``, the summary of a filter that began from ``start``."""
    record, used = Record.of(result), result["obs_used"].values > 0
    design.check(int(used.sum()), layout.size)
    record = Record.of(result.isel({record.dim: used}))
    assert record.times is not None
    step = Step.infer(record.times)
    if base._step is not None and base._step.unit != step.unit:
        raise ValueError(
            f"The observations are {step} apart, and a hybrid cannot count months in the model's "
            f"steps of {base._step}. Give a function without a dt of its own, which is then "
            "asked for a month at a time."
        )
    if base._warmup > 1 and not math.isclose(step.size, (base._step or step).size, rel_tol=1e-3):
        raise ValueError(
            f"The model warms up on times {base._step} apart, and the observations are {step} "
            "apart. Observe at each of its steps, or use a model without a delay."
        )
    if base._step is not None:  # exactly, whatever the rounding of the labels
        step = Step(round(step.size / base._step.size) * base._step.size, base._step.unit)
    layout = layout.onto(result)
    states = to_host(layout.pack(record.ds, [record.dim]))
    states = spread_out(states, record.step_numbers(step))
    source = start.drop_dims([member]).assign(record.at(0).reset_coords()[layout.names].data_vars)
    parameters = parameter_rows(base, source, [])
    run = Run(layout, step, rng, parameters, origin=record.times[0], source=source)
    return Analyses(states, run, design.spinup(len(states)))


def _at_first_analysis(first: xr.Dataset, result: xr.Dataset, hybrid: HybridModel) -> xr.Dataset:
    """``first``, dated so that the hybrid's longer steps land on the observations."""
    record = Record.of(first)
    if hybrid._substeps == 1 and hybrid._base._step is not None:
        return first
    times = Record.of(result).times
    assert times is not None
    return record.at(-1).assign_coords({record.dim: times[result["obs_used"].values > 0][0]})

"""What every fit does before and after it learns the dynamics.

Every fit takes the same four steps:

1. ``PreparedRecord.of`` takes the cycles and the trend out of the user's Dataset, and sets the
   inputs aside. What is left is *adjusted*, as in "seasonally adjusted".
2. The method learns one step of the adjusted ``series``, given the ``drivers`` of that step.
3. ``validate`` scores a trial model on the end of the record, which it has not seen, and ``noise``
   fits model noise to the errors of single steps.
4. ``finish`` attaches all this to the model, which puts the cycles and trend back as it forecasts.

A *row* is one state of the record. Rows run through the times of one trajectory, then the next.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xda._checks import listed
from xda.learn import _climatology
from xda.learn._calendar import Calendar
from xda.learn._climatology import Coverage, Season, Spectrum, unbroken_times
from xda.learn._held_out import HeldOut
from xda.learn._learned import Adjustment, Drivers, LearnedModel
from xda.learn._noise import Noise
from xda.learn._training_record import TrainingRecord, time_axis
from xda.learn._validation import Validation
from xda.models._clock import after
from xda.models._run import Run
from xda.models._start import without_padding
from xda.state._coords import time_dim
from xda.state._devices import to_device
from xda.state._layout import Layout
from xda.state._time import Step, kind

__all__ = ["Names", "PreparedRecord", "Season", "Switch"]

Switch: TypeAlias = bool | Literal["auto"]
Names: TypeAlias = Hashable | Iterable[Hashable] | None
Learned = TypeVar("Learned", bound=LearnedModel)

# Residuals below both of these shares, of a step's change and of the record's standard deviation,
# are a deterministic system's and not noise. Both are judgements.
CLEAN_CHANGE, CLEAN_SPREAD = 0.1, 0.05
_FEWEST_TIMES = 24  # in which a trend is looked for
_APART = 10**7  # steps from one trajectory to the next


def switch(value: Switch | None, name: str) -> bool | None:
    """True or False, or None for ``"auto"``."""
    if isinstance(value, str) and value == "auto":
        return None
    if value is not None and not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be 'auto', True or False, not {value!r:.40}.")
    return bool(value)


@dataclass(frozen=True, eq=False)
class PreparedRecord:
    """A record made ready to learn from.

    Attributes
    ----------
    adjusted : xarray.Dataset
        The user's Dataset less its inputs, its cycles and its trend. The mean stays in.
    adjustment : Adjustment
        What was taken out.
    times : (times,) array
        Those of one trajectory, as the calendar reads them.
    inputs : (rows, inputs) array or None
        Standardized, and zero where they are missing.
    stochastic : bool or None
        Whether members get model noise, or None if the residuals are to decide.
    has_inputs : (rows,) array of bool or None
        Where no input is missing.
    """

    adjusted: xr.Dataset
    adjustment: Adjustment
    times: np.ndarray
    step: Step
    inputs: np.ndarray | None
    stochastic: bool | None
    member_dim: Hashable | None
    has_inputs: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        *,
        season: Season = "auto",
        trend: Switch = "auto",
        stochastic: Switch = "auto",
        inputs: Names = None,
        member_dim: Hashable | None = None,
    ) -> PreparedRecord:
        """``ds``, prepared. It is not read yet if it has neither dates nor inputs.

        The arguments are the user's, as ``ds.rfm.fit`` describes them.
        """
        sloping, noisy = switch(trend, "trend"), switch(stochastic, "stochastic")
        ds = without_padding(ds)
        names = input_names_in(ds, inputs)
        state = ds.drop_vars([*names, *(f"{name}_error" for name in names)], errors="ignore")
        labels, step = time_axis(state, member_dim)
        times, cycles = after(labels, step), _climatology.asked_cycles(season, labels, step)
        if sloping is None and (kind(labels) != "dates" or len(labels) < _FEWEST_TIMES):
            sloping = False
        prepared = cls(state, Adjustment(), times, step, None, noisy, member_dim)
        automatic = isinstance(season, str) and season == "auto"
        if not (cycles or names or sloping is not False or (automatic and kind(labels) == "dates")):
            return prepared
        given = to_device(ds[names].compute(), "cpu").astype(float)
        records = [prepared.series, *([_input_record(given, prepared.series)] if names else [])]
        full = _climatology.full_calendar(cycles, sloping is not False, times, step)
        return prepared._adjust(
            given, records, *prepared._choose(records, full, automatic, sloping)
        )

    @cached_property
    def _gapless_times(self) -> np.ndarray:
        return unbroken_times(self.times, self.step)

    def _choose(
        self, records: list[TrainingRecord], full: Calendar, automatic: bool, trend: bool | None
    ) -> tuple[Calendar, np.ndarray, np.ndarray]:
        """Choose among the terms of the ``full`` calendar, for the state and then any inputs.

        Returns the calendar, which of its terms each variable has ``(variables, terms)``, and the
        parts of each cycle in which some variable has no values ``(cycles, parts)``.
        """
        samples = [sample for record in records for sample in _climatology.samples(record)]
        own, coverage = len(records[0].layout.names), Coverage.of(full, self._gapless_times)
        spectra = [Spectrum(sample, full, self.times) for sample in samples]
        uneven = [spectrum for spectrum in spectra if spectrum.is_uneven(coverage)]
        harmonics = np.array([s.harmonics(not automatic, s in uneven) for s in spectra], dtype=int)
        trends = np.array([bool(trend) or spectrum.has_trend() for spectrum in spectra])
        yearly = automatic and full.dated
        if yearly and _climatology.looks_annual(samples[:own], self.times, self.step):
            trends[:] = bool(trend)
        if len(records) > 1:
            # The response to an input is learned from what is left of both, so both lose the same
            # terms. If an input has a trend, the state's is the response to it, and stays in.
            harmonics[:] = harmonics.max(axis=0)
            trends[:] = bool(trend) or (trends[:own].any() and not trends[own:].any())
        unseen = np.zeros_like(full.parts(self.times[:1]))
        for spectrum in uneven:
            lacking = full.parts(self._gapless_times) & ~full.parts(spectrum.seen_times)
            unseen |= lacking & (harmonics[spectra.index(spectrum), :, None] > 0)
        return *_climatology.chosen(full, harmonics, trends), unseen

    def _adjust(
        self,
        given: xr.Dataset,
        records: list[TrainingRecord],
        calendar: Calendar,
        kept: np.ndarray,
        unseen: np.ndarray,
    ) -> PreparedRecord:
        """Regress out what :meth:`_choose` returned, and standardize the inputs ``given``."""
        terms, state = calendar.terms(self.times), records[0]
        own, coverage = len(state.layout.names), Coverage.of(calendar, self._gapless_times)
        adjustment, adjusted = Adjustment(calendar, np.empty((0, state.layout.size))), self.adjusted
        if calendar.size:
            weights = _climatology.regress(state, terms, kept[:own], coverage)
            fields = state.layout.unpack(weights, ["_term"])
            adjusted = _climatology.subtracted(adjusted, state.rows.time, terms, fields)
            adjustment = replace(adjustment, weights=weights, unseen=unseen)
        table = has_inputs = None
        for inputs in records[1:]:
            weights = _climatology.regress(inputs, terms, kept[own:], coverage)
            values = inputs.columns(np.arange(inputs.layout.size))
            times = np.tile(self.times, len(values) // len(self.times))
            rest = values - calendar.terms(times) @ weights
            # An input that is all calendar, as sunlight is, must not have its rounding magnified.
            scale = np.maximum(np.nanstd(rest, axis=0), 0.01 * np.sqrt(inputs.moments.variance))
            scale = np.where(inputs.moments.upper > inputs.moments.lower, scale, np.inf)
            weights = np.r_[weights, np.nanmean(rest, axis=0, keepdims=True)]
            known = np.stack([inputs.moments.lower, inputs.moments.upper])
            adjustment = Adjustment(
                calendar, adjustment.weights, inputs.layout, weights, scale, known, unseen
            )
            # A forecast that crosses a gap in the state needs the inputs there too.
            values = replace(inputs.rows, ds=given).read(0, len(values))
            table = np.nan_to_num(adjustment.standardized(values, times))
            has_inputs = np.resize(~np.isnan(values).any(axis=1), len(state.rows))
        prepared = replace(self, adjusted=adjusted, adjustment=adjustment)
        prepared = replace(prepared, inputs=table, has_inputs=has_inputs)
        if not calendar.size:
            vars(prepared)["series"] = state
        return prepared

    @cached_property
    def series(self) -> TrainingRecord:
        """The adjusted record, partly missing states included. It is read once, when asked for."""
        return TrainingRecord.of(self.adjusted, self.member_dim, partial=True)

    @cached_property
    def _waves(self) -> np.ndarray:
        return self.adjustment.calendar.waves(self.times)

    @cached_property
    def step_numbers(self) -> np.ndarray:
        """The number of each row's step. Trajectories lie far apart."""
        steps = np.rint(np.diff(self.step.count(self.times, self.times[0]))).astype(int)
        own, members = np.r_[0, np.cumsum(steps)], len(self.series.rows) // len(self.times)
        return (own + (own[-1] + _APART) * np.arange(members)[:, None]).ravel()

    @property
    def driver_columns(self) -> tuple[int, int]:
        """How many columns the drivers' waves have, and how many their inputs."""
        return self._waves.shape[1], 0 if self.inputs is None else 2 * self.inputs.shape[1]

    def drivers(self, rows: np.ndarray, late: np.ndarray | None = None) -> Drivers:
        """The drivers of the step from each of ``rows``, or from an absent time ``late`` steps on.

        An absent time has waves of its own, but no inputs: those of its row stand in.
        """
        time = rows % len(self.times)
        waves = self._waves[time]
        if late is not None and waves.size:
            for count in np.unique(late[late > 0]).tolist():
                times = after(self.times[time[late == count]], self.step, count)
                waves[late == count] = self.adjustment.calendar.waves(times)
        if self.inputs is None:
            return Drivers(waves, np.empty((len(rows), 0)))
        ends = rows, rows + (time + 1 < len(self.times))
        return Drivers(waves, np.hstack([self.inputs[r % len(self.inputs)] for r in ends]))

    def noise(
        self,
        waves: np.ndarray,
        residuals: np.ndarray,
        changes: np.ndarray,
        known: np.ndarray | None = None,
    ) -> Noise | None:
        """The noise in the ``residuals (n, size)`` of steps with these ``waves``, if any is wanted.

        ``changes`` are those of the state over the same steps. ``known`` is the covariance, or its
        diagonal, that the residuals owe to errors of observation.
        """
        present = ~np.isnan(changes)
        squares = np.sum(np.where(present, changes, 0.0) ** 2, axis=0)
        change = squares / np.maximum(present.sum(axis=0), 1)
        return self.noise_above(CLEAN_CHANGE**2 * change, waves, residuals, known)

    def noise_above(
        self,
        least: np.ndarray,
        waves: np.ndarray,
        residuals: np.ndarray,
        known: np.ndarray | None = None,
    ) -> Noise | None:
        """As :meth:`noise`, where a variance below ``least (size,)`` shows a clean system."""
        if self.stochastic is False or not len(residuals):
            return None
        noise = Noise.of_residuals(residuals, waves, known)
        if self.stochastic:
            return noise
        moments = self.series.moments
        clean = np.minimum(least, CLEAN_SPREAD**2 * moments.variance)
        varies, variance = moments.upper > moments.lower, noise.variance
        for part in self.series.layout.slices.values():
            if variance[part] @ varies[part] > clean[part] @ varies[part]:
                return noise
        return None

    def validate(
        self,
        trial: LearnedModel,
        held: int,
        *,
        horizon: int = 3000,
        starts: int = 128,
        analyses: xr.Dataset | None = None,
        run: Run | None = None,
    ) -> Validation:
        """The held-out skill of ``trial``, which has seen only the rows before ``held``.

        Parameters
        ----------
        horizon, starts : int
            The most steps of a forecast, and the most forecasts.
        analyses : xarray.Dataset, optional
            The states to start from, if the record itself is too noisy or has gaps.
        run : Run, optional
            For a model that works on unadjusted values, its run at the first row.
        """
        rows = None
        if analyses is not None:
            rows = replace(self.series.rows, ds=analyses, layout=self.series.layout.onto(analyses))
        held_out = HeldOut(self.series, self.step_numbers, held, self.drivers, self.has_inputs)
        if run is not None:
            held_out = replace(held_out, run=run, offsets=self._offsets)
        return held_out.validate(trial, horizon, starts, rows)

    def _offsets(self, rows: np.ndarray) -> np.ndarray:
        """What the cycles and trend add to the states at ``rows``, as ``(*rows.shape, size)``."""
        terms = self.adjustment.calendar.terms(self.times[rows.ravel() % len(self.times)])
        weights = self.adjustment.weights.reshape(terms.shape[1], self.series.layout.size)
        return (terms @ weights).reshape(*rows.shape, -1)

    def unadjusted(self, ds: xr.Dataset, inputs: Layout | None) -> PreparedRecord:
        """This record as ``ds``, for a model that leaves calendar and ``inputs`` to its physics."""
        calendar = self.adjustment.calendar
        calendar = replace(calendar, harmonics=(0,) * len(calendar.cycles), trend=None)
        return replace(self, adjusted=ds, adjustment=Adjustment(calendar, input_layout=inputs))

    def finish(
        self,
        model: Learned,
        *,
        noise: Noise | None = None,
        validation: Validation | None = None,
        seasonal: bool = False,
        warns: bool = True,
    ) -> Learned:
        """``model`` for the user's own values. ``seasonal`` says whether it uses the waves.

        Poor held-out skill warns, unless the fit has said so itself and turns ``warns`` off.
        """
        if validation is not None and warns:
            validation.warn_if_poor()
        moments = self.series.moments
        return model._with(
            _adjustment=self.adjustment,
            _seasonal=bool(seasonal) and self.driver_columns[0] > 0,
            _model_noise=noise,
            _range=np.stack([moments.lower, moments.upper]),
            _validation=validation if validation is not None and validation.leads.size else None,
        )


def input_names_in(ds: xr.Dataset, inputs: Names) -> list[Hashable]:
    """The variables of ``ds`` that ``inputs`` names."""
    if inputs is None:
        return []
    if isinstance(inputs, xr.Dataset | xr.DataArray):
        raise TypeError(
            "In a fit, inputs= names variables of the Dataset itself. Merge their values into it, "
            "and pass such as inputs=['rain']."
        )
    many = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    names: list[Hashable] = list(dict.fromkeys(inputs)) if many else [inputs]  # type: ignore[arg-type, list-item]
    if unknown := [name for name in names if name not in ds.data_vars]:
        raise ValueError(
            f"inputs names {listed(unknown)}, which the Dataset lacks. Choose from "
            f"{listed(ds.data_vars)}."
        )
    if still := [name for name in names if time_dim(ds) not in ds[name].dims]:
        raise ValueError(f"The inputs {listed(still)} do not vary in time. Leave them out.")
    if names and len(names) == len(ds.data_vars):
        raise ValueError("inputs names every variable, so none is left to forecast.")
    return names


def _input_record(inputs: xr.Dataset, state: TrainingRecord) -> TrainingRecord:
    """The inputs at the times at which the state is known, where they must be known too."""
    time, member = state.rows.time, state.rows.member
    record = TrainingRecord.of(inputs, member if member in inputs.dims else None, partial=True)
    if record.rows.member not in (None, member):
        raise ValueError(f"The inputs vary along {record.rows.member!r}, and the state does not.")
    lacking = np.flatnonzero(state.seen & ~np.resize(record.complete, len(state.rows)))
    if lacking.size:
        row = lacking[0] % len(record.rows)
        entry = int(np.isnan(record.rows.read(row, row + 1)[0]).argmax())
        label = inputs[time].values[row % inputs.sizes[time]]
        raise ValueError(
            f"The input {record.layout.describe(entry)} is missing at time {label}, and inputs at "
            f"{lacking.size} times in all. Fill them with interpolate_na, or drop those times "
            f"with ds.dropna({time!r}, subset={list(inputs)})."
        )
    # The regressions have no constant term, so both must be centred on the same times.
    seen = state.seen.reshape(-1, inputs.sizes[time]).any(axis=0)
    if seen.all():
        return record
    inputs = inputs.where(xr.DataArray(seen, dims=[time]))
    return TrainingRecord.of(inputs, record.rows.member, partial=True)
